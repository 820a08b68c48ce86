"""Values of H: from states, with their derivatives, and their norms."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np

from pmor.model.matrix import Array
from pmor.model.rows import Rows
from pmor.model.system import System, batches, solve_batch, solve_points
from pmor.rational.dense import applied, chunks, generic
from pmor.spare_cores import parallel_map

# Lanczos finds a norm to about 1% in at most this many steps. It ends sooner once two steps gain less than this part.
_LANCZOS_STEPS, _SETTLED = 16, 1e-3
# Up to this size a decomposition is as quick.
_LARGEST_EXACT = 64


@dataclass(frozen=True, eq=False)
class Response(Rows):
    """H at some frequencies, with its spectral norms."""

    omega: Array
    values: Array
    sizes: Array

    @classmethod
    def of(cls, omega: Array, values: Array) -> Self:
        return cls(omega, values, norms(values))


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


def norms(*factors: Array) -> Array:
    """The spectral norm of a product of stacks, at each point. Inf where an entry is not finite."""
    points, rows, columns = len(factors[0]), factors[0].shape[1], factors[-1].shape[2]
    with np.errstate(all="ignore"):
        if min(rows, columns) <= _LARGEST_EXACT or not points:
            return _exact_norms(reduce(np.matmul, factors))
        parts = ([factor[part] for factor in factors] for part in chunks(points, rows * columns))
        return np.concatenate([sizes for _, sizes in parallel_map(_norms_by_lanczos, parts)])


def _exact_norms(values: Array) -> Array:
    finite = np.isfinite(values).all(axis=(1, 2))
    result = np.where(finite, abs(values).max(axis=(1, 2)), np.inf)
    usable = finite & (result > np.finfo(float).tiny)
    unit = values[usable] / result[usable, None, None]
    if 1 in values.shape[1:]:
        result[usable] *= np.linalg.norm(unit, axis=(1, 2))
    elif usable.any():
        # The largest eigenvalue of the smaller Gram matrix is as accurate as an SVD, at half the cost.
        wide = unit if unit.shape[1] <= unit.shape[2] else unit.transpose(0, 2, 1)
        result[usable] *= np.sqrt(np.linalg.eigvalsh(wide @ wide.conj().transpose(0, 2, 1))[:, -1])
    return result


def _norms_by_lanczos(factors: list[Array]) -> Array:
    """The norm of the bidiagonal matrix of Golub and Kahan, which approaches that of the product from below."""
    points = len(factors[0])
    bidiagonal, found = np.zeros((points, _LANCZOS_STEPS, _LANCZOS_STEPS + 1)), list[Array]()
    right, left, beta = generic(factors[-1].shape[2], 1), np.zeros((1, 1)), np.zeros((1, 1))
    for step in range(_LANCZOS_STEPS):
        image = reduce(lambda vector, factor: factor @ vector, reversed(factors), right)
        left, alpha = _normalised(image - beta * left)
        image = reduce(np.matmul, factors, left.conj().transpose(0, 2, 1)).conj().transpose(0, 2, 1)
        right, beta = _normalised(image - alpha * right)
        bidiagonal[:, step, step], bidiagonal[:, step, step + 1] = alpha.ravel(), beta.ravel()
        if step % 2:
            found.append(_exact_norms(bidiagonal[:, : step + 1, : step + 2]))
            if len(found) > 2 and (found[-1] <= (1 + _SETTLED) * found[-2]).all():
                break
    return found[-1]


def _normalised(vectors: Array) -> tuple[Array, Array]:
    """Unit vectors, and their lengths. The largest entry is taken out first, since its square may underflow."""
    largest = abs(vectors).max(axis=1, keepdims=True).clip(np.finfo(float).tiny)
    lengths = largest * np.linalg.norm(vectors / largest, axis=1, keepdims=True)
    return vectors / lengths.clip(np.finfo(float).tiny), lengths


def norms_near(values: Array, level: float) -> Array:
    """Lower bounds on the spectral norms of a stack of any shape, exact where they decide whether `level` is kept.

    A value that is not finite gives 0.
    """
    with np.errstate(all="ignore"):
        upper = np.nan_to_num(np.sqrt(np.einsum("...ij,...ij->...", values, values.conj()).real), posinf=0)
    bounds = upper / np.sqrt(min(values.shape[-2:]))
    undecided = (upper > level) & (bounds <= (level or np.inf))
    if 1 not in values.shape[-2:] and undecided.any():
        bounds[undecided] = norms(values[undecided])
    return bounds
