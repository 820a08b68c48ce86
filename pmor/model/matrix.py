"""The kinds of matrix that a term can hold."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from pmor.errors import InputError

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any
"""A SciPy CSR array."""
Matrix: TypeAlias = Any
"""An Array, a Sparse, a RowSource, a RowShare or a Transposed."""


class RowSource(ABC):
    """A matrix of which any rank can generate or read any rows by itself."""

    shape: tuple[int, int]

    @abstractmethod
    def rows(self, start: int, stop: int) -> Sparse:
        """Return rows start to stop - 1."""


@dataclass(frozen=True, eq=False)
class RowShare:
    """This rank's rows, from `start` on, of a matrix that the ranks hold between them."""

    shape: tuple[int, int]
    start: int
    block: Sparse


@dataclass(frozen=True, eq=False)
class Transposed:
    """The transpose of a RowSource, formed only when it is distributed."""

    source: RowSource

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[1], self.source.shape[0]


def in_memory(matrix: Matrix) -> bool:
    """Whether this rank holds every entry."""
    return isinstance(matrix, np.ndarray) or sp.issparse(matrix)


def transpose(matrix: Matrix) -> Matrix:
    if isinstance(matrix, Transposed):
        return matrix.source
    return Transposed(matrix) if isinstance(matrix, RowSource) else matrix.T


def load_whole(matrix: Matrix) -> Matrix:
    """Return the matrix as an array or a sparse array, reading or generating it if need be."""
    if isinstance(matrix, Transposed):
        return load_whole(matrix.source).T
    if isinstance(matrix, RowSource):
        return matrix.rows(0, matrix.shape[0])
    if isinstance(matrix, RowShare):
        if matrix.block.shape != matrix.shape:
            raise InputError("this matrix is spread over several ranks; reduce the system first")
        return matrix.block
    return matrix


def to_dense(matrix: Matrix) -> Array:
    whole = load_whole(matrix)
    return whole.toarray() if sp.issparse(whole) else whole


def to_floating(values: Array) -> Array:
    """Convert to double precision, real if no entry has an imaginary part. Integers wrap when negated."""
    if values.dtype.kind == "c":
        if values.imag.any():
            return values.astype(np.complex128, copy=False)
        return values.real.astype(np.float64)
    return values.astype(np.float64, copy=False)


def to_csr(matrix: Matrix) -> Sparse:
    """Return a double-precision CSR array with sorted, unique entries. The input is not changed."""
    csr = sp.csr_array(matrix if sp.issparse(matrix) else to_floating(np.asarray(matrix)))
    csr = sp.csr_array((to_floating(csr.data), csr.indices, csr.indptr), shape=csr.shape)
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    return csr


def require_finite(matrix: Matrix, place: str, first_row: int = 0) -> None:
    """Refuse NaN and Inf, naming the first such entry."""
    if np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all():
        return
    entries = sp.coo_array(matrix)
    bad = np.flatnonzero(~np.isfinite(entries.data))[0]
    raise InputError(
        f"{place}: the entry in row {first_row + entries.row[bad] + 1}, column {entries.col[bad] + 1} is "
        f"{entries.data[bad]}; remove NaN and Inf from the matrix"
    )


def as_matrix(value: Any, place: str, *, vector_is_row: bool = False) -> Matrix:
    """Check a user's NumPy, SciPy or PETSc matrix and bring it to one of pmor's kinds."""
    if isinstance(value, RowSource | RowShare | Transposed):
        return value
    if hasattr(value, "getOwnershipRange"):
        return _from_petsc(value, place)
    if not sp.issparse(value):
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise InputError(f"{place} is not a matrix: its rows differ in length") from error
    if value.dtype.kind not in "biufc" or value.ndim > 2:
        raise InputError(f"{place} must be a NumPy, SciPy or PETSc matrix of numbers")
    if value.ndim < 2:
        value = value.reshape((1, -1) if vector_is_row else (-1, 1))
    matrix = to_csr(value) if sp.issparse(value) else to_floating(value)
    require_finite(matrix, place)
    return matrix


def _from_petsc(matrix: Any, place: str) -> RowShare:
    if not hasattr(matrix, "getValuesCSR"):
        raise InputError(f"{place} is a PETSc vector; pass a PETSc matrix or a NumPy array")
    start, stop = matrix.getOwnershipRange()
    shape = matrix.getSize()
    if "dense" in matrix.getType():
        return RowShare(shape, start, to_csr(matrix.getDenseArray()))
    if "sbaij" in matrix.getType():
        raise InputError(f"{place} stores one triangle; pass matrix.convert('aij') instead")
    pointers, columns, values = matrix.getValuesCSR()
    block = sp.csr_array((values, columns, pointers), shape=(stop - start, shape[1]))
    return RowShare(shape, start, to_csr(block))
