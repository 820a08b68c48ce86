"""What a reader returns, and the limits and rules that all readers share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pmor.errors import InputError
from pmor.model.matrix import Array, Matrix

MAX_DIMENSION = 500_000_000
# A compressed file may unpack to this many bytes, or to this many times its size.
_UNPACKED_BYTES, _UNPACKED_RATIO = 200_000_000, 200


@dataclass(frozen=True, eq=False)
class Entry:
    """One matrix of a file. A sparse one stays in coordinate form, which costs nothing per empty row."""

    matrix: Matrix
    dofs: Array | None = None
    """The node and direction of each row, as keys of the dofmap module."""
    may_be_half: bool = False
    """Whether programs are known to write one triangle in this format without saying so."""
    open_ended: bool = False
    """Whether the file does not state the size, so that trailing empty rows may be missing."""
    notices: tuple[str, ...] = ()


Entries = dict[str, Callable[[], Entry]]
"""The matrices of a file by name, each read on demand. The only one of a file without names is ''."""


def ready(entry: Entry) -> Callable[[], Entry]:
    return lambda: entry


def check_shape(*shape: float) -> None:
    if not all(0 <= size <= MAX_DIMENSION for size in shape):
        raise InputError(
            f"it claims the size {' x '.join(f'{size:.0f}' for size in shape)}, outside the limit of "
            f"{MAX_DIMENSION} rows or columns; export it again"
        )


def unpack_limit(packed_bytes: int) -> int:
    return max(_UNPACKED_BYTES, _UNPACKED_RATIO * packed_bytes)


def check_unpacked(unpacked_bytes: int, packed_bytes: int) -> None:
    if unpacked_bytes > unpack_limit(packed_bytes):
        raise InputError(
            f"it claims to unpack to more than {_UNPACKED_RATIO} times its size; if that is so, "
            "store it uncompressed or sparse"
        )


def truncated(what: str) -> InputError:
    return InputError(f"{what}; the file is truncated or damaged, so export or copy it again")


def whole_numbers(values: Array, what: str, low: int, high: int) -> Array:
    """Return indices as integers, refusing any outside low..high."""
    bad = ~((values >= low) & (values <= high) & (values == np.floor(values)))
    if bad.any():
        raise truncated(f"entry {bad.argmax() + 1} has the {what} {values[bad][0]:g}, outside {low} to {high}")
    return values.astype(np.int64)


def coordinate(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Matrix:
    """A sparse matrix from indices that count from 1."""
    check_shape(*shape)
    i, j = whole_numbers(rows, "row", 1, shape[0]), whole_numbers(columns, "column", 1, shape[1])
    return sp.coo_array((values, (i - 1, j - 1)), shape=shape)


def has_mirror_pairs(matrix: Matrix) -> bool:
    """Whether some position off the diagonal is stored on both sides of it."""
    i, j = matrix.row.astype(np.int64), matrix.col.astype(np.int64)
    n, upper, lower = matrix.shape[0], i < j, i > j
    return bool(upper.any() and lower.any() and np.isin(i[upper] * n + j[upper], j[lower] * n + i[lower]).any())


def mirrored(matrix: Matrix, symmetry: str = "symmetric") -> Matrix:
    """Complete a matrix of which one triangle is stored."""
    matrix = sp.coo_array(matrix)
    off = matrix.row != matrix.col
    values = matrix.data[off]
    image = values.conj() if symmetry == "hermitian" else -values if symmetry == "skew-symmetric" else values
    places = np.r_[matrix.row, matrix.col[off]], np.r_[matrix.col, matrix.row[off]]
    return sp.coo_array((np.r_[matrix.data, image], places), shape=matrix.shape)


def marked(matrix: Matrix, symmetry: str) -> Entry:
    """The entry of a file that states its symmetry, or 'general'."""
    if symmetry == "general":
        return Entry(matrix, may_be_half=True)
    if matrix.shape[0] != matrix.shape[1]:
        raise truncated(f"it is marked {symmetry}, but is not square")
    if has_mirror_pairs(matrix):
        return Entry(matrix, notices=(f"it is marked {symmetry}, but stores both triangles; taken as stored",))
    return Entry(mirrored(matrix, symmetry))
