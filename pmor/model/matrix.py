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
    """The transpose of a RowSource or a RowShare, formed only when it is distributed."""

    source: RowSource | RowShare

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[1], self.source.shape[0]


def in_memory(matrix: Matrix) -> bool:
    """Whether this rank holds every entry."""
    return isinstance(matrix, np.ndarray) or sp.issparse(matrix)


def transpose(matrix: Matrix) -> Matrix:
    if isinstance(matrix, Transposed):
        return matrix.source
    return Transposed(matrix) if isinstance(matrix, RowSource | RowShare) else matrix.T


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
