"""LAPACK's pivoted LU on one rank, for dense and for narrow-band matrices."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pmor.backends.algebra.assembly import Assembly
from pmor.backends.algebra.terms import Terms
from pmor.backends.solvers.base import DirectSolver, Estimate
from pmor.model.matrix import Array

NARROW = 32
"""Up to this many diagonals on each side, a band solver beats a general sparse one."""


class DenseSolver(DirectSolver):
    name = "dense"

    def __init__(self, terms: Terms) -> None:
        self.assembly, self._order = Assembly(terms), terms.order
        self._places = self.assembly.entry_rows(), self.assembly.pattern.indices
        self.estimate = Estimate(2 / 3 * terms.order**3, 16.0 * terms.order**2, entries=terms.order**2)

    def factorize(self, values: Array) -> bool:
        self.factorizations += 1
        matrix = np.zeros((self._order, self._order), dtype=complex, order="F")
        matrix[self._places] = values
        self._lu, self._pivots, info = lapack.zgetrf(matrix, overwrite_a=True)
        return info == 0

    def solve(self, right_sides: Array, *, transposed: bool = False) -> Array:
        return lapack.zgetrs(self._lu, self._pivots, right_sides, trans=int(transposed))[0]


class BandedSolver(DirectSolver):
    name = "banded"

    def __init__(self, terms: Terms) -> None:
        self.assembly, self._order = Assembly(terms), terms.order
        rows, columns = self.assembly.entry_rows(), self.assembly.pattern.indices
        self._permutation: Array | None = None
        if abs(rows - columns).max() > NARROW:
            self._permutation = reverse_cuthill_mckee(sp.csr_matrix(self.assembly.pattern))
            new_place = np.argsort(self._permutation)
            rows, columns = new_place[rows], new_place[columns]
        self.width = width = int(abs(rows - columns).max())
        self._places = columns.astype(np.int64) * (3 * width + 1) + (2 * width + rows - columns)
        self._tridiagonal = width == 1 and terms.order > 2
        ordering = "natural" if self._permutation is None else "rcm"
        entries = terms.order * (3 * width + 1)
        self.estimate = Estimate(4.0 * terms.order * width**2, 16.0 * entries, ordering, entries)

    def factorize(self, values: Array) -> bool:
        self.factorizations += 1
        storage = np.zeros(self._order * (3 * self.width + 1), dtype=complex)
        storage[self._places] = values
        band = storage.reshape(self._order, -1).T
        if self._tridiagonal:
            *self._factors, info = lapack.zgttrf(band[3, :-1], band[2], band[1, 1:])
        else:
            *self._factors, info = lapack.zgbtrf(band, self.width, self.width, overwrite_ab=True)
        return info == 0

    def solve(self, right_sides: Array, *, transposed: bool = False) -> Array:
        b = right_sides if self._permutation is None else right_sides[self._permutation]
        if self._tridiagonal:
            x, _ = lapack.zgttrs(*self._factors, b, trans="T" if transposed else "N")
        else:
            lu, pivots = self._factors
            x, _ = lapack.zgbtrs(lu, self.width, self.width, b, pivots, trans=int(transposed))
        if self._permutation is not None:
            x[self._permutation] = x.copy()
        return x
