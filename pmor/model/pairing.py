"""Ports are paired if C = g B^T, so that each output is measured where its input acts, as at the pins of a circuit."""

from collections.abc import Callable, Iterable

import numpy as np

from pmor.model.matrix import Array

# A projection sums n products, and so parts B from C^T by at most n eps. This allows for some millions of unknowns.
# Callers put g B^T in the place of C, which changes a port a hundred times less than a solve may err by default.
_TOLERANCE = 1e-9
_EPS = float(np.finfo(float).eps)


def pairing_factor(
    B: Iterable[Array], Ct: Iterable[Array], sum_over_ranks: Callable[[Array], Array] = np.asarray
) -> complex | None:
    """The one g other than 0 with C_j^T = g B_j for all terms j, or None.

    Each term is rows x ports. If they are this rank's rows, pass the sum of the team; the call is then collective.
    Each column is held to its own length, so that a port in small units cannot hide behind the others.
    """
    B, Ct = list(B), list(Ct)
    if [b.shape for b in B] != [c.shape for c in Ct]:
        return None
    terms = list(zip(B, Ct, strict=True))
    products = np.array([(np.vdot(b, c), np.vdot(b, b)) for b, c in terms], dtype=complex)
    cross, square = sum_over_ranks(products.sum(axis=0))
    if not (cross and square):
        return None
    factor = complex(cross) / float(square.real)
    # A real factor keeps large real blocks real.
    g = factor if factor.imag else factor.real
    # The difference is formed, since the cosine of the angle between B and C^T would show only its square.
    misfits = np.sqrt(sum_over_ranks(np.array([_squared_lengths(c - g * b) for b, c in terms])))
    lengths = np.sqrt(sum_over_ranks(np.array([_squared_lengths(c) for c in Ct])))
    # A port that a projection has dropped is left as rounding of the others, which has no direction.
    rounding = _EPS * lengths.sum(axis=1, keepdims=True)
    return factor if (misfits <= _TOLERANCE * lengths + rounding).all() else None


def _squared_lengths(block: Array) -> Array:
    return np.linalg.norm(block, axis=0) ** 2
