"""The error measures: what |H - Hr| is divided by at each frequency."""

from dataclasses import dataclass, replace

import numpy as np

from pmor.analysis.branches import around_branch_points
from pmor.analysis.grid import CLOSEST, is_clear, pole_distance, resolving_grid, tips, zoom
from pmor.analysis.origin import coverage
from pmor.analysis.resonances import SHARP
from pmor.analysis.response import norms
from pmor.analysis.sweeps import Sweep, sweep_of
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.system import System

MEASURES = ("peak", "pointwise")

# The floor of the pointwise measure, as parts of |H| nearby and of the peak.
_NEAR_ZERO, _NEGLIGIBLE = 1e-4, 1e-12
_NEARBY = np.array([0.9, 0.95, 1.05, 1.1])
# With steps of this part of the distance from a pole, no peak lies more than 5% above the grid's values.
_FINENESS = 0.6
_BASE_POINTS, _POLE_SEARCH_SAMPLES = 120, 1200
RESOLVED_POINTS = 1000
"""About how many points a resolved sweep and its pole search come to."""
_TINY = float(np.finfo(float).tiny) ** 0.5


@dataclass(frozen=True, eq=False)
class Yardstick:
    """Made from |H| on a sorted grid that resolves its resonances."""

    measure: str
    omega: Array
    size: Array
    peak: float

    def scale(self, omega: Array, size: Array) -> Array:
        """The divisor of the error at frequencies where |H| = size."""
        if self.measure == "peak":
            return np.maximum(size, self.peak)
        log_size = np.log(np.maximum(self.size, _TINY))
        nearby = np.exp(np.median(np.interp(omega[:, None] * _NEARBY, self.omega, log_size), axis=1))
        return np.maximum(size, np.maximum(_NEAR_ZERO * nearby, _NEGLIGIBLE * self.peak))

    def errors(self, omega: Array, truth: Array, approximation: Array) -> Array:
        with np.errstate(invalid="ignore"):
            errors = norms(truth - approximation) / self.scale(omega, norms(truth))
        return np.where(np.isnan(errors), np.inf, errors)


def yardstick(measure: str, band: Band, omega: Array, size: Array, poles: Array) -> Yardstick:
    """The tips of sharp resonances do not count as the peak, or any model would meet any tolerance."""
    omega, size = omega[np.isfinite(size)], size[np.isfinite(size)]
    counts = np.all([pole_distance(omega, at) >= width * omega for at, width in tips(poles)], axis=0)
    counts &= omega >= coverage(band, poles).peak_from
    peak = size[counts].max() if counts.any() else size.min(initial=np.inf)
    return Yardstick(measure, omega, size, max(float(peak), _TINY))


def clearance_for(tolerance: float | None) -> float:
    """How far to keep from an undamped pole, so that the rounding of its position stays below the tolerance."""
    return float(np.clip(1e-12 / (tolerance or 1e-8), CLOSEST, SHARP))


def resolve(sweep: Sweep, measure: str, clearance: float, count: int = _BASE_POINTS) -> tuple[Array, Array]:
    """Return a grid on which the error of an approximation to this model can be judged, and the poles."""
    resonances = sweep.resonances(_POLE_SEARCH_SAMPLES)
    resonances = replace(resonances, omega=np.r_[resonances.omega, around_branch_points(sweep.model, sweep.band)])
    omega = resolving_grid(sweep.band, resonances, count, _FINENESS, clearance)
    if measure == "pointwise":
        omega = with_dips(sweep, omega, norms(sweep.response(omega)))
        omega = omega[is_clear(omega, resonances.poles, clearance)]
    return omega, resonances.poles


def with_dips(sweep: Sweep, omega: Array, sizes: Array) -> Array:
    """A relative error peaks where H has a zero nearby. `sizes` are |H| at omega."""

    def depth(frequencies: Array) -> Array:
        return 1 / np.maximum(norms(sweep.response(frequencies)), _TINY)

    return zoom(sweep.band, omega, 1 / np.maximum(sizes, _TINY), depth, flat=0.6)[0]


@dataclass(frozen=True, eq=False)
class Scan:
    """A small model's response on a grid that resolves it."""

    omega: Array
    values: Array
    poles: Array
    yardstick: Yardstick


def scan(model: System, band: Band, measure: str = "peak") -> Scan:
    sweep = sweep_of(model, band, 1e-9, RESOLVED_POINTS)
    omega, poles = resolve(sweep, measure, clearance_for(None))
    values = sweep.response(omega)
    return Scan(omega, values, poles, yardstick(measure, band, omega, norms(values), poles))
