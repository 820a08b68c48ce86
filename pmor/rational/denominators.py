"""Clear the denominators of rational coefficients, so that one eigenproblem gives all poles.

The terms n_j(s) / d(s) K_j of one denominator act on x through an orthonormal basis V of their rows. With the further
states z = V^H x / d(s), they become polynomial:

    [ P(s)   sum_j n_j(s) K_j V ] [x]   [B]
    [ -V^H   d(s) I             ] [z] = [0].

Multiplying K by d would instead add a false pole at each root of d for every state that these terms leave alone.
"""

from collections import defaultdict

import numpy as np
from numpy.polynomial import polynomial as poly

from pmor.model import structure
from pmor.model.coefficient import Expression
from pmor.model.matrix import Array
from pmor.model.system import System
from pmor.rational.dense import svd

# With more than this many times the states, a search for the poles is cheaper than the eigenproblem.
_LARGEST_GROWTH = 4


def cleared(model: System, frequency: float) -> System | None:
    """A model with the same H and a polynomial K, with its further states scaled for this frequency, or None."""
    if model.K.degree is not None:
        return model
    n, groups = model.order, defaultdict[tuple[complex, ...], list[tuple[Array, Array]]](list)
    for (coefficient, _), matrix in zip(model.K, model.K.stack, strict=True):
        if not isinstance(coefficient, Expression):
            return None
        if not (ratio := structure.ratio(coefficient.tree, coefficient.constants)):
            return None
        groups[tuple(ratio[1])].append((ratio[0], matrix))
    blocks = [(0, 0, numerator, matrix) for numerator, matrix in groups.pop((1,), [])]
    size, scale = n, abs(model.K.at(np.array(frequency + 0j))).max()
    for denominator, terms in groups.items():
        V, typical = _rows_of([matrix for _, matrix in terms]), poly.polyval(frequency, np.abs(denominator))
        blocks += [(0, size, numerator / typical, matrix @ V) for numerator, matrix in terms]
        blocks += [(size, 0, np.array([-scale]), V.conj().T)]
        blocks += [(size, size, scale / typical * np.array(denominator), np.eye(V.shape[1]))]
        size += V.shape[1]
    if size > _LARGEST_GROWTH * n or not np.isfinite(scale):
        return None
    K = np.zeros((max(len(block[2]) for block in blocks), size, size), dtype=complex)
    for row, column, powers, matrix in blocks:
        K[: len(powers), row : row + len(matrix), column : column + matrix.shape[1]] += powers[:, None, None] * matrix
    B = model.B.with_matrices(np.pad(model.B.stack, ((0, 0), (0, size - n), (0, 0))))
    C = model.C.with_matrices(np.pad(model.C.stack, ((0, 0), (0, 0), (0, size - n))))
    by_power = [(f"s**{power}", matrix) for power, matrix in enumerate(K if K.imag.any() else K.real)]
    return System(by_power, B, C, model.D, symmetric=False)


def _rows_of(matrices: list[Array]) -> Array:
    _, sizes, Vh = svd(np.vstack([matrix / (abs(matrix).max() or 1) for matrix in matrices]))
    return Vh[sizes > len(sizes) * np.finfo(float).eps * sizes[0]].conj().T
