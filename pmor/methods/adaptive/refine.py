"""Grow and estimate in turn, until the surrogate meets a target or a limit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pmor.analysis.grid import local_maxima
from pmor.analysis.newton import refine_poles
from pmor.backends.journal import Saved
from pmor.methods.adaptive import grow, richness
from pmor.methods.adaptive.estimate import first_survey, resolved, resurvey, unresolved
from pmor.methods.adaptive.progress import Progress, with_surrogate
from pmor.methods.adaptive.rounds import grown, keeps_factors
from pmor.methods.adaptive.task import SLACK, Task
from pmor.methods.outcome import FAILED, Step, attempt
from pmor.model.band import Band

# One round can be unlucky. This many in a row show that rounding holds the surrogate back.
_ROUNDS_AT_FLOOR = 3
# Small rounds keep a pilot from spending more than its part needs.
_PILOT_STEPS = 3
# A weak resonance shows off its peak only this many times lower, so a few steps dig that deep, or to rounding.
_HIDDEN_GAIN, _DIGGING_STEPS, _DEEPEST = 1e6, 3, 1e-11
# A pole with more damping makes no peak that a grid could miss.
_RESONANT = 0.2


def start(task: Task, target: float, saved: Sequence[Saved]) -> Progress:
    """From the first solves, or from all vectors of an earlier run, whose last step then gives the estimate."""
    if saved:
        surrogate = grow.with_saved(task, None, saved[0], target)
        for vectors in saved[1:-1]:
            surrogate = grow.with_saved(task, surrogate, vectors, target)
    else:
        surrogate = grow.with_solves(task, None, grow.solve_at(task, grow.first_points(task)), target)
    progress = Progress(surrogate, first_survey(task, surrogate, target))
    if len(saved) > 1:
        return surveyed(
            task, with_surrogate(task, progress, grow.with_saved(task, surrogate, saved[-1], target)), target
        )
    task.listener(Step(1, surrogate.order, *task.backend.cost, np.nan))
    return progress


def refine(task: Task, progress: Progress, target: float) -> Progress:
    """Return with snapshots that meet the target. Poles cost more than a round does, so they are found last."""
    while True:
        progress = _dug(task, _settled(task, progress, target), target)
        if progress.limit == richness.TOO_RICH:
            return replace(progress, survey=unresolved(task, progress.surrogate, progress.survey, target))
        if progress.survey.snapshots is None or progress.survey.snapshot_error > SLACK * target:
            progress = with_poles(task, progress, target)
        if progress.limit or progress.survey.snapshot_error <= SLACK * target:
            return progress


def with_poles(task: Task, progress: Progress, target: float) -> Progress:
    """Without its poles, the surrogate's error is not known well enough to claim a tolerance."""
    arguments = task, progress.surrogate, progress.survey, target
    with task.backend.dense_work(progress.surrogate.order):
        if survey := attempt("the pole search", task.listener, lambda: resolved(*arguments)):
            return replace(progress, survey=survey)
        return replace(progress, survey=unresolved(*arguments), limit=FAILED)


def surveyed(task: Task, progress: Progress, target: float, part: Band | None = None) -> Progress:
    with task.backend.dense_work(progress.surrogate.order):
        survey = resurvey(task, progress.surrogate, progress.survey, target, part)
    task.listener(Step(progress.rounds, progress.surrogate.order, *task.backend.cost, survey.error))
    return replace(progress, survey=survey)


def _settled(task: Task, progress: Progress, target: float) -> Progress:
    while not progress.limit and progress.survey.error > target:
        if limit := limit_of(task, progress):
            return replace(progress, limit=limit)
        if not progress.needed_order and (pilot := richness.pilot(progress, target)):
            progress = _counted(task, progress, pilot, target)
        else:
            progress = surveyed(task, grown(task, progress, target), target)
    return progress


def _counted(task: Task, progress: Progress, pilot: richness.Pilot, target: float) -> Progress:
    """Work on one part of the band alone, and learn from it what the whole would take."""
    while (
        progress.survey.within(pilot.part).max(initial=0) > target
        and pilot.needed_order(progress.surrogate.order) <= task.largest_order
        and not limit_of(task, progress)
    ):
        progress = surveyed(task, grown(task, progress, target, pilot.part, _PILOT_STEPS), target, pilot.part)
    needed = pilot.needed_order(order := progress.surrogate.order)
    if needed > task.largest_order:
        progress = surveyed(task, progress, target)
        needed = order if pilot.helped_elsewhere(progress.survey) else needed
    return replace(progress, needed_order=needed)


def limit_of(task: Task, progress: Progress) -> str | None:
    if progress.rounds_at_floor >= _ROUNDS_AT_FLOOR:
        return "rounding"
    if max(progress.surrogate.order, progress.needed_order) > task.largest_order:
        return richness.TOO_RICH
    return "factorization budget" if task.factorizations_left < 1 and not keeps_factors(task, progress) else None


def _dug(task: Task, progress: Progress, target: float) -> Progress:
    """A model with resonances may have others, too weak and narrow to show at the target's level."""
    tol, last = task.settings.tol, progress.steps + _DIGGING_STEPS
    if not tol or progress.limit or progress.has_dug or not _is_resonant(progress):
        return progress
    depth = max(tol / _HIDDEN_GAIN, 10 * progress.noise, _DEEPEST)
    while progress.steps < last and progress.survey.error > depth and not limit_of(task, progress):
        progress = grown(task, progress, depth, most=last - progress.steps)
        # The resolved survey that follows the last step looks everywhere.
        progress = surveyed(task, progress, depth if progress.steps < last else np.inf)
    return replace(progress, survey=replace(progress.survey, snapshots=None), rounds_at_floor=0, has_dug=True)


def _is_resonant(progress: Progress) -> bool:
    """Whether one of the three highest peaks of |H| comes from a pole, and not from the ripple of a delay."""
    survey = progress.survey
    peaks = local_maxima(survey.readings.sizes)
    guesses = 1j * survey.omega[peaks[(peaks > 0) & (peaks < len(survey.omega) - 1)][:3]]
    poles, change = refine_poles(progress.surrogate.model.K, guesses, 3)
    return bool(((change < 1e-2) & (abs(poles.real) < _RESONANT * abs(poles))).any())
