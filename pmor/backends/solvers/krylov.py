"""PETSc's KSP on K(s), preconditioned on its real definite relative. PETSC_OPTIONS may change every choice."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from pmor.backends.algebra.assembly import Assembly
from pmor.backends.algebra.terms import Terms
from pmor.backends.planning.resources import release_memory
from pmor.backends.solvers.base import Estimate, IterativeSolver, Unfit
from pmor.backends.solvers.petsc import (
    PARTS,
    SparseMatrix,
    as_complex,
    as_scalars,
    blaming_options,
    given_option,
    options_set,
)
from pmor.backends.solvers.relative import Relative, distance
from pmor.errors import InputError
from pmor.model.matrix import Array

_DEFAULTS = {
    # The flexible form minimises the true residual, and saves one cycle, which is a third of a rough solve.
    "ksp_type": "fgmres",
    # Its two vectors an iteration would else outweigh the preconditioner.
    "ksp_gmres_restart": 15,
    "ksp_max_it": 500,
    "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": "true",
    # The second coarse level would else be nearly as costly as the finest in 3D.
    "pc_gamg_aggressive_coarsening": 2,
    # Smoothing only on the way up halves a cycle, for a fifth more of them.
    "pc_mg_type": "kaskade",
    # ILU(0) copes with flat cells, and unlike Chebyshev's smoother it needs no eigenvalues, which move with the shift.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_sub_pc_factor_shift_type": "positive_definite",
}
# New values on all levels cost four iterations, which a preconditioner this far off would waste.
_FARTHEST = 2.0
# Multigrid that fits takes two or three iterations a digit. Beyond this many, it is built anew.
_SLOW = 8
# A residual of this part of |K| |x| is rounding.
_ROUNDING = 1e-15
# A method's own measure of its residual may be far from the true one, so it gets further tries while they gain.
_LEAST_GAIN = 0.5
# One run of a Krylov method cannot see further than this.
_MOST_GAIN = 1e-9
_REASONS = {number: name for name, number in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIVERGED")}


class KrylovSolver(IterativeSolver):
    """Nothing is set up before the first solve."""

    def __init__(self, terms: Terms, estimate: Estimate) -> None:
        self.estimate, self._terms, self._relative = estimate, terms, Relative(terms)
        # With the transposes on the same pattern, one pair of matrices serves both directions.
        self._assembly = Assembly(terms if terms.symmetric else replace(terms, K=terms.K + terms.Kt))
        zeros = np.zeros(self._assembly.pattern.nnz, dtype=complex)
        self._K, self._P = (SparseMatrix(terms, self._assembly, zeros) for _ in range(2))
        if terms.symmetric:
            for option in ("SYMMETRIC", "HERMITIAN", "SYMMETRY_ETERNAL"):
                self._P.mat.setOption(getattr(PETSc.Mat.Option, option), True)
        self._x, self._b, self._step, self._residual = (self._K.mat.createVecRight() for _ in range(4))
        self._keep_constants()
        # Without an overlap between the ranks' blocks, every solve takes an iteration more.
        self._defaults = _DEFAULTS | {"mg_levels_pc_type": "asm" if terms.team.size > 1 else "bjacobi"}
        self._ksp: Any = None
        self._tightest = float(given_option("ksp_rtol") or 1)
        self._weights = self._in_K = self._in_P = self._built_for = np.zeros(0)
        self._size = 0.0

    def _keep_constants(self) -> None:
        """Coarse spaces must hold what is constant in the model's own units, and not in the equilibrated ones."""
        scaling, constants = self._terms.scaling, [self._x.duplicate() for _ in range(PARTS)]
        for vector, unit in zip(constants, (1, 1j), strict=False):
            vector.array[:] = as_scalars(unit / np.sqrt(scaling.rows * scaling.columns))
            vector.normalize()
        space = PETSc.NullSpace().create(vectors=constants, comm=self._terms.team.comm)
        self._P.mat.setNearNullSpace(space)
        for item in (space, *constants):
            item.destroy()

    def move_to(self, weights: Array) -> None:
        self._weights = weights

    def converge(self, right_sides: Array, start: Array | None, tolerance: float, *, transposed: bool = False) -> Array:
        solution = np.empty(right_sides.shape, dtype=complex)
        with blaming_options("PETSc's iterative solver", InputError):
            self._load(transposed)
            for column in range(right_sides.shape[1]):
                self._b.array[:] = as_scalars(right_sides[:, column])
                self._x.array[:] = 0 if start is None else as_scalars(start[:, column])
                self._solve_column(min(tolerance, self._tightest), start is not None)
                solution[:, column] = as_complex(self._x.array_r)
        return solution

    def _load(self, transposed: bool) -> None:
        def sided(weights: Array) -> Array:
            return weights if self._terms.symmetric else np.kron([not transposed, transposed], weights)

        if np.array_equal(weights := sided(self._weights), self._in_K):
            return
        relative = sided(self._relative.weights(self._weights))
        if not self._relative.has_positive_diagonal(self._weights):
            raise Unfit("the terms of K have no definite sum, as with constraints or with fields of opposite sign")
        self._K.fill(self._assembly.values(weights))
        self._in_K, self._size = weights, self._K.mat.norm(PETSc.NormType.INFINITY)
        if self._ksp is None or distance(relative, self._in_P) > _FARTHEST:
            values = self._assembly.values(relative)
            values.imag = 0
            self._P.fill(values)
            self._in_P = relative
            if self._ksp is None:
                self._build()
            else:
                self.effort = replace(self.effort, updates=self.effort.updates + 1)

    def _build(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp, self._built_for = PETSc.KSP().create(self._terms.team.comm), self._in_P
        self._ksp.setOperators(self._K.mat, self._P.mat)
        self.effort = replace(self.effort, setups=self.effort.setups + 1)
        with options_set(self._defaults):
            self._ksp.setFromOptions()
            self._ksp.getPC().setUp()
        release_memory()

    def _solve_column(self, tolerance: float, has_start: bool) -> None:
        """Trust no method's word: only the true residual ends this."""
        if not math.isfinite(load := self._b.norm()):
            raise Unfit("a right-hand side is not finite")
        if not has_start or not (left := self._true_residual()) < load:
            self._x.zeroEntries()
            self._b.copy(self._residual)
            left = load

        def is_done() -> bool:
            return left <= max(tolerance * load, _ROUNDING * self._size * self._x.norm()) < math.inf

        while not is_done():
            before, iterations = left, self._iterate(tolerance * load / left)
            reason = self._ksp.getConvergedReason()
            self._x.axpy(1, self._step)
            left = self._true_residual()
            has_failed = not is_done() and (reason < 0 or not left <= _LEAST_GAIN * before)
            is_slow = has_failed or iterations > _SLOW * max(1, math.log10(before / (left or before)))
            if is_slow and self._built_for is not self._in_P and math.isfinite(left):
                self._build()
            elif has_failed:
                said = f" ({_REASONS[reason]})" if reason in _REASONS else ""
                raise Unfit(
                    f"{self._ksp.getType()} with {self._ksp.getPC().getType()} stopped after {iterations} iterations"
                    f"{said} at a residual of {left / load:.1e}, where {tolerance:.1e} was needed"
                )

    def _iterate(self, reduction: float) -> int:
        # The levels of multigrid read their options when they are first used.
        with options_set(self._defaults):
            self._ksp.setTolerances(rtol=np.clip(reduction, _MOST_GAIN, _LEAST_GAIN))
            self._ksp.solve(self._residual, self._step)
        iterations = self._ksp.getIterationNumber()
        self.effort = replace(self.effort, iterations=self.effort.iterations + iterations)
        return iterations

    def _true_residual(self) -> float:
        self._K.mat.mult(self._x, self._residual)
        self._residual.aypx(-1, self._b)
        return self._residual.norm()

    def close(self) -> None:
        for item in (self._ksp, self._K.mat, self._P.mat, self._x, self._b, self._step, self._residual):
            if item is not None:
                item.destroy()
