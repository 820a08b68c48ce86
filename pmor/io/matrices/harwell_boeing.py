"""Harwell-Boeing and Rutherford-Boeing, as in ANSYS' HBMAT. SciPy reads only real unsymmetric ones."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from pmor.errors import InputError
from pmor.io.matrices.entry import (
    Entries,
    Entry,
    check_shape,
    coordinate,
    malformed,
    marked,
    ready,
    truncated,
    whole_numbers,
)
from pmor.model.matrix import Array

_HEADER = re.compile(
    rb"^\s*([RCPIQ])([SUHZR])([AE])\s+(\d{1,18})\s+(\d{1,18})\s+(\d{1,18})[ \t\d]*\n\s*(\([^\n]*)\n",
    re.IGNORECASE | re.MULTILINE,
)
_FORMAT = re.compile(
    r"\((?:(-?\d{1,2})P,?)?(\d{0,3})\(?(?:(-?\d{1,2})P,?)?(?:I|E[SN]?|D|F|G)(\d{1,3})(?:\.(\d{1,2}))?(?:E\d)?\)"
)
_RIGHT_SIDES = re.compile(rb"\s*([FM])[A-Z ]{0,2}\s+(\d{1,9})[ \t\d]*\n", re.IGNORECASE)
_SYMMETRIES = {b"S": "symmetric", b"H": "hermitian", b"Z": "skew-symmetric"}
# Python would take an underscore for a separator of digits.
_EXPONENTS = bytes.maketrans(b"deD_", b"EEE?")
_LINES_AT_ONCE = 4096


@dataclass(frozen=True)
class _Format:
    """A Fortran edit descriptor such as (1P3D24.15)."""

    per_line: int
    width: int
    decimals: int
    scale: int


def recognises(text: bytes) -> bool:
    return bool(_HEADER.search(text[:2000]))


def read(text: bytes) -> Entries:
    header = _HEADER.search(text[:2000])
    if header is None or header[3].upper() == b"E":
        raise InputError("it holds element matrices; export the assembled matrix")
    field, symmetry = header[1].upper(), _SYMMETRIES.get(header[2].upper(), "general")
    rows, columns, count = (int(header[group]) for group in (4, 5, 6))
    check_shape(rows, columns)
    descriptors = _FORMAT.findall("".join(header[7].decode().upper().split()))
    formats = [_Format(int(n or 1), int(w), int(d or 0), int(p or q or 0)) for p, n, q, w, d in descriptors]
    if len(formats) < (2 if field in b"PQ" else 3) or not all(f.per_line and f.width for f in formats):
        raise malformed(f"its Fortran formats are {header[7].decode().strip()!r}, not three like (10I8) or (3E25.16)")
    right_sides = _RIGHT_SIDES.match(text, header.end())
    stream = io.BytesIO(text)
    stream.seek((right_sides or header).end())
    lines = (line for line in stream if not line.isspace())
    parts = 2 if field == b"C" else 1

    def values(form: _Format, size: int, name: str) -> Array:
        flat = _section(lines, form, parts * size, name)
        return flat.view(complex) if parts == 2 else flat

    pointers = whole_numbers(_section(lines, formats[0], columns + 1, "column pointers"), "pointer", 1, count + 1)
    if pointers[0] != 1 or pointers[-1] != count + 1 or (np.diff(pointers) < 0).any():
        raise malformed(f"the column pointers do not rise from 1 to {count + 1}")
    indices = _section(lines, formats[1], count, "row indices")
    data = np.ones(count) if field in b"PQ" else values(formats[2], count, "values")
    matrix = coordinate(data, indices, np.arange(1, columns + 1).repeat(np.diff(pointers)), (rows, columns))
    entries = {"": ready(marked(matrix, symmetry))}
    if right_sides and right_sides[1].upper() == b"F" and int(right_sides[2]):
        loads = values(formats[-1], rows * int(right_sides[2]), "right-hand sides")
        entries["rhs"] = ready(Entry(loads.reshape(int(right_sides[2]), rows).T))
    return entries


def _section(lines: Iterator[bytes], form: _Format, count: int, name: str) -> Array:
    """Read `count` numbers, a few lines at a time, so that their text never takes much memory."""
    parts, step = [np.zeros(0)], _LINES_AT_ONCE * form.per_line
    for first in range(0, count, step):
        wanted = min(step, count - first)
        block = list(islice(lines, needed := -(-wanted // form.per_line)))
        if len(block) < needed:
            raise truncated(f"it promises {count} {name}, but ends before them")
        if not block[-1].endswith(b"\n") and len(block[-1].rstrip()) < ((wanted - 1) % form.per_line + 1) * form.width:
            raise truncated(f"the last of the {name} is cut short")
        try:
            parts.append(_fields(block, form, wanted))
        except ValueError:
            raise malformed(f"the {name} hold a field that is no number of {form.width} characters") from None
    return np.concatenate(parts)


def _fields(block: list[bytes], form: _Format, count: int) -> Array:
    text = b" ".join(block).translate(_EXPONENTS)
    if len(words := text.split()) != count:
        # Fields that fill their width touch each other.
        starts = range(0, form.per_line * form.width, form.width)
        words = [line[at : at + form.width].translate(_EXPONENTS).strip() for line in block for at in starts][:count]
    is_plain = text.count(b"E") == count or not (form.decimals or form.scale or b"." in text)
    return np.fromiter(map(float if is_plain else partial(_number, form=form), words), float, count)


def _number(word: bytes, form: _Format) -> float:
    """Follow Fortran's input rules: D or no letter before an exponent, implied decimals, scale factors."""
    if b"E" in word:
        return float(word)
    if not form.decimals and word.isdigit():
        return float(word)
    if bare := re.fullmatch(rb"(.*[\d.])([-+]\d+)", word):
        return float(bare[1] + b"E" + bare[2])
    return float(word) / 10.0 ** (form.scale + (0 if b"." in word else form.decimals))
