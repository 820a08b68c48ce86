"""The response to stationary random inputs that are not correlated.

With the one-sided power spectral density S_j of input j, an output has the density sum_j |H_j|**2 S_j. Its mean square
is the integral of that over the frequency in hertz (Newland, Random Vibrations, Spectral and Wavelet Analysis, 1993).
"""

from dataclasses import dataclass

import numpy as np

from pmor.analysis.grid import is_undamped, resolving_grid
from pmor.analysis.resonances import Resonances
from pmor.errors import InputError
from pmor.model.band import Band, as_band
from pmor.model.matrix import Array

# With steps of this part of the distance from a pole, and of a density's change, Simpson's rule is right to 1e-6.
_FINENESS, _BASE_POINTS = 0.15, 200


@dataclass(frozen=True, eq=False)
class Densities:
    """Joined by straight lines in log-log, as test specifications mean it, and zero outside the table."""

    omega: Array
    """Rising. One that stands twice is a step."""
    values: Array
    """Per hertz, as frequencies x inputs."""

    @property
    def _is_on(self) -> Array:
        """Segments x inputs. A line to zero falls without end in log-log, so it is zero throughout."""
        return (self.values[:-1] > 0) & (self.values[1:] > 0) & (np.diff(self.omega) > 0)[:, None]

    @property
    def support(self) -> Band:
        """Where some input is not zero."""
        is_on = self._is_on.any(axis=1)
        if not is_on.any():
            raise InputError("the densities are zero everywhere; give two neighbouring rows that are both positive")
        return as_band(np.column_stack([self.omega[:-1], self.omega[1:]])[is_on])

    @property
    def corners(self) -> Array:
        """The frequencies of the table, and more on steep segments."""
        rises = abs(np.diff(np.log(np.where(self.values > 0, self.values, 1)), axis=0) * self._is_on).max(axis=1)
        ends = zip(self.omega[:-1], self.omega[1:], rises, strict=True)
        steep = [np.geomspace(lo, hi, 2 + int(rise / _FINENESS))[1:-1] for lo, hi, rise in ends if rise > _FINENESS]
        return np.concatenate([self.omega, *steep])

    def at(self, omega: Array, within: Array) -> Array:
        """Each on the segment that holds the frequency `within`, which settles its side of a step."""
        segments = np.clip(np.searchsorted(self.omega, within) - 1, 0, len(self.omega) - 2)
        is_on, lo, hi = self._is_on[segments], self.omega[segments], self.omega[segments + 1]
        first, last = (np.where(is_on, self.values[rows], 1) for rows in (segments, segments + 1))
        return is_on * first * (last / first) ** (np.log(omega / lo) / np.log(hi / lo))[:, None]


def as_densities(omega: Array, values: Array, inputs: int) -> Densities:
    omega, values = np.asarray(omega, dtype=float), np.asarray(values, dtype=float)
    values = values[:, None] if values.ndim == 1 else values
    if values.shape != (omega.size, inputs) or omega.size < 2 or not np.isfinite(np.c_[omega.ravel(), values]).all():
        raise InputError(f"the table needs two or more rows, each with a frequency and {inputs} finite densities")
    if not (omega[0] > 0 and (np.diff(omega) >= 0).all()):
        raise InputError("the frequencies of the table must rise from above zero, since it is read in log-log")
    if (values < 0).any():
        raise InputError("a density is negative; give the densities themselves, and neither decibels nor slopes")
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
    support, poles = densities.support, resonances.poles
    if len(undamped := poles[is_undamped(poles) & support.contains(poles.imag)]):
        where = f"{undamped.imag.min() / (2 * np.pi):.6g} Hz"
        raise InputError(f"the resonance at {where} has no damping, so the RMS is infinite; add damping to the model")
    grid = np.union1d(resolving_grid(support, resonances, _BASE_POINTS, _FINENESS), densities.corners)
    middles = (grid[:-1] + grid[1:]) / 2
    steps = np.array([grid[:-1], middles, grid[1:]])[:, support.contains(middles) & (np.diff(grid) > 1e-12 * middles)]
    values = densities.at(steps.ravel(), np.tile(steps[1], 3))
    shares = (np.array([1, 4, 1])[:, None] / 6 * (steps[2] - steps[0]) / (2 * np.pi)).ravel()
    omega, rows = np.unique(steps.ravel(), return_inverse=True)
    weights, largest = np.zeros((2, len(omega), values.shape[1]))
    np.add.at(weights, rows, shares[:, None] * values)
    np.maximum.at(largest, rows, values)
    return Quadrature(omega, weights, largest)
