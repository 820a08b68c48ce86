"""The surrogate's field, as the reference that the fields of small models are measured against.

Both lie in the back end's basis, so their difference has coordinates there. An `Observer` for each quantity turns
coordinates into the two norms of `field`, with no work on the full model. It knows the 2-norm from a sketch. It seeks
the largest entry only in some rows: those in which a *probe* has its own largest. The first probes are the surrogate's
states and the vectors of the basis. Each model that is measured adds its errors where they peak.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pmor.analysis.grid import nearest_rows
from pmor.analysis.measure import PointwiseError, Weights
from pmor.analysis.resonances import resonant
from pmor.analysis.response import Response
from pmor.analysis.scan import ErrorCurve, Scan
from pmor.analysis.sweeps import StoredStates
from pmor.methods.adaptive.domain import GRID, Points
from pmor.methods.adaptive.field import coordinates, floors, relative, sketched_fields, with_floors
from pmor.methods.adaptive.surrogate import Surrogate
from pmor.methods.adaptive.task import Task
from pmor.model.matrix import Array
from pmor.model.rows import Rows
from pmor.rational.dense import applied
from pmor.rational.low_rank import chunks


@dataclass(frozen=True, eq=False)
class Fields(Rows):
    """The surrogate's, at some points."""

    states: Array
    """In terms of the basis, as points x order x inputs."""
    sizes: Array
    """What errors are relative to, as points x quantities x 2 norms x inputs."""


@dataclass(frozen=True, eq=False)
class FieldCurve(ErrorCurve):
    """Its `errors` are the larger of those of H and of the field."""

    field_errors: Callable[[Array], Array]
    """At any frequencies, as frequencies x quantities."""

    def _at(self, truth: Response, weights: Weights) -> ErrorCurve:
        curve = super()._at(truth, weights)
        return replace(curve, errors=np.maximum(curve.errors, self.field_errors(truth.omega).max(axis=1)))


def field_errors_of(curve: ErrorCurve) -> Array:
    """The largest of each quantity. A plain curve is that of the surrogate itself, which has none."""
    return curve.field_errors(curve.omega).max(axis=0) if isinstance(curve, FieldCurve) else np.zeros(1)


