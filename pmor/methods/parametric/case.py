"""The surrogate at one place in the box, on a grid that resolves it, as the truth that candidates are held to."""

from dataclasses import dataclass, replace

import numpy as np

from pmor.analysis.grid import CLOSEST, is_clear, is_undamped, local_maxima
from pmor.analysis.measure import Scan, Yardstick, resolve, with_dips, yardstick
from pmor.analysis.response import norms
from pmor.analysis.sweeps import Sweep
from pmor.methods.parametric.points import Points
from pmor.methods.parametric.study import Study
from pmor.model.matrix import Array
from pmor.model.system import System

# Away from resonances an error has at most one maximum in a decade.
_POINTS_A_DECADE, _FEWEST_POINTS = 6, 24
# A pole with more damping makes no peak that such a grid could miss.
_RESONANT = 0.5
_POLE_SEARCH_SAMPLES = 400


@dataclass(frozen=True, eq=False)
class Errors:
    """Of a candidate against the surrogate, at one place."""

    place: Array
    omega: Array
    misses: Array
    sizes: Array
    """Of H - Hr, and of H."""
    yardstick: Yardstick
    poles: Array
    """The candidate's."""

    @property
    def relative(self) -> Array:
        return np.nan_to_num(self.misses / self.yardstick.scale(self.omega, self.sizes), nan=np.inf, posinf=np.inf)

    @property
    def largest(self) -> float:
        return float(self.relative.max())

    def worst_points(self, study: Study, above: float, most: int) -> Points:
        peaks = local_maxima(relative := self.relative)[:most]
        return _points(study, self.place, self.yardstick, self.omega[peaks[relative[peaks] > above]])


@dataclass(frozen=True, eq=False)
class Case:
    study: Study
    place: Array
    truth: Sweep
    """A direct one. Faster ones would hold too much memory."""
    scan: Scan

    @property
    def resonances(self) -> Array:
        poles, band = self.scan.poles, self.truth.band
        return poles[(abs(poles.real) < _RESONANT * poles.imag) & band.contains(poles.imag)]

    def floors(self, omega: Array) -> Array:
        return self.scan.yardstick.scale(omega, np.zeros(len(omega)))

    def points(self, count: int) -> Points:
        """The ends of the grid, an even choice of about `count` between them, and the tip of each resonance."""
        omega, step = self.scan.omega, max(1, len(self.scan.omega) // max(count, 1))
        even = np.arange(self.study.rng.integers(step), len(omega), step)[:count]
        tips = abs(omega[:, None] - self.resonances.imag).argmin(axis=0)
        return _points(
            self.study, self.place, self.scan.yardstick, omega[np.unique(np.r_[0, even, tips, len(omega) - 1])]
        )

    def errors(self, candidate: System, target: float) -> Errors:
        """On the grid, and on those of the candidate's own resonances that the grid would miss."""
        task, scan = self.study.task, self.scan
        sweep = task.sweep(self.study.at(candidate, self.place), target, _points_for(candidate, scan.omega), scan.poles)
        poles = sweep.resonances(_POLE_SEARCH_SAMPLES).poles
        clearance = task.clearance if is_undamped(scan.poles).any() else CLOSEST
        own = poles[abs(poles.real) < _RESONANT * poles.imag]
        own = own[abs(own.imag[:, None] - scan.omega).min(axis=1) > 0.35 * abs(own.real)]
        beside = 1.01 * clearance * abs(own) * is_undamped(own)
        more = np.setdiff1d([own.imag - beside, own.imag + beside], scan.omega)
        more = more[sweep.band.contains(more) & (more >= scan.omega[0]) & is_clear(more, scan.poles, task.clearance)]
        omega, order = np.unique(np.r_[scan.omega, more], return_index=True)
        truth = np.concatenate([scan.values, self.truth.response(more)])[order] if len(more) else scan.values
        with np.errstate(invalid="ignore"):
            misses = np.where(is_clear(omega, poles, clearance), norms(truth - sweep.response(omega)), 0)
        return Errors(self.place, omega, misses, norms(truth), scan.yardstick, poles)

    def pointwise_error(self, candidate: System, errors: Errors) -> float:
        """Also in the dips of |H|, which the grid of the peak measure passes by."""
        omega = with_dips(self.truth, errors.omega, errors.sizes)
        omega = omega[is_clear(omega, np.r_[self.scan.poles, errors.poles], self.study.task.clearance)]
        values = self.study.at(candidate, self.place).response(1j * omega)
        return float(
            replace(errors.yardstick, measure="pointwise").errors(omega, self.truth.response(omega), values).max()
        )


def case_at(study: Study, surrogate: System, place: Array, target: float) -> Case:
    task, model, poles = study.task, study.at(surrogate, place), np.zeros(0, dtype=complex)
    band, measure = task.backend.band, task.settings.error
    count = max(_FEWEST_POINTS, round(_POINTS_A_DECADE * sum(np.log10(hi / lo) for lo, hi in band.positive_intervals)))
    while True:
        sweep = task.sweep(model, target, _points_for(model, np.empty(count)), poles)
        omega, poles = resolve(sweep, measure, task.clearance, count)
        if task.is_accurate(sweep, target, poles):
            break
    values = sweep.response(omega)
    finite = np.isfinite(sizes := norms(values))
    scan = Scan(omega[finite], values[finite], poles, yardstick(measure, band, omega, sizes, poles))
    return Case(study, place, Sweep(model, band, task.backend.solve_small), scan)


def _points_for(model: System, grid: Array) -> int:
    """The poles are needed in any case, and cost as much as many points."""
    return len(grid) + _POLE_SEARCH_SAMPLES // (1 if model.K.degree is None else 4)


def _points(study: Study, place: Array, measure: Yardstick, omega: Array) -> Points:
    floors = measure.scale(omega, np.zeros(len(omega))) if len(omega) else omega
    return study.points(omega, np.tile(place, (len(omega), 1)), floors)
