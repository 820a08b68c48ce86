"""Evaluate a small model at many frequencies, by the route with the fewest operations that is accurate enough."""

from functools import partial

import numpy as np

from pmor.analysis.resolvent.direct import PointSolver, Solution, States, StoredStates, Sweep, sweep_operations
from pmor.analysis.resolvent.modal import modal_sweep
from pmor.analysis.resolvent.piecewise import PiecewiseSweep, piece_order
from pmor.analysis.resolvent.woodbury import woodbury_sweep
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.system import System, solve_points

__all__ = [
    "PLAIN_ACCURACY",
    "PointSolver",
    "Solution",
    "States",
    "StoredStates",
    "Sweep",
    "contrast",
    "least_damping",
    "precise_sweep",
    "state_accuracy",
    "sweep_of",
    "sweep_operations",
]

# In complex LU factorisations of the same size, as measured with OpenBLAS.
_DIAGONALISATION, _SYMMETRIC_DIAGONALISATION, _WOODBURY = 15, 6, 16
# Below these orders, calls cost more than their arithmetic.
_SMALLEST_TO_DIAGONALISE, _SMALLEST_FOR_WOODBURY = 24, 64
# Pieces take about one LU for each state. They pay for twice as many points, if they are well below the whole.
_POINTS_PER_STATE, _LEAST_SHRINKING = 2, 1.6
# What users get has this accuracy in every direction, and the second beside the norm. Small models take plain solves.
_PRECISE, _PRECISE_NORM, _ALWAYS_PLAIN = 1e-6, 1e-9, 100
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
) -> Sweep:
    """Prepare for about this many points. `accuracy` is relative to |H|, and `damping` is the least ratio known.

    A sweep in pieces gives the states only half the digits of H, so it is not taken `for_states`.
    """
    degree, accuracy, direct = model.K.degree, max(accuracy, PLAIN_ACCURACY), Sweep(model, band, solve)
    in_pieces = partial(
        PiecewiseSweep, accuracy=accuracy, state_accuracy=state_accuracy(accuracy, damping), points=points
    )
    has_pieces = not for_states and model.order > _LEAST_SHRINKING * piece_order(model)
    is_large = model.order >= _SMALLEST_FOR_WOODBURY and points > _WOODBURY and degree not in (0, 1)
    woodbury = woodbury_sweep(model, band, accuracy, in_pieces if has_pieces else None) if is_large else None
    if degree and model.order >= _SMALLEST_TO_DIAGONALISE:
        cost = _SYMMETRIC_DIAGONALISATION if degree == 1 and model.K.is_symmetric else _DIAGONALISATION
        is_cheaper = cost * degree**3 < points * (woodbury.cost if woodbury else 1)
        modal = modal_sweep(model, band, accuracy) if is_cheaper else None
        if modal:
            return modal
    if woodbury:
        return woodbury
    return in_pieces(direct) if has_pieces and points > _POINTS_PER_STATE * model.order else direct


def contrast(model: System, band: Band) -> float:
    """The least ratio of the smallest singular value of H to the largest, at a few frequencies."""
    sizes = np.linalg.svd(np.nan_to_num(model.response(1j * band.grid(3))), compute_uv=False)
    return float((sizes[:, -1] / sizes[:, 0].clip(np.finfo(float).tiny)).min())


def precise_sweep(model: System, band: Band, points: int) -> Sweep:
    """For values that users get. They may need the weak directions of H, which a fast sweep could lose."""
    if model.order < _ALWAYS_PLAIN or (accuracy := _PRECISE * contrast(model, band)) < PLAIN_ACCURACY:
        return Sweep(model, band)
    return sweep_of(model, band, min(accuracy, _PRECISE_NORM), points)