class FieldReference:
    def __init__(self, task: Task, surrogate: Surrogate, scan: Scan) -> None:
        """`scan` is the surrogate's at the nominal place."""
        self._task, self._surrogate, self._scan = task, surrogate, scan
        self._on_scans: dict[Scan, tuple[Array, Fields]] = {}
        omega = scan.omega
        rows = np.union1d(
            nearest_rows(omega, resonant(scan.poles).imag), np.arange(0, len(omega), 1 + len(omega) // GRID)
        )
        points = task.domain.points(omega[rows], task.domain.nominal)
        states = np.concatenate(coordinates(task, points, surrogate.in_basis(self.states(points))), axis=1)
        self._prescribed = len(states) - surrogate.order
        probes = np.hstack([np.nan_to_num(states), np.eye(len(states), surrogate.order, -self._prescribed)])
        self._observers = task.full.observers(probes, [])

    def renew(self) -> None:
        """After the back end's basis has got further vectors."""
        self._observers = self._task.full.observers(np.zeros((self._prescribed, 0)), self._observers)

    def _probe(self, curves: list[ErrorCurve], places: list[Array], basis: Array) -> None:
        """Add the rows in which the field of a small model is most wrong, wherever its error comes near the largest."""
        level, probes = max(curve.largest for curve in curves) / 2, []
        for curve, place in zip(curves, places, strict=True):
            # An error that is broad in frequency may still peak in other rows along the way.
            rows = np.union1d(curve.peaks()[:GRID], np.arange(0, len(curve.omega), 1 + len(curve.omega) // GRID))
            if len(omega := curve.omega[rows[curve.errors[rows] > level]]):
                probes += list(
                    _differences(self._fields_at(curve.scan, place, omega), basis, curve.sweep.states(omega))
                )
        if probes:
            columns = np.pad(np.nan_to_num(np.hstack(probes)), ((self._prescribed, 0), (0, 0)))
            self._observers = self._task.full.observers(columns, self._observers)

    def states(self, points: Points) -> Array:
        """The surrogate's, in its own terms."""
        if self._task.domain.is_nominal(points).all():
            return self._scan.sweep.states(points.omega)
        return points.states(self._surrogate.model, self._task.dense.solve)

    def sketches(self, points: Points) -> Array:
        """As the estimator has them."""
        return sketched_fields(self._task, self._surrogate, points, StoredStates(self.states(points)))[0]

    def fields(self, points: Points, states: Array) -> Fields:
        x = self._surrogate.in_basis(states)
        norms = self._norms(coordinates(self._task, points, x), 0)
        return Fields(x, with_floors(norms, floors(self._surrogate, x)))

    def _norms(self, stack: Array, first: int) -> Array:
        """Points x quantities x 2 x inputs, for a stack of the coordinates from number `first` on."""
        columns = slice(first, first + stack.shape[1])
        norms = np.empty((len(stack), len(self._observers), 2, stack.shape[2]))
        with np.errstate(invalid="ignore", over="ignore"):
            for part in chunks(len(stack), stack[0].size):
                for number, observer in enumerate(self._observers):
                    norms[part, number, 0] = np.linalg.norm(applied(observer.factor[:, columns], stack[part]), axis=1)
                    norms[part, number, 1] = abs(applied(observer.rows[:, columns], stack[part])).max(axis=1)
        return norms

    def errors(self, truth: Fields, basis: Array, states: Array) -> Array:
        """Of a small model that has this basis and these states, as points x quantities."""
        differences = _differences(truth, basis, states)
        return relative(self._norms(differences, self._prescribed), truth.sizes).max(axis=(2, 3))

    def added_to(self, curves: list[ErrorCurve], places: list[Array], basis: Array) -> list[ErrorCurve]:
        """The curves of a small model that has this basis, with the errors of its field."""
        curves = [one.including(self._on_scan(one.scan, place)[0]) for one, place in zip(curves, places, strict=True)]

        def measured() -> list[ErrorCurve]:
            return [self._curve(curve, place, basis) for curve, place in zip(curves, places, strict=True)]

        if curves:
            self._probe(measured(), places, basis)
        return measured()

    def _curve(self, curve: ErrorCurve, place: Array, basis: Array) -> FieldCurve:
        def field_errors(omega: Array) -> Array:
            errors = self.errors(self._fields_at(curve.scan, place, omega), basis, curve.sweep.states(omega))
            return np.where(curve.counts(omega)[:, None], errors, 0)

        errors = np.maximum(curve.errors, field_errors(curve.omega).max(axis=1))
        return FieldCurve(curve.scan, curve.sweep, curve.poles, curve.truth, curve.differences, errors, field_errors)

    def _solved(self, place: Array, omega: Array) -> Fields:
        return self.fields(points := self._task.domain.points(omega, place), self.states(points))

    def _on_scan(self, scan: Scan, place: Array) -> tuple[Array, Fields]:
        """A grid that every candidate is measured on, with the fields there.

        The scan resolves the resonances. A relative error also peaks where a quantity dips, and it can swing between
        two points, so the grid gets the dips and the middles too.
        """
        if scan not in self._on_scans:
            omega, points = scan.omega, self._task.domain.points(scan.omega, place)
            fields, more = self._solved(place, omega), [(omega[1:] + omega[:-1]) / 2]
            for observer in self._observers:
                values = applied(observer.factor, coordinates(self._task, points, fields.states))
                for steps, shares in map(PointwiseError.zeros_between, np.split(values, values.shape[2], axis=2)):
                    more.append(omega[steps] + shares * np.diff(omega)[steps])
            new = np.setdiff1d(np.concatenate(more), omega)
            if len(new := new[scan.covers(new)]):
                omega, fields = np.r_[omega, new], fields + self._solved(place, new)
            self._on_scans[scan] = np.sort(omega), fields[np.argsort(omega)]
        return self._on_scans[scan]

    def _fields_at(self, scan: Scan, place: Array, omega: Array) -> Fields:
        grid, known = self._on_scan(scan, place)
        fields = known[rows := nearest_rows(grid, omega)]
        if len(new := np.flatnonzero(grid[rows] != omega)):
            fields[new] = self._solved(place, omega[new])
        return fields


def _differences(truth: Fields, basis: Array, states: Array) -> Array:
    """In terms of the back end's basis, which may have more vectors than the surrogate has."""
    with np.errstate(invalid="ignore", over="ignore"):
        differences = applied(basis, states + 0j)
        differences[:, : truth.states.shape[1]] -= truth.states
    return differences
