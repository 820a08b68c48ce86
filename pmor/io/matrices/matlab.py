"""MATLAB files of versions 4 to 7. Version 7.3 is HDF5.

SciPy reads version 4. In later ones it fails on big-endian sparse matrices and on objects, and unpacks without limit.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from pmor.io.matrices.entry import (
    Entries,
    Entry,
    Skipped,
    check_shape,
    check_unpacked,
    compressed_columns,
    malformed,
    ready,
    truncated,
    unpack_limit,
)
from pmor.model.matrix import Array

_HEADER_BYTES, _DEEPEST = 128, 40
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8", 16: "u1"}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCTURE, _SPARSE, _DENSE, _OPAQUE = 1, 2, 5, range(6, 16), 17
_OTHERS = {3: "an object", 4: "text", 16: "a function handle", _OPAQUE: "an object"}
_IS_COMPLEX, _IS_LOGICAL = 0x800, 0x200
_WIDTHS_OF_VERSION_4 = (8, 4, 4, 2, 2, 1)


def recognises(head: bytes) -> bool:
    return head[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


def read(path: Path) -> Entries:
    """Parts of structures and cell arrays are named as in MATLAB: sys.A{2}."""
    content = memoryview(path.read_bytes())
    order = "<" if bytes(content[126:128]) == b"IM" else ">"
    entries: Entries = {}
    file = _Elements(content[_HEADER_BYTES:], order, is_file=True)
    while file.has_more:
        kind, data = file.next()
        if kind == _COMPRESSED:
            kind, data = _Elements(_unpacked(data), order).next()
        if kind != _MATRIX:
            raise malformed(f"it has an element of type {kind} where a variable belongs")
        entries |= _variable(_Elements(data, order), None, 0)
    return entries


def _unpacked(packed: memoryview) -> memoryview:
    stream = zlib.decompressobj()
    content = stream.decompress(packed, unpack_limit(len(packed)) * 5 + 1)
    # A dense matrix of zeros packs a thousandfold, and MATLAB packs by default.
    check_unpacked(len(content) // 5 + 1, len(packed))
    return memoryview(content)


class _Elements:
    """A sequence of tagged data."""

    def __init__(self, data: memoryview, order: str, *, is_file: bool = False) -> None:
        self._data, self.order, self._fault = data, order, truncated if is_file else malformed

    @property
    def has_more(self) -> bool:
        return any(self._data[:8])

    def next(self) -> tuple[int, memoryview]:
        kind, size = struct.unpack(f"{self.order}II", bytes(self._data[:8]).ljust(8, b"\xff"))
        start, end = 8, 8 + size + (-size % 8 if kind != _COMPRESSED else 0)
        if kind >> 16:
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
        if start + size > min(len(self._data), end):
            raise self._fault("a variable runs past the end of what holds it")
        data, self._data = self._data[start : start + size], self._data[end:]
        return kind, data

    def numbers(self) -> Array:
        kind, data = self.next()
        if kind not in _NUMBERS or len(data) % int(_NUMBERS[kind][1]):
            raise malformed(f"it has {len(data)} bytes of type {kind} where numbers belong")
        return np.frombuffer(data, self.order + _NUMBERS[kind]).astype(_NUMBERS[kind])

    def integers(self, least: int) -> list[int]:
        values = self.numbers()
        if len(values) < least or values.dtype.kind == "f" or (values < 0).any():
            raise malformed("the header of a variable lacks its class or its size")
        return values.tolist()

    def text(self) -> str:
        return bytes(self.next()[1]).decode("latin-1")

    def values(self, is_complex: bool) -> Array:
        real = self.numbers()
        if is_complex and len(imaginary := self.numbers()) != len(real):
            raise malformed("the real and the imaginary part of a variable differ in size")
        with np.errstate(invalid="ignore"):
            return real + 1j * imaginary.astype(float) if is_complex else real


def _variable(parts: _Elements, name: str | None, depth: int) -> Entries:
    """`name` is that of a part, which has none of its own."""
    if not parts.has_more:
        return {name: ready(Entry(np.zeros((0, 0))))} if name else {}
    flags = parts.integers(1)[0]
    kind = flags & 0xFF
    shape = [] if kind == _OPAQUE else parts.integers(2)
    own = parts.text()
    # MATLAB keeps the inside of its objects in a variable without a name.
    if not (name := name or own):
        return {}
    if kind in (_CELL, _STRUCTURE) and depth < _DEEPEST:
        entries: Entries = {}
        for part in _part_names(parts, name, kind, math.prod(shape)):
            entries |= _variable(_Elements(parts.next()[1], parts.order), part, depth + 1)
        return entries
    if kind != _SPARSE and kind not in _DENSE:
        return {name: Skipped(_OTHERS.get(kind, "of an unknown class, or nested too deeply"))}
    if len(shape) > 2 and math.prod(shape[2:]) != 1:
        return {name: Skipped(f"an array of {len(shape)} dimensions")}
    check_shape(*shape)
    if kind == _SPARSE:
        rows, pointers = parts.numbers(), parts.numbers()
        # The type of a logical matrix's values is often stated wrongly.
        values = np.ones(len(rows)) if flags & _IS_LOGICAL else parts.values(bool(flags & _IS_COMPLEX))
        return {name: ready(Entry(compressed_columns(values, rows, pointers, (shape[0], shape[1]))))}
    if len(values := parts.values(bool(flags & _IS_COMPLEX))) != math.prod(shape):
        raise malformed(f"{name} is {shape[0]} x {shape[1]}, but has {len(values)} values")
    return {name: ready(Entry(values.reshape(shape[1], shape[0]).T))}


def _part_names(parts: _Elements, name: str, kind: int, count: int) -> Iterator[str]:
    if kind == _CELL:
        return (f"{name}{{{number}}}" for number in range(1, count + 1))
    width, names = parts.integers(1)[0] or 1, parts.text()
    fields = [names[at : at + width].split("\0")[0] for at in range(0, len(names), width)]
    owners = (name if count == 1 else f"{name}({number})" for number in range(1, count * bool(fields) + 1))
    return (f"{owner}.{field}" for owner in owners for field in fields)


def _version_4_bytes(head: bytes) -> int | None:
    """The length of the variable that starts here, if one does."""
    for order, machine in (("<", 0), (">", 1)) if len(head) > 21 else ():
        code, rows, columns, is_complex, length = struct.unpack(f"{order}5I", head[:20])
        precision, name = code % 1000 // 10, head[20 : 20 + length]
        is_named = len(name) == length and name.endswith(b"\0") and name.rstrip(b"\0").decode("latin-1").isidentifier()
        if is_named and code // 1000 == machine and precision < 6 and code % 10 < 3 and is_complex < 2:
            return 20 + length + rows * columns * (1 + is_complex) * _WIDTHS_OF_VERSION_4[precision]
    return None


def is_version_4(head: bytes) -> bool:
    return _version_4_bytes(head) is not None


def read_version_4(path: Path) -> Entries:
    content, position = path.read_bytes(), 0
    while position < len(content):
        if (length := _version_4_bytes(content[position : position + 300])) is None:
            raise malformed(f"byte {position} does not start a variable with its type, size and name")
        position += length
    if position > len(content):
        raise truncated("a variable runs past the end of the file")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            variables = scipy.io.loadmat(io.BytesIO(content))
    except (ValueError, TypeError, IndexError, OverflowError):
        raise malformed("a sparse variable is not rows of 'row column value' that end with its size") from None
    entries: Entries = {}
    for name, value in variables.items():
        check_shape(*value.shape)
        matrix = sp.coo_array(value) if sp.issparse(value) else value.astype(value.dtype.newbyteorder("="))
        entries[name] = ready(Entry(matrix)) if matrix.dtype.kind in "iufc" else Skipped("text")
    return entries
