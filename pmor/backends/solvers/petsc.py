"""What the solvers that use PETSc share: matrices on an assembly's pattern, and defaults for options."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from pmor.backends.algebra.assembly import Assembly
from pmor.backends.algebra.terms import Terms
from pmor.errors import SolverError
from pmor.model.matrix import Array

LARGEST_INDEX = int(np.iinfo(PETSc.IntType).max)


class SparseMatrix:
    """A distributed PETSc matrix whose values change, and whose pattern does not."""

    def __init__(self, terms: Terms, assembly: Assembly, values: Array) -> None:
        pattern = assembly.pattern
        if max(terms.order, *terms.team.gather_all(pattern.nnz)) > LARGEST_INDEX:
            raise SolverError(
                f"this PETSc counts only to {LARGEST_INDEX}, and the model has more unknowns, or more entries on one "
                "rank; use more ranks in a group, or a PETSc with 64-bit indices"
            )
        self._indices = tuple(part.astype(PETSc.IntType, copy=False) for part in (pattern.indptr, pattern.indices))
        self.rows = (len(terms.rows), terms.order)
        self.mat = PETSc.Mat().createAIJ((self.rows, self.rows), csr=(*self._indices, values), comm=terms.team.comm)
        self.mat.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)

    def fill(self, values: Array) -> None:
        self.mat.setValuesCSR(*self._indices, values)
        self.mat.assemble()


def given_option(name: str) -> str | None:
    options = PETSc.Options()
    return options.getString(name) if options.hasName(name) else None


def has_mumps_options() -> bool:
    return any(name.startswith("mat_mumps") for name in PETSc.Options().getAll())


@contextmanager
def options_set(defaults: Mapping[str, Any], forced: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Use the options database, the one route that every PETSc version honours. PETSC_OPTIONS beats a default."""
    options = PETSc.Options()
    chosen = {name: value for name, value in defaults.items() if not options.hasName(name)} | dict(forced or {})
    before = {name: given_option(name) for name in chosen}
    for name, value in chosen.items():
        options.setValue(name, value)
    try:
        yield
    finally:
        for name, old in before.items():
            options.delValue(name)
            if old is not None:
                options.setValue(name, old)
