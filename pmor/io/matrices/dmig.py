"""Nastran's DMIG cards, and the EXTRN card of a superelement.

pyYeti holds DMIG dense, and ignores POLAR.
"""

import re
from array import array
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product

import numpy as np
import scipy.sparse as sp

from pmor.errors import InputError
from pmor.io.matrices import dofmap
from pmor.io.matrices.bulk_data import read_cards, real
from pmor.io.matrices.deck_files import DeckFile
from pmor.io.matrices.entry import Entries, Entry, check_shape, has_repeats, malformed, marked, ready, truncated
from pmor.model.matrix import Array

_START = re.compile(rb"^DMIG[ *,\t]", re.MULTILINE | re.IGNORECASE)
_BOUNDARY = re.compile(rb"^EXTRN[ *,\t]", re.MULTILINE | re.IGNORECASE)
_SQUARE, _BY_DOF, _SYMMETRIC, _BY_NUMBER = 1, 2, 6, 9
_REAL_TYPES = (1, 2)


@dataclass(frozen=True)
class _Header:
    form: int
    type: int
    is_polar: bool
    columns: int


@dataclass
class _Cards:
    """All of one matrix. A column is a node, a direction and a count of rows; a row is a node and a direction."""

    header: _Header | None = None
    columns: "array[int]" = field(default_factory=lambda: array("q"))
    rows: "array[int]" = field(default_factory=lambda: array("q"))
    values: "array[float]" = field(default_factory=lambda: array("d"))


def recognises(text: bytes) -> bool:
    return bool(_START.search(text))


def read(pieces: Sequence[tuple[DeckFile, bytes]]) -> Entries:
    """The cards of one matrix may lie in several files."""
    matrices: dict[str, _Cards] = defaultdict(_Cards)
    for file, text in pieces:
        try:
            _add_cards(matrices, text)
        except InputError as error:
            raise InputError(f"in {file.path.name}, {error}" if file.included_by else str(error)) from None
    return {name: partial(_entry, name, cards) for name, cards in matrices.items()}


def _add_cards(matrices: dict[str, _Cards], text: bytes) -> None:
    _refuse_cut_field(text)
    for line, _, fields in read_cards(text, b"DMIG"):
        name = fields[0].strip().decode().upper()
        try:
            _add(matrices[name], fields)
        except (ValueError, OverflowError):
            raise malformed(
                f"the card at line {line} is neither 'DMIG NAME 0 IFO TIN TOUT POLAR', once for each name, "
                "nor 'DMIG NAME GJ CJ' with rows of 'G C A B'"
            ) from None


def has_boundary(text: bytes) -> bool:
    return bool(_BOUNDARY.search(text))


def read_boundary(text: bytes) -> Entries:
    """The map of a superelement's OP4 matrices, as a matrix of (node, direction) rows."""
    pairs: list[tuple[int, int]] = []
    for line, _, fields in read_cards(text, b"EXTRN"):
        words = [field.strip().upper() for field in fields]
        try:
            for node, components in zip(words[0::2], words[1::2], strict=True):
                if node == b"THRU":
                    last = [direction for own, direction in pairs if own == pairs[-1][0]]
                    check_shape(int(components) - pairs[-1][0])
                    pairs += product(range(pairs[-1][0] + 1, int(components) + 1), last)
                elif node or components:
                    pairs += [(int(node), int(digit)) for digit in sorted(components.decode() or "0")]
        except (ValueError, IndexError):
            raise malformed(f"the card at line {line} is not 'EXTRN GID C GID C ...'") from None
    if not pairs or not all(0 < node < 2**40 and direction <= 6 for node, direction in pairs):
        raise malformed("its EXTRN card is empty, or has a node below 1 or a component above 6")
    table = np.array(pairs)
    return {"": ready(Entry(table, dofs=dofmap.keys(*table.T)))}


