"""What the solvers that use PETSc share: matrices on an assembly's pattern, defaults for options, and errors.

A PETSc with real scalars gets the equivalent real system (Day and Heroux, SIAM J. Sci. Comput. 23, 2001). Each unknown
x + i y becomes the pair (x, y), and each entry a + i b the block [[a, -b], [b, a]].
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from pmor.backends.algebra.assembly import Assembly
from pmor.backends.algebra.terms import Terms
from pmor.errors import PmorError, SolverError
from pmor.model.matrix import Array

LARGEST_INDEX = int(np.iinfo(PETSc.IntType).max)
PARTS = 1 if np.iscomplexobj(PETSc.ScalarType(0)) else 2
"""How many of PETSc's scalars hold one complex number."""


def as_scalars(vectors: Array) -> Array:
    """A copy of complex columns, laid out as PETSc holds them."""
    if PARTS == 1:
        return np.array(vectors, dtype=complex, order="F")
    return np.asfortranarray(np.stack([vectors.real, vectors.imag], axis=1).reshape(-1, *vectors.shape[1:]))


def as_complex(scalars: Array) -> Array:
    return scalars if PARTS == 1 else scalars[0::2] + 1j * scalars[1::2]


class SparseMatrix:
    """A distributed PETSc matrix whose values change, and whose pattern does not.

    In real scalars, `conjugates` makes the blocks [[a, b], [b, -a]], so that a symmetric K stays symmetric. They act on
    (x, -y), so the caller must conjugate a solution.
    """

    def __init__(self, terms: Terms, assembly: Assembly, values: Array, *, conjugates: bool = False) -> None:
        self._pattern, self._sign = assembly.pattern, -1 if conjugates else 1
        if max(PARTS * terms.order, *terms.team.gather_all(PARTS**2 * self._pattern.nnz)) > LARGEST_INDEX:
            raise SolverError(
                f"this PETSc counts only to {LARGEST_INDEX}, and the model has more unknowns, or more entries on one "
                "rank; use more ranks in a group, or a PETSc with 64-bit indices"
            )
        self.rows = (PARTS * len(terms.rows), PARTS * terms.order)
        self.mat = PETSc.Mat().createAIJ((self.rows, self.rows), PARTS, csr=self._csr(values), comm=terms.team.comm)
        self.mat.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)

    def _csr(self, values: Array) -> tuple[Array, Array, Array]:
        rows = self._pattern
        if PARTS == 2:
            a, b, sign = values.real, values.imag, self._sign
            blocks = np.column_stack([a, -sign * b, b, sign * a]).reshape(-1, 2, 2)
            rows = sp.bsr_array((blocks, rows.indices, rows.indptr), shape=self.rows).tocsr()
            values = rows.data
        return rows.indptr.astype(PETSc.IntType, copy=False), rows.indices.astype(PETSc.IntType, copy=False), values

    def fill(self, values: Array) -> None:
        self.mat.setValuesCSR(*self._csr(values))
        self.mat.assemble()


@contextmanager
def blaming_options(what: str, kind: type[PmorError]) -> Iterator[None]:
    """Pass on what PETSc says of an error. Other ranks need not have met it."""
    try:
        yield
    except PETSc.Error as error:
        raise kind(f"{what} failed; check PETSC_OPTIONS. It said:\n{error}") from None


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
