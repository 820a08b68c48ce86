"""The points at which a truncation is fitted, with the surrogate's response and states there.

The Gramians are weighted sums over the right states x and the left states y, a quadrature of the frequency-limited
Gramians (Gawronski and Juang, Int. J. Systems Sci. 21, 1990):

    P = sum_i w_i a_i x_i x_i^H / (x_i^H E x_i),    Q = sum_i w_i a_i y_i y_i^H / (y_i^H E y_i).

The weight w_i is the point's `emphasis`. With the energy e(x) = sum_j |k_j| |x^H K_j x|, the error of losing both
states is about a_i = ||L|| ||R|| sqrt(e(x_i) e(y_i)). The inner product E is the weighted mean of K at real s, where
the K of a dissipative model is definite.

If the field counts, both Gramians also get each input's right state, scaled to unit length. The error of a field is
only the root of what such a state would cause in H, so its a_i is as many times larger as the tolerance is small.
For a two-sided projection, Q gets the left state of an output that measures x in its own direction, K^-T conj(x).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pmor.analysis.error import Weights
from pmor.analysis.resolvent import Solution, States, StoredStates
from pmor.analysis.resolvent.nested import nested_responses
from pmor.analysis.response import norms_near
from pmor.methods.adaptive.domain import GRID, Points
from pmor.methods.adaptive.field import unit_factors
from pmor.methods.adaptive.resolve.field_reference import Fields
from pmor.methods.adaptive.resolve.reference import Reference
from pmor.methods.adaptive.surrogate import FEW_PORTS, NestedModels
from pmor.methods.adaptive.task import NEGLIGIBLE, SURROGATE_SHARE
from pmor.model.matrix import Array
from pmor.model.system import System
from pmor.rational.dense import triangle

# A box is trained on this many of the points that the estimator has seen, and on this many of each scan.
_SCATTERED, _POINTS_A_SCAN = 400, 12
# From this many operations of a sweep on, errors are taken only at the resonances and on a coarse grid.
_WORTH_THINNING = 1e9


@dataclass(frozen=True, eq=False)
class _Snapshots:
    """The surrogate's states at some points."""

    states: tuple[States, States]
    energies: tuple[Array, Array]
    """x^H K_j x and y^H K_j y, as points x terms."""
    importance: Array
    """a_i, times the weight of a quadrature."""
    on_real_axis: Array
    """The coefficients of K at s = omega."""
    rows: Array
    """The training point whose weight each takes."""


