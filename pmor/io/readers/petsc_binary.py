"""PETSc's binary format, read without PETSc, so that the build that wrote it does not matter.

The file does not say whether its scalars are real or complex; only one choice makes the sizes add up.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pmor.io.readers.compressed_rows import CompressedRows
from pmor.io.readers.entry import Entries, Entry, check_shape, ready, truncated
from pmor.model.matrix import Array, Matrix

_MATRIX, _VECTOR = 1211216, 1211214
_DENSE = -1


def _integer_type(head: bytes) -> str | None:
    for kind, width in ((">i4", 4), (">i8", 8)):
        if int.from_bytes(head[:width], "big") in (_MATRIX, _VECTOR):
            return kind
    return None


def recognises(head: bytes) -> bool:
    return _integer_type(head) is not None


def _mapped(path: Path, kind: str, offset: int, count: int) -> Array:
    return np.memmap(path, kind, "r", offset, (count,)) if count else np.zeros(0, kind)


class _SparseMatrix(CompressedRows):
    def __init__(self, path: Path, shape: tuple[int, int], entries: int, offset: int, kinds: tuple[str, str]) -> None:
        super().__init__(path, shape, entries)
        self._offset, self._kinds = offset, kinds

    @contextmanager
    def _open(self) -> Iterator[tuple[Any, Any, Any]]:
        (integer, scalar), rows = self._kinds, self.shape[0]
        indices = _mapped(self.path, integer, self._offset, rows + self.nnz)
        pointers = np.r_[0, np.cumsum(indices[:rows], dtype=np.int64)]
        if pointers[-1] != self.nnz:
            raise truncated(f"the row lengths do not add up to the {self.nnz} entries")
        yield pointers, indices[rows:], _mapped(self.path, scalar, self._offset + indices.nbytes, self.nnz)


def read(path: Path) -> Entries:
    """The objects are named 1, 2, ...; the only one, or the only matrix, needs no name."""
    with path.open("rb") as file:
        integer = _integer_type(file.read(8)) or ">i4"
    objects: list[Matrix] = []
    position = 0
    while position < path.stat().st_size:
        matrix, position = _object(path, integer, position)
        objects.append(matrix)
    main = [j for j, matrix in enumerate(objects) if matrix.shape[1] > 1 or len(objects) == 1]
    return {"" if main == [j] else str(j + 1): ready(Entry(matrix)) for j, matrix in enumerate(objects)}


def _object(path: Path, integer: str, position: int) -> tuple[Matrix, int]:
    """Return the object that starts here, and where it ends."""
    size, step = path.stat().st_size, np.dtype(integer).itemsize
    match np.fromfile(path, integer, 4, offset=position).tolist():
        case [kind, rows, *_] if kind == _VECTOR:
            columns, entries, start = 1, _DENSE, position + 2 * step
        case [kind, rows, columns, entries] if kind == _MATRIX and entries >= _DENSE:
            start = position + 4 * step
        case _:
            raise truncated(f"the header at byte {position} is incomplete")
    check_shape(rows, columns)
    for scalar, width in ((">f8", 8), (">c16", 16)):
        end = start + (rows * columns * width if entries == _DENSE else (rows + entries) * step + entries * width)
        if end == size or (end < size and np.fromfile(path, integer, 1, offset=end).tolist() in ([_MATRIX], [_VECTOR])):
            if entries != _DENSE:
                return _SparseMatrix(path, (rows, columns), entries, start, (integer, scalar)), end
            return np.array(_mapped(path, scalar, start, rows * columns), scalar[1:]).reshape(rows, columns), end
    raise truncated("its length fits neither real nor complex double-precision entries")
