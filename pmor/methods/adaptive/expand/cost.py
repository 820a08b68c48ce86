"""Whether to keep factors or make new ones, and how many steps to take between two estimates of the error.

The choices come from counts of operations and never from the clock, so that runs repeat. Refactorising once the
corrections have wasted the cost of one factorisation keeps the total within twice the optimum, as in the ski-rental
problem (Karlin, Manasse, Rudolph and Sleator, Algorithmica 3, 1988).
"""

from math import inf, log10, sqrt

from pmor.analysis.resolvent import sweep_operations
from pmor.methods.adaptive.expand.vectors import columns_per_step
from pmor.methods.adaptive.surrogate import Surrogate
from pmor.methods.adaptive.task import DENSE_WORK, Task
from pmor.model.matrix import Array

STEPS_A_DIGIT = 12
"""Steps on kept factors have stalled if this many of them gain less than a digit."""
# Each vector adds this times order**2 to the dense work.
_LATER_DENSE_WORK = 3 * DENSE_WORK
# The steps of a round should cost this many times the estimate that follows them.
_STEPS_OVER_ESTIMATE = 6
# A round adds this part of the order for each digit that is missing, so the last one overshoots little.
_GROWTH_A_DIGIT, _LARGEST_GROWTH = 0.12, 0.4
# Each further point of a correction saves fewer solves than the one before it. This factor was fitted on solids.
_WIDENING = 1.5
# Beyond this many complex columns, the time of a solve grows in proportion to them.
_WIDEST_CORRECTION = 12


def corrections_per_factorization(task: Task, order: int) -> float:
    """Zero where factorising at every step is cheaper."""
    if task.one_by_one:
        return 0
    if task.full.prices.iterates:
        # An iteration corrects at the point itself, which wastes nothing.
        return inf
    # Corrections need about twice the vectors that solves do, so half of their cost is waste.
    corrections = task.full.prices.factorization / (_correction_operations(task, order) / 2)
    # They start slowly, so a few are of no use.
    return corrections if corrections >= STEPS_A_DIGIT / 2 else 0


def points_per_correction(task: Task, order: int) -> int:
    """A solve must read all factors, however narrow it is. Further points save solves, but add more vectors in all."""
    if task.full.prices.iterates or not corrections_per_factorization(task, order):
        return 1
    columns, reading = columns_per_step(task, correcting=True), task.full.prices.solve(0)
    point = _correction_operations(task, order) - reading
    return max(1, min(round(1 + sqrt(_WIDENING * reading / point)), _WIDEST_CORRECTION // columns))


def iteration_steps(task: Task, order: int, points: int, columns: int) -> int:
    """How long true solves at these many points may iterate on kept factors, with these many columns each.

    Zero where factorising is cheaper. An iteration needs two steps to show that it converges.
    """
    prices = task.full.prices
    steps = min(int(points * prices.factorization / prices.solve(points * columns)), STEPS_A_DIGIT)
    return steps if steps > 2 and not prices.iterates and corrections_per_factorization(task, order) else 0


def steps_per_round(task: Task, surrogate: Surrogate, excess: Array, *, correcting: bool) -> int:
    """For each group. `excess` holds the estimated errors over the level."""
    if task.one_by_one:
        return 1
    columns = columns_per_step(task, correcting=correcting)
    if correcting:
        columns *= points_per_correction(task, surrogate.order)
    step = _step_operations(task, surrogate.order, columns)
    if not correcting:
        step += task.full.prices.factorization
    worth = _STEPS_OVER_ESTIMATE * sweep_operations(surrogate.model, (excess > 1).sum()) / step
    growth = min(_GROWTH_A_DIGIT * log10(excess.max(initial=1)), _LARGEST_GROWTH) * surrogate.order
    if surrogate.solves and not correcting:
        # Late solves add only the few directions that are still wrong.
        sides = 1 if task.full.plan.collocated else 2
        columns = min(columns, 2 * sides * surrogate.solves[-1].directions.shape[1])
    return max(1, round(min(worth, growth / (2 * columns * task.groups))))


def _correction_operations(task: Task, order: int) -> float:
    """At one point, with the later work that its vectors cause."""
    columns = columns_per_step(task, correcting=True)
    return _step_operations(task, order, columns) + 2 * columns * _LATER_DENSE_WORK * order**2


def _step_operations(task: Task, order: int, columns: int) -> float:
    return task.full.prices.solve(columns) + task.full.prices.extension(columns, order)
