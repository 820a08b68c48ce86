"""PARDISO from Intel's `mkl` wheel: a fast solver for one rank that needs only pip.

It is called through ctypes, since the binding on PyPI takes only real matrices.

PARDISO fixes the order of the pivots during its analysis, and replaces a pivot that turns out too small. That can spoil
the factors silently. So `ShiftSolver` checks the residual, and hands over to MUMPS or SuperLU if that is large.
"""

import ctypes
from functools import partial

import numpy as np

from pmor.backends.algebra.assembly import Assembly
from pmor.backends.algebra.terms import Terms
from pmor.backends.solvers.base import DirectSolver, Estimate, Unfit
from pmor.backends.solvers.real_factors import solve_in_parts
from pmor.errors import SolverError
from pmor.model.matrix import Array

_ANALYSE, _FACTORIZE, _SOLVE, _RELEASE = 11, 22, 33, -1
# By (real, symmetric). The symmetric ones may be indefinite.
_MATRIX_TYPES = {(True, True): -2, (True, False): 11, (False, True): 6, (False, False): 13}
_OUT_OF_MEMORY, _ZERO_PIVOT = -2, -4
_COLUMNS_AT_ONCE = 64
# Numbered from 1, as in the Fortran manual.
_PARAMETERS = {
    1: 1,  # use these, and not the defaults
    2: 2,  # nested dissection by METIS
    10: 13,  # replace pivots below 1e-13; a thin structure has true ones below the usual 1e-8
    18: -1,  # count the entries of the factors
    19: -1,  # and the operations
    21: 1,  # allow 2 x 2 pivots
    35: 1,  # indices start at 0
}
_SCALING, _MATCHING, _TRANSPOSE, _REPEATABLE_THREADS = 11, 13, 12, 34


class PardisoSolver(DirectSolver):
    """LDL^T if all terms are symmetric, else LU. The constructor does the symbolic analysis."""

    name = "pardiso"

    def __init__(self, library: ctypes.CDLL, terms: Terms, weights: Array, cores: int, *, real: bool) -> None:
        """`weights` give a typical K(s). A `real` solver factorises real parts."""
        self._library, self._terms, self._cores, self._is_real = library, terms, cores, real
        self.assembly = Assembly(terms, upper=terms.symmetric)
        self._indices = [
            np.asarray(one, np.int64) for one in (self.assembly.pattern.indptr, self.assembly.pattern.indices)
        ]
        self._handle, self._parameters = np.zeros(64, dtype=np.uintp), np.zeros(64, dtype=np.int64)
        self._values = self._entries(self.assembly.values(weights))
        # Matching moves large entries onto the diagonal. It slows the analysis, and a full diagonal needs none.
        has_zeros = not self._entries(weights @ terms.diagonals()).all()
        self._set(_PARAMETERS | {_SCALING: has_zeros, _MATCHING: has_zeros, _REPEATABLE_THREADS: cores * (cores > 1)})
        if status := self._run(_ANALYSE):
            self.close()
            self._require(status)
        analysis, permanent, factors, entries, millions = map(float, self._parameters[14:19])
        # The plan must have room for complex factors, in case the run goes over to them.
        memory = 1e3 * max(analysis, permanent + factors) * (2 if real else 1)
        # MUMPS counts a complex operation once, and PARDISO four times.
        operations = 1e6 * millions / (1 if real else 4)
        self.estimate = Estimate(operations, memory, "metis", entries, real)

    def factorize(self, values: Array) -> bool:
        self.factorizations += 1
        self._values = self._entries(values)
        if (status := self._run(_FACTORIZE)) != _ZERO_PIVOT:
            self._require(status)
        return status != _ZERO_PIVOT

    def solve(self, right_sides: Array, *, transposed: bool = False) -> Array:
        solve = partial(self._solve_block, transposed=transposed)
        if self._is_real:
            return solve_in_parts(self._terms.team, solve, right_sides, _COLUMNS_AT_ONCE)
        return solve(right_sides) if right_sides.size else right_sides.astype(complex)

    def _solve_block(self, right_sides: Array, transposed: bool) -> Array:
        given = np.array(right_sides, dtype=self._values.dtype, order="F")
        solution = np.empty_like(given)
        self._set({_TRANSPOSE: 2 * (transposed and not self._terms.symmetric)})
        self._require(self._run(_SOLVE, given, solution))
        return solution

    def close(self) -> None:
        self._run(_RELEASE)

    def _entries(self, values: Array) -> Array:
        return np.ascontiguousarray(values.real) if self._is_real else values.astype(complex, copy=False)

    def _set(self, parameters: dict[int, int]) -> None:
        for number, value in parameters.items():
            self._parameters[number - 1] = value

    def _run(self, phase: int, right_sides: Array | None = None, solution: Array | None = None) -> int:
        """Return the error code. Every argument goes by reference."""
        columns = 1 if right_sides is None else right_sides.shape[1]
        numbers = 1, _MATRIX_TYPES[self._is_real, self._terms.symmetric], phase, self._terms.order, columns, 0, 0
        one, kind, step, order, width, silent, status = np.array(numbers, np.int64)[:, None]
        arguments = (
            *(self._handle, one, one, kind, step, order, self._values, *self._indices, None),
            *(width, self._parameters, silent, right_sides, solution, status),
        )
        addresses = [ctypes.c_void_p(None if array is None else array.ctypes.data) for array in arguments]
        before = self._library.MKL_Set_Num_Threads_Local(self._cores)
        # The width of plain `pardiso`'s integers is set for the whole process, by whichever package uses MKL first.
        self._library.pardiso_64(*addresses)
        self._library.MKL_Set_Num_Threads_Local(before)
        return int(status[0])

    @staticmethod
    def _require(status: int) -> None:
        if status == _OUT_OF_MEMORY:
            raise SolverError("PARDISO ran out of memory; a model this large needs MUMPS on several nodes")
        if status:
            raise Unfit(f"PARDISO failed with error code {status}")
