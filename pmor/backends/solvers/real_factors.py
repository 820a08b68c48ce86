"""Solves with real factors, which take a quarter of the operations of complex ones, and half the memory.

The real and the imaginary parts of the right-hand sides are solved for as one real block.

Hysteretic damping leaves K complex even at a real s: K = R + i J, where J is small beside R. Then R is factorised, and

    x <- x + R^-1 (b - K x)

converges to K^-1 b. If R is definite, each step multiplies the error by at most the largest loss factor.
Everything here is collective.
"""

from collections.abc import Callable

import numpy as np

from pmor.backends.algebra.terms import Terms
from pmor.backends.communication.team import Team
from pmor.backends.solvers.base import CONTRACTION, Unfit
from pmor.model.matrix import Array

# At this loss factor an accurate solve takes a dozen steps, which cancels the saving over complex factors.
_LARGEST_LOSS_FACTOR = 0.3
_MOST_STEPS = 40
# Steps that stall below this part of the solution are put down to rounding.
_ACCEPTABLE_STALL = 1e-3


def solve_in_parts(team: Team, solve: Callable[[Array], Array], right_sides: Array, width: int) -> Array:
    """`solve` takes at most `width` real columns. Zero columns are skipped."""
    parts = np.ascontiguousarray(right_sides, dtype=complex).view(float)
    used = np.flatnonzero(team.sum(parts.any(axis=0).astype(int)))
    if 0 < len(used) == parts.shape[1] <= width:
        return np.ascontiguousarray(solve(parts)).view(complex)
    solution = np.zeros_like(parts)
    for first in range(0, len(used), width):
        own = used[first : first + width]
        solution[:, own] = solve(parts[:, own])
    return solution.view(complex)


def is_nearly_real(terms: Terms, weights: Array) -> bool:
    """Whether the real part of K with these coefficients is likely to precondition K well, judged by the diagonal."""
    if terms.real and not weights.imag.any():
        return True
    diagonal = weights @ terms.diagonals()
    return all(terms.team.gather_all(bool((abs(diagonal.imag) <= _LARGEST_LOSS_FACTOR * abs(diagonal.real)).all())))


def converge(terms: Terms, step_for: Callable[[Array], Array], x: Array, accuracy: float) -> None:
    """Add steps to x, in place, until the next one would be this small a part of it. Raise Unfit if they stay large.

    Rounding may end it sooner, so the caller must check the result, as it does after any direct solve.
    """
    previous = 1.0
    for _ in range(_MOST_STEPS):
        step = step_for(x)
        change, size = np.sqrt(terms.team.sum(np.array([np.vdot(step, step).real, np.vdot(x, x).real])))
        relative = change / (size or 1.0)
        if not relative < CONTRACTION * previous:
            break
        x += step
        if relative**2 <= accuracy * previous:
            return
        previous = relative
    if not previous < _ACCEPTABLE_STALL:
        raise Unfit
