"""Run an IRKA-like method on a full model: start, iterate, pick the best iterate and check it."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from pmor.analysis.measure import MEASURES
from pmor.analysis.response import Response
from pmor.backends.backend import Backend
from pmor.backends.journal import Sample
from pmor.errors import InputError, SolverError
from pmor.methods.adaptive import CHECKS
from pmor.methods.interpolation import interpolate
from pmor.methods.iteration import (
    NEGLIGIBLE,
    Iterate,
    Limits,
    Memory,
    SampledErrors,
    iterate,
    points_and_values,
)
from pmor.methods.outcome import Assessment, Listener, Outcome, Step, StopReason, attempt
from pmor.methods.scorer import IterateScorer
from pmor.methods.settings import Settings
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.system import System
from pmor.rational.shifts import Shifts, shifts_at

# Kept back from the budget: the scorer's first solve, and the checks.
_RESERVED = 1 + CHECKS


class Method(ABC):
    """One box of the paper. A subclass gives its loop body, and may change the defaults below."""

    iteration_limit: ClassVar[int] = 50
    patience: ClassVar[int | None] = None
    projects: ClassVar[bool] = True
    optimal_when_converged: ClassVar[bool] = True
    """If so, a converged iterate is returned even if an earlier one has a smaller error."""

    def __init__(self, backend: Backend, settings: Settings, scorer: IterateScorer) -> None:
        self.backend, self.settings, self.scorer = backend, settings, scorer
        self.system, self.band = backend.system, backend.band
        self.sampled = SampledErrors(self.band, MEASURES[settings.error])
        self.one_sided = settings.projection == "one-sided"
        self.start_samples: list[Sample] = []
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
        return interpolate(self.backend, shifts, one_sided=self.one_sided, on_vectors=self.scorer.collect)

    def is_regular(self, model: System) -> bool:
        return bool(np.isfinite(model.response(1j * self.band.spread(3))).any())

    def score(self, model: System) -> float:
        """The largest error that is known of a model so far."""
        return float(np.fmax(self.sampled.score(model), self.scorer.known_error(model) or np.nan))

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
    backend, settings, sampled = method.backend, method.settings, method.sampled
    saved = memory.saved_iterates() if memory else []
    budget = (settings.max_factorizations or np.inf) - _RESERVED
    with backend.watch.phase("poles"):
        start = saved[0].shifts if saved else method.start()
    sampled.add(method.start_samples)
    if not saved and len(start) > budget:
        raise InputError(f"max_factorizations is too small for one iteration; give {len(start) + _RESERVED} or more")

    def step(shifts: Shifts) -> Iterate | None:
        if saved:
            sampled.add(saved[0].samples)
            return saved.pop(0)
        # Without an earlier iterate, there is nothing to fall back on.
        latest = (
            method.step(shifts) if shifts is start else attempt("an iteration", listener, lambda: method.step(shifts))
        )
        if latest is None:
            return None
        latest, method.start_samples = replace(latest, samples=method.start_samples + latest.samples), []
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
        margin = NEGLIGIBLE * method.settings.shift_tol
        scores[-1] = -np.inf if method.optimal_when_converged else scores[-1] / 2 - margin
    return [iterates[j] for j in np.lexsort((-np.arange(len(scores)), scores))]


def _measured_best(method: Method, iterates: list[Iterate], converged: bool) -> Iterate:
    """Measuring an iterate can only worsen its score, so the best is found once it has been measured."""
    measured: set[Iterate] = set()
    while (best := _ranked(method, iterates, converged)[0]) not in measured:
        method.scorer.error(best.model)
        measured.add(best)
    return best


def _conclude(method: Method, iterates: list[Iterate], stop_reason: str, listener: Listener) -> Outcome:
    backend, scorer, converged = method.backend, method.scorer, stop_reason == "converged"
    best = _ranked(method, iterates, converged)[0]
    if not method.is_regular(best.model):
        raise SolverError("the projected K(s) is singular, as when no output sees an input; try the method adaptive")
    measured = attempt("the estimate of the error", listener, lambda: _measured_best(method, iterates, converged))
    best = measured or best
    assessment = scorer.assess(best.model) if measured else _without_surrogate(method, best.model)
    estimate = float(np.fmax(assessment.estimate, method.sampled.score(best.model)))

    def recover_basis() -> tuple[System, Array]:
        # Keeping the basis of every iterate would cost more than solving again for the best.
        model, _ = interpolate(backend, best.shifts, one_sided=method.one_sided)
        return model, np.eye(model.order)

    warnings = []
    if not converged:
        number, advice = iterates.index(best) + 1, "" if method.settings.tol else "; give a tolerance, as in --tol 1e-4"
        warnings.append(f"the iteration did not converge ({stop_reason}), and iterate {number} is its best{advice}")
    if measured and (limit := scorer.stop_reason) not in (None, StopReason.ROUNDING, StopReason.STAGNATION):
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


def _without_surrogate(method: Method, model: System) -> Assessment:
    """The errors at a few fresh points, which may be far below the largest."""
    checks = method.backend.sample(method.band.spread(CHECKS))
    points, truth = points_and_values(checks)
    measures = {
        name: kind.of(method.band, Response.of(points.imag, truth), points[:0]) for name, kind in MEASURES.items()
    }
    errors = {name: measure.errors(points.imag, truth, model.response(points)) for name, measure in measures.items()}
    own = method.settings.error
    return Assessment(own, {name: float(values.max()) for name, values in errors.items()}, checks, errors[own], None)
