"""The adaptive method: grow a surrogate where it is wrong, compress it, and confirm the result."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from pmor.analysis.grid import local_maxima, pole_at_origin
from pmor.analysis.measure import clearance_for
from pmor.analysis.newton import refine_poles
from pmor.analysis.sweep import Sweeper
from pmor.backends.backend import Backend
from pmor.backends.journal import Sample
from pmor.methods.compression import Candidate, Compressor
from pmor.methods.iteration import points_and_values
from pmor.methods.outcome import Listener, Outcome, Step
from pmor.methods.settings import Settings
from pmor.methods.surrogate import Surrogate
from pmor.model.matrix import Array
from pmor.model.system import System

# Parts of the final error that the surrogate and the compression may take.
_SURROGATE_SHARE, _COMPRESSION_SHARE = 0.03, 0.85
# A rougher surrogate can overlook a narrow resonance, however loose the tolerance is.
_LARGEST_TARGET = 1e-4
# Without a tolerance, the surrogate is not driven below this.
_SMALLEST_TARGET = 1e-9
# A weak resonance shows off its peak only this many times lower, so the surrogate digs deeper for a few solves.
_HIDDEN_GAIN, _DIGGING_SOLVES = 1e6, 3
_CHECKS = 3
_BUDGET = 200
_LARGEST_SURROGATE = 1000
_ROUNDS_AT_FLOOR = 3


class Adaptive:
    def __init__(self, backend: Backend, settings: Settings, listener: Listener) -> None:
        self.backend, self.settings, self.listener = backend, settings, listener
        self.goal = min(_SURROGATE_SHARE * settings.tol, _LARGEST_TARGET) if settings.tol else _SMALLEST_TARGET
        """The smallest error that the surrogate can need."""
        backend.accuracy = min(0.1 * self.goal, 1e-6)
        self.surrogate = Surrogate(
            backend, settings.error, clearance_for(settings.tol), Sweeper(direct=backend.solve_small)
        )
        self.budget = (settings.max_factorizations or _BUDGET) - _CHECKS
        self.rounds = self._rounds_at_floor = self._solves_dug = 0
        # An order limit may make a rough surrogate good enough, so the target then falls step by step.
        self._aim_at(_LARGEST_TARGET if settings.order else self.goal)

    def _aim_at(self, target: float) -> None:
        self.target = target
        self.surrogate.sweeper = Sweeper(0.1 * target, self.backend.solve_small)

    def run(self, saved_points: Sequence[complex] = ()) -> Outcome:
        """`saved_points` are solves that the back end can recall from a checkpoint."""
        surrogate, watch = self.surrogate, self.backend.watch
        with watch.phase("surrogate"):
            self._start(saved_points)
        while True:
            with watch.phase("surrogate"):
                limit = self._refine()
            with watch.phase("compress"):
                candidate = self._compress(limit)
            needed = min(max(self.goal, _SURROGATE_SHARE * candidate.error), _LARGEST_TARGET)
            if not limit and surrogate.estimates.max() > 3 * needed:
                self._aim_at(max(needed, 1e-3 * self.target))
                continue
            with watch.phase("check"):
                checks = surrogate.solve(1j * self._check_frequencies(candidate))
                missed = float(surrogate.errors_at(checks).max())
                if limit or missed <= 3 * needed or self.backend.factorizations >= self.budget:
                    return self._conclude(candidate, checks, missed, limit)
                self._aim_at(min(self.target, needed))
                self._absorb(checks)

    def explore(self) -> System:
        """Return the surrogate itself, uncompressed and unchecked."""
        self._start(())
        self._refine()
        return self.surrogate.model

    def _start(self, saved_points: Sequence[complex]) -> None:
        band, surrogate = self.backend.band, self.surrogate
        if saved_points:
            self._absorb(surrogate.solve(np.array(saved_points)))
        elif self.settings.shifts:
            self._absorb(surrogate.solve(np.array(self.settings.shifts)))
        else:
            count = int(np.clip(min(self.backend.plan.groups, self.budget), 2, 6))
            # Near the ends, but on no round number, where a textbook model might have a pole.
            omega = np.r_[band.spread(37)[0], band.spread(count - 2), band.spread(1009)[-5]]
            self._absorb(surrogate.solve(1j * omega))

    def _absorb(self, samples: list[Sample]) -> None:
        surrogate = self.surrogate
        grew = surrogate.absorb(samples, 0.1 * self.target)
        estimate = float(surrogate.estimates.max())
        at_floor = not grew or surrogate.noise() > max(self.target, estimate / 10)
        self._rounds_at_floor = self._rounds_at_floor + 1 if at_floor else 0
        if not grew:
            # Nothing changed, so the latest true error replaces the stale estimate.
            surrogate.estimates = surrogate.estimates * min(1, surrogate.errors_at(samples).max() / (estimate or 1))
        self.rounds += 1
        error = float(surrogate.estimates.max())
        self.listener(Step(self.rounds, surrogate.model.order, self.backend.factorizations, error))

    def _refine(self) -> str | None:
        """Solve where the surrogate is least certain, until it meets the target or a limit, which is named."""
        surrogate, backend = self.surrogate, self.backend
        while True:
            if self._rounds_at_floor >= _ROUNDS_AT_FLOOR:
                return "rounding"
            room = self.budget - backend.factorizations
            count = max(1, min(backend.plan.groups, room))
            omega = surrogate.doubts(count, self.target)
            if not len(omega) and room > 0 and surrogate.model.order < _LARGEST_SURROGATE:
                omega = self._where_to_dig(count)
            if not len(omega):
                return None
            if room <= 0:
                return "factorization budget"
            if surrogate.model.order >= _LARGEST_SURROGATE:
                return "order limit"
            self._absorb(surrogate.solve(1j * omega))

    def _where_to_dig(self, count: int) -> Array:
        """A model with resonances may have others, too weak and narrow to show at the target's level."""
        surrogate, poles = self.surrogate, self.surrogate.survey.scan.poles
        resonant = poles[(abs(poles.real) < 0.2 * abs(poles)) & (abs(poles) < 2 * self.backend.band.high)]
        if not self.settings.tol or self._solves_dug >= _DIGGING_SOLVES:
            return np.zeros(0)
        # Loewner poles may only imitate the ripple of a delay.
        if not (refine_poles(surrogate.model.K, resonant[np.argsort(abs(resonant))[:8]], 2)[1] < 1e-4).any():
            return np.zeros(0)
        omega = surrogate.doubts(count, max(self.settings.tol / _HIDDEN_GAIN, 10 * surrogate.noise(), 1e-11))
        self._solves_dug += len(omega)
        return omega

    def _compress(self, limit: str | None) -> Candidate:
        surrogate, tol = self.surrogate, self.settings.tol
        tolerance = _COMPRESSION_SHARE * tol if tol else 0.0
        if limit and tol:
            # Following a surrogate more closely than it follows the truth would only add states.
            own = max(surrogate.noise(), float(surrogate.estimates.max()))
            tolerance = min(tolerance, 0.95 * tol - own) if own < 0.8 * tol else min(own, 1.0) / 3
        snapshots = surrogate.snapshots(fine=True)
        candidate = Compressor(snapshots, self.backend, self.settings, surrogate.sweeper, tolerance).run()
        if tol and candidate.model is surrogate.model and not surrogate.graded:
            # No truncation was good enough, which rounding in the small products can cause.
            surrogate.grade()
            return self._compress(limit)
        return candidate

    def _check_frequencies(self, candidate: Candidate) -> Array:
        """Where the compressed model is worst, and where the surrogate is least certain."""
        solved = [sample.point.imag for sample in self.surrogate.samples]
        worst = candidate.omega[local_maxima(candidate.errors)]
        beside = worst * (1 - 1e-8 * np.sign(worst - self.backend.band.centre))
        chosen: list[float] = []
        for omega in [beside[0], *self.surrogate.doubts(_CHECKS), *self.backend.band.spread(8 * _CHECKS)[::-2]]:
            if not np.isclose(omega, solved + chosen, rtol=1e-9, atol=0).any():
                chosen.append(omega)
        return np.array(chosen[:_CHECKS])

    def _conclude(self, candidate: Candidate, checks: list[Sample], missed: float, limit: str | None) -> Outcome:
        surrogate, tol = self.surrogate, self.settings.tol
        points, truth = points_and_values(
            checks + list(compress(surrogate.samples, surrogate.judges(surrogate.samples)))
        )
        errors = candidate.yardstick.errors(points.imag, truth, candidate.model.response(points))
        own = max(float(surrogate.estimates.max()), surrogate.noise(), missed)
        estimate = max(candidate.error + own, float(errors.max()))
        if limit is None and self.backend.factorizations >= self.budget and missed > 3 * self.target:
            limit = "factorization budget"
        if tol is None:
            reason = limit if limit not in (None, "rounding") else "order reached"
        elif estimate <= tol and limit in (None, "rounding"):
            reason = "tolerance reached"
        elif candidate.model.order + 2 >= (self.settings.order or np.inf) and candidate.error > 3 * own:
            reason = "order limit"
        else:
            reason = limit or "rounding"
        converged = reason in ("order reached", "tolerance reached")
        warnings = [] if converged or tol else [f"the surrogate was not finished ({reason})"]
        if pole_at_origin(self.backend.band, surrogate.survey.scan.poles):
            lowest = surrogate.survey.scan.omega[0] / self.backend.band.per_unit
            warnings.append(f"H has a pole at zero; the error holds from {lowest:.3g} {self.backend.band.unit} up")
        return Outcome(
            model=candidate.model,
            stop_reason=str(reason),
            converged=converged,
            iterations=self.rounds,
            estimate=estimate,
            checks=checks,
            check_errors=errors[: len(checks)],
            samples=surrogate.samples,
            shifts=np.array([sample.point for sample in surrogate.samples]),
            curve=(candidate.omega, candidate.errors + own),
            recover_basis=lambda: (candidate.model, surrogate.in_basis(candidate.right)),
            warnings=warnings,
        )
