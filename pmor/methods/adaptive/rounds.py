"""One round of growth: whether to keep the factors or to make new ones, and how many steps to take.

The choices come from counts of operations and never from the clock, so that runs repeat.
"""

from dataclasses import replace

import numpy as np

from pmor.analysis.sweeps import sweep_operations
from pmor.backends.journal import Sample
from pmor.methods.adaptive import grow
from pmor.methods.adaptive.progress import Progress, with_surrogate
from pmor.methods.adaptive.surrogate import Surrogate
from pmor.methods.adaptive.survey import Survey
from pmor.methods.adaptive.task import Task
from pmor.model.band import Band

# Corrections need about twice the vectors that solves do, so half of their cost is waste.
_WASTE = 0.5
# Surveys and compression take about 2000 order**3 operations in all, so each vector adds this times order**2.
_LATER_DENSE_WORK = 6000
# Fewer corrections than this do not get going before their factors are given up.
_SHORTEST_TENURE = 6
# Corrections that gain less than a digit in this many steps have stalled. Fewer would miss a slow start.
_PATIENCE = 12
# A round should cost this many times the survey that follows it.
_GROWTH_OVER_SURVEY = 6
# The last round overshoots by up to this part of the order. While the error is above _FAR, none is the last.
_LARGEST_GROWTH, _FAR = 0.2, 0.1
# One false alarm lowers its neighbours at most by this factor, since one of them may be real.
_FALSE_ALARM = 0.03


def grown(task: Task, progress: Progress, target: float, part: Band | None = None, most: float = np.inf) -> Progress:
    """Take at most this many steps on each group, where the survey is above the target in a part of the band."""
    surrogate, survey, groups = progress.surrogate, progress.survey, task.groups
    apart, others = survey.doubts(target, surrogate.solved_frequencies, part)
    doubts, correcting = np.r_[apart, others], keeps_factors(task, progress)
    steps = 1 if task.one_by_one else int(min(most, _steps(task, progress, target, correcting)))
    if correcting:
        for step in range(steps):
            surrogate = grow.with_corrections(task, surrogate, np.roll(doubts, -step))
        # Factors that add nothing have stalled at once.
        corrected = (survey.error,) * (steps if surrogate.order > progress.surrogate.order else _PATIENCE)
        progress = replace(progress, steps=progress.steps + steps, corrected=progress.corrected + corrected)
        return with_surrogate(task, progress, surrogate)
    # Factors that are to be kept must not be overwritten within the round.
    count = groups if tenure(task, surrogate) else max(groups, min(steps * groups, len(apart)))
    samples = grow.solve_at(task, 1j * doubts[: int(min(count, task.factorizations_left))])
    return absorbed(task, replace(progress, steps=progress.steps + -(-len(samples) // groups)), samples, target)


def absorbed(task: Task, progress: Progress, samples: list[Sample], target: float, *, left: bool = True) -> Progress:
    """Add the latest solves."""
    before, survey = progress.surrogate, _without_false_alarms(progress, samples, target)
    surrogate = grow.with_solves(task, before, samples, target, survey.yardstick, left=left)
    grew = surrogate.order > before.order
    if not grew:
        # The solves hold nothing new, so the doubts about their neighbours cannot be met.
        survey = survey.capped(progress.true_errors(samples).max())
    new = with_surrogate(task, replace(progress, survey=survey, corrected=()), surrogate)
    at_floor = not grew or new.noise > max(target, survey.error / 10)
    return replace(new, rounds_at_floor=progress.rounds_at_floor + 1 if at_floor else 0)


def keeps_factors(task: Task, progress: Progress) -> bool:
    errors = (*progress.corrected, progress.survey.error)
    stalled = len(errors) > _PATIENCE and min(errors[-_PATIENCE:]) > 0.1 * min(errors[:-_PATIENCE])
    cheaper = task.factorizations_left < 1 or len(progress.corrected) < tenure(task, progress.surrogate)
    return bool(task.backend.held) and cheaper and not stalled


def tenure(task: Task, surrogate: Surrogate) -> float:
    """How many corrections waste what a factorisation costs. Changing then is never more than twice too dear."""
    if task.backend.prices.iterates:
        # A rough solve at the point itself wastes nothing.
        return 0 if task.one_by_one else np.inf
    columns = grow.columns_per_step(task, correcting=True)
    step = _step_operations(task, surrogate, columns) + 2 * columns * _LATER_DENSE_WORK * surrogate.order**2
    steps = task.backend.prices.factorization / (_WASTE * step)
    return steps if steps >= _SHORTEST_TENURE and not task.one_by_one else 0


def _steps(task: Task, progress: Progress, target: float, correcting: bool) -> int:
    surrogate, survey = progress.surrogate, progress.survey
    columns = grow.columns_per_step(task, correcting=correcting)
    step = _step_operations(task, surrogate, columns) + task.backend.prices.factorization * (not correcting)
    worth = _GROWTH_OVER_SURVEY * sweep_operations(surrogate.model, int((survey.errors > target).sum())) / step
    growth = _LARGEST_GROWTH * (2.5 if survey.error > _FAR else 1) * surrogate.order
    return max(1, round(min(worth, growth / (2 * columns * task.groups))))


def _step_operations(task: Task, surrogate: Surrogate, columns: int) -> float:
    return task.backend.prices.solve(columns) + task.backend.prices.extension(columns, surrogate.order)


def _without_false_alarms(progress: Progress, samples: list[Sample], target: float) -> Survey:
    """A solve that finds no error at the worst frequency of a gap lowers the estimate in all of that gap.

    This ends the doubts that residuals at the level of rounding would keep up for ever.
    """
    survey, ends = progress.survey, np.r_[-np.inf, progress.surrogate.solved_frequencies, np.inf]
    for sample in samples:
        at, gap = abs(survey.omega - sample.point.imag).argmin(), np.searchsorted(ends, sample.point.imag)
        error = survey.yardstick.errors(survey.omega[[at]], sample.value[None], survey.readings.values[[at]])[0]
        if error < target < (feared := progress.survey.errors[at]):
            survey = survey.scaled(max(error / feared, _FALSE_ALARM), ends[gap - 1], ends[gap])
    return survey
