"""The surrogate's field, as the reference that the fields of small models are measured against.

Both lie in the back end's basis, so their difference has coordinates there. An `Observer` for each quantity turns
coordinates into the two norms of `field`, with no further work on the full model. It knows the 2-norm from a sketch.
It seeks the largest entry only in the rows where some *probe* has its own. The probes are the surrogate's states,
which show where the field peaks, and the vectors of the basis, which show where errors do.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pmor.analysis.grid import nearest_rows
from pmor.analysis.measure import Weights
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
        self._on_scans: dict[Scan, Fields] = {}
        self.observe()

    def observe(self, more: int = 0) -> None:
        """Fetch the observers, for a basis that has this many vectors beyond the surrogate's."""
        omega, domain, order = self._scan.omega, self._task.domain, self._surrogate.order + more
        rows = np.union1d(
            nearest_rows(omega, resonant(self._scan.poles).imag), np.arange(0, len(omega), 1 + len(omega) // GRID)
        )
        points = domain.points(omega[rows], domain.nominal)
        states = coordinates(self._task, points, self._surrogate.in_basis(self.states(points)))
        self._prescribed = states.shape[1] - self._surrogate.order
        probes = np.pad(np.concatenate(np.nan_to_num(states), axis=1), ((0, more), (0, 0)))
        vectors = np.eye(len(probes), order, -self._prescribed)
        self._observers = self._task.full.observers(np.hstack([probes, vectors]))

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
        with np.errstate(invalid="ignore", over="ignore"):
            differences = applied(basis, states + 0j)
            differences[:, : truth.states.shape[1]] -= truth.states
        return relative(self._norms(differences, self._prescribed), truth.sizes).max(axis=(2, 3))

    def added_to(self, curve: ErrorCurve, place: Array, basis: Array) -> FieldCurve:
        """The curve of a small model at a place, with the errors of its field."""

        def field_errors(omega: Array) -> Array:
            errors = self.errors(self._fields_at(curve.scan, place, omega), basis, curve.sweep.states(omega))
            return np.where(curve.counts(omega)[:, None], errors, 0)

        errors = np.maximum(curve.errors, field_errors(curve.omega).max(axis=1))
        return FieldCurve(curve.scan, curve.sweep, curve.poles, curve.truth, curve.differences, errors, field_errors)

    def _fields_at(self, scan: Scan, place: Array, omega: Array) -> Fields:
        """Those on the grid of a scan are kept, since every candidate needs them."""

        def solved(omega: Array) -> Fields:
            return self.fields(points := self._task.domain.points(omega, place), self.states(points))

        if scan not in self._on_scans:
            self._on_scans[scan] = solved(scan.omega)
        rows = nearest_rows(scan.omega, omega)
        fields = self._on_scans[scan][rows]
        if len(new := np.flatnonzero(scan.omega[rows] != omega)):
            fields[new] = solved(omega[new])
        return fields
