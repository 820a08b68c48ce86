"""Solve a small model at many points, by the fastest route that is accurate enough."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pmor.model.affine import AffineSum
from pmor.model.matrix import Array
from pmor.model.system import System, batches, solve_batch, solve_points
from pmor.rational.polynomial import Companion

# A Schur form costs about as much as this many LU factorisations of the same size.
_SCHUR_COST = 40
_SMALLEST_FOR_SCHUR = 24
_PROBES = 4


@dataclass(frozen=True)
class Sweeper:
    """`direct` does one LU a point. A polynomial model goes by a Schur form if that keeps `accuracy`."""

    accuracy: float = 0.0
    direct: Callable[[Array, Array, Array], Array] = solve_points

    def states(self, model: System, s: Array) -> Array:
        """K^-1 B, as points x order x inputs."""
        return self._solve(model.K, s, model.B.at(s), model.C.at(s))

    def both_states(self, model: System, s: Array, *, symmetric: bool) -> tuple[Array, Array]:
        """K^-1 B and K^-T C^T. If K is symmetric, one factorisation serves both."""
        B, Ct = model.B.at(s), model.C.at(s).transpose(0, 2, 1)
        if symmetric:
            loads = np.dstack([B, Ct])
            states = self._solve(model.K, s, loads, Ct.transpose(0, 2, 1), slice(model.inputs))
            return states[..., : model.inputs], states[..., model.inputs :]
        flipped = model.K.with_matrices(model.K.stack.transpose(0, 2, 1))
        return self.states(model, s), self._solve(flipped, s, Ct, B.transpose(0, 2, 1))

    def response(self, model: System, s: Array) -> Array:
        return outputs(model, s, self.states(model, s))

    def _solve(self, K: AffineSum, s: Array, right_sides: Array, observer: Array, judged: slice = slice(None)) -> Array:
        """The accuracy is judged on `observer` times the `judged` columns of the solution."""
        weights, degree = K.weights(s), K.degree
        if self.accuracy and degree and K.shape[0] >= _SMALLEST_FOR_SCHUR and len(s) > _SCHUR_COST * degree**3:
            sizes = abs(s[s != 0])
            companion = Companion(K.by_power(), float(np.sqrt(sizes.min() * sizes.max())))
            if companion.is_regular:
                states = companion.solve(s, right_sides)
                # It is least accurate far from its origin, and on resonances.
                steepest = np.argsort(np.nan_to_num(abs(states).max(axis=(1, 2)) * abs(s), nan=np.inf))
                probes = np.r_[0, len(s) // 2, len(s) - 1, steepest[-_PROBES:]]
                exact = observer[probes] @ self.direct(K.stack, weights[probes], right_sides[probes, :, judged])
                if (norms(observer[probes] @ states[probes, :, judged] - exact) <= self.accuracy * norms(exact)).all():
                    return states
        return self.direct(K.stack, weights, right_sides)


def outputs(model: System, s: Array, states: Array) -> Array:
    with np.errstate(invalid="ignore"):
        values = model.C.at(s) @ states
    return values if model.D is None else values + model.D.at(s)


def response_and_derivative(model: System, s: Array) -> tuple[Array, Array]:
    """H and H' of a small model, without D."""
    values, slopes = np.empty((2, len(s), model.outputs, model.inputs), dtype=complex)
    for part in batches(len(s), model.order):
        z = s[part]
        K, C = model.K.at(z), model.C.at(z)
        x = solve_batch(K, model.B.at(z))
        dx = solve_batch(K, model.B.derivative_at(z) - model.K.derivative_at(z) @ x)
        values[part], slopes[part] = C @ x, C @ dx + model.C.derivative_at(z) @ x
    return values, slopes


def norms(values: Array) -> Array:
    """The spectral norm at each point; Inf where a value is not finite."""
    finite = np.isfinite(values).all(axis=(1, 2))
    result = np.where(finite, abs(values).max(axis=(1, 2)), np.inf)
    usable = finite & (result > 1e-300)
    unit = values[usable] / result[usable, None, None]
    if 1 in values.shape[1:]:
        result[usable] *= np.linalg.norm(unit, axis=(1, 2))
    elif usable.any():
        # The largest eigenvalue of the smaller Gram matrix is as accurate as an SVD, at half the cost.
        wide = unit if unit.shape[1] <= unit.shape[2] else unit.transpose(0, 2, 1)
        result[usable] *= np.sqrt(np.linalg.eigvalsh(wide @ wide.conj().transpose(0, 2, 1))[:, -1])
    return result
