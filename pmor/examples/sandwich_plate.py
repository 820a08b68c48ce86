"""A clamped aluminium plate with a fractional viscoelastic core, loaded and observed at three points."""

import numpy as np
import scipy.sparse as sp

from pmor.errors import InputError
from pmor.examples.hexahedra import Grid, mass_matrix, stiffness_matrix
from pmor.io.problems.problem import Problem
from pmor.model.band import as_band
from pmor.model.matrix import Sparse
from pmor.model.system import System

_LENGTHS = (0.6, 0.45)
_THICKNESSES = np.array([3e-3, 2e-3, 3e-3])
_POINTS = ((0.31, 0.27), (0.62, 0.71), (0.83, 0.41))
_CORE = {"G0": 5e6, "Ginf": 1e9, "tau": 1e-8, "alpha": 0.6}
_SHEAR_MODULUS = "(G0 + Ginf*(s*tau)**alpha) / (1 + (s*tau)**alpha)"


def problem(size: int = 4000) -> Problem:
    if not 100 <= size <= 100_000_000:
        raise InputError(f"the sandwich plate cannot have {size} unknowns; give a --size from 100 to 100000000")
    per_layer = max(1, round((size / 150_000) ** (1 / 3)))
    columns = size / (3 * (3 * per_layer + 1))
    across = round(np.sqrt(columns * _LENGTHS[1] / _LENGTHS[0]))
    grid = Grid(_LENGTHS, (round(columns / across), across), (_THICKNESSES / per_layer).repeat(per_layer))
    in_core = np.array([0.0, 1.0, 0.0]).repeat(per_layer)
    K = [
        ("s**2", mass_matrix(grid, np.where(in_core, 1100.0, 2700.0))),
        (1, stiffness_matrix(grid, 26e9 * (1 - in_core), 0.33)),
        (_SHEAR_MODULUS, stiffness_matrix(grid, in_core, 0.45)),
    ]
    sensors = _points(grid, _POINTS)
    system = System(K, sensors.T, sensors, constants=_CORE, symmetric=False)
    return Problem("sandwich-plate", system, as_band((20, 730), "Hz"))


def _points(grid: Grid, places: tuple[tuple[float, float], ...]) -> Sparse:
    unknowns = [grid.top_deflection(x, y) for x, y in places]
    return sp.csr_array((np.ones(len(places)), (range(len(places)), unknowns)), shape=(len(places), grid.size))
