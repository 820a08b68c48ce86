"""Nastran's OP4 files, read by pyYeti."""

import re
import struct
import tempfile
from pathlib import Path

import scipy.sparse as sp

from pmor.errors import optional
from pmor.io.matrices.entry import Entries, Entry, check_shape, ready, truncated

_SYMMETRIC = 6
_TEXT_OP4 = re.compile(rb"([ \d]{8}[ \d-]{8}[ \d]{8}[ \d]{7}[1-4]|[ \d]{16}[ \d-]{16}[ \d]{15}[1-4])[A-Za-z].{7}")
_HEADER_BYTES = (24, 48)


def _byte_order(head: bytes) -> str | None:
    for order in "<>" if len(head) >= 56 else ():
        (length,) = struct.unpack(f"{order}i", head[:4])
        if length in _HEADER_BYTES and head[:4] == head[4 + length : 8 + length]:
            return order
    return None


def is_binary_op4(head: bytes) -> bool:
    return _byte_order(head) is not None


def is_text_op4(text: bytes) -> bool:
    return bool(_TEXT_OP4.match(text[:2000].lstrip(b"\n")))


def read_binary_op4(path: Path) -> Entries:
    """Walk the Fortran records first: pyYeti takes a file that ends early for one that is complete."""
    size = path.stat().st_size
    with path.open("rb") as file:
        order, position = _byte_order(file.read(56)), 0
        while position < size:
            file.seek(position)
            (length,) = struct.unpack(f"{order}i", file.read(4).ljust(4, b"\xff"))
            position += length + 8
            if length < 0 or position > size:
                raise truncated("a record runs past the end of the file")
    return _op4(path)


def read_text_op4(text: bytes) -> Entries:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "clean.op4")
        path.write_bytes(re.sub(rb"\n\s*\n", b"\n", text.lstrip(b"\n").rstrip()) + b"\n")
        return _op4(path)


def _op4(path: Path) -> Entries:
    op4 = optional("pyyeti.nastran.op4", "nastran")
    for shape in op4.dir(str(path), verbose=False)[1]:
        check_shape(*shape)
    names, matrices, forms, _ = op4.load(str(path), into="list", sparse=True)
    entries: Entries = {}
    for name, matrix, form in zip(names, matrices, forms, strict=True):
        free = next(n for n in (name, *(f"{name}_{k}" for k in range(2, len(names) + 2))) if n not in entries)
        entries[free] = ready(Entry(sp.coo_array(matrix), is_whole=form != _SYMMETRIC))
    return entries
