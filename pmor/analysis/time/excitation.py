"""Inputs over time, and how much of them lies at each frequency.

A table is joined by straight lines, so it is a sum of jumps and of ramps that start at its *corners*. With the jump j_k
and the change of slope c_k at the time t_k, its spectrum is sum_k (j_k s + c_k) exp(-s t_k) / s**2.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from pmor.errors import InputError
from pmor.model.matrix import Array

KINDS = ("step", "impulse", "none")
# A filter of an octave rings for about this many periods, so corners that lie further apart do not meet in it.
_RINGING, _SAMPLES_A_PERIOD = 4, 8
# Times that were printed with few digits count as evenly spaced.
_EVEN, _MEAN_POINTS = 0.01, 1001
_OCTAVE = np.exp2(np.linspace(-0.5, 0.5, 65))


@dataclass(frozen=True, eq=False)
class Table:
    """The inputs are zero before the first time, and keep their values after the last."""

    times: Array
    """Rising."""
    values: Array
    """Just after each time, as times x inputs."""
    jumps: Array
    """By how much the values just before are lower. The first row is that of `values`."""
    is_initial: bool = False
    """Whether it is the step on an initial input. That stands for a state, so its jump has no derivative."""

    def after(self, t: Array) -> Array:
        return self._on_lines(t, np.searchsorted(self.times, t, "right"))

    def before(self, t: Array) -> Array:
        return self._on_lines(t, np.searchsorted(self.times, t, "left"))

    def _on_lines(self, t: Array, lines: Array) -> Array:
        """Line k starts at row k - 1, and line 0 is the zero before the table."""
        rows = np.maximum(lines - 1, 0)
        return (lines > 0)[:, None] * self.values[rows] + self._slopes[lines] * (t - self.times[rows])[:, None]

    @cached_property
    def _slopes(self) -> Array:
        """Before, between and after the times."""
        rises = np.diff(self.values, axis=0) - self.jumps[1:]
        return np.pad(rises / np.diff(self.times)[:, None], ((1, 1), (0, 0)))

    def slopes(self, t: Array) -> Array:
        """Just after these times."""
        return self._slopes[np.searchsorted(self.times, t, "right")]

    def corners(self, duration: float) -> tuple[Array, Array, Array]:
        """The times before the end, with the changes of slope and the jumps after the first.

        A last corner, at the end, brings the slope to zero.
        """
        count = np.searchsorted(self.times, duration)
        changes = np.diff(self._slopes[: count + 1], axis=0, append=0)
        jumps = np.zeros_like(changes)
        jumps[1:count] = self.jumps[1:count]
        return np.r_[self.times[:count], duration], changes, jumps

    def less_first_row(self) -> "Table":
        jumps = self.jumps.copy()
        jumps[0] = 0
        return Table(self.times, self.values - self.values[0], jumps)


Excitation = str | Table
"""One of `KINDS`, or a table. A step or an impulse acts on each input in turn."""


def as_table(times: Array, values: Array, inputs: int) -> Table:
    times, values = np.asarray(times, dtype=float), np.asarray(values, dtype=float)
    values = values[:, None] if values.ndim == 1 else values
    if values.shape != (times.size, inputs) or times.size < 2 or not np.isfinite(values).all():
        raise InputError(f"the input table needs two or more rows, each with a time and {inputs} finite values")
    steps = np.diff(times)
    if not (times[0] >= 0 and (steps >= 0).all() and steps.any()):
        raise InputError("the times of the input table must rise from zero or later; sort them")
    distinct, first, counts = np.unique(times, return_index=True, return_counts=True)
    if counts.max() > 2:
        raise InputError(
            f"the time {distinct[counts.argmax()]:g} s stands {counts.max()} times in the input table; "
            "give a time twice for a jump, and write the times with more digits if they are meant to differ"
        )
    after = values[first + counts - 1]
    return Table(distinct, after, np.vstack([after[0], (after - values[first])[1:]]))


def unit_step(duration: float) -> Table:
    return as_table(np.array([0.0, duration]), np.ones(2), 1)


@dataclass(frozen=True, eq=False)
class Filtered:
    """Each input behind a filter for one octave. All steps or impulses have the same one value."""

    peak: Array
    undamped: Array
    """The largest amplitude that it leaves in an undamped mode of static response 1. That is max omega |U(omega)|."""
    spacing: float = 0.0
    """The least time between its corners times the frequency, if they are so far apart that each acts alone."""
    single: Array | None = None
    """The amplitude that the largest of these corners leaves."""

    def ringing(self, damping: float) -> Array:
        """Likewise for a mode with this damping ratio."""
        if self.single is None:
            # The peak times the quality factor, for two filters that overlap.
            return np.minimum(self.undamped, self.peak / damping)
        return np.minimum(self.undamped, self.single / -np.expm1(-damping * self.spacing))


class Spectrum:
    """Of the inputs up to some time. The filters of octaves that lie half an octave apart add up to one."""

    def __init__(self, excitation: Excitation, duration: float) -> None:
        self._excitation, self._duration = excitation, duration
        table = excitation if isinstance(excitation, Table) else unit_step(duration)
        self._times, self._changes, self._jumps = table.corners(duration)
        self._first_jump = abs(table.values[0]) * (table.times[0] < duration)
        self._mean = abs(table.after(np.linspace(0, duration, _MEAN_POINTS))).mean(axis=0)

    @property
    def slowest_part(self) -> Array:
        """About the size of what lies below the frequency 1 / duration."""
        return self._mean / (self._duration if self._excitation == "impulse" else 1)

    def filtered(self, centre: float, passes: Callable[[Array], Array]) -> Filtered:
        """By the filter around `centre`, masked by `passes`."""

        def gain(omega: Array) -> Array:
            octaves = np.log2(np.maximum(omega / centre, 1 / 2))
            return np.cos(np.pi * octaves) ** 2 * (abs(octaves) < 1 / 2) * passes(omega)

        gains, times, changes, jumps = gain(centre * _OCTAVE), self._times, self._changes, self._jumps
        # What the filter leaves of a unit jump. An impulse has `centre` times as much, and a corner that many less.
        of_jump = gains.sum() * np.log(_OCTAVE[1] / _OCTAVE[0]) / np.pi
        first = self._first_jump * (centre if self._excitation == "impulse" else 1)
        spacing = centre * np.diff(times[:-1]).min(initial=self._duration)
        if not of_jump or len(times) < 3 or spacing >= 2 * np.pi * _RINGING:
            single = first + (abs(changes) / centre + abs(jumps))[:-1].max(axis=0, initial=0)
            of_changes, of_jumps = self._in_phase
            undamped = first + of_changes / centre + of_jumps
            return Filtered(of_jump * single, gains.max() * undamped, max(spacing, 1), gains.max() * single)
        # What the input does after the end has no effect, so it may hold its value or its slope, whichever is smoother.
        endings = [slice(None), slice(-1)] if changes[-1].any() else [slice(-1)]
        found = [_filtered_corners(times[own], changes[own], jumps[own], 2 * np.pi / centre, gain) for own in endings]
        peak, undamped = np.min(found, axis=0)
        return Filtered(of_jump * first + peak, gains.max() * first + undamped)

    @cached_property
    def _in_phase(self) -> list[Array]:
        """Of the changes of slope, and of the jumps."""
        return [_sum_in_phase(self._times[:-1], sizes[:-1]) for sizes in (self._changes, self._jumps)]


def _sum_in_phase(times: Array, sizes: Array) -> Array:
    """The largest sum of events of these sizes, at a frequency so high that any phase between them occurs."""
    steps = np.diff(times)
    if len(steps) < 2 or np.ptp(steps) > _EVEN * steps.min():
        # Random phases seldom add up to more than three times the root of the sum of the squares.
        return np.minimum(abs(sizes).sum(axis=0), 3 * np.linalg.norm(sizes, axis=0))
    return abs(scipy.fft.rfft(sizes, scipy.fft.next_fast_len(2 * len(sizes)), axis=0)).max(axis=0)


def _filtered_corners(
    times: Array, changes: Array, jumps: Array, period: float, gain: Callable[[Array], Array]
) -> Array:
    """The peak and the undamped amplitude of each input, by FFT.

    Long pauses are shortened, so that the grid has a few periods for each corner at the most.
    """
    pauses = np.minimum(np.diff(times, prepend=-np.inf) / period, _RINGING)
    cells, x = np.divmod(np.cumsum(pauses) * _SAMPLES_A_PERIOD, 1)
    length = scipy.fft.next_fast_len(int(cells[-1]) + _RINGING * _SAMPLES_A_PERIOD, real=True)
    # Cubic B-splines spread each corner over four samples, which keeps higher frequencies from folding into the octave.
    splines = np.array([(1 - x) ** 3, 4 - 6 * x**2 + 3 * x**3, 1 + 3 * x + 3 * x**2 - 3 * x**3, x**3]) / 6
    samples, step = (cells.astype(int) + np.arange(4)[:, None]).ravel(), period / _SAMPLES_A_PERIOD
    omega = 2 * np.pi * scipy.fft.rfftfreq(length, step)
    factors = gain(omega) / np.maximum(omega, omega[1]) ** 2 / step / np.sinc(omega * step / (2 * np.pi)) ** 4

    def transform(sizes: Array) -> Array:
        return scipy.fft.rfft(np.bincount(samples, (splines * sizes).ravel(), length))

    found = []
    for of_changes, of_jumps in zip(changes.T, jumps.T, strict=True):
        spectrum = factors * transform(of_changes)
        if of_jumps.any():
            spectrum += factors * 1j * omega * transform(of_jumps)
        found.append([abs(scipy.fft.irfft(spectrum, length)).max(), step * abs(omega * spectrum).max()])
    return np.transpose(found)
