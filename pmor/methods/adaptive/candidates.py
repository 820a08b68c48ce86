"""Truncations of the surrogate, and their errors against it: on its grid, and then on their own resonances."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pmor.analysis.grid import CLOSEST, is_clear, is_undamped, local_maxima, zoom
from pmor.analysis.measure import RESOLVED_POINTS, with_dips
from pmor.analysis.response import norms
from pmor.analysis.sweeps import Sweep
from pmor.methods.adaptive.families import Truncations
from pmor.methods.adaptive.surrogate import Surrogate
from pmor.methods.adaptive.survey import Snapshots
from pmor.methods.adaptive.task import Task
from pmor.model.matrix import Array
from pmor.model.system import System

# A candidate's poles lie near the surrogate's, which the grid holds already, so a short search is enough.
_POLE_SEARCH_SAMPLES = 400
# From this many operations of a sweep on, the search uses about twice this many of its points.
_WORTH_THINNING, _THINNED = 1e9, 64
# Each failure names this many of its maxima, at which later candidates are tried first.
_WITNESSES, _SCREENED = 6, 24


@dataclass(frozen=True, eq=False)
class Candidate:
    sweep: Sweep
    family: Truncations | None
    """None for the surrogate itself, and for a model from elsewhere."""
    omega: Array
    errors: Array
    """Against the surrogate, at omega."""
    verified: bool = False

    @property
    def model(self) -> System:
        return self.sweep.model

    @property
    def error(self) -> float:
        return float(self.errors.max())

    def basis(self, surrogate: Surrogate) -> Array:
        """Its right basis in terms of the back end's, given the surrogate that it was cut from."""
        order = self.model.order
        return self.family.basis[:, :order] if self.family else surrogate.in_basis(np.eye(order))

    @cached_property
    def witnesses(self) -> Array:
        return self.omega[local_maxima(self.errors)[:_WITNESSES]]


