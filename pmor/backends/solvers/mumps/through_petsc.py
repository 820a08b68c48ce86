"""MUMPS through PETSc: K(s) is a distributed PETSc matrix, factorised by the ranks of a group."""

import ctypes
from typing import Any

import numpy as np
from petsc4py import PETSc

from pmor.backends.algebra.assembly import Assembly
from pmor.backends.algebra.terms import Terms
from pmor.backends.solvers import libraries
from pmor.backends.solvers.base import DirectSolver, Estimate, in_blocks
from pmor.backends.solvers.mumps.controls import (
    COLUMNS_AT_ONCE,
    ORDERINGS,
    SINGULAR,
    WORKSPACE_RETRIES,
    WORKSPACE_TOO_SMALL,
    count,
    explanation,
    node_controls,
    root_controls,
    wider_margin,
)
from pmor.backends.solvers.ordering import unknowns_a_node
from pmor.backends.solvers.petsc import (
    LARGEST_INDEX,
    PARTS,
    SparseMatrix,
    as_complex,
    as_scalars,
    blaming_options,
    options_set,
)
from pmor.errors import SolverError
from pmor.model.matrix import Array

_PARALLEL_ORDERINGS = {"ptscotch": 1, "parmetis": 2}
_NO_PARALLEL_ORDERING = -38
# Nested dissection pays on meshes. It does not on fewer unknowns, or on networks, which have fewer entries in a row.
_MESH_UNKNOWNS, _MESH_ENTRIES_A_ROW = 3000, 4.5
# PORD ends the process on a graph that is too dense to cut.
_DENSEST = 1 / 20

# petsc4py does not wrap the symbolic and the numeric step apart, and planning needs the first alone.
_DEFAULT_FACTOR_INFO = (ctypes.c_double * 64)()


def _call(function: str, *arguments: Any) -> None:
    handles = [None if item is None else ctypes.c_void_p(item.handle) for item in arguments]
    if code := libraries.petsc()[function](*handles, _DEFAULT_FACTOR_INFO):
        raise PETSc.Error(code)


def _controls(values: dict[int, int]) -> dict[str, int]:
    return {f"mat_mumps_icntl_{number}": value for number, value in values.items()}


class _Analysis:
    """A factor matrix whose symbolic step is done. Owns its PETSc objects."""

    def __init__(self, matrix: Any, symmetric: bool, defaults: dict[int, int], forced: dict[int, int]) -> None:
        self._matrix, self._kind = matrix, "Cholesky" if symmetric else "LU"
        with options_set(_controls(defaults), _controls(forced)):
            self._owner = PETSc.PC().create(matrix.getComm())
            self._owner.setOperators(matrix)
            self._owner.setType(self._kind.lower())
            self._owner.setFactorSolverType("mumps")
            self._owner.setFactorSetUpSolverType()
            self.factor = self._owner.getFactorMatrix()
            permutations = [None] if symmetric else [None, None]
            _call(f"Mat{self._kind}FactorSymbolic", self.factor, matrix, *permutations)
        self.status = self.factor.getMumpsInfog(1)
        codes = _PARALLEL_ORDERINGS if self.factor.getMumpsInfog(32) == 2 else ORDERINGS
        used = {number: name for name, number in codes.items()}.get(self.factor.getMumpsInfog(7), "no")
        megabytes = self.factor.getMumpsInfog(27 if self.factor.getMumpsIcntl(22) else 17)
        # Both are counted in complex numbers.
        operations, entries = self.factor.getMumpsRinfog(1) / PARTS**2, count(self.factor.getMumpsInfog(20)) / PARTS
        self.estimate = Estimate(operations, 1e6 * megabytes, used, entries)

    def factorize(self) -> int:
        """Return INFOG(1), which all ranks share. PETSc raises nothing when MUMPS fails."""
        if self.status >= 0:
            with blaming_options("PETSc's factorisation", SolverError):
                _call(f"Mat{self._kind}FactorNumeric", self.factor, self._matrix)
            self.status = self.factor.getMumpsInfog(1)
        return self.status

    def failure(self) -> SolverError:
        factor = self.factor
        return SolverError(explanation(factor.getMumpsInfog(1), factor.getMumpsInfog(2), factor.getMumpsIcntl(23)))

    def close(self) -> None:
        self.factor.destroy()
        self._owner.destroy()


