"""PETSc's binary format, read without PETSc, so that the build that wrote it does not matter.

The file does not name its scalar type. Its length gives the size of one, which leaves two types for most sizes.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from pmor.io.matrices.compressed_rows import CompressedRows
from pmor.io.matrices.entry import Entries, Entry, check_shape, malformed, ready, truncated
from pmor.model.matrix import Array

_MATRIX, _VECTOR = 1211216, 1211214
_DENSE = -1
SCALARS = ("float64", "complex128", "float32", "complex64")
"""The likelier ones first."""
_SAMPLE = 4096
# No model has both parts of its entries this far apart, or entries this far from 1, except for a few.
_FAR_PARTS, _FAR_FROM_ONE, _ABSURD = 1e8, 1e16, 1e150
# Random bits are no plausible imaginary part this many times in a row.
_NO_CHANCE = 8
# The first entry of every this many rows is remembered, so that reading some rows sums few others.
_STRIDE = 1 << 14


def _integer_type(head: bytes) -> str | None:
    for kind, width in ((">i4", 4), (">i8", 8)):
        if int.from_bytes(head[:width], "big") in (_MATRIX, _VECTOR):
            return kind
    return None


def recognises(head: bytes) -> bool:
    return _integer_type(head) is not None


def _mapped(path: Path, kind: str, offset: int, count: int) -> Array:
    return np.memmap(path, kind, "r", offset, (count,)) if count else np.zeros(0, kind)


class _RowPointers:
    def __init__(self, lengths: Array, milestones: Array) -> None:
        self._lengths, self._milestones = lengths, milestones

    def __getitem__(self, rows: slice) -> Array:
        passed, skipped = divmod(rows.start, _STRIDE)
        counts = self._lengths[rows.start - skipped : rows.stop - 1]
        return (self._milestones[passed] + np.r_[0, np.cumsum(counts, dtype=np.int64)])[skipped:]


class _SparseMatrix(CompressedRows):
    def __init__(self, path: Path, shape: tuple[int, int], entries: int, offset: int, kinds: tuple[str, str]) -> None:
        super().__init__(path, shape, entries)
        self._offset, self._kinds = offset, kinds

    @cached_property
    def _milestones(self) -> Array:
        lengths = _mapped(self.path, self._kinds[0], self._offset, self.shape[0])
        milestones = np.cumsum(
            [0, *(lengths[at : at + _STRIDE].sum(dtype=np.int64) for at in range(0, len(lengths), _STRIDE))]
        )
        if milestones[-1] != self.nnz:
            raise malformed(f"the row lengths add up to {milestones[-1]}, but the header has {self.nnz} entries")
        return milestones

    @contextmanager
    def _open(self) -> Iterator[tuple[Any, Any, Any]]:
        (integer, scalar), rows = self._kinds, self.shape[0]
        indices = _mapped(self.path, integer, self._offset, rows + self.nnz)
        values = _mapped(self.path, scalar, self._offset + indices.nbytes, self.nnz)
        yield _RowPointers(indices[:rows], self._milestones), indices[rows:], values


def read(path: Path) -> Entries:
    """The objects are named 1, 2, ...; the only one, or the only matrix, needs no name."""
    with path.open("rb") as file:
        integer = _integer_type(file.read(8)) or ">i4"
    objects: list[Entry] = []
    position = 0
    while position < path.stat().st_size:
        entry, position = _object(path, integer, position)
        objects.append(entry)
    main = [j for j, entry in enumerate(objects) if entry.matrix.shape[1] > 1 or len(objects) == 1]
    return {"" if main == [j] else str(j + 1): ready(entry) for j, entry in enumerate(objects)}


def _object(path: Path, integer: str, position: int) -> tuple[Entry, int]:
    """Return the object that starts here, and where it ends. Different builds may have appended to one file."""
    size, step = path.stat().st_size, np.dtype(integer).itemsize
    match np.fromfile(path, integer, 4, offset=position).tolist():
        case [kind, rows, *_] if kind == _VECTOR:
            columns, entries, start = 1, _DENSE, position + 2 * step
        case [kind, rows, columns, entries] if kind == _MATRIX:
            start = position + 4 * step
        case _:
            raise truncated(f"the header at byte {position} is incomplete")
    check_shape(rows, columns)
    if entries < _DENSE:
        raise malformed(f"the header at byte {position} has {entries} entries, not a count or -1 for a dense matrix")
    indices, count = (0, rows * columns) if entries == _DENSE else (rows + entries, entries)

    def reading(scalar: str) -> Entry:
        stored = np.dtype(scalar).newbyteorder(">").str
        if entries == _DENSE:
            return Entry(np.array(_mapped(path, stored, start, count), scalar).reshape(rows, columns))
        return Entry(_SparseMatrix(path, (rows, columns), entries, start, (integer, stored)))

    ends = {scalar: start + indices * step + count * np.dtype(scalar).itemsize for scalar in SCALARS}
    for scalar, end in ends.items():
        if end == size or (end < size and np.fromfile(path, integer, 1, offset=end).tolist() in ([_MATRIX], [_VECTOR])):
            values = np.dtype(scalar).newbyteorder(">").str
            doubt = _doubt(_mapped(path, values, start + indices * step, min(count, _SAMPLE)))
            readings = {name: partial(reading, name) for name in SCALARS if ends[name] == end}
            return replace(reading(scalar), doubt=doubt, readings=readings), end
    if size < max(ends.values()):
        raise truncated("its length fits no type of real or complex entries")
    raise malformed(f"what follows the object at byte {position} is neither a matrix nor a vector")


def _doubt(values: Array) -> str:
    """Whether these numbers in double precision look like the bits of the other type of their size.

    The second half of a double, or of a number in quadruple precision, is zero or as good as random.
    """
    if values.dtype == ">c16":
        sizes = abs(values.imag[values.imag != 0])
        is_absurd = ~((sizes > 1 / _ABSURD) & (sizes < _ABSURD))
        if is_absurd.sum() > len(sizes) / 4:
            return "its numbers seem to have quadruple precision; save them in double, or say scalar = 'complex128'"
    elif values.dtype == ">f8" and values.any():
        with np.errstate(invalid="ignore"):
            real, imaginary = abs(values.view(">f4").astype(float)).reshape(-1, 2).T
        parts = np.unique(imaginary[imaginary != 0])
        is_plausible = ((real.max() / _FAR_PARTS < parts) & (parts < real.max() * _FAR_PARTS)).all()
        if is_plausible and (len(parts) >= _NO_CHANCE or not 1 / _FAR_FROM_ONE < abs(values).max() < _FAR_FROM_ONE):
            return (
                "its numbers may be of two types; say scalar = 'complex64' or 'float64' in its term of a problem file"
            )
    return ""
