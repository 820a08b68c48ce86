"""The response to stationary random inputs that are not correlated.

With the one-sided power spectral density S_j of input j, an output has the density sum_j |H_j|**2 S_j. Its mean square
is the integral of that over the frequency in hertz (Newland, Random Vibrations, Spectral and Wavelet Analysis, 1993).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmor.analysis.grid import is_undamped, resolving_grid
from pmor.analysis.poles.resonances import Resonances
from pmor.errors import InputError
from pmor.model.band import Band, as_band
from pmor.model.matrix import Array

# With steps of this part of the distance from a pole, and of a density's change, Simpson's rule is right to 1e-6.
_FINENESS, _BASE_POINTS = 0.15, 200
# Frequencies that were printed with few digits still count as equally spaced: to this part of their value or of a step.
_OF_VALUE, _OF_STEP = 1e-3, 0.05


@dataclass(frozen=True, eq=False)
class Densities:
    """Joined by straight lines in log-log, as test specifications mean it, and zero outside the table."""

    omega: Array
    """Rising. One that stands twice is a step."""
    values: Array
    """Per hertz, as frequencies x inputs."""

    @cached_property
    def _is_linear(self) -> Array:
        """The segments that are straight on linear axes instead.

        No line in log-log reaches zero frequency. Equal steps from there are the lines of a measured spectrum, each of
        which holds the power of one step. Only linear segments keep that sum.
        """
        steps = np.diff(self.omega)
        even = np.linspace(0, self.omega[-1], len(self.omega))
        if self.omega[0] == 0 and np.allclose(self.omega, even, rtol=_OF_VALUE, atol=_OF_STEP * even[1]):
            return steps > 0
        return (self.omega[:-1] == 0) & (steps > 0)

    @cached_property
    def _is_logarithmic(self) -> Array:
        """Segments x inputs. A line to zero falls without end in log-log, so it is zero throughout."""
        is_positive = (self.values[:-1] > 0) & (self.values[1:] > 0)
        return is_positive & (~self._is_linear & (np.diff(self.omega) > 0))[:, None]

    @cached_property
    def _is_on(self) -> Array:
        """The segments on which some input is not zero."""
        has_power = (self.values[:-1] + self.values[1:]).any(axis=1)
        return self._is_logarithmic.any(axis=1) | (self._is_linear & has_power)

    @property
    def span(self) -> Band:
        """From the first to the last frequency at which some input is not zero."""
        if not self._is_on.any():
            raise InputError("the densities are zero everywhere; give two neighbouring rows that are both positive")
        return as_band((self.omega[:-1][self._is_on][0], self.omega[1:][self._is_on][-1]))

    def excites(self, omega: Array) -> Array:
        return self.span.contains(omega) & self._is_on[self._segments(omega)]

    def _segments(self, omega: Array) -> Array:
        return np.clip(np.searchsorted(self.omega, omega) - 1, 0, len(self.omega) - 2)

    @property
    def corners(self) -> Array:
        """The frequencies of the table, and more on steep segments."""
        logarithms = np.log(np.where(self.values > 0, self.values, 1))
        rises = abs(np.diff(logarithms, axis=0) * self._is_logarithmic).max(axis=1)
        counts = (rises / _FINENESS).astype(int)
        segments = np.repeat(np.arange(len(counts)), counts)
        numbers = 1 + np.arange(len(segments)) - np.searchsorted(segments, segments)
        lo, hi = self.omega[segments], self.omega[segments + 1]
        return np.r_[self.omega, lo * (hi / lo) ** (numbers / (counts[segments] + 1))]

    def at(self, omega: Array, within: Array) -> Array:
        """Each on the segment that holds the frequency `within`, which settles its side of a step."""
        segments = self._segments(within)
        lo, hi, first, last = (part[rows] for part in (self.omega, self.values) for rows in (segments, segments + 1))
        with np.errstate(divide="ignore", invalid="ignore"):
            linear = first + (last - first) * ((omega - lo) / (hi - lo))[:, None]
            logarithmic = first * (last / first) ** (np.log(omega / lo) / np.log(hi / lo))[:, None]
        return np.select([self._is_linear[segments, None], self._is_logarithmic[segments]], [linear, logarithmic])


def as_densities(omega: Array, values: Array, inputs: int) -> Densities:
    omega, values = np.asarray(omega, dtype=float), np.asarray(values, dtype=float)
    values = values[:, None] if values.ndim == 1 else values
    if values.shape != (omega.size, inputs) or omega.size < 2 or not np.isfinite(np.c_[omega.ravel(), values]).all():
        raise InputError(f"the table needs two or more rows, each with a frequency and {inputs} finite densities")
    if not (omega[0] >= 0 and (np.diff(omega) >= 0).all()):
        raise InputError("the frequencies of the table must rise from zero or above; sort them, and give one side only")
    if (values < 0).any():
        raise InputError(
            "a density is negative; give the densities themselves, not decibels, and write a slope like -6 dB/oct"
        )
    return Densities(omega, values)


@dataclass(frozen=True, eq=False)
class Quadrature:
    """The mean square of a response f to the inputs is sum_ij weights[i, j] |f_j(omega[i])|**2."""

    omega: Array
    weights: Array
    densities: Array
    """Of the inputs. At a step, the larger."""


def quadrature(densities: Densities, resonances: Resonances) -> Quadrature:
    """Simpson's rule on a grid that resolves every resonance and has every corner of the table."""
    poles = resonances.poles
    undamped = poles[is_undamped(poles) & densities.excites(poles.imag)]
    if len(undamped):
        where = f"{undamped.imag.min() / (2 * np.pi):.6g} Hz"
        raise InputError(f"the resonance at {where} has no damping, so the RMS is infinite; add damping to the model")
    grid = np.union1d(resolving_grid(densities.span, resonances, _BASE_POINTS, _FINENESS), densities.corners)
    middles = (grid[:-1] + grid[1:]) / 2
    steps = np.array([grid[:-1], middles, grid[1:]])[:, densities.excites(middles) & (np.diff(grid) > 1e-12 * middles)]
    values = densities.at(steps.ravel(), np.tile(steps[1], 3))
    shares = (np.array([1, 4, 1])[:, None] / 6 * (steps[2] - steps[0]) / (2 * np.pi)).ravel()
    omega, rows = np.unique(steps.ravel(), return_inverse=True)
    weights, largest = np.zeros((2, len(omega), values.shape[1]))
    np.add.at(weights, rows, shares[:, None] * values)
    np.maximum.at(largest, rows, values)
    return Quadrature(omega, weights, largest)
