"""What is known of the surrogate's error across the band."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from pmor.analysis.grid import local_maxima
from pmor.analysis.measure import Scan, Yardstick
from pmor.analysis.sweeps import Solution, Sweep
from pmor.methods.adaptive.surrogate import Surrogate
from pmor.model.band import Band
from pmor.model.matrix import Array

# An error that is unknown or larger than this says no more than that the surrogate is wrong.
_WRONG = 1e3


@dataclass(frozen=True, eq=False)
class Readings:
    """One row for each frequency, from the surrogate that was last evaluated there."""

    omega: Array
    orders: Array
    values: Array
    sizes: Array
    right: Array
    left: Array
    """Sketches of the residuals."""
    gains: Array
    """NaN until there is a change to go by."""

    def __getitem__(self, rows: Array) -> "Readings":
        return Readings(*(getattr(self, field.name)[rows] for field in fields(self)))

    def merged(self, older: "Readings") -> "Readings":
        """In the order of frequency."""
        both = Readings(*(np.concatenate([getattr(self, f.name), getattr(older, f.name)]) for f in fields(self)))
        return both[np.unique(both.omega, return_index=True)[1]]

    @property
    def residuals(self) -> Array:
        return np.linalg.norm(self.right, axis=1) * np.linalg.norm(self.left, axis=1)


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The surrogate on a grid that resolves all its resonances, with its states there."""

    surrogate: Surrogate
    sweep: Sweep
    scan: Scan
    solution: Solution


@dataclass(frozen=True, eq=False)
class Survey:
    readings: Readings
    poles: Array
    yardstick: Yardstick
    solved: Array
    """Which readings lie at solves, where there is nothing left to gain."""
    snapshots: Snapshots | None = None
    """Of the surrogate that was last resolved, while the basis has only grown since."""

    @property
    def omega(self) -> Array:
        return self.readings.omega

    @cached_property
    def errors(self) -> Array:
        """Relative."""
        readings = self.readings
        errors = readings.gains * readings.residuals / self.yardstick.scale(self.omega, readings.sizes)
        return np.where(self.solved, 0, np.fmin(errors, _WRONG))

    @property
    def error(self) -> float:
        return float(self.errors.max())

    @cached_property
    def snapshot_error(self) -> float:
        """Snapshots stay good while later rounds only confirm them."""
        if self.snapshots is None:
            return self.error
        scan, readings = self.snapshots.scan, self.readings
        later = (readings.orders > self.snapshots.surrogate.order) & np.isin(self.omega, scan.omega)
        earlier = scan.values[np.searchsorted(scan.omega, self.omega[later])]
        drift = self.yardstick.errors(self.omega[later], readings.values[later], earlier)
        return max(self.error, float((self.errors[later] + drift).max(initial=0)))

    def within(self, part: Band | None) -> Array:
        """The errors, with zeros outside a part of the band."""
        return self.errors if part is None else self.errors * part.contains(self.omega)

    def doubts(self, above: float, solved: Array, part: Band | None = None) -> tuple[Array, Array]:
        """The maxima of the error, highest first: the highest in each gap between the solves, and the others."""
        peaks = local_maxima(errors := self.within(part))
        peaks = peaks[errors[peaks] > above]
        first_in_gap = np.zeros(len(peaks), dtype=bool)
        first_in_gap[np.unique(np.searchsorted(solved, self.omega[peaks]), return_index=True)[1]] = True
        return self.omega[peaks[first_in_gap]], self.omega[peaks[~first_in_gap]]

    def capped(self, error: float) -> "Survey":
        """With no estimate above this error."""
        readings = self.readings
        with np.errstate(all="ignore"):
            limits = error * self.yardstick.scale(self.omega, readings.sizes) / readings.residuals
        return replace(self, readings=replace(readings, gains=np.fmin(readings.gains, np.nan_to_num(limits, posinf=0))))

    def scaled(self, factor: float, lo: float = -np.inf, hi: float = np.inf) -> "Survey":
        """With the estimate multiplied by a factor, between two frequencies."""
        gains = self.readings.gains * np.where((self.omega >= lo) & (self.omega <= hi), factor, 1)
        return replace(self, readings=replace(self.readings, gains=gains))
