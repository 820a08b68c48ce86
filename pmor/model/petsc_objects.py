"""The rows of a user's PETSc matrices and vectors. PETSc is not imported, and the objects are not changed.

Everything here is collective over the communicator of the object.
"""

from contextlib import ExitStack, suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from pmor.errors import InputError
from pmor.model.matrix import Array, RowShare, Sparse, Transposed, to_csr

# These types know only how to multiply. PETSc would convert one by multiplying with every unit vector.
_WITHOUT_ENTRIES = ("shell", "python", "composite", "schurcomplement", "submatrix", "normal", "normalh", "lrc", "mffd")


def is_petsc(value: Any) -> bool:
    """A matrix, a vector, or a list of vectors."""
    if isinstance(value, list | tuple):
        return bool(value) and all(_is_object(item) and _is_vector(item) for item in value)
    return _is_object(value)


def _is_object(value: Any) -> bool:
    return hasattr(value, "getOwnershipRange")


def _is_vector(value: Any) -> bool:
    return not hasattr(value, "getValuesCSR")


def from_petsc(value: Any, place: str, *, vector_is_row: bool = False) -> RowShare | Transposed:
    """A copy of this rank's rows. Vectors are columns, or rows if `vector_is_row`."""
    objects = list(value) if isinstance(value, list | tuple) else [value]
    try:
        if not _is_vector(objects[0]):
            return _of_matrix(value, place)
        columns = _of_vectors(objects, place)
        return Transposed(columns) if vector_is_row else columns
    except RuntimeError as error:
        if not hasattr(error, "ierr"):
            raise
        raise InputError(
            f"{place}: PETSc cannot give the entries of this {objects[0].getType()} object (its error {error.ierr}); "
            "assemble it as a matrix of type aij, or as a plain vector"
        ) from error


def gathered(value: Any, place: str) -> Array:
    """The whole of a small matrix, on every rank."""
    share: Any = from_petsc(value, place)
    comm = (value[0] if isinstance(value, list | tuple) else value).getComm()
    return np.concatenate(_from_all_ranks(comm, share.block.toarray()))


def _from_all_ranks(comm: Any, item: Any) -> list[Any]:
    return [item] if comm.getSize() == 1 else comm.tompi4py().allgather(item)


def _require_created(value: Any, place: str) -> None:
    if not value or not value.getType():
        raise InputError(f"{place} is an empty or destroyed PETSc object; create it, set its values and assemble it")


def _of_vectors(vectors: list[Any], place: str) -> RowShare:
    for vector in vectors:
        _require_created(vector, place)
    if len({tuple(vector.getOwnershipRanges()) for vector in vectors}) > 1:
        raise InputError(f"{place}: its PETSc vectors differ in size or layout; create them from the same matrix")
    values = np.column_stack([_own_entries(vector, place) for vector in vectors])
    return RowShare((vectors[0].getSize(), len(vectors)), vectors[0].getOwnershipRange()[0], to_csr(values))


def _own_entries(vector: Any, place: str) -> Array:
    """PETSc places the entries of a nest by its index sets. It fails on any rank whose sets name rows of another."""
    entries = None
    with suppress(RuntimeError):
        entries = np.array(vector.getArray(readonly=True))
    if any(_from_all_ranks(vector.getComm(), entries is None)) or entries is None:
        raise InputError(
            f"{place}: PETSc cannot give each rank its entries of this {vector.getType()} vector, as when the index "
            "sets of a nest cross ranks; copy its values into a plain vector"
        )
    return entries


def _of_matrix(matrix: Any, place: str) -> RowShare:
    with ExitStack() as copies:
        plain = _as_aij(matrix, place, copies)
        (start, stop), shape = plain.getOwnershipRange(), plain.getSize()
        pointers, columns, values = plain.getValuesCSR()
    block: Sparse = sp.csr_array((values, columns, pointers), shape=(stop - start, shape[1]))
    return RowShare(shape, start, to_csr(block))


def _as_aij(matrix: Any, place: str, copies: ExitStack) -> Any:
    """The matrix itself, or a copy that `copies` destroys. PETSc converts a nest safely only if its blocks are aij."""

    def new() -> Any:
        made = type(matrix)()
        copies.callback(made.destroy)
        return made

    _require_created(matrix, place)
    if (kind := matrix.getType()) in _WITHOUT_ENTRIES:
        raise InputError(f"{place} is a PETSc matrix of type {kind}, which stores no entries; assemble it as aij")
    if kind == "nest":
        rows, columns = matrix.getNestSize()
        blocks = [[matrix.getNestSubMatrix(i, j) for j in range(columns)] for i in range(rows)]
        blocks = [[_as_aij(block, f"a block of {place}", copies) if block else None for block in row] for row in blocks]
        return new().createNest(blocks, *matrix.getNestISs(), comm=matrix.getComm()).convert("aij", new())
    if not all(_from_all_ranks(matrix.getComm(), bool(matrix.assembled))):
        raise InputError(f"{place} is a PETSc matrix that is not assembled; call its assemble() first")
    return matrix if kind in ("seqaij", "mpiaij") else matrix.convert("aij", new())
