"""A rigid or integrating mode makes H unbounded at zero. This decides what a band from zero then covers."""

from dataclasses import dataclass

import numpy as np

from pmor.analysis.poles.resonances import SHARP
from pmor.model.affine import AffineSum
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.system import solve_batch

# As parts of the band's upper end. Rounding moves a double pole at zero by about the square root of the
# precision, so the error cannot be held much lower; and the peak is taken where the flexible modes are.
_LOWEST, _PEAK_FROM = 1e-4, 0.1
# A simple pole at zero moves by the precision times a condition number, in any direction.
_ROUNDED_ZERO = 1e-11
# This far below the slowest other pole, H has settled into the form that it keeps down to zero.
_BELOW_SLOWEST = 1e-2
# Rounding in the stiffest element gives a rigid mode up to this part of the inertia at the top of the band.
_ROUNDED_STIFFNESS = 1e-10


@dataclass(frozen=True)
class Coverage:
    """The error holds from `lowest` up, and the peak of |H| is taken from `peak_from` up."""

    pole_at_origin: bool
    lowest: float = 0.0
    peak_from: float = 0.0


def coverage(band: Band, poles: Array) -> Coverage:
    lo, hi = band.intervals[0]
    undamped = (abs(poles) < _LOWEST * hi) & (poles.real > -SHARP * abs(poles))
    is_zero = abs(poles) < _ROUNDED_ZERO * hi
    at_origin = bool((undamped | is_zero).any())
    if lo or not at_origin:
        return Coverage(at_origin)
    lowest = min(_LOWEST * hi, band.asked_from or hi)
    if band.asked_from and not (undamped & ~is_zero).any():
        # A netlist's pole at zero is simple and stays in place, so the error can be held down to its other poles.
        lowest = min(lowest, _BELOW_SLOWEST * abs(poles[~is_zero]).min(initial=np.inf))
    return Coverage(True, lowest, _PEAK_FROM * hi)


def is_rounded_zero(K: AffineSum, band: Band, poles: Array) -> Array:
    """Which poles below the band are rigid or integrating modes that rounding has moved away from zero.

    A rigid mode lies far above its false stiffness, up to the square root. A slow pole in its own right is as
    large as its stiffness. A first-order form hides that stiffness, but shows two poles that are opposite.
    """
    sizes, below = abs(poles) / band.high, abs(poles) < (band.intervals[0][0] or np.inf)
    near = np.flatnonzero(below & (sizes < _LOWEST))
    rounded = below & (sizes < _ROUNDED_ZERO)
    if len(near):
        ratio = solve_batch(*K.at(band.high * np.array([[1 + 1j], [np.finfo(float).eps]])))[0]
        stiffness = abs(np.linalg.eigvals(ratio)) if np.isfinite(ratio).all() else np.zeros(0)
        false = np.maximum(stiffness[stiffness <= _ROUNDED_STIFFNESS], np.finfo(float).eps)[:, None]
        rounded[near] |= ((sizes[near] >= 100 * false) & (sizes[near] <= 10 * np.sqrt(false))).any(axis=0)
        opposite = (abs(poles[near, None] + poles[near]) < 1e-2 * abs(poles[near].real)).any(axis=0)
        rounded[near] |= opposite & (sizes[near] ** 2 < _ROUNDED_STIFFNESS)
    return rounded
