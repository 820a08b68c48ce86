"""Grow the surrogate at the worst point of the pool, and use each factorisation for the points around it too."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pmor.analysis.response import norms
from pmor.backends.journal import Question, Sample, Saved
from pmor.methods.adaptive import grow
from pmor.methods.adaptive.richness import TOO_RICH
from pmor.methods.adaptive.rounds import tenure
from pmor.methods.adaptive.surrogate import Surrogate, graded, interpolation, responses
from pmor.methods.adaptive.task import NEGLIGIBLE
from pmor.methods.outcome import Step
from pmor.methods.parametric.pool import Pool
from pmor.methods.parametric.study import Study
from pmor.model.matrix import Array

_FIRST_PLACES, _FRESH_PLACES = 48, 24
# A correction that does not cut the error at its own point to this part shows that the factors are too far away.
_USEFUL = 0.3
_FEWEST_CORRECTIONS = 2
# Without factors, a true solve is needed only to calibrate the estimate, after this many rough ones.
_ROUGH_SOLVES = 6
# A correction is worth this much less for each decade between its point and its factors.
_WORTH_A_DECADE_AWAY = 0.3
# The estimate is scaled by the largest ratio of truth to estimate among this many of the latest solves.
_CALIBRATING, _LEAST_TRUST = 4, 0.03
_ROUNDS_AT_FLOOR = 3
# Earlier surrogates are kept at orders this far apart.
_HISTORY_RATIO = 1.25


class Growth:
    def __init__(self, study: Study, saved: Sequence[Saved]) -> None:
        self.study, self._task = study, study.task
        self.history: list[Surrogate] = []
        self.limit: str | None = None
        """The stop reason, once the surrogate can grow no more."""
        self.rounds, self.noise = 0, 0.0
        self._ratios = [1.0]
        self._held: dict[int, Array] = {}
        self._excess, self._rounds_at_floor, self._idle_corrections = 0.0, 0, 0
        target = self._task.target_for(0.0)
        for vectors in saved:
            self._take(grow.with_saved(self._task, self.history[-1] if self.history else None, vectors, target))
        if not saved:
            points = grow.first_points(self._task)
            places = [study.nominal, *study.rng.random((len(points) - 1, len(study.ranges)))]
            samples = grow.solve_at(self._task, points, [study.ranges.values(place) for place in places])
            self._take(grow.with_solves(self._task, None, samples, target))
        self.pool = Pool(study, study.scattered_points(_FIRST_PLACES), self.history)

    @property
    def surrogate(self) -> Surrogate:
        return self.history[-1]

    @property
    def _trust(self) -> float:
        return max(*self._ratios[-_CALIBRATING:], _LEAST_TRUST)

    @property
    def error(self) -> float:
        self.pool.worst(0.0)
        return max(self._trust * float(self.pool.errors.max()), self.noise)

    def settle(self, target: float) -> None:
        """Until the target holds also at points that had no part in the growth."""
        while True:
            rounds = self.rounds
            while not self.limit and self.pool.worst(target / self._trust) is not None:
                self._round(target)
            if self.limit or rounds == self.rounds:
                return
            self.pool.add(self.study.scattered_points(_FRESH_PLACES))

    def _round(self, target: float) -> None:
        task, order = self._task, self.surrogate.order
        if may_factorize := task.factorizations_left >= 1:
            self.absorb(*self.solve(self._apart(target, int(min(task.groups, task.factorizations_left)))), target)
        steps = _ROUGH_SOLVES if task.backend.prices.iterates else int(tenure(task, self.surrogate))
        for _ in range(max(_FEWEST_CORRECTIONS, steps)):
            if not self._corrected(target):
                break
        self.rounds += 1
        task.listener(Step(self.rounds, self.surrogate.order, *task.backend.cost, error := self.error))
        at_floor = self.surrogate.order == order or self.noise > max(target, error / 10)
        self._rounds_at_floor = self._rounds_at_floor + 1 if at_floor else 0
        if self.surrogate.order > task.largest_order:
            self.limit = TOO_RICH
        elif not may_factorize and (at_floor or self._idle_corrections >= 2 * _ROUNDS_AT_FLOOR):
            self.limit = "factorization budget"
        elif self._rounds_at_floor >= _ROUNDS_AT_FLOOR:
            self.limit = "rounding"

    def _apart(self, target: float, count: int) -> Array:
        """The worst points that are not near one another."""
        rows: list[int] = []
        priorities = np.ones(len(self.pool.points))
        while len(rows) < count and (row := self.pool.worst(target / self._trust, priorities)) not in (None, *rows):
            rows.append(int(row or 0))
            priorities *= 1 - self._nearness(self.pool.decades[row])
        return np.array(rows)

    def _nearness(self, decades: Array) -> Array:
        return _WORTH_A_DECADE_AWAY ** np.linalg.norm(self.pool.decades - decades, axis=1)

    def solve(self, rows: Array) -> tuple[Array, list[Sample]]:
        points, groups = self.pool.points[rows], self._task.groups
        samples = grow.solve_at(self._task, 1j * points.omega, list(map(self.study.ranges.values, points.places)))
        held = self._task.backend.held
        self._held |= {j % groups: self.pool.decades[row] for j, row in enumerate(rows) if j % groups in held}
        self._idle_corrections = 0
        return rows, samples

    def true_errors(self, rows: Array, samples: list[Sample]) -> Array:
        """Of the surrogate. What rounding leaves open in a solve counts against it."""
        truth = np.array([sample.value for sample in samples])
        misses = norms(truth - responses(self.surrogate.model, samples)) + [sample.uncertainty for sample in samples]
        return misses / np.maximum(self.pool.scales[rows], norms(truth))

    def absorb(self, rows: Array, samples: list[Sample], target: float) -> None:
        """Add the latest solves, which also show how good the estimate was."""
        errors, feared = self.true_errors(rows, samples), self.pool.errors[rows]
        self._ratios += list(np.minimum(errors, 1) / np.clip(feared, NEGLIGIBLE * target, 1))
        self._take(grow.with_solves(self._task, self.surrogate, samples, target))
        own = interpolation(self.surrogate)
        if own.excess > max(NEGLIGIBLE * target, 10 * self._excess):
            self._take(graded(self._task.backend, self.surrogate))
            self._excess = interpolation(self.surrogate).excess
        self.pool.refresh(rows)
        self.pool.mark_solved(rows)
        latest = interpolation(replace(self.surrogate, solves=self.surrogate.solves[-1:]))
        self.noise = float(np.fmin((latest.misses + latest.uncertainties)[0] / self.pool.scales[rows[-1]], 1))

    def _corrected(self, target: float) -> bool:
        """Let each group correct the worst point near its factors. Returns whether that was worth it."""
        pool, study, surrogate = self.pool, self.study, self.surrogate
        rows: dict[int, int] = {}
        # An iteration is as good anywhere, but several groups must still be kept apart.
        goes_anywhere = self._task.backend.prices.iterates and len(self._held) == 1
        for group, decades in self._held.items():
            row = pool.worst(target / self._trust, 1.0 if goes_anywhere else self._nearness(decades))
            if row is not None and row not in rows.values() and group in self._task.backend.held:
                rows[group] = row
        if not rows:
            return False
        residuals = {}
        for group, row in rows.items():
            omega, place = pool.points.omega[row], pool.points.places[row]
            there = replace(surrogate, model=study.at(surrogate.model, place))
            question = Question(1j * omega, parameters=study.ranges.values(place))
            residuals[group] = question, *grow.largest_residuals(self._task, there, omega)
        before = pool.errors[chosen := np.array(list(rows.values()))]
        self._task.backend.correct(residuals)
        self._take(grow.with_slots(self._task, surrogate, len(rows)))
        pool.refresh(chosen)
        is_useful = bool((pool.errors[chosen] < _USEFUL * before).any())
        self._idle_corrections = 0 if is_useful else self._idle_corrections + 1
        return is_useful

    def _take(self, surrogate: Surrogate) -> None:
        history = self.history
        if history and (
            surrogate.order == history[-1].order
            or (len(history) > 1 and history[-1].order < _HISTORY_RATIO * history[-2].order)
        ):
            history.pop()
        history.append(surrogate)
