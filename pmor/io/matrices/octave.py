"""The text that Octave's save writes by default. Its HDF5 form is read with the other HDF5 files."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from pmor.io.matrices.entry import Entries, Entry, Skipped, check_shape, coordinate, malformed, truncated
from pmor.io.matrices.text import numbers
from pmor.model.matrix import Array

_VARIABLE = re.compile(rb"^[#%] name: ([^\n]*)\n+[#%] type: (?:global )?([^\n]*)\n", re.MULTILINE)
_KEYWORD = re.compile(rb"\s*[#%] (?:ndims: \d+\s+([\d ]+)|(\w+): *([^\n]*)|[^\n]*)\n")
_NUMERIC = re.compile(r"(float |u?int\d+ )?(sparse )?(complex |bool )?(diagonal )?(matrix|scalar)|bool|null_matrix")
_PUNCTUATION = bytes.maketrans(b"(,)", b"   ")
_DEEPEST = 40


@dataclass(frozen=True)
class _Block:
    name: str
    kind: str
    keywords: dict[str, str]
    body: bytes
    line: int
    is_last: bool

    def sizes(self, *keys: str) -> list[int]:
        words = " ".join(self.keywords.get(key, "?") for key in keys).split()
        if not words or not all(word.isdigit() and len(word) < 19 for word in words):
            raise malformed(f"line {self.line}: a {self.kind} needs whole numbers for {' and '.join(keys)}")
        return list(map(int, words))

    @property
    def shape(self) -> list[int]:
        return self.sizes("ndims") if "ndims" in self.keywords else self.sizes("rows", "columns")


def recognises(text: bytes) -> bool:
    return bool(_VARIABLE.search(text[:2000]))


def read(text: bytes) -> Entries:
    blocks = _blocks(text)
    entries: Entries = {}
    for block in blocks:
        entries |= _variable(block, block.name, blocks, 0)
    return entries


def _blocks(text: bytes) -> Iterator[_Block]:
    starts, line, counted = list(_VARIABLE.finditer(text)), 1, 0
    for start, end in zip(starts, [*(one.start() for one in starts[1:]), len(text)], strict=True):
        keywords, position = {}, start.end()
        while found := _KEYWORD.match(text, position, end):
            keywords[(found[2] or b"ndims" * bool(found[1])).decode()] = (found[1] or found[3] or b"").decode()
            position = found.end()
        line, counted = line + text.count(b"\n", counted, position), position
        name, kind = (part.decode().strip() for part in start.groups())
        yield _Block(name, kind, keywords, text[position:end], line, end == len(text))


def _variable(block: _Block, name: str, following: Iterator[_Block], depth: int) -> Entries:
    """The parts of a container are the blocks that follow it."""
    if _NUMERIC.fullmatch(block.kind):
        is_flat = block.kind.endswith(("scalar", "bool")) or len(block.shape) == 2
        return {name: partial(_entry, block) if is_flat else Skipped(f"an array of {len(block.shape)} dimensions")}
    if block.kind.endswith("string"):
        return {name: Skipped("text")}
    if depth > _DEEPEST:
        raise malformed(f"line {block.line}: its variables are nested more than {_DEEPEST} deep")
    count = _parts_of(block)
    entries: Entries = {}
    for number in range(1, count + 1):
        if (part := next(following, None)) is None:
            raise truncated(f"{name} promises {count} parts, but the file ends before them")
        own = f"{name}{{{number}}}" if block.kind == "cell" else f"{name}.{part.name}"
        entries |= _variable(part, own, following, depth + 1)
    return (
        entries if block.kind in ("cell", "struct", "scalar struct") else {name: Skipped(f"of the type {block.kind!r}")}
    )


def _parts_of(block: _Block) -> int:
    if block.kind == "cell":
        return math.prod(block.shape)
    if "length" in block.keywords:
        return block.sizes("length")[0]
    # A function handle lists the variables that it has captured below its text.
    captured = re.search(rb"^[#%] length: (\d{1,9})", block.body, re.MULTILINE)
    return int(captured[1]) if captured else 0


def _entry(block: _Block) -> Entry:
    rows, columns = (1, 1) if block.kind.endswith(("scalar", "bool")) else block.shape
    check_shape(rows, columns)
    parts = 2 if "complex" in block.kind else 1
    if "sparse" in block.kind:
        table = _numbers(block, block.sizes("nnz")[0], 2 + parts)
        return Entry(coordinate(_joined(table[:, 2:]), table[:, 0], table[:, 1], (rows, columns)))
    if "diagonal" in block.kind:
        places = np.arange(len(values := _joined(_numbers(block, min(rows, columns), parts))))
        return Entry(sp.coo_array((values, (places, places)), shape=(rows, columns)))
    values = _joined(_numbers(block, rows * columns, parts))
    return Entry(values.reshape((rows, columns), order="F" if "ndims" in block.keywords else "C"))


def _numbers(block: _Block, count: int, width: int) -> Array:
    table = numbers(block.body.translate(_PUNCTUATION).replace(b"NA", b"nan"), block.line)
    if table.size != count * width or np.iscomplexobj(table):
        fault = f"line {block.line}: {block.name} needs {count * width} real numbers, but has {table.size}"
        raise (truncated if block.is_last and table.size < count * width else malformed)(fault)
    return table.reshape(count, width)


def _joined(parts: Array) -> Array:
    return np.ascontiguousarray(parts).view(complex if parts.shape[1] == 2 else float)[:, 0]
