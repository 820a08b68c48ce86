"""The modes of K x = lambda M x in one window of lambda, by block Lanczos on (K - sigma M)^-1 M. Collective.

The vectors are kept orthonormal in M, and the modes are purified by one more step, so M may be singular (Grimes, Lewis
and Simon, SIAM J. Matrix Anal. Appl. 15, 1994). SLEPc and ARPACK solve for one vector at a time, and a sparse solve
for two dozen takes only about three times as long.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pmor.backends.algebra.hashing import hashed
from pmor.backends.communication.team import Team
from pmor.model.matrix import Array

BLOCK = 24
_GROWTH_BETWEEN_TESTS = 1.15
# A block whose directions differ in length by more than this has run out of new ones.
_BREAKDOWN = 1e-7

Operator = Callable[[Array], Array]


@dataclass(frozen=True)
class Window:
    low: float
    shift: float
    high: float


@dataclass(frozen=True, eq=False)
class Found:
    """The part of a window, around its shift, in which all Ritz values have converged, and these values."""

    low: float
    high: float
    values: Array


def modes_in(
    team: Team, rows: range, solve: Operator, mass: Operator, window: Window, accuracy: float, most: int
) -> tuple[Found, Array]:
    """`solve` applies (K - sigma M)^-1. It takes at most about `most` vectors. `accuracy` is a relative residual."""
    # The vectors are the rows of V.
    V, T = np.empty((most + BLOCK, len(rows))), np.zeros((most + BLOCK, most))
    numbers = np.arange(rows.start * BLOCK, rows.stop * BLOCK).reshape(-1, BLOCK)
    block = solve(mass(hashed(numbers) / 2.0**63 - 1))
    found, mix, next_test = Found(window.shift, window.shift, np.zeros(0)), np.zeros((0, 0)), BLOCK
    for end in range(0, most + 1, BLOCK):
        own = slice(max(end - BLOCK, 0), end)
        # The recurrence removes the large parts, and one more pass what rounding has left.
        for earlier in (slice(max(end - 2 * BLOCK, 0), end), slice(end)) if end else ():
            parts = team.sum(V[earlier] @ mass(block))
            block -= (parts.T @ V[earlier]).T
            T[earlier, own] += parts
        image = mass(block)
        if not (factors := team.on_root(partial(_normalisation, team.sum(block.T @ image)))):
            break
        V[end : end + BLOCK] = factors[0].T @ block.T
        if end:
            T[end : end + BLOCK, own] = factors[1]
            if end >= next_test or end + BLOCK > most:
                next_test = round(end * _GROWTH_BETWEEN_TESTS)
                found, mix = team.on_root(partial(_converged, T[: end + BLOCK, :end], window, accuracy))
                if (found.low, found.high) == (window.low, window.high):
                    break
        if end + BLOCK <= most:
            block = solve(image @ factors[0])
    return found, V[: len(mix)].T @ mix


def _normalisation(gram: Array) -> tuple[Array, Array] | None:
    """The matrix that makes a block with this Gram matrix orthonormal, and its inverse. None at a breakdown."""
    if not np.isfinite(gram).all():
        return None
    squares, vectors = np.linalg.eigh(gram)
    if not squares[0] > _BREAKDOWN**2 * squares[-1] > 0:
        return None
    return vectors / np.sqrt(squares), (vectors * np.sqrt(squares)).T


def _converged(T: Array, window: Window, accuracy: float) -> tuple[Found, Array]:
    """With the combinations of the Lanczos vectors that give the modes. T has the rows of the next block too."""
    inverses, vectors = np.linalg.eigh(T[: T.shape[1]], "U")
    with np.errstate(divide="ignore", invalid="ignore"):
        values, rest = window.shift + 1 / inverses, T[T.shape[1] :] @ vectors / inverses
    doubtful = values[~(np.linalg.norm(rest, axis=0) <= accuracy)]
    low = doubtful[doubtful < window.shift].max(initial=window.low)
    high = doubtful[doubtful >= window.shift].min(initial=window.high)
    inside = (values > low) & (values < high)
    # A doubtful value may still move towards the shift, so only the last good one marks the end.
    low = values[inside].min(initial=window.shift) if low > window.low else low
    high = values[inside].max(initial=window.shift) if high < window.high else high
    return Found(float(low), float(high), values[inside]), np.vstack([vectors, rest])[:, inside]
