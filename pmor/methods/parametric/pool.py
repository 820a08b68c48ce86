"""The surrogate's estimated error at scattered points, by the gains of `adaptive.estimate`.

Errors fall as the surrogate grows, so an old estimate stands in for the present one until it is the largest.
"""

from dataclasses import fields, replace

import numpy as np

from pmor.analysis.response import norms
from pmor.methods.adaptive.estimate import measured_gains, mixtures
from pmor.methods.adaptive.surrogate import Surrogate
from pmor.methods.adaptive.survey import Readings
from pmor.methods.adaptive.task import NEGLIGIBLE
from pmor.methods.parametric.points import Points
from pmor.methods.parametric.study import Study
from pmor.model.matrix import Array

# A new point gets its gain from the surrogates that had about these parts of the present order.
_EARLIER = 0.3, 0.65
_REFRESHED_AT_ONCE, _READ_AT_ONCE = 12, 256
_SAMPLED = 600
# A first guess of the gain must leave room to be wrong, as in `survey`.
_WRONG = 1e3


class Pool:
    def __init__(self, study: Study, points: Points, history: list[Surrogate]) -> None:
        """`history` ends with the present surrogate, and its owner keeps it so."""
        self._study, self._history = study, history
        self.points, self.readings = points, self._first_readings(points)
        self.solved = np.zeros(len(points), dtype=bool)
        self._count_places()

    def add(self, points: Points) -> None:
        old, new = self.readings, self._first_readings(points)
        self.readings = Readings(*(np.concatenate([getattr(old, f.name), getattr(new, f.name)]) for f in fields(old)))
        self.points, self.solved = self.points + points, np.r_[self.solved, np.zeros(len(points), dtype=bool)]
        self._count_places()

    def _count_places(self) -> None:
        self._place_numbers = np.unique(self.points.places, axis=0, return_inverse=True)[1].ravel()
        self.decades = self._study.decades(self.points.omega, self.points.places)
        self.mark_solved(np.flatnonzero(self.solved))

    def mark_solved(self, rows: Array) -> None:
        """With their twins: the corners come up again and again."""
        for row in rows:
            self.solved |= (self._place_numbers == self._place_numbers[row]) & (
                self.points.omega == self.points.omega[row]
            )

    @property
    def scales(self) -> Array:
        """At a place that was not resolved, the peak is the largest value seen there."""
        sizes, peaks = np.nan_to_num(self.readings.sizes, posinf=0), np.full(len(self.points), np.finfo(float).tiny)
        np.maximum.at(peaks, self._place_numbers, sizes)
        guesses = peaks[self._place_numbers] * (1 if self._study.task.settings.error == "peak" else 1e-12)
        return np.maximum(sizes, np.where(np.isnan(self.points.floors), guesses, self.points.floors))

    @property
    def errors(self) -> Array:
        with np.errstate(all="ignore"):
            return np.where(
                self.solved, 0, np.fmin(self.readings.gains * self.readings.residuals / self.scales, _WRONG)
            )

    def sample(self) -> Points:
        """All points that were solved at, and a random choice of the others, each with its scale."""
        rows = np.union1d(np.flatnonzero(self.solved), self._study.rng.permutation(len(self.points))[:_SAMPLED])
        return replace(self.points, floors=self.scales)[rows]

    def worst(self, above: float, priorities: Array | float = 1.0) -> int | None:
        """The point with the highest product of error and priority, among those whose error is above a level."""
        while True:
            errors = self.errors
            ranking = np.argsort(-np.where(errors > above, errors * priorities, -1), kind="stable")[:_REFRESHED_AT_ONCE]
            if not len(ranking := ranking[errors[ranking] > above]):
                return None
            if not (stale := self.readings.orders[ranking] != self._history[-1].order)[0]:
                return int(ranking[0])
            self.refresh(ranking[stale])

    def refresh(self, rows: Array) -> None:
        new = self._following(self.readings[rows], self._history[-1], self.points[rows])
        for field in fields(new):
            getattr(self.readings, field.name)[rows] = getattr(new, field.name)

    def _first_readings(self, points: Points) -> Readings:
        orders = np.array([surrogate.order for surrogate in self._history])
        first, *later = sorted({*(abs(orders - part * orders[-1]).argmin() for part in _EARLIER), len(orders) - 1})
        readings = self._read(self._history[first], points)
        for number in later:
            readings = self._following(readings, self._history[number], points)
        return readings

    def _following(self, old: Readings, surrogate: Surrogate, points: Points) -> Readings:
        new = self._read(surrogate, points)
        noise = NEGLIGIBLE**2 * self._study.task.target_for(0.0) * new.sizes
        with np.errstate(invalid="ignore"):
            return replace(new, gains=np.where(np.isfinite(old.sizes), measured_gains(new, old, noise), new.gains))

    def _read(self, surrogate: Surrogate, points: Points) -> Readings:
        """With the gain at which it would be wholly wrong."""
        model, parts = surrogate.model, []
        for rows in np.array_split(np.arange(len(points)), 1 + len(points) // _READ_AT_ONCE):
            part = points[rows]
            values, x, y = part.solved(model, self._study.task.backend.solve_small)
            sides = (x, part.b, mixtures(model.inputs), False), (y, part.c, mixtures(model.outputs), True)
            with np.errstate(invalid="ignore"):
                sketches = [
                    surrogate.weighted_residuals(part.k, w, z @ mix, mix, left=left) for z, w, mix, left in sides
                ]
            parts.append((values, *(sketch.reshape(len(rows), -1) for sketch in sketches)))
        values, right, left = map(np.concatenate, zip(*parts, strict=True))
        sizes = norms(values)
        readings = Readings(points.omega.copy(), np.full(len(points), model.order), values, sizes, right, left, sizes)
        with np.errstate(all="ignore"):
            return replace(readings, gains=np.where(readings.residuals == 0, 0, sizes / readings.residuals))
