"""Evaluate a small model at many frequencies, by the route with the fewest operations that is accurate enough."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pmor.analysis.resolvent.direct import (
    FEW_LOADS,
    PointSolver,
    Solution,
    States,
    StoredStates,
    Sweep,
    is_accurate,
    sweep_operations,
)
from pmor.analysis.resolvent.modal import ModalSweep, diagonalised, with_low_rank
from pmor.analysis.resolvent.piecewise import PiecewiseSweep, piece_order
from pmor.model.affine import AffineSum
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.system import System, solve_points
from pmor.rational.dense import generic
from pmor.rational.low_rank import LowRankForm
from pmor.rational.polynomial import Diagonal

__all__ = [
    "FEW_LOADS",
    "PLAIN_ACCURACY",
    "POLE_SEARCH_SAMPLES",
    "PointSolver",
    "Solution",
    "States",
    "StoredStates",
    "Sweep",
    "least_damping",
    "poles_of",
    "precise_sweep",
    "state_accuracy",
    "sweep_of",
    "sweep_operations",
]

# In complex LU factorisations of the same size, as measured with OpenBLAS.
_EIGENPROBLEM, _SYMMETRIC_EIGENPROBLEM = 15, 6
# Below this order, calls cost more than their arithmetic.
_SMALLEST_TO_DIAGONALISE = 24
# Pieces take about one LU for each state. They pay for twice as many points, if they are well below the whole.
_POINTS_PER_STATE, _LEAST_SHRINKING = 2, 1.6
# What users get has this accuracy in every direction, and the second beside the norm. Small models take plain solves.
_PRECISE, _PRECISE_NORM, _ALWAYS_PLAIN = 1e-6, 1e-9, 100
POLE_SEARCH_SAMPLES = 1200
PLAIN_ACCURACY = 1e-11
"""Plain solves are no more accurate than this."""


def least_damping(poles: Array, band: Band) -> float:
    """The smallest damping ratio among the poles in the band."""
    inside = poles[band.contains(poles.imag) & (poles.imag > 0)]
    return float(abs(inside.real / inside.imag).min(initial=1))


def state_accuracy(accuracy: float, damping: float) -> float:
    """What gives H this accuracy. Its error is the square of the states', over that of the distance from a pole."""
    return max(np.sqrt(accuracy) * min(0.3, 1e3 * damping), PLAIN_ACCURACY)


def sweep_of(
    model: System,
    band: Band,
    accuracy: float,
    points: int,
    *,
    damping: float = 1.0,
    solve: PointSolver = solve_points,
    for_states: bool = False,
    weakest: float = 0.0,
    slack: float = 1.0,
) -> Sweep:
    """Prepare for about this many points. `accuracy` is relative to |H|, and `damping` is the least ratio known.

    `weakest` is the accuracy in the weakest directions of H, if they count. A route that is limited by rounding
    may miss both by the factor `slack`.
    A sweep in pieces gives the states only half the digits of H, so it is not taken `for_states`.
    """
    accuracy, direct = max(accuracy, PLAIN_ACCURACY), Sweep(model, band, solve)
    has_pieces = not for_states and model.order > _LEAST_SHRINKING * piece_order(model)
    # Sweeps travel between ranks, which a nested function could not.
    in_pieces = partial(_in_pieces, direct=direct, accuracy=accuracy, weakest=weakest, damping=damping, points=points)
    for form, poles in _modal_forms(model, band, points):
        sweep = ModalSweep(model, band, form, in_pieces if has_pieces else None)
        if is_accurate(sweep, poles, slack * accuracy, slack * weakest):
            return sweep
    return in_pieces(direct) if has_pieces and points > _POINTS_PER_STATE * model.order else direct


def _in_pieces(whole: Sweep, *, direct: Sweep, accuracy: float, weakest: float, damping: float, points: int) -> Sweep:
    needed = min(accuracy, weakest * _contrast(direct.model, direct.band)) if weakest else accuracy
    if needed < PLAIN_ACCURACY:
        return direct
    return PiecewiseSweep(whole, needed, state_accuracy(needed, damping), points)


def _modal_forms(model: System, band: Band, points: int) -> Iterator[tuple[LowRankForm | Diagonal, Array]]:
    """Those that take fewer operations than one LU at each point, the cheapest first. Each comes with its poles."""
    K, order = model.K, model.order
    # All costs are in LU factorisations of this order.
    direct = points * sweep_operations(model, 1) / (3 * order**3)
    if order < _SMALLEST_TO_DIAGONALISE or direct < 2 * _SYMMETRIC_EIGENPROBLEM:
        return
    low_rank = with_low_rank(K, band.high)
    by_low_rank = points * low_rank.operations / (3 * order**3) if low_rank else np.inf
    by_companion = _EIGENPROBLEM * (K.degree / K.common_power) ** 3 if K.degree else np.inf
    if K.degree == K.common_power and K.is_symmetric:
        by_companion = _SYMMETRIC_EIGENPROBLEM
    if low_rank and by_low_rank <= by_companion:
        yield low_rank, low_rank.roots
    diagonal = diagonalised(K, _origin(K, band), K.common_power) if by_companion < direct else None
    if diagonal:
        yield diagonal, diagonal.poles
    if low_rank and by_low_rank > by_companion:
        yield low_rank, low_rank.roots


def _origin(K: AffineSum, band: Band) -> float:
    """Poles lose digits with their distance from it. Those of resonances need the most, and lie high in the band."""
    return band.centre if K.is_symmetric and K.degree == 1 else float(np.sqrt(band.centre * band.high))


def _contrast(model: System, band: Band) -> float:
    """The least ratio of the smallest singular value of H to the largest, at a few frequencies."""
    sizes = np.linalg.svd(np.nan_to_num(model.response(1j * band.grid(3))), compute_uv=False)
    return float((sizes[:, -1] / sizes[:, 0].clip(np.finfo(float).tiny)).min())


def precise_sweep(model: System, band: Band, points: int) -> Sweep:
    """For values that users get. They may need the weak directions of H, which a fast sweep could lose."""
    if model.order < _ALWAYS_PLAIN:
        return Sweep(model, band)
    return sweep_of(model, band, _PRECISE_NORM, points, weakest=_PRECISE)


def poles_of(K: AffineSum, band: Band) -> Array:
    """Those that matter on the band, however weakly any ports would show them."""
    port = generic(K.shape[0], 1).real
    model = System(K, port, port.T)
    # A polynomial's poles need no points, and a form of low rank is worth trying for them in any case.
    points = POLE_SEARCH_SAMPLES if K.degree is None else 2 * _SYMMETRIC_EIGENPROBLEM
    return sweep_of(model, band, _PRECISE_NORM, points).resonances(POLE_SEARCH_SAMPLES).poles
