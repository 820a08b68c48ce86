"""SciPy's sparse LU: the solver of one rank without PETSc."""

from dataclasses import replace
from typing import Any

import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pmor.backends.algebra.assembly import Assembly
from pmor.backends.algebra.terms import Terms
from pmor.backends.solvers.base import DirectSolver, Estimate
from pmor.errors import SolverError
from pmor.model.matrix import Array


class SuperLuSolver(DirectSolver):
    name = "superlu"

    def __init__(self, terms: Terms) -> None:
        self.assembly = Assembly(terms)
        self._options: dict[str, Any] = {"permc_spec": "COLAMD"}
        if terms.symmetric:
            # Diagonal pivots keep the fill of a symmetric ordering; refinement makes up for their risk.
            symmetric = {"SymmetricMode": True}
            self._options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 1e-3, "options": symmetric}
            # In this mode, relaxed supernodes can multiply the fill by ten.
            self._options["relax"] = 1
        self.estimate = Estimate(ordering=self._options["permc_spec"].lower())
        self._lu: Any = None

    def factorize(self, values: Array) -> bool:
        self.factorizations += 1
        pattern, self._lu = self.assembly.pattern, None
        matrix = sp.csr_matrix((values, pattern.indices, pattern.indptr), shape=pattern.shape).tocsc()
        try:
            self._lu = splu(matrix, **self._options)
        except (RuntimeError, MemoryError) as error:
            if "singular" not in str(error):
                raise SolverError(f"SuperLU failed ({error!r}); a model this large needs MUMPS") from None
        if self._lu is not None:
            # SuperLU tells its cost only afterwards. Factors of even height would take entries**2 / (2 rows)
            # operations; real ones take several times more.
            entries = self._lu.nnz
            self.estimate = replace(self.estimate, operations=2 * entries**2 / pattern.shape[0], entries=entries)
        return self._lu is not None

    def solve(self, right_sides: Array, *, transposed: bool = False) -> Array:
        return self._lu.solve(right_sides, "T" if transposed else "N")
