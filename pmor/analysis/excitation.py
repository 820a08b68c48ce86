"""Inputs over time, and how much of them lies at each frequency.

A table is joined by straight lines, so it is a jump at its first time plus a ramp from each of its *corners* on. With
the change of slope c_k at the time t_k, its spectrum is (jump s exp(-s t_0) + sum_k c_k exp(-s t_k)) / s**2.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.fft

from pmor.errors import InputError
from pmor.model.matrix import Array

KINDS = ("step", "impulse", "none")
# A filter of an octave rings for about this many periods, so corners that lie further apart do not meet in it.
_RINGING, _SAMPLES_A_PERIOD = 4, 8
_OCTAVE = np.exp2(np.linspace(-0.5, 0.5, 65))


@dataclass(frozen=True, eq=False)
class Table:
    """The inputs are zero before the first time, and keep their values after the last."""

    times: Array
    values: Array
    """Times x inputs."""
    is_initial: bool = False
    """Whether it is the step on an initial input. That stands for a state, so its jump has no derivative."""

    def __call__(self, t: Array) -> Array:
        return np.stack([np.interp(t, self.times, column, left=0) for column in self.values.T], axis=1)

    @property
    def _slopes(self) -> Array:
        """Before, between and after the times."""
        return np.pad(np.diff(self.values, axis=0) / np.diff(self.times)[:, None], ((1, 1), (0, 0)))

    def slopes(self, t: Array) -> Array:
        """Just after these times."""
        return self._slopes[np.searchsorted(self.times, t, "right")]

    def corners(self, duration: float) -> tuple[Array, Array]:
        """The times before the end, with the changes of slope. A last corner, at the end, brings the slope to zero."""
        count = np.searchsorted(self.times, duration)
        return np.r_[self.times[:count], duration], np.diff(self._slopes[: count + 1], axis=0, append=0)


Excitation = str | Table
"""One of `KINDS`, or a table. A step or an impulse acts on each input in turn."""


def as_table(times: Array, values: Array, inputs: int) -> Table:
    times, values = np.asarray(times, dtype=float), np.asarray(values, dtype=float)
    values = values[:, None] if values.ndim == 1 else values
    if values.shape != (times.size, inputs) or times.size < 2 or not np.isfinite(values).all():
        raise InputError(f"the input table needs two or more rows, each with a time and {inputs} finite values")
    if not (times[0] >= 0 and (np.diff(times) > 0).all()):
        raise InputError("the times of the input table must rise from zero or later; sort them, and repeat none")
    return Table(times, values)


def filtered_peak(excitation: Excitation, duration: float, centre: float, passes: Callable[[Array], Array]) -> Array:
    """The peak of each input behind a filter for the octave around `centre`, masked by `passes`.

    The filters of octaves that lie half an octave apart add up to one. All steps or impulses have the same one value.
    """

    def gain(omega: Array) -> Array:
        octaves = np.log2(np.maximum(omega / centre, 1 / 2))
        return np.cos(np.pi * octaves) ** 2 * (abs(octaves) < 1 / 2) * passes(omega)

    # What the filter leaves of a unit jump. An impulse has `centre` times as much, and a corner that many times less.
    of_jump = gain(centre * _OCTAVE).sum() * np.log(_OCTAVE[1] / _OCTAVE[0]) / np.pi
    if isinstance(excitation, str):
        return np.array([of_jump * (centre if excitation == "impulse" else 1)])
    (times, changes), period = excitation.corners(duration), 2 * np.pi / centre
    jumps = of_jump * abs(excitation.values[0]) * (excitation.times[0] < duration)
    if not of_jump or np.diff(times[:-1]).min(initial=np.inf) >= _RINGING * period:
        return jumps + of_jump / centre * abs(changes[:-1]).max(axis=0, initial=0)
    # What the input does after the end has no effect, so it may hold its value or its slope, whichever is smoother.
    endings = [slice(None), slice(-1)] if changes[-1].any() else [slice(-1)]
    return jumps + np.min([_peak_of_corners(times[own], changes[own], period, gain) for own in endings], axis=0)


def _peak_of_corners(times: Array, changes: Array, period: float, gain: Callable[[Array], Array]) -> Array:
    """By FFT. Long pauses are shortened, so that the grid has a few periods for each corner at the most."""
    pauses = np.minimum(np.diff(times, prepend=-np.inf) / period, _RINGING)
    cells, x = np.divmod(np.cumsum(pauses) * _SAMPLES_A_PERIOD, 1)
    length = scipy.fft.next_fast_len(int(cells[-1]) + _RINGING * _SAMPLES_A_PERIOD, real=True)
    # Cubic B-splines spread each corner over four samples, which keeps higher frequencies from folding into the octave.
    splines = np.array([(1 - x) ** 3, 4 - 6 * x**2 + 3 * x**3, 1 + 3 * x + 3 * x**2 - 3 * x**3, x**3]) / 6
    samples, step = (cells.astype(int) + np.arange(4)[:, None]).ravel(), period / _SAMPLES_A_PERIOD
    omega = 2 * np.pi * scipy.fft.rfftfreq(length, step)
    factors = gain(omega) / np.maximum(omega, omega[1]) ** 2 / step / np.sinc(omega * step / (2 * np.pi)) ** 4
    spectra = (scipy.fft.rfft(np.bincount(samples, (splines * column).ravel(), length)) for column in changes.T)
    return np.array([abs(scipy.fft.irfft(spectrum * factors, length)).max() for spectrum in spectra])
