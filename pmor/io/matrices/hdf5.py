"""Matrices in HDF5: MATLAB v7.3, Octave's, plain datasets, and the usual groups for sparse matrices."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pmor.errors import InputError
from pmor.io.matrices import hdf5_names
from pmor.io.matrices.compressed_rows import CompressedRows, as_numbers
from pmor.io.matrices.entry import (
    Entries,
    Entry,
    Skipped,
    check_shape,
    check_unpacked,
    compressed_columns,
    coordinate,
    malformed,
)
from pmor.io.storage.hdf5 import text_of
from pmor.model.matrix import Array, Matrix, Transposed

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_FORMAT_ATTRIBUTES = ("format", "h5sparse_format", "encoding-type")
_SHAPE_ATTRIBUTES = ("shape", "h5sparse_shape")
MARKS = ("open_ended", "is_whole", "may_be_transposed", "is_by_columns")
"""The attributes of an entry that a converted matrix keeps."""


def recognises(head: bytes) -> bool:
    """MATLAB puts a header of its own before the signature."""
    return any(head[offset:].startswith(_SIGNATURE) for offset in (0, 512, 1024))


class _SparseGroup(CompressedRows):
    def __init__(self, path: Path, group: Any, parts: tuple[str, str], shape: tuple[int, int]) -> None:
        super().__init__(path, shape, group[parts[1]].size if parts[1] in group else 0)
        self._name, self._parts = group.name, (*parts, "data")
        if group[parts[0]].shape != (shape[0] + 1,):
            raise malformed(f"{group.name}/{parts[0]} does not have the {shape[0] + 1} entries of the stated size")

    @contextmanager
    def _open(self) -> Iterator[tuple[Any, Any, Any]]:
        with h5py.File(self.path, "r", locking=False) as file:
            # MATLAB leaves the indices and values of a zero matrix out.
            pointers, indices, values = (file[self._name].get(part, np.zeros(0)) for part in self._parts)
            yield pointers, indices, values


def read(path: Path) -> Entries:
    with path.open("rb") as stream:
        is_from_julia = b"Julia" in stream.read(64)
    with h5py.File(path, "r", locking=False) as file:
        return {
            name: item if isinstance(item, Skipped) else partial(_entry, path, item.name, is_from_julia)
            for name, item in hdf5_names.variables(file)
        }


def _checked(dataset: Any) -> Any:
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{dataset.name} keeps its data in another file; store it in this one")
    check_unpacked(dataset.nbytes, dataset.id.get_storage_size())
    return dataset


def _values(dataset: Any) -> Array:
    return as_numbers(np.asarray(_checked(dataset)[()]))


def _entry(path: Path, name: str, is_from_julia: bool) -> Entry:
    with h5py.File(path, "r", locking=False) as file:
        item = file[name]
        if isinstance(item, h5py.Group):
            dofs = _values(item["dofs"]) if "dofs" in item else None
            marks: dict[str, Any] = {key: bool(item.attrs.get(key)) for key in MARKS}
            return Entry(_sparse(path, item), dofs=dofs, **marks)
        if item.attrs.get("MATLAB_empty") or "OCTAVE_EMPTY_MATRIX" in item.attrs:
            return Entry(np.zeros((0, 0)))
        if "MATLAB_class" in item.attrs or hdf5_names.is_from_octave(item.parent):
            return Entry(_values(item).T)
        order = text_of(file.attrs.get("order", ""))
        if order in ("C", "F"):
            return Entry(_values(item).T if order == "F" else _values(item))
        return Entry(_values(item), may_be_transposed=item.ndim == 2, is_by_columns=is_from_julia)


def _sparse(path: Path, group: Any) -> Matrix:
    for part in group.values():
        if isinstance(part, h5py.Dataset):
            _checked(part)
    if "cidx" in group:
        rows, columns = (int(_values(group[name]).item()) for name in ("nr", "nc"))
        values, indices, pointers = (_values(group[name]).ravel() for name in ("data", "ridx", "cidx"))
        return compressed_columns(values, indices, pointers, (rows, columns))
    if "jc" in group:
        shape = group["jc"].size - 1, int(group.attrs["MATLAB_sparse"])
        check_shape(*shape)
        return Transposed(_SparseGroup(path, group, ("jc", "ir"), shape))
    stated = next((group.attrs[name] for name in _SHAPE_ATTRIBUTES if name in group.attrs), group.get("shape"))
    if stated is None:
        raise InputError(f"{group.name} does not state its size; add the attribute shape")
    rows, columns = map(int, stated[:])
    check_shape(rows, columns)
    if "indptr" not in group:
        i, j = (_values(group[name]).astype(np.int64) + 1 for name in ("row", "col"))
        return coordinate(_values(group["data"]), i, j, (rows, columns))
    kind = next((text_of(group.attrs[name])[:3] for name in _FORMAT_ATTRIBUTES if name in group.attrs), None)
    if kind is None and rows != columns:
        kind = "csr" if group["indptr"].size == rows + 1 else "csc"
    if kind not in ("csr", "csc"):
        raise InputError(f"{group.name} may be stored by rows or by columns; add the attribute format, 'csr' or 'csc'")
    if kind == "csr":
        return _SparseGroup(path, group, ("indptr", "indices"), (rows, columns))
    return Transposed(_SparseGroup(path, group, ("indptr", "indices"), (columns, rows)))
