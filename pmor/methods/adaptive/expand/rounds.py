"""A *round* takes several greedy steps from one estimate of the error, and then estimates it anew.

Each step either corrects with the factors at hand, or factorises at the worst points; `cost` decides which. A solve
that finds no error shows that the estimate was a false alarm, and lowers it. After a round, the solves show how much
rounding has spoilt the surrogate.
"""

import numpy as np

from pmor.backends.journal import Question, Sample
from pmor.methods.adaptive.expand import cost, vectors
from pmor.methods.adaptive.expand.estimator import Estimator
from pmor.methods.adaptive.expand.greedy import GreedyChoice
from pmor.methods.adaptive.field import true_field_errors
from pmor.methods.adaptive.rounding import graded, interpolation_errors, is_singular
from pmor.methods.adaptive.samples import misses
from pmor.methods.adaptive.surrogate import Surrogate
from pmor.methods.adaptive.task import NEGLIGIBLE, SLACK, Task
from pmor.methods.outcome import Step, StopReason
from pmor.model.band import Band
from pmor.model.matrix import Array


class Rounds:
    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self.count = estimator, 1
        self._grading_frequency, self._projection_error = estimator.task.full.band.high, 0.0
        """Where the basis was last graded, and the rounding error that this left."""
        self._has_stalled = self._needs_true_solve = False
        """Either ends the use of the present factors."""
        self._real_points: list[Question] = []
        """Where factors were made for corrections alone."""
        self._corrected: list[float] = []
        """The estimated error before each correction with the present factors."""

    @property
    def _task(self) -> Task:
        return self._estimator.task

    @property
    def _surrogate(self) -> Surrogate:
        return self._estimator.surrogate

    def take(self, level: float, most: int, window: Band | None = None) -> None:
        self.extend(level, most, window)
        self.estimate(level, window)

    def extend(self, level: float, most: int, window: Band | None = None, *, width: int | None = None) -> None:
        """Take at most this many steps on each group, at points whose errors are above the level.

        A correction takes `width` points at once, or as many as pay.
        """
        task, before = self._task, self._surrogate
        if not self.can_grow:
            task.budget.stop(StopReason.FACTORIZATION_BUDGET)
            return
        errors = self._estimator.errors_within(window)
        choice = GreedyChoice(task.domain, self._estimator.table.points, errors, level)
        steps = min(cost.steps_per_round(task, before, errors / level, correcting=self._keeps_factors), most)
        for _ in task.budget.steps(steps):
            if self._keeps_factors:
                self._correct(choice, float(errors.max()), width or self.width)
            elif choice and task.budget.factorizations_left >= 1:
                # Factors that are to be kept must not be overwritten by others of the same batch.
                batch = 1 if self._corrections_allowed else steps
                self._refactorize(choice, batch, level)
                if batch > 1:
                    break
        if self._surrogate is not before:
            self._measure_rounding()
            self.count += 1

    def estimate(self, level: float, window: Band | None = None) -> None:
        task, estimator = self._task, self._estimator
        estimator.update(max(level, estimator.floor), window)
        history = [*self._corrected, estimator.errors_within(window).max()]
        earlier, latest = history[: -cost.STEPS_A_DIGIT], history[-cost.STEPS_A_DIGIT :]
        if earlier and min(latest) > NEGLIGIBLE * min(earlier):
            self._has_stalled = True
        task.listener(Step(self.count, self._surrogate.order, *task.full.cost, estimator.error))
        if self._surrogate.order > task.budget.largest_order:
            task.budget.stop(StopReason.TOO_RICH)

    @property
    def _corrections_allowed(self) -> float:
        """Over parameters, each factorisation also serves two points near it, however cheap it is."""
        allowed = cost.corrections_per_factorization(self._task, self._surrogate.order)
        return max(allowed, 2) if self._task.domain.ranges else allowed

    @property
    def _keeps_factors(self) -> bool:
        is_cheaper = self._task.budget.factorizations_left < 1 or len(self._corrected) < self._corrections_allowed
        return bool(self._task.full.held) and is_cheaper and not (self._has_stalled or self._needs_true_solve)

    @property
    def width(self) -> int:
        """The points that the next step takes on each group."""
        return cost.points_per_correction(self._task, self._surrogate.order) if self._keeps_factors else 1

    @property
    def can_grow(self) -> bool:
        return self._task.budget.factorizations_left >= 1 or self._keeps_factors

    def _correct(self, choice: GreedyChoice, error: float, width: int) -> None:
        full, table = self._task.full, self._estimator.table
        chosen = choice.for_corrections(full.held, width, anywhere=full.prices.iterates and len(full.held) == 1)
        groups, rows = [group for group, _ in chosen], np.array([row for _, row in chosen])
        grown = vectors.with_corrections(self._task, self._surrogate, groups, table.points[rows], table.weights[rows])
        self._corrected.append(error)
        if grown.order > self._surrogate.order:
            self._estimator.follow(grown)
        else:
            self._needs_true_solve = True

    def _refactorize(self, choice: GreedyChoice, steps: int, level: float) -> None:
        """At the worst points. Corrections need only the real part of a lightly damped K, at a quarter of the cost."""
        task, left = self._task, self._task.budget.factorizations_left
        earlier: list[Sample | Question] = [*self._surrogate.samples, *self._real_points]
        rows = choice.for_solves(earlier, int(min(task.groups, left)), int(min(steps * task.groups, left)))
        points = self._estimator.table.points[rows]
        questions = list(map(task.domain.question, 1j * points.omega, points.places))
        # Only true solves find the floor, so they cannot be put off for ever.
        may_wait = len(self._real_points) < cost.STEPS_A_DIGIT and left > len(rows) and not self._needs_true_solve
        will_correct = cost.corrections_per_factorization(task, self._surrogate.order) > 0
        self._corrected, self._has_stalled, self._needs_true_solve = [], False, False
        if task.full.prices.factors.is_real and may_wait and will_correct and task.full.factorize_real_parts(questions):
            self._real_points += questions
        else:
            self._add_solves(choice, rows, questions, level)

    def _add_solves(self, choice: GreedyChoice, rows: Array, questions: list[Question], level: float) -> None:
        """Solve at these rows, extend the basis by the solves that reveal an error, and calibrate the estimates."""
        task, estimator, before = self._task, self._estimator, self._surrogate
        weights = estimator.table.weights[rows]
        questions = vectors.with_loads(task, questions, weights)
        samples = task.full.solve(questions)
        found = misses(before.model, samples, weights)
        errors = np.array([miss.spread * miss.error for miss in found])
        if task.quantities:
            errors = np.maximum(errors, true_field_errors(task, before, [], samples)[:, 0].max(axis=1))
        is_wrong = errors > estimator.depth + SLACK * np.array([miss.spread * miss.uncertainty for miss in found])
        # Once the poles are resolved, a vector that removes no error would only bring new spurious poles.
        is_added = is_wrong | (estimator.scan is None)
        if is_added.any():
            left_loads = [question.left for question in questions]
            estimator.follow(vectors.with_solves(task, before, found, left_loads, list(is_added)))
        if not is_wrong.any():
            # Grading may drop what the solves added.
            self._measure_rounding()
        has_grown = self._surrogate.order > before.order
        self._dismiss_false_alarms(choice, rows, errors, is_added & has_grown, level)
        is_complete = np.array([vectors.adds_all(task, miss) for miss in found])
        estimator.mark_solved(rows, is_complete=is_complete | ~(is_wrong & has_grown))
        if has_grown and is_wrong.any():
            task.budget.record_progress()
            return
        # Only true solves can dismiss false alarms.
        self._needs_true_solve = True
        reason = StopReason.ROUNDING if estimator.floor > task.target_for(0.0) else StopReason.STAGNATION
        task.budget.record_stall(reason, is_hopeless=estimator.floor >= (task.settings.tol or level))

    def _dismiss_false_alarms(
        self, choice: GreedyChoice, rows: Array, errors: Array, is_new: Array, level: float
    ) -> None:
        """A small true error lowers the estimates on its hill, but at most tenfold if the solve added vectors."""
        estimates = self._estimator.table.by_result
        for row, error, has_added in zip(rows, errors, is_new, strict=True):
            if error >= level and has_added:
                continue
            ratio = min(error, level) / estimates[row].max()
            if has_added:
                ratio = max(ratio, NEGLIGIBLE)
            hill = np.flatnonzero(choice.summits == row)
            self._estimator.calibrate(hill, estimates[hill] * min(1, ratio))

    def regrade(self) -> None:
        """Truncations suffer from rounding if K is singular, or if a basis that needed grading has grown since."""
        surrogate = self._surrogate
        if surrogate.scaling is None and (surrogate.rotations or is_singular(surrogate, self._grading_frequency)):
            self.grade(self._grading_frequency)

    def grade(self, omega: float) -> None:
        self._grading_frequency = omega or self._task.full.band.high
        self._estimator.follow(graded(self._task.full, self._surrogate, self._grading_frequency))

    def _measure_rounding(self) -> None:
        """Grade the basis if the projection has lost accuracy, and set the floor."""
        task, estimator = self._task, self._estimator
        if not self._surrogate.solves:
            return
        found = interpolation_errors(self._surrogate, estimator.weights_of)
        # Grading projects anew, so it is repeated only once the error has grown well above what it left.
        if found.of_projection > max(NEGLIGIBLE * task.target_for(0.0), self._projection_error / NEGLIGIBLE):
            self.grade(found.worst_frequency)
            found = interpolation_errors(self._surrogate, estimator.weights_of)
            self._projection_error = found.of_projection
        points = task.domain.points_of(found.samples)
        # A solve that was accurate enough to go unrefined shows no limit, even if a weak output has turned up since.
        was_accepted = [one.uncertainty <= task.full.accuracy * np.linalg.norm(one.value) for one in found.samples]
        noise = found.misses + np.minimum(found.uncertainties, np.where(was_accepted, task.full.accuracy, np.inf))
        counts = (estimator.scan or task.domain).covers(points.omega)
        estimator.noise_at_solves = float(np.fmin(noise, 1)[counts].max(initial=0))
