"""Evaluate a small model at many frequencies, by the route with the fewest operations that is accurate enough."""

import numpy as np

from pmor.analysis.sweeps.direct import PointSolver, Solution, States, StoredStates, Sweep
from pmor.analysis.sweeps.modal import modal_sweep
from pmor.analysis.sweeps.piecewise import PiecewiseSweep, piece_order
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
    "least_damping",
    "state_accuracy",
    "sweep_of",
    "sweep_operations",
]

# In complex LU factorisations of the same size, as measured with OpenBLAS.
_DIAGONALISATION, _SYMMETRIC_DIAGONALISATION = 15, 6
# Below this order, calls cost more than their arithmetic.
_SMALLEST_TO_DIAGONALISE = 24
# Pieces take about one LU for each state. They pay for twice as many points, if they are well below the whole.
_POINTS_PER_STATE, _LEAST_SHRINKING = 2, 1.6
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
) -> Sweep:
    """Prepare for about this many points. `accuracy` is relative to |H|, and `damping` is the least ratio known."""
    degree, accuracy, direct = model.K.degree, max(accuracy, PLAIN_ACCURACY), Sweep(model, band, solve)
    cost = _SYMMETRIC_DIAGONALISATION if degree == 1 and model.K.is_symmetric else _DIAGONALISATION
    diagonalise = degree and model.order >= _SMALLEST_TO_DIAGONALISE and points > cost * degree**3
    if diagonalise and (modal := modal_sweep(model, band, accuracy)):
        return modal
    if model.order > _LEAST_SHRINKING * piece_order(model) and points > _POINTS_PER_STATE * model.order:
        return PiecewiseSweep(direct, accuracy, state_accuracy(accuracy, damping))
    return direct


def sweep_operations(model: System, points: int) -> float:
    """About what a solution at this many points costs, by the direct route at the most."""
    return points * (3 * model.order + 150 + 8 * (model.inputs + model.outputs)) * model.order**2
