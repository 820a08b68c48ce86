"""Clear the denominators of rational coefficients, so that one eigenproblem gives all poles.

Let P(s) be the sum of the polynomial terms. The terms n_j(s) / d(s) K_j with one denominator d act on x through an
orthonormal basis V of their rows. With the auxiliary states z = V^H x / d(s), the equations become polynomial:

    [ P(s)   sum_j n_j(s) K_j V ] [x]   [B]
    [ -V^H   d(s) I             ] [z] = [0].

Multiplying K by d would instead add a false pole at each root of d for every vector in the null space of these terms.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial as poly

from pmor.model import structure
from pmor.model.coefficient import Expression
from pmor.model.matrix import Array
from pmor.model.system import System
from pmor.rational.dense import svd

# If the order would grow by more than this factor, a search for the poles is cheaper than the eigenproblem.
_LARGEST_GROWTH = 4


class _Block(NamedTuple):
    """A matrix times a polynomial, with the row and the column at which it starts."""

    row: int
    column: int
    polynomial: Array
    matrix: Array


def cleared(model: System, frequency: float) -> System | None:
    """A model with the same H and a polynomial K. None if a coefficient is not rational, or the model grows too much.

    The auxiliary states are scaled to be of the size of the others at this frequency.
    """
    if model.K.degree is not None:
        return model
    n, by_denominator = model.order, defaultdict[tuple[complex, ...], list[tuple[Array, Array]]](list)
    for (coefficient, _), matrix in zip(model.K, model.K.stack, strict=True):
        if not isinstance(coefficient, Expression):
            return None
        if not (ratio := structure.ratio(coefficient.tree, coefficient.constants)):
            return None
        numerator, denominator = ratio
        by_denominator[tuple(denominator)].append((numerator, matrix))
    polynomial_terms = by_denominator.pop((1,), [])
    blocks = [_Block(0, 0, numerator, matrix) for numerator, matrix in polynomial_terms]
    size, scale = n, abs(model.K.at(np.array(frequency + 0j))).max()
    for d, terms in by_denominator.items():
        V, size_of_d = _row_space([matrix for _, matrix in terms]), poly.polyval(frequency, np.abs(d))
        blocks += [_Block(0, size, numerator / size_of_d, matrix @ V) for numerator, matrix in terms]
        blocks += [_Block(size, 0, np.array([-scale]), V.conj().T)]
        blocks += [_Block(size, size, scale / size_of_d * np.array(d), np.eye(V.shape[1]))]
        size += V.shape[1]
    if size > _LARGEST_GROWTH * n or not np.isfinite(scale):
        return None
    K = np.zeros((max(len(block.polynomial) for block in blocks), size, size), dtype=complex)
    for row, column, polynomial, matrix in blocks:
        rows, columns = slice(row, row + matrix.shape[0]), slice(column, column + matrix.shape[1])
        K[: len(polynomial), rows, columns] += polynomial[:, None, None] * matrix
    B = model.B.with_matrices(np.pad(model.B.stack, ((0, 0), (0, size - n), (0, 0))))
    C = model.C.with_matrices(np.pad(model.C.stack, ((0, 0), (0, 0), (0, size - n))))
    by_power = [(f"s**{power}", matrix) for power, matrix in enumerate(K if K.imag.any() else K.real)]
    return System(by_power, B, C, model.D, symmetric=False)


def _row_space(matrices: list[Array]) -> Array:
    _, sizes, Vh = svd(np.vstack([matrix / (abs(matrix).max() or 1) for matrix in matrices]))
    return Vh[sizes > len(sizes) * np.finfo(float).eps * sizes[0]].conj().T
