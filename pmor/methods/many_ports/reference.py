"""Resolve: find the frequencies at which an error against the surrogate can peak, and measure other models there.

These are the tips of its resonances and, if the weights follow H^-1, of its antiresonances, with a coarse grid between.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pmor.analysis.branches import around_branch_points
from pmor.analysis.error import CoupledError
from pmor.analysis.forms.condensation import Condensation, condensation, real_ports, stiffness_at
from pmor.analysis.grid import is_clear, is_undamped, local_maxima, nearest_rows, pole_distance, resolving_grid
from pmor.analysis.poles.resonances import SHARP, Resonances, resonant
from pmor.analysis.port_subspace import ACCURATE, ROUGH, SubspaceErrors, SubspaceSearch, Unweighted, no_weights
from pmor.analysis.resolvent import least_damping
from pmor.analysis.resolvent.transfer import Transfer
from pmor.methods.adaptive.budget import PATIENCE
from pmor.methods.adaptive.surrogate import Surrogate, mixtures, rounding_at
from pmor.methods.adaptive.task import NEGLIGIBLE, Task
from pmor.methods.many_ports.port_weights import PortWeights
from pmor.model.matrix import Array
from pmor.model.system import System

_BASE_POINTS, _HAIR = 20, 1e-10
# The inverse only steers the search.
_INVERSE_ACCURACY = 1e-6
# A step of this fraction of the distance from a pole finds a peak to within 5%.
_FINENESS = 0.6
# The grid is refined around each local maximum above this fraction of the largest error,
_NEAR_LARGEST = 0.3
# until the errors beside it reach this fraction of it.
_FLAT = 0.85


@dataclass(frozen=True, eq=False)
class Curve:
    """A model's errors against the reference, at sorted frequencies."""

    transfer: Transfer
    subspaces: SubspaceErrors
    errors: Array

    @property
    def omega(self) -> Array:
        return self.subspaces.omega

    @property
    def largest(self) -> float:
        return float(self.errors.max())


def follows_inverse(task: Task) -> bool:
    """Whether the weak directions of H count, so that the result needs a state for every port."""
    return task.measure.weakest_direction < 1


def transfer_for(task: Task, model: System) -> Transfer:
    """For the whole band. Its own error is far below the target."""
    return Transfer(model, task.full.band, accuracy=NEGLIGIBLE * task.target_for(0.0), weakest=follows_inverse(task))