@dataclass(frozen=True, eq=False)
class Judge:
    task: Task
    snapshots: Snapshots
    tolerance: float
    """Zero asks for the best model of the largest order."""
    target: float
    """The accuracy of the surrogate."""

    @cached_property
    def _scale(self) -> Array:
        scan = self.snapshots.scan
        return scan.yardstick.scale(scan.omega, scan.yardstick.size)

    def accepts(self, candidate: Candidate) -> bool:
        return candidate.error <= self.tolerance

    def whole(self) -> Candidate:
        omega = self.snapshots.scan.omega
        return Candidate(self.snapshots.sweep, None, omega, np.zeros(len(omega)), verified=True)

    @cached_property
    def _search_points(self) -> Array:
        """The numbers of the grid points that candidates are compared at.

        Where each costs a large LU, these are the sharpest resonances and an even share of the rest.
        """
        scan, model = self.snapshots.scan, self.snapshots.sweep.model
        everywhere = np.arange(len(scan.omega))
        if model.K.degree is not None or len(everywhere) * model.order**3 < _WORTH_THINNING:
            return everywhere
        poles = scan.poles[self.task.backend.band.contains(scan.poles.imag)]
        tips = np.searchsorted(scan.omega[:-1], poles.imag[np.argsort(abs(poles.real))[:_THINNED]])
        return np.unique(np.r_[tips, everywhere[:: 1 + len(everywhere) // _THINNED], everywhere[-1]])

    def _sweep(self, model: System, points: int) -> Sweep:
        return self.task.sweep(model, max(self.target, self.tolerance), points, self.snapshots.scan.poles)

    def _errors(self, sweep: Sweep, points: Array) -> Array:
        scan = self.snapshots.scan
        with np.errstate(invalid="ignore"):
            return norms(scan.values[points] - sweep.response(scan.omega[points])) / self._scale[points]

    def measured(self, model: System, family: Truncations | None = None) -> Candidate:
        points = self._search_points
        sweep = self._sweep(model, len(points))
        return Candidate(sweep, family, self.snapshots.scan.omega[points], self._errors(sweep, points))

    def screen(self, earlier: list[Candidate]) -> Callable[[System], float]:
        """A quick test where the latest of these candidates were worst. It returns the error over the tolerance."""
        scan = self.snapshots.scan
        latest = [omega for one in reversed(earlier) if one.family for omega in one.witnesses]
        at = np.array(list(dict.fromkeys([*latest, *scan.omega[:: 1 + len(scan.omega) // _WITNESSES]]))[:_SCREENED])
        truth = self.snapshots.sweep.response(at)
        allowed = self.tolerance * scan.yardstick.scale(at, norms(truth))
        stages = [part for part in np.split(np.arange(len(at)), [1, _WITNESSES]) if len(part)]

        def excess(model: System) -> float:
            ratios = ((norms(truth[part] - model.response(1j * at[part])) / allowed[part]).max() for part in stages)
            return next((float(ratio) for ratio in ratios if not ratio <= 1), 1.0)

        return excess

    def verified(self, candidate: Candidate) -> Candidate:
        """Measure also at the candidate's own resonances, and around each maximum."""
        if candidate.verified:
            return candidate
        scan, band, clearance = self.snapshots.scan, self.task.backend.band, self.task.clearance
        if len(candidate.omega) < len(scan.omega):
            sweep = self._sweep(candidate.model, len(scan.omega) + RESOLVED_POINTS)
            candidate = Candidate(sweep, candidate.family, scan.omega, self._errors(sweep, np.arange(len(scan.omega))))
        resonances = candidate.sweep.resonances(_POLE_SEARCH_SAMPLES)
        own_poles = resonances.poles
        # On an undamped model the candidate's poles are undamped too, and get the same clearance.
        own_clearance = clearance if is_undamped(scan.poles).any() else CLOSEST

        def errors_at(omega: Array) -> Array:
            errors = scan.yardstick.errors(omega, self.snapshots.sweep.response(omega), candidate.sweep.response(omega))
            clear = is_clear(omega, scan.poles, clearance) & is_clear(omega, own_poles, own_clearance)
            return np.where(clear, errors, 0)

        widths = np.where(is_undamped(own_poles), 1.01 * own_clearance * abs(own_poles), abs(own_poles.real))
        own = np.r_[(own_poles.imag + widths * np.array([[-1], [0], [1]])).ravel(), resonances.omega]
        own = np.setdiff1d(own[band.contains(own) & (own >= scan.omega[0])], candidate.omega)
        omega, first = np.unique(np.r_[candidate.omega, own], return_index=True)
        errors = np.r_[candidate.errors, errors_at(own)][first]
        omega, errors = zoom(band, omega, errors, errors_at, flat=0.95, above=0.5 * errors.max())
        return replace(candidate, omega=omega, errors=errors, verified=True)

    def error_in(self, measure: str, candidate: Candidate, omega: Array, doubts: Array) -> float:
        """The largest error of a verified candidate in another measure, plus the surrogate's `doubts` at omega."""
        scan, truth, own = self.snapshots.scan, self.snapshots.sweep, self.snapshots.scan.yardstick
        other = replace(own, measure=measure)

        def converted(at: Array, errors: Array, sizes: Array) -> Array:
            return (errors + np.interp(at, omega, doubts)) * own.scale(at, sizes) / other.scale(at, sizes)

        def errors_at(at: Array) -> Array:
            values = truth.response(at)
            errors = converted(at, own.errors(at, values, candidate.sweep.response(at)), norms(values))
            return np.where(is_clear(at, scan.poles, self.task.clearance), errors, 0)

        dips = np.setdiff1d(with_dips(truth, own.omega, own.size), own.omega)
        known = converted(candidate.omega, candidate.errors, np.interp(candidate.omega, own.omega, own.size))
        at, first = np.unique(np.r_[candidate.omega, dips], return_index=True)
        errors = np.r_[known, errors_at(dips)][first]
        return float(zoom(truth.band, at, errors, errors_at, flat=0.9, above=0.3 * errors.max())[1].max())
