"""Run an IRKA-like method on a full model: start, iterate, pick the best iterate and check it."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from pmor.analysis.response import norms
from pmor.backends.backend import Backend
from pmor.backends.journal import Sample
from pmor.errors import InputError, SolverError
from pmor.methods.adaptive.task import CHECKS
from pmor.methods.iteration import (
    NEGLIGIBLE,
    Iterate,
    Limits,
    Memory,
    Scoreboard,
    iterate,
    points_and_values,
)
from pmor.methods.outcome import Assessment, Listener, Outcome, Step, attempt
from pmor.methods.referee import Referee
from pmor.methods.settings import Settings
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.system import System
from pmor.rational.shifts import Shifts, shifts_at

# Kept back from the budget: the referee's first solve, and the checks.
_RESERVED = 1 + CHECKS


class Method(ABC):
    """One box of the paper. A subclass gives its loop body, and may change the defaults below."""

    iteration_limit: ClassVar[int] = 50
    patience: ClassVar[int | None] = None
    projects: ClassVar[bool] = True
    optimal_when_converged: ClassVar[bool] = True
    """If so, a converged iterate is returned even if an earlier one has a smaller error."""

    def __init__(self, backend: Backend, settings: Settings, referee: Referee) -> None:
        self.backend, self.settings, self.referee = backend, settings, referee
        self.system, self.band = backend.system, backend.band
        self.scoreboard = Scoreboard(self.band, settings.error)
        self.one_sided = settings.projection == "one-sided"
        self.scouted: list[Sample] = []
        """True values that the choice of the start took."""
        self.previous_order = 0

    @property
    def paired(self) -> bool:
        """Whether shifts come in conjugate pairs, which makes the bases real."""
        return self.backend.real

    @property
    def starting_order(self) -> int:
        return min(self.settings.order or 1, self.system.order)

    @abstractmethod
    def step(self, shifts: Shifts) -> Iterate: ...

    def interpolate(self, shifts: Shifts) -> tuple[System, list[Sample]]:
        return self.backend.interpolate(shifts, one_sided=self.one_sided, on_vectors=self.referee.collect)

    def is_regular(self, model: System) -> bool:
        return bool(np.isfinite(model.response(1j * self.band.spread(3))).any())

    def score(self, model: System) -> float:
        """The largest error that is known of a model so far."""
        return float(np.fmax(self.scoreboard.score(model), self.referee.known_error(model) or np.nan))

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
    budget = (settings.max_factorizations or np.inf) - _RESERVED
    with backend.watch.phase("poles"):
        start = saved[0].shifts if saved else method.start()
    board.add(method.scouted)
    if not saved and len(start) > budget:
        raise InputError(f"max_factorizations is too small for one iteration; give {len(start) + _RESERVED} or more")

    def step(shifts: Shifts) -> Iterate | None:
        if saved:
            board.add(saved[0].samples)
            return saved.pop(0)
        # Without an earlier iterate, there is nothing to fall back on.
        latest = (
            method.step(shifts) if shifts is start else attempt("an iteration", listener, lambda: method.step(shifts))
        )
        if latest is None:
            return None
        latest, method.scouted = replace(latest, samples=method.scouted + latest.samples), []
        if memory:
            with backend.watch.phase("checkpoint"):
                memory.save_iterate(latest, backend.cost)
        return latest

    def note(number: int, latest: Iterate) -> None:
        method.previous_order = latest.model.order
        # The first iterate may have met no points but its own.
        error = method.score(latest.model) if number > 1 else np.nan
        listener(Step(number, latest.model.order, *backend.cost, error, latest.change))

    limits = Limits(
        settings.shift_tol,
        settings.max_iterations or method.iteration_limit,
        method.patience,
        lambda shifts: bool(saved) or backend.factorizations + len(shifts) <= budget,
    )
    with backend.watch.phase("poles"):
        iterates, stop_reason = iterate(step, start, limits, method.score, note)
    with backend.watch.phase("check"):
        return _conclude(method, iterates, stop_reason, listener)


def _ranked(method: Method, iterates: list[Iterate], converged: bool) -> list[Iterate]:
    """Best first. A converged iterate is reproducible, so another must be clearly better to beat it."""
    scores = np.nan_to_num([method.score(one.model) for one in iterates], nan=np.inf, posinf=np.inf)
    if converged:
        handicap = NEGLIGIBLE * method.settings.shift_tol
        scores[-1] = -np.inf if method.optimal_when_converged else scores[-1] / 2 - handicap
    return [iterates[j] for j in np.lexsort((-np.arange(len(scores)), scores))]


def _judged_best(method: Method, iterates: list[Iterate], converged: bool) -> Iterate:
    """A verdict can only worsen a score, so the best is found once it has had one."""
    judged: set[Iterate] = set()
    while (best := _ranked(method, iterates, converged)[0]) not in judged:
        method.referee.error(best.model)
        judged.add(best)
    return best


def _conclude(method: Method, iterates: list[Iterate], stop_reason: str, listener: Listener) -> Outcome:
    backend, referee, converged = method.backend, method.referee, stop_reason == "converged"
    best = _ranked(method, iterates, converged)[0]
    if not method.is_regular(best.model):
        raise SolverError("the projected K(s) is singular, as when no output sees an input; try the method adaptive")
    judged = attempt("the estimate of the error", listener, lambda: _judged_best(method, iterates, converged))
    best = judged or best
    assessment = referee.assess(best.model) if judged else _without_referee(method, best.model)
    estimate = float(np.fmax(assessment.estimate, method.scoreboard.score(best.model)))

    def recover_basis() -> tuple[System, Array]:
        # Keeping the basis of every iterate would cost more than solving again for the best.
        model, _ = backend.interpolate(best.shifts, one_sided=method.one_sided)
        return model, np.eye(model.order)

    warnings = []
    if not converged:
        number, advice = iterates.index(best) + 1, "" if method.settings.tol else "; give a tolerance, as in --tol 1e-4"
        warnings.append(f"the iteration did not converge ({stop_reason}), and iterate {number} is its best{advice}")
    if judged and (limit := referee.progress.limit) and limit != "rounding":
        warnings.append(f"the surrogate that estimates the error was not finished ({limit}); check with pmor verify")
    return Outcome(
        model=best.model,
        stop_reason=stop_reason,
        converged=converged,
        iterations=len(iterates),
        assessment=replace(assessment, estimates=assessment.estimates | {method.settings.error: estimate}),
        samples=[sample for one in iterates for sample in one.samples],
        shifts=best.shifts.points,
        recover_basis=recover_basis if method.projects else None,
        warnings=warnings,
    )


def _without_referee(method: Method, model: System) -> Assessment:
    """The errors at a few fresh points, which may be far below the largest."""
    checks = method.backend.sample(method.band.spread(CHECKS))
    points, truth = points_and_values(checks)
    sizes, misses = norms(truth), norms(truth - model.response(points))
    errors = {"peak": misses / sizes.max(), "pointwise": misses / sizes}
    own = method.settings.error
    return Assessment(own, {name: float(values.max()) for name, values in errors.items()}, checks, errors[own], None)