class MumpsSolver(DirectSolver):
    """LDL^T if all terms are symmetric, else LU. The constructor does the symbolic analysis."""

    name = "mumps"

    def __init__(self, terms: Terms, weights: Array) -> None:
        """`weights` give a typical K(s)."""
        self._team, self._symmetric, self._order = terms.team, terms.symmetric, terms.order
        self.assembly = Assembly(terms, upper=terms.symmetric)
        self._matrix = SparseMatrix(terms, self.assembly, self.assembly.values(weights), conjugates=True)
        if terms.symmetric:
            self._matrix.mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        # 8: scale anew at each shift. 28: sequential analysis, which alone honours the ordering.
        # 20 is left to PETSc, which distributes right-hand sides unless it knows that its MPI would crash.
        self._defaults = _ordering_controls(terms, self.assembly) | {8: 7, 28: 1} | root_controls(terms.team.size)
        self._forced: dict[int, int] = {}
        self._analysis = self._analyse()
        if self._analysis.status == _NO_PARALLEL_ORDERING:
            self._forced[28] = 1
            self._analysis.close()
            self._analysis = self._analyse()
        self.estimate = self._analysis.estimate

    def _analyse(self) -> _Analysis:
        with self._team.waiting_for_root(), blaming_options("PETSc's analysis", SolverError):
            return _Analysis(self._matrix.mat, self._symmetric, self._defaults, self._forced)

    def factorize(self, values: Array) -> bool:
        self._matrix.fill(values)
        for _ in range(WORKSPACE_RETRIES + 1):
            if self._analysis.status < 0:
                # A failure sticks to the factor matrix.
                self._analysis.close()
                self._analysis = self._analyse()
            self.factorizations += 1
            status = self._analysis.factorize()
            if status >= 0 or status in SINGULAR:
                return status >= 0
            if status not in WORKSPACE_TOO_SMALL:
                break
            self._forced[14] = wider_margin(self._analysis.factor.getMumpsIcntl(14))
        raise self._analysis.failure()

    def solve(self, right_sides: Array, *, transposed: bool = False) -> Array:
        return in_blocks(lambda block: self._solve_block(block, transposed), right_sides, columns_at_once(self._order))

    def _solve_block(self, right_sides: Array, transposed: bool) -> Array:
        factor, comm = self._analysis.factor, self._matrix.mat.getComm()
        size = (self._matrix.rows, (PETSc.DECIDE, right_sides.shape[1]))
        given = as_scalars(right_sides)
        solution = np.zeros_like(given)
        with blaming_options("PETSc's solve", SolverError):
            b, x = (PETSc.Mat().createDense(size, array=block, comm=comm) for block in (given, solution))
            b.assemble()
            x.assemble()
            factor.setMumpsIcntl(9, 0 if transposed and not self._symmetric else 1)
            try:
                factor.matSolve(b, x)
            except PETSc.Error as error:
                raise (self._analysis.failure() if factor.getMumpsInfog(1) < 0 else error) from None
        # Not after a failure: this is collective, and other ranks may still be solving.
        b.destroy()
        x.destroy()
        return solution if PARTS == 1 else as_complex(solution).conj()

    def close(self) -> None:
        self._analysis.close()
        self._matrix.mat.destroy()


def _ordering_controls(terms: Terms, assembly: Assembly) -> dict[int, int]:
    """ICNTL(7) names the ordering, and ICNTL(15) applies it to the graph of nodes. Collective."""
    size = unknowns_a_node(terms.team, assembly.pattern, terms.rows.start)
    is_mesh = (
        terms.order >= _MESH_UNKNOWNS and _MESH_ENTRIES_A_ROW <= terms.entries() / terms.order <= _DENSEST * terms.order
    )
    dissection = "metis" if PETSc.Sys.hasExternalPackage("metis") else "pord"
    return {7: ORDERINGS[dissection if is_mesh else "amf"]} | node_controls(PARTS * size)


def columns_at_once(order: int) -> int:
    """PETSc numbers all entries of a block of right-hand sides with one integer."""
    return min(COLUMNS_AT_ONCE, LARGEST_INDEX // (PARTS * order))
