"""Expand: extend the basis where the estimated error is largest, until it is below a target.

    while max_p estimate(p) > max(target, floor):  add vectors at argmax_p estimate(p)

This is the greedy algorithm of reduced basis methods (Hesthaven, Rozza and Stamm, Certified Reduced Basis Methods for
Parametrized Partial Differential Equations, 2016). The *floor* is the error that rounding causes in the surrogate.
This module decides where to look and when to stop. `rounds` adds the vectors.
"""

from collections.abc import Sequence

import numpy as np

from pmor.analysis.poles.search import has_resonances
from pmor.analysis.resolvent import sweep_operations
from pmor.backends.journal import Saved
from pmor.methods.adaptive.expand import cost, richness, slicing, vectors
from pmor.methods.adaptive.expand.estimator import Estimator
from pmor.methods.adaptive.expand.rounds import Rounds
from pmor.methods.adaptive.surrogate import Surrogate
from pmor.methods.adaptive.task import SLACK, Task
from pmor.methods.outcome import Step

# This many steps aim far below the target, to uncover weak and narrow resonances.
_PROBES = 3
# A pilot takes small rounds, since its vectors are counted. It is repeated once the basis has grown this many times
# as much as the pilot added.
_STEPS_IN_A_PILOT, _GROWTH_BETWEEN_PILOTS = 3, 3


class Expansion:
    def __init__(self, task: Task, saved: Sequence[Saved] = ()) -> None:
        """Start from the first solves, or from the `saved` vectors of an interrupted run."""
        self.estimator = _from_saved(task, saved) if saved else _from_first_solves(task)
        self.estimator.start()
        self.rounds, self.needed_order = Rounds(self.estimator), 0
        self._next_pilot = richness.first_pilot_order(task)
        self._may_slice, self._has_probed = True, False
        task.listener(Step(1, self.surrogate.order, *task.full.cost, np.nan))

    def hand_over(self, task: Task) -> None:
        """Go on from the present surrogate and its estimates, towards another goal."""
        self.estimator.task = task

    @property
    def task(self) -> Task:
        return self.estimator.task

    @property
    def surrogate(self) -> Surrogate:
        return self.estimator.surrogate

    @property
    def floor(self) -> float:
        return self.estimator.floor

    def expand(self, target: float) -> None:
        """Until the target holds also at fresh points that had no part in the choice of the solves."""
        task, is_confirmed, slack = self.task, True, 1
        for _ in task.budget.steps():
            if task.budget.stop_reason:
                break
            level = max(target, self.floor)
            self.estimator.update(level)
            if self.estimator.error > slack * level:
                is_confirmed, slack = not task.domain.ranges, 1
                self._grow(target)
            elif not is_confirmed:
                # Fresh points are always a little worse than those that were worked on.
                is_confirmed, slack = True, SLACK
                self.estimator.add(task.domain.scattered_points())
            elif self._has_probed or not self._probe():
                break

    def _grow(self, target: float) -> None:
        if self._may_slice and self.surrogate.order >= slicing.TRIAL_ORDER and self._slice():
            return
        if self.surrogate.order >= self._next_pilot and self._run_pilot(target):
            return
        room = max(self._next_pilot - self.surrogate.order, 0) or self.surrogate.order
        steps = 1 + room // (2 * self.task.groups * vectors.columns_per_step(self.task, correcting=False))
        self.rounds.take(max(target, self.floor), steps)

    def _slice(self) -> bool:
        """Add the modes of a rich band, once. They are counted on the way, so no pilot is needed. True if it did."""
        self._may_slice = False
        pencil = slicing.undamped_pencil(self.task, self.estimator)
        if pencil is None:
            return False
        count = slicing.add_modes(self.task, self.estimator, pencil)
        self.needed_order, self._has_probed = count.modes, count.is_complete
        if count.modes:
            self._next_pilot = self.task.budget.largest_order
        return True

    def _probe(self) -> bool:
        """A model with resonances may have others, too weak and narrow to show at the target. True if it looked."""
        task, estimator = self.task, self.estimator
        self._has_probed = True
        response = estimator.table.response[task.domain.is_nominal(estimator.table.points)]
        if not task.settings.tol or not has_resonances(task.domain.nominal_model(self.surrogate.model).K, response):
            return False
        operations = sweep_operations(self.surrogate.model, len(estimator.table)) + estimator.table.weights.operations
        probes = task.budget.tries(operations, _PROBES)
        # Two probes may share a solve. A weak mode needs a second solve more than further points.
        widths = [2, 1] if probes == _PROBES and self.rounds.width > 1 else [1] * probes
        for _, width in zip(task.budget.steps(len(widths)), widths, strict=False):
            if probes > 1:
                # Old estimates point to a useful step too, so a costly surrogate does without new ones.
                estimator.update(estimator.depth)
            if estimator.error > estimator.depth and self.rounds.can_grow:
                self.rounds.extend(estimator.depth, 1, width=width)
                self.rounds.estimate(task.target_for(0.0))
        return True

    def _run_pilot(self, target: float) -> bool:
        """Finish one window of the band, and stop the run if the whole would take too many states.

        False if the basis has not grown.
        """
        first, budget, is_first = self.surrogate.order, self.task.budget, not self.needed_order
        pilot = richness.pilot(self.task, self.estimator, max(target, self.floor))
        if not pilot:
            return False
        for _ in budget.steps():
            self.needed_order = pilot.needed_order(self.surrogate.order)
            is_finished = self.estimator.errors_within(pilot.window).max() <= max(target, self.floor)
            richness.expect(self.task, self.needed_order, is_first=is_finished and is_first)
            if budget.stop_reason or is_finished:
                break
            self.rounds.take(max(target, self.floor), _STEPS_IN_A_PILOT, pilot.window)
        # The window may have missed the modes.
        added = max(0, self.surrogate.order - pilot.free_order)
        self._next_pilot = self.surrogate.order + _GROWTH_BETWEEN_PILOTS * added
        return self.surrogate.order > first


def _from_saved(task: Task, saved: Sequence[Saved]) -> Estimator:
    estimator = Estimator(task, vectors.with_saved(task, None, saved[0]))
    for more in saved[1:]:
        estimator.follow(vectors.with_saved(task, estimator.surrogate, more))
    return estimator


def _from_first_solves(task: Task) -> Estimator:
    """The first goes in alone. The estimator needs a rough surrogate, and many groups may leave no error to remove."""
    system = task.full.system
    if min(system.inputs, system.outputs) > task.most_loads and not task.settings.shifts:
        return Estimator(task, vectors.static_surrogate(task))
    keeps_factors = cost.corrections_per_factorization(task, 0) > 0
    questions = vectors.with_loads(task, vectors.first_questions(task, keeps_factors=keeps_factors), None)
    samples, left_loads = task.full.solve(questions), [question.left for question in questions]
    are_others = [number > 0 for number in range(len(samples))]
    found = vectors.unweighted_misses(None, samples[:1])
    estimator = Estimator(task, vectors.with_solves(task, None, found, left_loads[:1], [True], keep=any(are_others)))
    if any(are_others):
        found = vectors.unweighted_misses(estimator.surrogate, samples)
        estimator.follow(vectors.with_solves(task, estimator.surrogate, found, left_loads, are_others))
    return estimator
