"""Run an IRKA-like method on a full model: start, iterate, pick the best iterate and check it."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from pmor.analysis.grid import local_maxima
from pmor.analysis.measure import Scan, scan
from pmor.analysis.response import norms
from pmor.backends.backend import Backend
from pmor.backends.journal import Sample
from pmor.errors import InputError, SolverError
from pmor.methods.iteration import (
    NEGLIGIBLE,
    Iterate,
    Limits,
    Memory,
    Scoreboard,
    frequency_of,
    iterate,
    points_and_values,
)
from pmor.methods.outcome import Listener, Outcome, Step
from pmor.methods.settings import Settings
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.system import System
from pmor.rational.shifts import Shifts, shifts_at

_CHECKS = 4
_FINALISTS = 4


class Method(ABC):
    """One box of the paper. A subclass gives its loop body, and may change the defaults below."""

    iteration_limit: ClassVar[int] = 50
    patience: ClassVar[int | None] = None
    projects: ClassVar[bool] = True
    optimal_when_converged: ClassVar[bool] = True
    """If so, a converged iterate is returned even if an earlier one has a smaller error."""

    def __init__(self, backend: Backend, settings: Settings) -> None:
        self.backend, self.settings = backend, settings
        self.system, self.band = backend.system, backend.band
        self.scoreboard = Scoreboard(self.band, settings.error)
        self.one_sided = settings.projection == "one-sided"
        self.scouted: list[Sample] = []
        """True values that the choice of the start took."""

    @property
    def paired(self) -> bool:
        """Whether shifts come in conjugate pairs, which makes the bases real."""
        return self.backend.real

    @property
    def starting_order(self) -> int:
        return min(self.settings.order or 1, self.system.order)

    @abstractmethod
    def step(self, shifts: Shifts) -> Iterate: ...

    def shifts_at(self, points: Array) -> Shifts:
        rng = np.random.default_rng(self.settings.seed)
        return shifts_at(points, self.system.outputs, self.system.inputs, self.paired, rng)

    def start(self) -> Shifts:
        if self.settings.shifts is None:
            return self.shifts_at(even_points(self.band, self.starting_order, self.paired))
        shifts = self.shifts_at(np.array(self.settings.shifts))
        if shifts.order > (self.settings.order or shifts.order):
            raise InputError(
                f"the initial shifts, with their conjugates, give order {shifts.order}; "
                f"give fewer, or an order above {self.settings.order}"
            )
        return shifts


def even_points(band: Band, order: int, paired: bool) -> Array:
    """Points of this order across the band. An odd order of pairs is completed by a real point."""
    if not paired:
        return 1j * band.spread(order)
    return np.r_[1j * band.spread(order // 2), np.full(order % 2, band.centre)]


def drive(method: Method, listener: Listener, memory: Memory | None) -> Outcome:
    backend, settings, board = method.backend, method.settings, method.scoreboard
    saved = memory.saved_iterates() if memory else []
    budget = (settings.max_factorizations or np.inf) - _CHECKS
    with backend.watch.phase("poles"):
        start = saved[0].shifts if saved else method.start()
    board.add(method.scouted)
    if not saved and len(start) > budget:
        raise InputError(f"max_factorizations is too small for one iteration; give {len(start) + _CHECKS} or more")

    def step(shifts: Shifts) -> Iterate:
        if saved:
            board.add(saved[0].samples)
            return saved.pop(0)
        latest = method.step(shifts)
        latest, method.scouted = replace(latest, samples=method.scouted + latest.samples), []
        if memory:
            with backend.watch.phase("checkpoint"):
                memory.save_iterate(latest, backend.cost)
        return latest

    def log(number: int, latest: Iterate) -> None:
        # The first iterate may have met no points but its own.
        error = board.score(latest.model) if number > 1 else np.nan
        listener(Step(number, latest.model.order, *backend.cost, error, latest.change))

    limits = Limits(
        settings.shift_tol,
        settings.max_iterations or method.iteration_limit,
        method.patience,
        lambda shifts: bool(saved) or backend.factorizations + len(shifts) <= budget,
    )
    with backend.watch.phase("poles"):
        iterates, stop_reason = iterate(step, start, limits, board.score, log)
    with backend.watch.phase("check"):
        return _conclude(method, iterates, stop_reason)


def _ranked(method: Method, iterates: list[Iterate], converged: bool) -> list[Iterate]:
    """Best first. A converged iterate is reproducible, so another must be clearly better to beat it."""
    scores = np.nan_to_num([method.scoreboard.score(one.model) for one in iterates], nan=np.inf, posinf=np.inf)
    if converged:
        handicap = NEGLIGIBLE * method.settings.shift_tol
        scores[-1] = -np.inf if method.optimal_when_converged else scores[-1] / 2 - handicap
    return [iterates[j] for j in np.lexsort((-np.arange(len(scores)), scores))]


def _conclude(method: Method, iterates: list[Iterate], stop_reason: str) -> Outcome:
    backend, board, converged = method.backend, method.scoreboard, stop_reason == "converged"
    finalists = _ranked(method, iterates, converged)[:_FINALISTS]
    if not np.isfinite(finalists[0].model.response(1j * method.band.spread(3))).any():
        raise SolverError("the projected K(s) is singular, as when no output sees an input; try the method adaptive")
    survey = scan(finalists[0].model, method.band, method.settings.error)
    samples = [sample for one in iterates for sample in one.samples]
    checks = backend.sample(_check_frequencies(method, finalists, survey))
    board.add(checks)
    best = _ranked(method, iterates, converged)[0]
    if best is not finalists[0]:
        survey = scan(best.model, method.band, method.settings.error)
    points, truth = points_and_values(checks)
    errors = survey.yardstick.errors(points.imag, truth, best.model.response(points))

    def recover_basis() -> tuple[System, Array]:
        # Keeping the basis of every iterate would cost more than solving again for the best.
        model, _ = backend.interpolate(best.shifts, one_sided=method.one_sided)
        return model, np.eye(model.order)

    warnings = []
    if not converged:
        number = iterates.index(best) + 1
        warnings.append(f"the iteration did not converge ({stop_reason}); this is its best iterate, number {number}")
    return Outcome(
        model=best.model,
        stop_reason=stop_reason,
        converged=converged,
        iterations=len(iterates),
        estimate=float(np.fmax(errors.max(), board.score(best.model))),
        estimates={"peak": np.nan, "pointwise": np.nan},
        checks=checks,
        check_errors=errors,
        samples=samples,
        shifts=best.shifts.points,
        recover_basis=recover_basis if method.projects else None,
        warnings=warnings,
    )


def _check_frequencies(method: Method, finalists: list[Iterate], survey: Scan) -> Array:
    """Fresh frequencies where the best model is most likely wrong."""
    board, omega = method.scoreboard, survey.omega
    wishes: list[list[float]] = [list(omega[local_maxima(norms(survey.values))])]
    if len(finalists) > 1:
        others = [survey.yardstick.errors(omega, survey.values, f.model.response(1j * omega)) for f in finalists[1:]]
        wishes.insert(0, list(omega[local_maxima(np.max(others, axis=0))]))
    worst = np.argsort(-board.errors(finalists[0].model))[:20]
    wishes.insert(0, [frequency_of(board.samples[j].point) for j in worst])
    wishes.append(list(np.random.default_rng(method.settings.seed).permutation(method.band.spread(31))))
    used = np.array([point for finalist in finalists for point in finalist.shifts.points])
    chosen: list[float] = []
    for wish in [*wishes, *_CHECKS * wishes[-1:]]:
        fresh = (w for w in wish if abs(used - 1j * w).min() > 1e-9 * w and not np.isclose(w, chosen, 1e-6, 0).any())
        chosen += [w for w, _ in zip(fresh, range(1), strict=False)]
    return np.array(chosen[:_CHECKS])