class Reference:
    """Creating one measures the `previous` surrogate against this one, as its `change`.

    Without an SVD of H, the search may find an error too small by a factor of up to `slack`.
    """

    def __init__(self, task: Task, surrogate: Surrogate, previous: Transfer, slack: float) -> None:
        self.slack = slack
        self.task, self.surrogate, model, band = task, surrogate, surrogate.model, task.full.band
        self.transfer = transfer_for(task, model)
        self.poles = self.transfer.resonances.poles
        self.condensed: Condensation | None = None
        inverse, self._zeros = None, self.poles[:0]
        if follows_inverse(task):
            self.condensed = condensation(real_ports(model), stiffness_at(model, band.centre))
            inverse = Transfer(self.condensed.inverse(model), band, accuracy=_INVERSE_ACCURACY)
            self._zeros = inverse.resonances.poles
        is_symmetric = task.full.plan.collocated and model.D is None
        self._search = SubspaceSearch(self.transfer, inverse, is_symmetric, least_damping(self._zeros, band) < SHARP)
        grid, by_ports = self._grid(), None
        if not (inverse or (task.settings.error == "peak" and task.measures.units.are_ones)):
            by_ports = PortWeights(self.transfer, task.measure, grid, self.poles)
            self._search = replace(self._search, is_symmetric=False, port_weights=by_ports)
        subspaces = self._search.against(previous, grid, ROUGH)
        subspaces = subspaces[np.isfinite(subspaces.right.sizes)]
        self.omega, self.response = subspaces.omega, subspaces.right
        kind = Unweighted() if by_ports else CoupledError(asked_from=band.asked_from) if inverse else task.measure
        self.measure = kind.of(band, self.response, self.poles)
        """For the small matrices of the search."""
        self.measure_in_full = by_ports.measure if by_ports else self.measure
        """For H itself."""
        self.change = Curve(previous, subspaces, subspaces.errors(self.measure))

    def in_user_units(self, transfer: Transfer, omega: Array, steps: int = ACCURATE) -> SubspaceErrors:
        """A model's errors, for the plain measures."""
        units = self.task.measures.units
        is_symmetric = self.task.full.plan.collocated and transfer.model.D is None
        is_symmetric = is_symmetric and np.allclose(units.outputs / units.outputs[0], units.inputs / units.inputs[0])
        search = SubspaceSearch(self.transfer, None, is_symmetric, False, lambda at: no_weights(at).after(units))
        return search.against(transfer, omega, steps)

    def plain_errors(self, curve: Curve) -> dict[str, float]:
        """The largest error of a model in each plain measure."""
        is_at_hand = self.task.measures.units.are_ones and curve.subspaces.port_weights.are_scalar
        found = curve.subspaces if is_at_hand else self.in_user_units(curve.transfer, curve.omega)
        kinds = self.task.measures.for_all_runs
        measures = {name: kind.of(self.task.full.band, found.right, self.poles) for name, kind in kinds.items()}
        return {name: float(found.errors(measure).max()) for name, measure in measures.items()}

    def _grid(self) -> Array:
        band, clearance = self.task.full.band, self.task.clearance
        # At an undamped antiresonance itself, H has no inverse.
        tips = np.r_[resonant(self.poles).imag, resonant(self._zeros).imag * (1 + _HAIR)]
        omega = np.r_[tips[band.contains(tips)], around_branch_points(self.surrogate.model, band)]
        omega = resolving_grid(band, Resonances(self.poles, omega), _BASE_POINTS, np.inf, clearance)
        return omega[is_clear(omega, self.poles, clearance)]

    @cached_property
    def weighted_loads(self) -> tuple[Array, Array]:
        """On the grid, for the right and the left side."""
        return self.change.subspaces.weighted_loads(self.measure)

    def rounding_errors(self) -> Array:
        """On the grid."""
        loads, is_collocated = self.weighted_loads, self.task.full.plan.collocated
        mix = mixtures(width := loads[0].shape[2]) / np.sqrt(width)
        x = self.transfer.states(self.omega, loads[0] @ mix, left=False)
        y = x if is_collocated else self.transfer.states(self.omega, loads[1] @ mix, left=True)
        # A generic mixture of the loads shows 1 / width of what its worst load does.
        return width * rounding_at(self.surrogate, self.surrogate.model.K.weights(1j * self.omega), x, y)

    def curve(self, transfer: Transfer, omega: Array, level: float = np.inf) -> Curve:
        """Its errors are exact wherever that is needed to tell whether the model keeps this level."""
        subspaces = self._search.against(transfer, np.unique(omega), ACCURATE)
        errors = subspaces.errors(self.measure)
        if errors.max() <= level and len(rows := np.flatnonzero(self.slack * errors > level)):
            subspaces[rows] = self._search.against(transfer, subspaces.omega[rows], ACCURATE, by_svd=True)
            errors[rows] = subspaces[rows].errors(self.measure)
        return Curve(transfer, subspaces, errors)

    def searched(self, curve: Curve, level: float) -> Curve:
        """Also at the model's own resonances, between the surrogate's, and around every maximum near the largest."""
        own, tips = resonant(curve.transfer.resonances.poles), np.sort(resonant(self.poles).imag)
        widths = np.where(is_undamped(own), 1.01 * self.task.clearance * abs(own), abs(own.real))
        distances = abs(own.imag - curve.omega[nearest_rows(curve.omega, own.imag)])
        is_new = distances > np.where(is_undamped(own), 2, _FINENESS) * widths
        # Between two resonances H has a dip, where a relative error peaks.
        dips = ((tips[1:] + tips[:-1]) / 2)[np.diff(tips) > self.task.clearance * tips[1:]]
        curve = self._including(curve, np.r_[(own.imag + widths * is_undamped(own))[is_new], dips], own, level)
        for step in self.task.budget.steps(PATIENCE):
            omega, errors, rows = curve.omega, curve.errors, local_maxima(curve.errors)
            rows = rows[errors[rows] > _NEAR_LARGEST * curve.largest, None]
            sides = np.clip(rows + np.array([-1, 1]), 0, len(omega) - 1)
            reach = _FINENESS * pole_distance(omega[rows[:, 0]], np.r_[self.poles, self._zeros, own])[:, None]
            steps = np.clip((omega[sides] - omega[rows]) / 2, -reach, reach)
            # Two equal errors may have a higher one between them, so the first step is always taken.
            is_steep = (errors[sides] < _FLAT * errors[rows]) | (step == 0)
            is_steep &= abs(steps) > self.task.clearance * omega[rows]
            if (finer := self._including(curve, (omega[rows] + steps)[is_steep], own, level)) is curve:
                break
            curve = finer
        return curve

    def _including(self, curve: Curve, omega: Array, own_poles: Array, level: float) -> Curve:
        counts = self.task.full.band.contains(omega) & (omega > self.omega[0])
        counts &= is_clear(omega, np.r_[self.poles, own_poles], 0.99 * self.task.clearance)
        if not len(omega := np.setdiff1d(omega[counts], curve.omega)):
            return curve
        more = self.curve(curve.transfer, omega, level)
        order = np.argsort(np.r_[curve.omega, more.omega])
        return Curve(curve.transfer, (curve.subspaces + more.subspaces)[order], np.r_[curve.errors, more.errors][order])