class TrainingSet:
    def __init__(self, reference: Reference) -> None:
        self.reference, self._task = reference, reference.task
        self.points, self.values, self.weights, snapshots = (
            self._over_the_box() if self._task.domain.ranges else self._over_the_band()
        )
        self._snapshots, self._of_fields = [snapshots], dict[_Snapshots, Points]()
        self._worst_inputs: dict[int, int] = {}
        """At each point, the input whose field was most wrong in the latest model."""
        self._two_sided = cache(self._with_left_states)
        self._field_importance = (snapshots.importance.mean() or 1) * SURROGATE_SHARE / reference.target
        self.fields = self._with_fields(self.points, 0, learns=True)

    def _with_fields(self, points: Points, first_row: int, *, learns: bool) -> Fields | None:
        """The surrogate's fields at new points. If it `learns` from them, they join the Gramians."""
        if not (field := self.reference.field):
            return None
        x = np.nan_to_num(field.states(points), posinf=0, neginf=0)
        if learns:
            units, rows = StoredStates(x * unit_factors(x)), first_row + np.arange(len(points))
            energies = units.energies(self.reference.surrogate.model.K.stack, _generic_mix(x.shape[2]))
            importance, k = np.full(len(points), self._field_importance), self._on_real_axis(points)
            self._snapshots.append(_Snapshots((units, units), (energies, energies), importance, k, rows))
            self._of_fields[self._snapshots[-1]] = points
        return field.fields(points, x)

    def _over_the_band(self) -> tuple[Points, Array, Weights, _Snapshots]:
        """The whole scan, with the trapezoidal rule in log omega."""
        (scan,), domain = self.reference.scans, self._task.domain
        points, rows = domain.points(scan.omega, domain.nominal), np.arange(len(scan.omega))
        if scan.sweep.model.K.degree is None and len(rows) * scan.sweep.model.order**3 > _WORTH_THINNING:
            rows = np.union1d(self.reference.landmarks(0), rows[:: 1 + len(rows) // GRID])
        omega = np.maximum(scan.omega, scan.omega[scan.omega > 0][0] / 2)
        steps = np.diff(np.log(omega)) * (np.diff(domain.band.interval_of(omega)) == 0)
        nearest = np.interp(scan.omega, scan.omega[rows], np.arange(len(rows))).round().astype(int)
        snapshots = self._snapshots_of(points, scan.solution or scan.sweep.solution(scan.omega), scan.weights, nearest)
        snapshots = replace(snapshots, importance=snapshots.importance * (np.r_[0, steps] + np.r_[steps, 0]))
        return points[rows], scan.values[rows], scan.weights[rows], snapshots

    def _over_the_box(self) -> tuple[Points, Array, Weights, _Snapshots]:
        """The resonances and a few other points of each scan, and the estimator's points, above all its solves."""
        reference, rng, table = self.reference, self._task.domain.rng, self.reference.estimator.table
        rows = {
            number: np.union1d(reference.landmarks(number), rng.choice(len(scan.omega), _POINTS_A_SCAN))
            for number, scan in enumerate(reference.scans)
        }
        seen = table[np.argsort(rng.random(len(table)) * ~table.is_solved)[:_SCATTERED]]
        # A few frequencies underestimate the peak at their place, so it is taken as at least the lowest scanned one.
        strictest = np.max([scan.measure.weights(seen.response).norms for scan in reference.scans], axis=0)
        relaxed = np.minimum(strictest / seen.weights.norms, 1)[:, None, None]
        weights = replace(seen.weights, left=seen.weights.left * relaxed)
        weights = sum((reference.scans[number].weights[own] for number, own in rows.items()), weights)
        return self._solved(seen.points + reference.points(rows), weights, 0)

    def _solved(self, points: Points, weights: Weights, first_row: int) -> tuple[Points, Array, Weights, _Snapshots]:
        """Points where the surrogate is singular are left out."""
        solution = points.solution(self.reference.surrogate.model, self._task.dense.solve)
        usable = np.isfinite(solution.values).all(axis=(1, 2))
        right, left = (StoredStates(side.times(None)[usable]) for side in (solution.right, solution.left))
        points, weights, solution = points[usable], weights[usable], Solution(solution.values[usable], right, left)
        snapshots = self._snapshots_of(points, solution, weights, first_row + np.arange(len(points)))
        return points, solution.values, weights, snapshots

    def _snapshots_of(self, points: Points, solution: Solution, weights: Weights, rows: Array) -> _Snapshots:
        model, rng, scales = self.reference.surrogate.model, self._task.domain.rng, weights.norms
        states, energies = [], []
        for side, ports, left in ((solution.right, model.inputs, False), (solution.left, model.outputs, True)):
            if not weights.are_scalar:
                side, scales = StoredStates(weights.loaded(side.times(None), left=left)), np.ones(len(points))
            if self._task.domain.ranges and ports > FEW_PORTS**2:
                # Each of the many points keeps a few random mixtures of the ports, and other points have others.
                side = StoredStates(side.times(None) @ rng.standard_normal((len(points), ports, ports := FEW_PORTS**2)))
            states.append(side)
            energies.append(side.energies(model.K.stack, _generic_mix(ports)))
        right, left = (np.sum(abs(energy * points.k), axis=1) for energy in energies)
        k = self._on_real_axis(points)
        importance = np.nan_to_num(scales * np.sqrt(right * left), posinf=0)
        return _Snapshots((states[0], states[1]), (energies[0], energies[1]), importance, k, rows)

    def _on_real_axis(self, points: Points) -> Array:
        # Since s = i omega, this gives the real s of the same size.
        k = self._task.domain.points(-1j * points.omega, points.places).k.real
        return np.where(np.isfinite(k), k, abs(points.k))

    def add(self, points: Points, weights: Weights) -> None:
        points, values, weights, snapshots = self._solved(points, weights, len(self.points))
        fields = self._with_fields(points, len(self.points), learns=bool(self._task.domain.ranges))
        if self.fields is not None and fields is not None:
            self.fields += fields
        self.points, self.weights = self.points + points, self.weights + weights
        self.values = np.r_[self.values, values]
        # In a band, they lie on resonances of a truncation, and tell nothing new about the surrogate.
        self._snapshots += [snapshots] * bool(self._task.domain.ranges)

    def extended(self, emphasis: Array) -> Array:
        """With the points added since. They are hard ones, so each starts as heavy as the heaviest hundredth."""
        importance = np.zeros(len(self.points))
        for part in self._snapshots:
            np.add.at(importance, part.rows, part.importance)
        known, new = np.split(importance, [len(emphasis)])
        return np.r_[emphasis, np.quantile(emphasis * known, 1 - NEGLIGIBLE**2) / np.where(new > 0, new, np.inf)]

    def errors(self, model: System, family: NestedModels | None, level: float) -> Array:
        """Accurate at this level. The model's states are in the basis of this family."""
        level, poles, field = max(level, self.reference.target), self.reference.scans[0].poles, self.reference.field
        if field is None or self.fields is None:
            with np.errstate(invalid="ignore"):
                return self.weights.errors(self.values - self._task.response(model, self.points, level, poles))
        x, basis = self._task.states(model, self.points, level, poles), self.reference.basis_for(model, family)
        with np.errstate(invalid="ignore"):
            of_H = self.weights.errors(self.values - self.points.outputs(model, x))
        by_input = field.errors(self.fields, basis, x).max(axis=1)
        self._worst_inputs = dict(enumerate(by_input.argmax(axis=1)))
        return np.maximum(of_H, by_input.max(axis=1))

    def lower_bounds(
        self, family: NestedModels, top: int, rows: Array, first: int, level: float
    ) -> Iterator[tuple[Array, Array]]:
        """Windows of the orders from `first` to `top`, each with a lower bound on its errors at these rows.

        Those of H are exact where they decide whether `level` is kept.
        """
        points, field = self.points[rows], self.reference.field
        K, B, C = points.matrices(family.at(top))
        # With the identity as further outputs, the elimination gives the states too.
        observed = np.hstack([C, np.tile(np.eye(top), (len(rows), 1, 1))]) if field else C
        for orders, found in nested_responses(K, B, observed, first):
            values, states = np.split(found, [C.shape[1]], axis=2)
            differences = self.weights[rows].applied(values + points.feedthrough - self.values[rows])
            bounds = norms_near(differences, level).max(axis=1)
            if field and self.fields is not None:
                # One input at each point gives a bound too, and is usually the one that decides.
                inputs = np.tile([self._worst_inputs.get(row, 0) for row in rows], len(orders))
                x = np.concatenate(states)[np.arange(len(inputs)), :, inputs, None]
                fields = self.fields[rows].of_inputs(inputs[: len(rows)])[np.tile(np.arange(len(rows)), len(orders))]
                errors = field.errors(fields, family.basis[:, :top], x).reshape(len(orders), -1)
                bounds = np.maximum(bounds, np.nan_to_num(errors, posinf=0).max(axis=1))
            yield orders, bounds

    def _with_left_states(self, part: _Snapshots) -> _Snapshots:
        """Those of a field take one LU for each point, so they are found only when two sides are tried."""
        if part not in self._of_fields:
            return part
        K, loads = self.reference.surrogate.model.K.stack, part.states[0].times(None).conj()
        y = self._task.dense.solve(K, self._of_fields[part].k, loads, loads.shape[2])
        y = np.nan_to_num(y, posinf=0, neginf=0)
        left = StoredStates(y * unit_factors(y))
        energies = part.energies[0], left.energies(K, _generic_mix(y.shape[2]))
        return replace(part, states=(part.states[0], left), energies=energies)

    def gramians(self, emphasis: Array, *, real: bool, one_sided: bool) -> tuple[Array, Array, Array]:
        """Factors of P and Q, for these weights of the points. Also the coefficients of the terms in E."""
        norms = np.linalg.norm(self.reference.surrogate.model.K.stack, axis=(1, 2))
        weights = [part.importance * emphasis[part.rows] for part in self._snapshots]
        k = np.concatenate([part.on_real_axis for part in self._snapshots])
        mean = np.concatenate(weights) / np.linalg.norm(k * norms, axis=1).clip(np.finfo(float).tiny) @ k
        mean /= np.linalg.norm(mean * norms) or 1
        factors, snapshots = [], self._snapshots if one_sided else list(map(self._two_sided, self._snapshots))
        for side in range(1 if self._task.full.plan.collocated and self.weights.are_scalar else 2):
            parts = []
            for part, weight in zip(snapshots, weights, strict=True):
                energies = part.energies[side] * mean
                # Where E is indefinite, its terms may cancel.
                lengths = np.maximum(abs(energies.sum(axis=1)), np.finfo(float).eps ** 0.5 * abs(energies).sum(axis=1))
                parts.append(part.states[side].gramian_factor(weight / np.where(lengths > 0, lengths, np.inf), real))
            factors.append(parts[0] if len(parts) == 1 else triangle(np.hstack(parts).T).T)
        return factors[0], factors[-1].conj(), mean


def _generic_mix(ports: int) -> Array:
    return np.exp(1j * np.arange(ports) ** 2)[:, None]
