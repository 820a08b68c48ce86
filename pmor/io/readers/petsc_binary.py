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
from pmor.model.matrix import Array, Matrix, RowSource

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
    """The objects are named 1, 2, ... if there are several."""
    with path.open("rb") as file:
        integer = _integer_type(file.read(8)) or ">i4"
    for scalar in (">f8", ">c16"):
        if (objects := _objects(path, integer, scalar)) is not None:
            names = [""] if len(objects) == 1 else map(str, range(1, len(objects) + 1))
            return {name: ready(Entry(matrix)) for name, matrix in zip(names, objects, strict=True)}
    raise truncated("its length fits neither real nor complex double-precision entries")


def _objects(path: Path, integer: str, scalar: str) -> list[Matrix] | None:
    size, position = path.stat().st_size, 0
    step, scalar_size = np.dtype(integer).itemsize, np.dtype(scalar).itemsize
    objects: list[Array | RowSource] = []
    while position < size:
        match np.fromfile(path, integer, 4, offset=position).tolist():
            case [kind, rows, *_] if kind == _VECTOR:
                columns, entries, position = 1, _DENSE, position + 2 * step
            case [kind, rows, columns, entries] if kind == _MATRIX and entries >= _DENSE:
                position += 4 * step
            case _:
                return None
        check_shape(rows, columns)
        dense = entries == _DENSE
        length = rows * columns * scalar_size if dense else (rows + entries) * step + entries * scalar_size
        if position + length > size:
            return None
        if dense:
            values = np.array(_mapped(path, scalar, position, rows * columns), dtype=scalar[1:])
            objects.append(values.reshape(rows, columns))
        else:
            objects.append(_SparseMatrix(path, (rows, columns), entries, position, (integer, scalar)))
        position += length
    return objects
