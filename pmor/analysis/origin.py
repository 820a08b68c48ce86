"""A rigid or integrating mode makes H unbounded at zero. This decides what a band from zero then covers."""

from dataclasses import dataclass

from pmor.analysis.resonances import SHARP
from pmor.model.band import Band
from pmor.model.matrix import Array

# As parts of the band's upper end. Rounding moves a double pole at zero by about the square root of the
# precision, so the error cannot be held much lower; and the peak is taken where the flexible modes are.
_LOWEST, _PEAK_FROM = 1e-4, 0.1
# A simple pole at zero moves by the precision times a condition number, in any direction.
_ROUNDED_ZERO = 1e-11


@dataclass(frozen=True)
class Coverage:
    """The error holds from `lowest` up, and the peak of |H| is taken from `peak_from` up."""

    pole_at_origin: bool
    lowest: float = 0.0
    peak_from: float = 0.0


def coverage(band: Band, poles: Array) -> Coverage:
    lo, hi = band.intervals[0]
    undamped = (abs(poles) < _LOWEST * hi) & (poles.real > -SHARP * abs(poles))
    at_origin = bool((undamped | (abs(poles) < _ROUNDED_ZERO * hi)).any())
    return Coverage(True, _LOWEST * hi, _PEAK_FROM * hi) if at_origin and lo == 0 else Coverage(at_origin)
