"""Which items of an HDF5 file are variables, and what MATLAB, Octave or the file itself calls them."""

from collections.abc import Iterator
from typing import Any

import h5py

from pmor.io.matrices.entry import Skipped
from pmor.io.storage.hdf5 import text_of

_SPARSE_LAYOUTS = ({"jc"}, {"data", "indices", "indptr"}, {"data", "row", "col"}, {"cidx", "ridx", "nr", "nc", "data"})
_DEEPEST = 40

Variables = Iterator[tuple[str, Any]]
"""Names, each with a dataset, a sparse group, or why it is skipped."""


def variables(file: Any) -> Variables:
    return _within(file, "", set(), 0)


def is_from_octave(group: Any) -> bool:
    return "OCTAVE_NEW_FORMAT" in group.attrs


def _within(item: Any, name: str, opened: set[Any], depth: int) -> Variables:
    """`opened` are the containers met so far, since links and references can form cycles."""
    kind = text_of(item.attrs.get("MATLAB_class", ""))
    if "MATLAB_object_decode" in item.attrs or kind == "function_handle":
        yield name, Skipped("a function handle" if kind == "function_handle" else "an object")
    elif isinstance(item, h5py.Dataset) and not h5py.check_ref_dtype(item.dtype):
        yield name, _if_matrix(item, kind)
    elif isinstance(item, h5py.Group) and any(layout <= set(item) for layout in _SPARSE_LAYOUTS):
        yield name, item
    elif item in opened or depth > _DEEPEST:
        yield name, Skipped("a second name, or nested too deeply")
    else:
        opened.add(item)
        for own, part in _parts(item, name, kind):
            yield from [(own, part)] if isinstance(part, Skipped) else _within(part, own, opened, depth + 1)


def _if_matrix(dataset: Any, kind: str) -> Any:
    if kind == "char" or dataset.dtype.kind in "SO":
        return Skipped("text")
    if dataset.shape is None or not (dataset.dtype.kind in "biufc" or len(dataset.dtype.names or ()) == 2):
        return Skipped("no array of numbers")
    return dataset if dataset.ndim <= 2 else Skipped(f"an array of {dataset.ndim} dimensions")


def _parts(container: Any, name: str, kind: str) -> Variables:
    if isinstance(container, h5py.Dataset):
        yield from ((f"{name}{{{number}}}", part) for number, part in _referenced(container))
    elif isinstance(container, h5py.Group) and is_from_octave(container):
        yield from _of_octave(container, name)
    elif isinstance(container, h5py.Group):
        for key in (key for key in container if not key.startswith("#")):
            if isinstance(container.get(key, getlink=True), h5py.ExternalLink) or (part := container.get(key)) is None:
                yield f"{name}/{key}".lstrip("/"), Skipped("a link to somewhere else")
            elif kind == "struct" and "MATLAB_class" not in part.attrs and isinstance(part, h5py.Dataset):
                yield from ((f"{name}({number}).{key}", one) for number, one in _referenced(part))
            else:
                yield f"{name}{'.' if 'MATLAB_class' in part.attrs else '/'}{key}" if name else key, part


def _referenced(dataset: Any) -> Iterator[tuple[int, Any]]:
    """MATLAB reverses the dimensions, so this is the order of its linear index."""
    references = dataset[()].ravel() if h5py.check_ref_dtype(dataset.dtype) else ()
    return ((number, dataset.file[one]) for number, one in enumerate(references, 1) if one)


def _of_octave(variable: Any, name: str) -> Variables:
    kind, value = text_of(variable["type"][()]), variable["value"]
    if kind == "cell" and isinstance(value, h5py.Group):
        yield from ((f"{name}{{{int(key[1:]) + 1}}}", value[key]) for key in value if key.startswith("_"))
    elif kind.endswith("struct"):
        yield from ((f"{name}.{key}", value[key]) for key in value)
    elif kind.endswith(("matrix", "scalar", "bool")):
        yield name, value
    else:
        yield name, Skipped("text" if kind.endswith("string") else f"of the type {kind!r}")
