"""The smallest model within a tolerance of the surrogate, or the best one of a given order."""

from dataclasses import dataclass, replace

import numpy as np

from pmor.analysis.grid import clear_of, zoom
from pmor.analysis.measure import resolve
from pmor.analysis.sweep import Sweeper
from pmor.backends.backend import Backend
from pmor.backends.launch import on_small_system
from pmor.errors import SolverError
from pmor.methods.balancing import Bases, balance, pivot_terms, quadrature_weights
from pmor.methods.iteration import Limits, iterate
from pmor.methods.settings import Settings
from pmor.methods.straika import Straika
from pmor.methods.surrogate import Snapshots
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.system import System, project

_REWEIGHTINGS = 8
_STRAIKA_ITERATIONS = 4
_LARGEST_STRAIKA_ORDER = 40
_WITNESSES = 24
_VERIFICATIONS = 6


@dataclass(frozen=True, eq=False)
class Candidate:
    model: System
    right: Array
    """Its right basis, in the coordinates of the surrogate."""
    one_sided: bool
    omega: Array
    errors: Array
    """Against the surrogate, at omega."""

    @property
    def error(self) -> float:
        return float(self.errors.max())


class Compressor:
    """`tolerance` 0 asks for the best model of the largest order."""

    def __init__(
        self, snapshots: Snapshots, backend: Backend, settings: Settings, sweeper: Sweeper, tolerance: float
    ) -> None:
        self.snapshots, self.settings, self.sweeper, self.tolerance = snapshots, settings, sweeper, tolerance
        self.band: Band = backend.band
        self.symmetric = backend.plan.symmetric
        self.surrogate, self.yardstick = snapshots.model, snapshots.scan.yardstick
        self.largest = min(settings.order or self.surrogate.order, self.surrogate.order)
        # The snapshots' grid, followed by the frequencies at which verification caught a candidate out.
        self.omega, self.values = snapshots.scan.omega, snapshots.scan.values
        self._witnesses = np.zeros(0, dtype=int)

    def run(self) -> Candidate:
        """Search on the grid, then verify on the winner's own resonances; repeat if it had hidden an error."""
        verified = []
        for _ in range(_VERIFICATIONS):
            candidate = self._search()
            verified.append(self._verified(candidate))
            if verified[-1].error <= max(self.tolerance, 1.2 * candidate.error * (candidate.error > self.tolerance)):
                break
            worst = verified[-1].omega[verified[-1].errors > max(self.tolerance, candidate.error)]
            self.omega = np.r_[self.omega, worst]
            self.values = np.r_[self.values, self.surrogate.response(1j * worst)]
        if self.largest == self.surrogate.order and min(one.error for one in verified) > self.tolerance:
            return self._whole()
        return min(verified, key=self._rank)

    def _rank(self, candidate: Candidate) -> tuple[float, float]:
        """Smaller is better: order counts within the tolerance, and error outside it."""
        within = candidate.error <= self.tolerance
        return candidate.model.order if within else np.inf, candidate.error

    def _whole(self) -> Candidate:
        return Candidate(self.surrogate, np.eye(self.surrogate.order), True, self.omega, np.zeros(len(self.omega)))

    def _search(self) -> Candidate:
        projection = self.settings.projection
        if projection != "auto" or not self.symmetric:
            return self._best(one_sided=projection == "one-sided")
        structured, free = self._best(one_sided=True), self._best(one_sided=False)
        mechanical = any(len(c.polynomial) == 3 for c, _ in self.surrogate.K if c.polynomial is not None)
        if structured.error <= self.tolerance:
            affordable = free.model.order + mechanical * (2 + free.model.order // 4)
            return structured if structured.model.order <= affordable or free.error > self.tolerance else free
        return structured if self.tolerance < free.error >= structured.error / (1 + mechanical) else free

    def _best(self, *, one_sided: bool) -> Candidate:
        best = None
        for term in pivot_terms(self.snapshots):
            best = self._balanced(term, one_sided, best)
        best = best or self._whole()
        order = best.model.order - (best.error <= self.tolerance)
        if 0 < order <= _LARGEST_STRAIKA_ORDER and order < self.surrogate.order:
            best = min([best, *self._straika(order, one_sided, best)], key=self._rank)
        return best

    def _balanced(self, term: int, one_sided: bool, best: Candidate | None) -> Candidate | None:
        """Balance, then shift weight to where the error is largest, as in Lawson's iteration."""
        weights = quadrature_weights(self.snapshots, self.band, term)
        own, stale = np.inf, 0
        for _ in range(_REWEIGHTINGS):
            bases = balance(self.snapshots, term, weights, one_sided=one_sided)
            limit = min(self.largest, len(bases.sizes))
            if best is not None and best.error <= self.tolerance:
                limit = min(limit, best.model.order - 1)
            if not limit:
                break
            passing, failing = self._descend(bases, limit)
            found = [one for one in (best, passing, failing) if one is not None]
            best = min(found, key=self._rank)
            if failing is None:
                break
            stale = 0 if passing or failing.error < 0.9 * own else stale + 1
            own = failing.error if passing else min(own, failing.error)
            if stale == 2 or (best.error <= self.tolerance < failing.error / 30):
                break
            errors = np.minimum(failing.errors[: len(weights)], 1e300)
            weights = weights * np.sqrt(np.maximum(errors / (errors.max() or 1.0), 1e-2))
        return best

    def _descend(self, bases: Bases, limit: int) -> tuple[Candidate | None, Candidate | None]:
        """Return the smallest truncation up to `limit` that passes, and the next smaller, which fails."""

        def truncation(order: int) -> System:
            return project(self.surrogate, bases.left[:, :order], bases.right[:, :order])

        def candidate(order: int) -> Candidate:
            return self._measured(truncation(order), bases.right[:, :order], bases.left is bases.right)

        if not self.tolerance:
            # The error does not fall steadily with the order, so a neighbour may be better.
            return None, min(map(candidate, range(limit, max(limit - 2, 0), -1)), key=self._rank)
        order = max(1, int((bases.sizes > 30 * self.tolerance).sum()))
        order = min(order, limit)
        while order <= limit:
            if self._plausible(truncation(order)) and (passing := candidate(order)).error <= self.tolerance:
                failing = None
                while order > 1 and (failing := candidate(order - 1)).error <= self.tolerance:
                    passing, failing, order = failing, None, order - 1
                return passing, failing
            order += 1 + order // 100
        return None, candidate(limit)

    def _plausible(self, model: System) -> bool:
        """A quick test at the frequencies where earlier candidates failed."""
        omega, values = self.omega[self._witnesses], self.values[self._witnesses]
        return bool((self.yardstick.errors(omega, values, model.response(1j * omega)) <= self.tolerance).all())

    def _measured(self, model: System, right: Array, one_sided: bool) -> Candidate:
        if one_sided and self.symmetric:
            K = model.K.with_matrices((model.K.stack + model.K.stack.transpose(0, 2, 1)) / 2)
            model = System(K, model.B, model.C, model.D)
        errors = self.yardstick.errors(self.omega, self.values, self.sweeper.response(model, 1j * self.omega))
        self._witnesses = np.r_[errors.argmax(), self._witnesses][:_WITNESSES]
        return Candidate(model, right, one_sided, self.omega, errors)

    def _straika(self, order: int, one_sided: bool, balanced: Candidate) -> list[Candidate]:
        """StrAIKA's iterates on the surrogate, started from the poles of the balanced model."""
        projection = "one-sided" if one_sided else "two-sided"
        settings = replace(self.settings, order=order, projection=projection, shifts=None, samples=40 + 2 * order)
        found: list[Candidate] = []

        def work(backend: Backend) -> None:
            method = Straika(backend, settings)

            def keep(model: System) -> None:
                parts: list[Array] = []
                backend.stream_basis(np.eye(model.order), lambda rows, block: parts.append(block))
                if not self.tolerance or self._plausible(model):
                    found.append(self._measured(model, parts[0], one_sided))

            start = method.shifts_from(balanced.model)
            limits = Limits(settings.shift_tol, _STRAIKA_ITERATIONS)
            if len(start):
                iterate(method.step, start, limits, on_iterate=lambda _, latest: keep(latest.model))

        try:
            on_small_system(self.surrogate, self.band, work)
        except SolverError:
            # A surrogate that is singular at StrAIKA's shifts still has its balanced truncations.
            return found
        return found

    def _verified(self, candidate: Candidate) -> Candidate:
        """Measure again with plain solves, also at the candidate's own resonances and around each maximum."""
        poles = self.snapshots.scan.poles

        def errors_at(omega: Array) -> Array:
            truth = self.sweeper.response(self.surrogate, 1j * omega)
            errors = self.yardstick.errors(omega, truth, candidate.model.response(1j * omega))
            return np.where(np.isin(omega, clear_of(omega, poles)), errors, 0)

        own = resolve(candidate.model, self.band, "peak", self.sweeper, fine=True)[0]
        own = np.setdiff1d(own[own >= self.omega.min()], self.omega)
        errors = self.yardstick.errors(self.omega, self.values, candidate.model.response(1j * self.omega))
        omega, first = np.unique(np.r_[self.omega, own], return_index=True)
        errors = np.r_[errors, errors_at(own)][first]
        omega, errors = zoom(self.band, omega, errors, errors_at, flat=0.95, above=0.5 * errors.max())
        return replace(candidate, omega=omega, errors=errors)
