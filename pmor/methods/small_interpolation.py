"""Tangential interpolation of a small dense model, such as a surrogate, at shifts that move from call to call.

Each shift costs one dense LU. Most shifts settle long before the last ones do, so a shift that has hardly moved since
the last call takes the solutions of its predecessor.
"""

import numpy as np

from pmor.analysis.response import outputs
from pmor.analysis.sweeps import PointSolver
from pmor.backends.algebra.basis import orthonormalize, unit_columns
from pmor.backends.backend import beside
from pmor.backends.communication.team import Team
from pmor.backends.journal import Sample
from pmor.errors import SolverError
from pmor.model.matrix import Array
from pmor.model.system import System, project
from pmor.rational.shifts import Shifts, partners


class SmallInterpolation:
    def __init__(self, model: System, solve: PointSolver, *, one_sided: bool) -> None:
        self.model, self._solve, self._one_sided = model, solve, one_sided
        self._points = np.zeros(0, dtype=complex)
        self._solutions = np.zeros((0, model.order, model.inputs + model.outputs), dtype=complex)
        """K^-1 B beside K^-T C^T, at each point."""

    def at(self, shifts: Shifts, tolerance: float = 0.0) -> tuple[System, list[Sample], Array]:
        """The projection, the values at new points, and the right basis. Shifts may be off by the tolerance."""
        is_new = self._move_to(shifts.points, tolerance)
        model, (x, y) = self.model, np.dsplit(self._solutions, [self.model.inputs])
        right, left = np.einsum("jnm,jm->nj", x, shifts.right), np.einsum("jnp,jp->nj", y.conj(), shifts.left)
        V, W = (
            orthonormalize(Team(), unit_columns(Team(), np.nan_to_num(vectors), real=shifts.paired), [])
            for vectors in (right, right if self._one_sided else left)
        )
        if not (rank := min(shifts.order, V.shape[1], W.shape[1])):
            raise SolverError("the solves at all shifts are zero; check the coefficients of B and C")
        values = zip(self._points[is_new], outputs(model, self._points, x)[is_new], strict=True)
        samples = [Sample(point, value, None, 0.0, False) for point, value in values]
        return project(model, W[:, :rank], V[:, :rank]), samples, V[:, :rank]

    def _move_to(self, points: Array, tolerance: float) -> Array:
        """Return which points had to be solved at."""
        model, s, solutions = self.model, points.copy(), np.full((len(points), *self._solutions.shape[1:]), np.nan + 0j)
        kept, old = partners(points, self._points, tolerance)
        s[kept], solutions[kept] = self._points[old], self._solutions[old]
        for attempt in beside(points, abs(points).mean() or 1.0):
            if (unsolved := ~np.isfinite(solutions).all(axis=(1, 2))).any():
                s[unsolved] = at = attempt[unsolved]
                with np.errstate(all="ignore"):
                    loads = np.dstack([model.B.at(at), model.C.at(at).transpose(0, 2, 1)])
                    solutions[unsolved] = self._solve(model.K.stack, model.K.weights(at), loads, model.outputs)
        self._points, self._solutions = s, solutions
        return ~np.isin(np.arange(len(points)), kept)
