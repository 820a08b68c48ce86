"""Matrix Market. SciPy's reader refuses Fortran exponents, and its older versions are slow."""

import re

import numpy as np
import scipy.sparse as sp

from pmor.errors import InputError
from pmor.io.matrices.entry import Entries, Entry, check_shape, coordinate, malformed, marked, ready, truncated
from pmor.io.matrices.text import numbers, without_comments
from pmor.model.matrix import Array

_BANNER = re.compile(rb"^[ \t\"]*%+ ?MatrixMarket\b([^\n]*)", re.IGNORECASE | re.MULTILINE)
_SIZE_LINE = re.compile(rb"^[ \t\",;]*[^%\s\",;][^\n]*", re.MULTILINE)
_VALUE_COLUMNS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")


def recognises(text: bytes) -> bool:
    return bool(_BANNER.search(text[:2000]))


def read(text: bytes) -> Entries:
    banner = _BANNER.search(text)
    match re.findall(r"[\w-]+", banner[1].decode().lower()) if banner else None:
        case ["matrix" | "vector" as kind, "coordinate" | "array" as layout, field, symmetry] if (
            banner and field in _VALUE_COLUMNS and symmetry in _SYMMETRIES and (layout, field) != ("array", "pattern")
        ):
            size_line = _SIZE_LINE.search(text, banner.end())
        case _:
            raise InputError("line 1 should read like '%%MatrixMarket matrix coordinate real general'; correct it")
    if size_line is None:
        raise truncated("the line with the size is missing")
    line = text.count(b"\n", 0, size_line.start()) + 1
    words = re.findall(rb"[^\s\",;]+", size_line[0])
    if kind == "vector":
        words.insert(1, b"1")
    sparse = layout == "coordinate"
    if len(words) != 2 + sparse or not all(word.isdigit() and len(word) < 19 for word in words):
        raise malformed(f"line {line} should hold the {2 + sparse} whole numbers of the size")
    rows, columns, *stated = map(int, words)
    check_shape(rows, columns)

    body = without_comments(text[size_line.end() :], b"%")
    table = numbers(body, line, commas_separate=b"," in size_line[0] or b"." in body)
    indices = sparse * (1 if kind == "vector" else 2)
    width = indices + _VALUE_COLUMNS[field]
    count = stated[0] if sparse else _array_entries(rows, columns, symmetry)
    if table.size != count * width or np.iscomplexobj(table) or (sparse and count and table.shape[1] != width):
        ends_early = table.size < count * width and (not sparse or not table.size or table.shape[1] == width)
        found = f"{len(table)} lines of {table.shape[1]}" if sparse and table.size else table.size
        fault = f"line {line} promises {count} {field} entries of {width} numbers, but {found} numbers follow"
        raise (truncated if ends_early else malformed)(fault)
    table = table.reshape(count, width)
    values = _values(table[:, indices:])
    if sparse:
        matrix = coordinate(values, table[:, 0], table[:, 1] if indices == 2 else np.ones(count), (rows, columns))
    elif symmetry == "general":
        return {"": ready(Entry(values.reshape(columns, rows).T))}
    else:
        j, i = np.triu_indices(rows, int(symmetry == "skew-symmetric"))
        matrix = sp.coo_array((values, (i, j)), shape=(rows, rows))
    return {"": ready(marked(matrix, symmetry))}


def _array_entries(rows: int, columns: int, symmetry: str) -> int:
    if symmetry == "general":
        return rows * columns
    if rows != columns:
        raise malformed(f"it is marked {symmetry}, but is not square")
    return rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2


def _values(columns: Array) -> Array:
    if columns.shape[1] == 2:
        return np.ascontiguousarray(columns).view(complex)[:, 0]
    return columns[:, 0].copy() if columns.shape[1] else np.ones(len(columns))
