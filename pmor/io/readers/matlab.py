"""MATLAB files of versions 5 to 7. Version 7.3 is HDF5."""

import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from pmor.io.readers.entry import Entries, Entry, check_shape, ready, truncated

_HEADER_BYTES = 128


def recognises(head: bytes) -> bool:
    return head[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


def read(path: Path) -> Entries:
    """The fields of a structure are named like sys.A."""
    _require_whole(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _, shape, _ in scipy.io.whosmat(path, appendmat=False):
            check_shape(*shape)
        # mat_dtype=True would drop imaginary parts; integers are converted later.
        variables = scipy.io.loadmat(path, appendmat=False)
    found = (pair for name, value in variables.items() if name[0] != "_" for pair in _matrices(name, value))
    return {name: ready(Entry(matrix)) for name, matrix in found}


def _require_whole(path: Path) -> None:
    size, position = path.stat().st_size, _HEADER_BYTES
    with path.open("rb") as file:
        order = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
        while position + 8 <= size:
            file.seek(position + 4)
            position += 8 + struct.unpack(f"{order}I", file.read(4))[0]
    if position != size:
        raise truncated("a variable runs past the end of the file")


def _matrices(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if sp.issparse(value):
        if value.format == "csc":
            value.check_format()
        yield name, sp.coo_array(value)
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _matrices(f"{name}.{field}", value[field].item())
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and value.ndim == 2:
        yield name, value
