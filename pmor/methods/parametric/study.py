"""What a run over ranges is asked for, and where it looks first."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmor.analysis.origin import coverage
from pmor.analysis.ranges import corners, scattered
from pmor.methods.adaptive.task import Task
from pmor.methods.parametric.points import Points, points_at
from pmor.model.matrix import Array
from pmor.model.parameters import Ranges, system_at
from pmor.model.system import System

# Many places with few frequencies each cover more than a few places with many.
_FREQUENCIES_AT_A_PLACE = 4
_MOST_CORNERS = 16


@dataclass(frozen=True, eq=False)
class Study:
    task: Task
    ranges: Ranges

    @cached_property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.task.settings.seed)

    @property
    def nominal(self) -> Array:
        return self.ranges.place(self.task.backend.system.constants)

    def at(self, model: System, place: Array) -> System:
        return system_at(model, self.ranges.values(place))

    def points(self, omega: Array, places: Array, floors: Array) -> Points:
        return points_at(self.task.backend.system, self.ranges, omega, places, floors)

    def places(self, count: int) -> Array:
        """New scattered ones, after some corners."""
        dimension = len(self.ranges)
        return np.r_[corners(dimension, _MOST_CORNERS, self.rng), scattered(dimension, count, self.rng)]

    def scattered_points(self, count: int) -> Points:
        """Each place has the ends of the band, which often hold its peak, and frequencies that no other has."""
        band, places = self.task.backend.band, self.places(count)
        lowest = max(band.low, coverage(band, np.zeros(1, dtype=complex)).lowest)
        logarithmic = band.between(lowest, np.inf).spread(997)
        linear = np.concatenate([np.linspace(max(lo, lowest), hi, 331) for lo, hi in band.intervals])
        drawn = [self.rng.choice(part, len(places)) for part in np.array_split(logarithmic, _FREQUENCIES_AT_A_PLACE)]
        ends = np.full((2, len(places)), [[lowest], [band.high]])
        omega = np.array([*ends, *drawn, self.rng.choice(linear, len(places))]).T
        return self.points(omega.ravel(), places.repeat(omega.shape[1], axis=0), np.full(omega.size, np.nan))

    def decades(self, omega: Array, places: Array) -> Array:
        """Coordinates in which a unit changes K about tenfold. A linear range counts as one."""
        ranges = self.ranges
        widths = [np.log10(hi / lo) if ranges.is_logarithmic(name) else 1 for name, (lo, hi) in ranges.ends.items()]
        return np.column_stack([np.log10(np.maximum(omega, self.task.backend.band.low)), places * widths])
