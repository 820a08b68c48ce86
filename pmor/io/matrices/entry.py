"""What a reader returns, and the limits and rules that all readers share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from pmor.errors import InputError
from pmor.model.matrix import Array, Matrix
from pmor.model.triangles import compacted, has_symmetry

MAX_DIMENSION = 500_000_000
# A compressed file may unpack to this many bytes, or to this many times its size.
_UNPACKED_BYTES, _UNPACKED_RATIO = 200_000_000, 200
# Two triangles that were printed with few digits agree to this.
_PRINTED = 1e-6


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
    """How a layout without a banner was read."""
    column_dofs: Array | None = None
    """Those of the columns, where they differ from the rows'."""
    may_be_transposed: bool = False
    """Whether the file does not say if rows or columns come first."""
    readings: Mapping[str, Callable[[], "Entry"]] = field(default_factory=dict)
    """Other ways to read the same content, for a role or a key to choose: 'sparse', 'dense', 'vector', 'as stored' or a
    scalar type."""
    first_index: int | None = None
    """Of triplets that do not state it: 0 if an index is zero, and else 1."""
    is_by_columns: bool = False
    """Whether a matrix that may be transposed comes from a program that is known to store columns first."""
    is_whole: bool = False
    """Whether the user or the format says that no triangle is missing."""
    is_mirrored: bool = False
    """Whether that took mirroring."""
    false_mark: str = ""
    """The symmetry that the file states, if the entries contradict it."""
    doubt: str = ""
    """Why this reading cannot be used, with the remedy. The file can still be inspected."""


@dataclass(frozen=True)
class Skipped:
    """Stands among the entries for a variable that is no matrix."""

    kind: str

    def __call__(self) -> Entry:
        raise InputError(f"this variable is {self.kind}, which pmor does not read; save its matrices by themselves")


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
    """Only for a file that ends before what it has promised, or whose checksum fails."""
    return InputError(f"{what}; the file is truncated or damaged, so export or copy it again")


def malformed(what: str) -> InputError:
    """`what` names what was found, and what the format expects."""
    return InputError(f"{what}; correct that, or export the file again")


def are_indices(columns: Array, lowest: float, highest: float) -> bool:
    if np.iscomplexobj(columns) and columns.imag.any():
        return False
    return bool(((columns.real >= lowest) & (columns.real <= highest) & (columns.real == np.floor(columns.real))).all())


def whole_numbers(values: Array, what: str, low: int, high: int) -> Array:
    """Return indices as integers, refusing any outside low..high."""
    bad = ~((values >= low) & (values <= high) & (values == np.floor(values)))
    if bad.any():
        found = f"entry {bad.argmax() + 1} has the {what} {values[bad][0]:g}, not a whole number from {low} to {high}"
        if low == 1 and values.min() == 0 and values.max() < high:
            raise InputError(f"{found}; its indices seem to count from 0, so add 1 to all of them")
        raise malformed(found)
    return values.astype(np.int64)


def compressed_columns(values: Array, rows: Array, pointers: Array, shape: tuple[int, int]) -> Matrix:
    """A sparse matrix from CSC arrays that count from 0. They may have room to spare."""
    check_shape(*shape)
    if len(pointers) != shape[1] + 1 or pointers[0] or (np.diff(pointers := pointers.astype(np.int64)) < 0).any():
        raise malformed(f"a sparse matrix of {shape[1]} columns needs {shape[1] + 1} column pointers that rise from 0")
    if (count := pointers[-1]) > min(len(rows), len(values)):
        raise malformed(f"the column pointers promise {count} entries, but there are {min(len(rows), len(values))}")
    i = whole_numbers(rows[:count], "row", 0, shape[0] - 1)
    return sp.coo_array((values[:count], (i, np.arange(shape[1]).repeat(np.diff(pointers)))), shape=shape)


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
        raise malformed(f"it is marked {symmetry}, but is not square")
    if has_mirror_pairs(matrix):
        is_true = has_symmetry(compacted(matrix), symmetry, _PRINTED)
        return Entry(matrix, false_mark="" if is_true else symmetry)
    return Entry(mirrored(matrix, symmetry))


def has_repeats(matrix: Matrix) -> bool:
    """Whether some position is stored twice."""
    places = np.sort(matrix.row.astype(np.int64) * matrix.shape[1] + matrix.col)
    return bool((places[1:] == places[:-1]).any())