def _refuse_cut_field(text: bytes) -> None:
    """Punched values end with their field. A last one that does not, with no line end after it, was cut."""
    *earlier, last = text[-400:].split(b"\n")
    punched = [line for line in earlier[1:] if line.startswith(b"*")]
    if last.startswith(b"*") and len(last) % 16 != 8 and punched and all(len(line) in (56, 72) for line in punched):
        raise truncated("its last line ends inside a field")


def _add(cards: _Cards, fields: list[bytes]) -> None:
    if not (node := int(fields[1])):
        if cards.header:
            raise ValueError("a second header")
        form, kind, _, polar, _, columns = (int(text.strip() or 0) for text in [*fields, *[b""] * 4][2:8])
        cards.header = _Header(form, kind, polar > 0, columns)
        return
    before = len(cards.values)
    for at in range(4, len(fields), 4):
        row, direction, first, second = map(bytes.strip, fields[at : at + 4])
        if row or direction or first or second:
            cards.rows.extend((int(row), int(direction or 0)))
            cards.values.extend((real(first or b"?"), real(second) if second else 0.0))
    cards.columns.extend((node, int(fields[2].strip() or 0), (len(cards.values) - before) // 2))


def _entry(name: str, cards: _Cards) -> Entry:
    if (header := cards.header) is None:
        raise malformed(f"{name} has columns, but no header card 'DMIG {name} 0 IFO TIN'")
    if header.form not in (_SQUARE, _BY_DOF, _SYMMETRIC, _BY_NUMBER):
        raise malformed(f"{name} has the form IFO = {header.form}, not 1, 2, 6 or 9")
    rows, columns = (
        np.array(cards.rows, dtype=np.int64).reshape(-1, 2),
        np.array(cards.columns, dtype=np.int64).reshape(-1, 3),
    )
    if any(
        ((part[:, 1] < 0) | (part[:, 1] > 6) | (part[:, 0] < 1) | (part[:, 0] > 2**40)).any()
        for part in (rows, columns)
    ):
        raise malformed(f"{name} has a node below 1, or a component outside 0 to 6")
    row_keys, column_keys = dofmap.keys(*rows.T), dofmap.keys(*columns[:, :2].T)
    is_square = header.form in (_SQUARE, _SYMMETRIC)
    dofs = np.unique(np.r_[row_keys, column_keys] if is_square else row_keys)
    column_dofs = dofs if is_square else np.unique(column_keys)
    places, width = np.searchsorted(column_dofs, column_keys), len(column_dofs)
    if is_numbered := header.form == _BY_NUMBER or (
        header.form == _BY_DOF and header.columns and not columns[:, 1].any()
    ):
        places, width = _numbered(name, header.columns, columns[:, 0], places, width)
    indices = np.searchsorted(dofs, row_keys), places.repeat(columns[:, 2])
    matrix = sp.coo_array((_values(name, header, cards), indices), shape=(len(dofs), width))
    if has_repeats(matrix):
        raise malformed(f"{name} gives one entry twice, which Nastran refuses too")
    entry = marked(matrix, "symmetric") if header.form == _SYMMETRIC else Entry(matrix, is_whole=True)
    own = None if is_square or is_numbered else column_dofs
    return replace(entry, dofs=dofs, column_dofs=own)


def _numbered(name: str, stated: int, nodes: Array, places: Array, used: int) -> tuple[Array, int]:
    """GJ is the column's number if NCOL leaves room for that. Else the columns come first, in sorted order."""
    check_shape(stated)
    if 0 < stated < used:
        raise malformed(f"{name} has {used} columns, but its header says NCOL = {stated}")
    are_numbers = nodes.max(initial=0) <= stated and len(np.unique(nodes)) == used
    return nodes - 1 if are_numbers else places, stated or used


def _values(name: str, header: _Header, cards: _Cards) -> Array:
    first, second = np.array(cards.values, dtype=float).reshape(-1, 2).T
    if header.type in _REAL_TYPES:
        if second.any():
            raise malformed(f"{name} is marked real by TIN = {header.type}, but has imaginary parts")
        return first.copy()
    with np.errstate(invalid="ignore"):
        return first * np.exp(1j * np.radians(second)) if header.is_polar else first + 1j * second
