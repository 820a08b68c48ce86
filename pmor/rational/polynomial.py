"""Matrix polynomials sum_i P_i s**i, linearised about a point where they are regular."""

import math
import warnings

import numpy as np
import scipy.linalg

from pmor.model.matrix import Array


class Companion:
    """With s = origin * (1 + t), P(s) x = b becomes (I - t M) [x, t x, ...] = [P(origin)^-1 b, 0, ...].

    Unlike the usual companion pencil, M is an ordinary matrix, also if the leading P_i is singular.
    """

    def __init__(self, by_power: Array, origin: float) -> None:
        degree, n = len(by_power) - 1, by_power.shape[1]
        taylor = [
            sum(math.comb(j, i) * origin**j * by_power[j] for j in range(i, degree + 1)) for i in range(degree + 1)
        ]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
            self._lu = scipy.linalg.lu_factor(taylor[0])
        self._origin, self._order = origin, n
        self.matrix = np.eye(degree * n, k=-n, dtype=by_power.dtype)
        if degree:
            self.matrix[:n] = -scipy.linalg.lu_solve(self._lu, np.hstack(taylor[1:]))
        self.is_regular = bool(np.isfinite(self.matrix).all())

    def eigenvalues(self) -> Array:
        """The finite roots of det P. They lose accuracy as they leave the origin by many decades."""
        inverses = np.linalg.eigvals(self.matrix).astype(complex)
        return self._origin * (1 + 1 / inverses[abs(inverses) > 1e-14])

    def solve(self, s: Array, right_sides: Array) -> Array:
        """Solve at all points from one Schur form, at the cost of a triangular solve each."""
        n, (count, _, width) = self._order, right_sides.shape
        T, Z = scipy.linalg.schur(self.matrix)
        if not np.iscomplexobj(T):
            T, Z = scipy.linalg.rsf2csf(T, Z)
        inward = scipy.linalg.lu_solve(self._lu, Z[:n], trans=2).conj().T
        work = inward @ right_sides.transpose(1, 0, 2).reshape(n, -1)
        with np.errstate(all="ignore"):
            _back_substitute(T, (s / self._origin - 1).repeat(width), work)
            return (Z[:n] @ work).reshape(n, count, width).transpose(1, 0, 2)


def _back_substitute(T: Array, t: Array, work: Array) -> None:
    """Overwrite column j of `work` with (I - t_j T)^-1 times it. Halving keeps the work in BLAS-3."""
    if len(T) == 1:
        work /= 1 - t * T[0, 0]
        return
    half = len(T) // 2
    _back_substitute(T[half:, half:], t, work[half:])
    work[:half] += t * (T[:half, half:] @ work[half:])
    _back_substitute(T[:half, :half], t, work[:half])
