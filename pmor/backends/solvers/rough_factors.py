"""Rough factors: block low-rank ones, in single precision where that is enough.

Away from the diagonal, the blocks of the factors of a 3D mesh are close to matrices of low rank. Truncating them at a
relative error e, the *roughness*, gives the exact factors of a nearby matrix P. That takes a fraction of the
operations, which shrinks as the mesh grows (Amestoy, Buttari, L'Excellent and Mary, SIAM J. Sci. Comput. 39, 2017).
Proposing a basis vector needs only P. Solving K x = b accurately repeats

    x <- x + P^-1 (b - K x),

and each step multiplies the error by at most about e cond(K). So e is chosen near 1 / cond(K), and the factors are
tested before they are used. Everything here is collective.
"""

from collections.abc import Callable

import numpy as np

from pmor.backends.algebra.terms import Terms
from pmor.backends.solvers.base import TooRough
from pmor.model.matrix import Array

# Rougher factors are hardly cheaper. Below the least roughness, compression saves nothing.
_MOST_ROUGHNESS, _LEAST_ROUGHNESS = 1e-4, 1e-9
_TIGHTENING = 1e-3
# Rounding to single precision does as much harm as truncating at this roughness.
_ROUGHNESS_OF_SINGLE = 2e-6
# At this rate seven digits take ten steps, and a slower iteration would use up what the factorisation saved.
_SLOWEST_RATE = 0.2


def roughness_for(terms: Terms, weights: Array) -> float:
    """The roughness that suits K = sum_j weights[j] K_j. Zero asks for exact factors.

    A stiffness or a conductivity takes a constant field to zero, except at the boundary. So only the mass or the
    capacity adds to the sum of an inner row. That sum, divided by the diagonal entry, estimates 1 / cond(K).
    """
    scales = terms.scaling.columns
    sums = terms.apply(weights, 1 / scales[:, None] + 0j)[:, 0] * scales
    diagonal = weights @ terms.diagonals()
    ratios = abs(sums[diagonal != 0] / diagonal[diagonal != 0])
    typical = np.median(terms.team.gather_all(np.median(ratios) if len(ratios) else 0.0))
    return _zero_if_too_fine(min(float(typical), _MOST_ROUGHNESS))


def _zero_if_too_fine(roughness: float) -> float:
    return roughness if roughness >= _LEAST_ROUGHNESS else 0.0


def fits_single_precision(roughness: float) -> bool:
    return roughness >= _ROUGHNESS_OF_SINGLE


def require_convergence(terms: Terms, weights: Array, solve: Callable[[Array], Array], roughness: float) -> None:
    """Raise TooRough unless a step of refinement is small. `solve` applies P^-1, for the real part of this K.

    The load is pseudo-random, so its solution is made of the softest modes, which P gets wrong first. The model's own
    loads might leave those out.
    """
    load = np.cos(np.arange(terms.rows.start, terms.rows.stop) ** 2.0)[:, None] + 0j
    with np.errstate(invalid="ignore", over="ignore"):
        x = solve(load)
        step = solve(load - terms.apply(weights, x).real)
        change, size = np.sqrt(terms.team.sum(np.array([np.vdot(step, step).real, np.vdot(x, x).real])))
    if not change < _SLOWEST_RATE * size:
        raise TooRough(_zero_if_too_fine(_TIGHTENING * roughness))
