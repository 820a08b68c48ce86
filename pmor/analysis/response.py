"""Values of H: from states, with their derivatives, and their norms."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from pmor.model.matrix import Array
from pmor.model.rows import Rows
from pmor.model.system import System, batches, solve_batch, solve_points
from pmor.rational.dense import applied

# A subspace iteration of this width and length finds a norm to about 1%, and never overestimates it.
_BLOCK, _STEPS = 8, 12


@dataclass(frozen=True, eq=False)
class Response(Rows):
    """H at some frequencies, with its spectral norms."""

    omega: Array
    values: Array
    sizes: Array

    @classmethod
    def of(cls, omega: Array, values: Array) -> Self:
        is_large = min(values.shape[1:]) > _BLOCK * _STEPS
        return cls(omega, values, _norms_by_iteration(values) if is_large else norms(values))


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


def sensitivities(model: System, s: Array, constants: Iterable[str]) -> dict[str, Array]:
    """The derivatives of H with respect to constants. One right and one left solve serve them all."""
    loads = np.dstack([model.B.at(s), model.C.at(s).transpose(0, 2, 1)])
    x, y = np.dsplit(solve_points(model.K.stack, model.K.weights(s), loads, model.outputs), [model.inputs])
    y = y.transpose(0, 2, 1)
    parts = [(term.coefficient, -y @ applied(K, x)) for term, K in zip(model.K, model.K.stack, strict=True)]
    parts += [(term.coefficient, y @ B) for term, B in zip(model.B, model.B.stack, strict=True)]
    parts += [(term.coefficient, C @ x) for term, C in zip(model.C, model.C.stack, strict=True)]
    if model.D is not None:
        parts += [(term.coefficient, D) for term, D in zip(model.D, model.D.stack, strict=True)]
    return {
        name: np.sum([coefficient.sensitivity(s, name)[:, None, None] * part for coefficient, part in parts], axis=0)
        for name in constants
    }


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


def _norms_by_iteration(values: Array) -> Array:
    """For many ports. A size only sets a weight, which is not worth a decomposition."""
    is_finite = np.isfinite(values).all(axis=(1, 2))
    finite = values if is_finite.all() else values[is_finite]
    block = np.random.default_rng(0).standard_normal((values.shape[2], _BLOCK)) + 0j
    for _ in range(_STEPS // 2):
        images = np.linalg.qr(finite @ block)[0]
        block = np.linalg.qr((images.conj().transpose(0, 2, 1) @ finite).conj().transpose(0, 2, 1))[0]
    sizes = np.full(len(values), np.inf)
    sizes[is_finite] = norms(finite @ block)
    return sizes


def norms_near(values: Array, level: float) -> Array:
    """Lower bounds on the spectral norms of a stack of any shape, exact where they decide whether `level` is kept.

    A value that is not finite gives 0.
    """
    with np.errstate(all="ignore"):
        upper = np.nan_to_num(np.sqrt(np.einsum("...ij,...ij->...", values, values.conj()).real), posinf=0)
    bounds = upper / np.sqrt(min(values.shape[-2:]))
    if 1 not in values.shape[-2:] and (undecided := (upper > level) & (bounds <= (level or np.inf))).any():
        bounds[undecided] = norms(values[undecided])
    return bounds
