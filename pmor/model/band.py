"""The frequencies of interest: a union of intervals."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmor.choices import UNITS
from pmor.errors import InputError
from pmor.model.matrix import Array

# A band that starts at zero is sampled logarithmically down to this part of its upper end.
_LOWEST_PART = 1e-6
_SLACK = 1e-12


@dataclass(frozen=True)
class Band:
    """Sorted, disjoint intervals in rad/s, and the unit in which the user thinks of them."""

    intervals: tuple[tuple[float, float], ...]
    unit: str = "rad/s"
    asked_from: float = 0.0
    """Where the user's band starts, if this one is that band `from_zero`."""

    def __str__(self) -> str:
        spans = (f"{lo / self.per_unit:g} to {hi / self.per_unit:g}" for lo, hi in self.intervals)
        return f"{', '.join(spans)} {self.unit}"

    @property
    def as_flags(self) -> str:
        spans = (f"--band {lo / self.per_unit:.10g} {hi / self.per_unit:.10g}" for lo, hi in self.intervals)
        return f"{' '.join(spans)} --unit {self.unit}"

    @property
    def per_unit(self) -> float:
        return UNITS[self.unit]

    @property
    def positive_intervals(self) -> list[tuple[float, float]]:
        """The intervals, with a small positive start in place of zero."""
        return [(lo or min(hi * _LOWEST_PART, self.asked_from or hi), hi) for lo, hi in self.intervals]

    @property
    def from_zero(self) -> "Band":
        """With the first interval extended down to zero."""
        (lo, hi), *others = self.intervals
        return Band(((0.0, hi), *others), self.unit, lo or self.asked_from)

    @property
    def as_asked(self) -> "Band":
        """The reverse."""
        (lo, hi), *others = self.intervals
        return Band(((lo or self.asked_from, hi), *others), self.unit)

    @property
    def low(self) -> float:
        return self.positive_intervals[0][0]

    @property
    def high(self) -> float:
        return self.intervals[-1][1]

    @property
    def centre(self) -> float:
        """The geometric mean of the ends: a typical frequency."""
        return math.sqrt(self.low * self.high)

    def contains(self, omega: Array) -> Array:
        return np.any(
            [(omega >= lo * (1 - _SLACK)) & (omega <= hi * (1 + _SLACK)) for lo, hi in self.intervals], axis=0
        )

    def covers(self, other: "Band") -> bool:
        ends = np.array(other.intervals)
        return bool(self.contains(ends).all() and not np.diff(self.interval_of(ends)).any())

    def between(self, low: float, high: float) -> "Band":
        """The part of the band from `low` to `high`; the whole band if that is empty."""
        parts = tuple((max(lo, low), min(hi, high)) for lo, hi in self.intervals if max(lo, low) < min(hi, high))
        return Band(parts, self.unit) if parts else self

    def interval_of(self, omega: Array) -> Array:
        """The number of the interval that each frequency of the band lies in."""
        return np.searchsorted([hi * (1 + _SLACK) for _, hi in self.intervals], omega)

    def spread(self, count: int) -> Array:
        """Return `count` positive frequencies, logarithmically even, in the interior of the intervals."""
        starts = np.log([lo for lo, _ in self.positive_intervals])
        widths = np.log([hi for _, hi in self.intervals]) - starts
        ends = np.cumsum(widths)
        position = (np.arange(count) + 0.5) / count * ends[-1]
        which = np.searchsorted(ends, position)
        return np.exp(starts[which] + position - (ends - widths)[which])

    def grid(self, count: int) -> Array:
        """Return about `count` positive, logarithmically even frequencies that include all ends."""
        spans = self.positive_intervals
        widths = np.array([math.log(hi / lo) for lo, hi in spans])
        shares = np.maximum(np.round(count * widths / widths.sum()), max(2, count // (4 * len(spans))))
        return np.concatenate([np.geomspace(*span, int(n)) for span, n in zip(spans, shares, strict=True)])


def as_unit(unit: Any) -> str:
    """Accept any letter case."""
    for known in UNITS:
        if isinstance(unit, str) and unit.strip().lower() == known.lower():
            return known
    raise InputError(f"the unit {unit!r} is unknown; use {' or '.join(map(repr, UNITS))}")


def as_band(value: Any, unit: str = "rad/s") -> Band:
    """Accept one (low, high) pair or a list of pairs. Overlapping intervals are merged."""
    if isinstance(value, Band):
        return value
    unit = as_unit(unit)
    try:
        pairs = np.atleast_2d(np.asarray(value))
    except ValueError:
        pairs = np.empty((0, 0))
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs) or pairs.dtype.kind not in "iuf":
        raise InputError(f"the band is {value!r}; give two numbers [low, high], or a list of such pairs")
    merged: list[tuple[float, float]] = []
    for lo, hi in sorted(pairs.astype(float).tolist()):
        if not (0 <= lo < hi < 1e150):
            fault = "reversed" if lo > hi else "empty" if lo == hi else "negative or not finite"
            raise InputError(f"the band [{lo:g}, {hi:g}] is {fault}; give finite ends with 0 <= low < high")
        if merged and lo <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(merged[-1][1], hi))
        else:
            merged.append((lo, hi))
    return Band(tuple((lo * UNITS[unit], hi * UNITS[unit]) for lo, hi in merged), unit)
