"""Plain columns of numbers: dense text or CSV, triplets, and Abaqus' .mtx in both its forms."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from pmor.errors import InputError
from pmor.io.problems.readers.abaqus import dof_keys
from pmor.io.problems.readers.entry import (
    MAX_DIMENSION,
    Entries,
    Entry,
    coordinate,
    has_mirror_pairs,
    has_repeats,
    malformed,
    mirrored,
    ready,
    truncated,
)
from pmor.io.problems.readers.text import numbers, without_comments
from pmor.model.matrix import Array

_FIRST_NUMBERS = re.compile(rb"^[ \t\"(,;|]*[-+]?(\.?\d|nan\b|inf\b)", re.MULTILINE | re.IGNORECASE)
_DAMAGED_ROW = re.compile(rb"^#|[,;\t] *[-+]?[\d.]+([eE][-+]?\d+)? *([,;\t]|$)")
_MOST_TITLE_LINES = 20
_INDEX = rb"\"?-?\d+\"?[ \t]*[ \t,;][ \t]*"
# Abaqus writes every value with a fraction and an exponent.
_ABAQUS_VALUE = rb"\"?[-+]?\d*[.,]\d+[eEdD][-+]?\d+"
_SIZE_LINE = re.compile(rb"[ \t]*(\d{1,18})[ \t,;]+(\d{1,18})(?:[ \t,;]+(\d{1,18}))?[ \t,;]*\n")


def _below_title(text: bytes) -> tuple[bytes, int, tuple[str, ...]]:
    """The text from the first number on, its line, and a notice of any title."""
    text = without_comments(text, b"#%*!")
    first = _FIRST_NUMBERS.search(text)
    title = text[: first.start()] if first else text
    titles = [line.strip() for line in title.split(b"\n") if line.strip(b' \t,;"')]
    if first is None or len(titles) > _MOST_TITLE_LINES or b"\0" in text:
        raise InputError("its content is no matrix format that pmor knows; docs/formats.md lists them")
    if titles and _DAMAGED_ROW.search(titles[-1]):
        line = title.count(b"\n", 0, title.rindex(titles[-1])) + 1
        raise InputError(f"line {line}: {titles[-1][:40].decode()!r} mixes words and numbers; correct or remove it")
    notices = (f"its title {titles[0][:40].decode()!r} was skipped",) if titles else ()
    return text[first.start() :], title.count(b"\n") + 1, notices


def read(text: bytes) -> tuple[str, Entries]:
    """Also return which form it is. Numbers that could be indices are taken as such only on further evidence."""
    body, line, notices = _below_title(text)
    if sized := _after_size_line(body, line):
        return "triplets", {"": ready(replace(sized, notices=notices + sized.notices))}
    table = numbers(body, line)
    dense = Entry(table, notices=notices)
    if not _could_be_indexed(table):
        return "dense text", {"": ready(dense)}
    sparse = partial(_by_node if table.shape[1] == 5 else _triplets, table, notices)
    if _is_written_by_abaqus(body, table.shape[1] - 1) and not has_repeats((entry := sparse()).matrix):
        return "Abaqus", {"": ready(replace(entry, readings={**entry.readings, "dense": ready(dense)}))}
    return "dense text", {"": ready(replace(dense, readings={"sparse": sparse}))}


def _are_indices(columns: Array, lowest: float, highest: float) -> bool:
    if np.iscomplexobj(columns) and columns.imag.any():
        return False
    return bool(((columns.real >= lowest) & (columns.real <= highest) & (columns.real == np.floor(columns.real))).all())


def _could_be_indexed(table: Array) -> bool:
    if table.shape[1] == 5:
        return _are_indices(table[:, [0, 2]], -(2**40), 2**40) and _are_indices(table[:, [1, 3]], 1, 999)
    return table.shape[1] == 3 and _are_indices(table[:, :2], 1, MAX_DIMENSION)


def _is_written_by_abaqus(body: bytes, indices: int) -> bool:
    typical = re.compile(rb"[ \t]*" + _INDEX * indices + _ABAQUS_VALUE + rb"[\s\",;]*")
    return any(typical.fullmatch(line) for line in body[:20_000].split(b"\n")[:20])


def _after_size_line(body: bytes, line: int) -> Entry | None:
    """Triplets below 'rows columns entries' or 'rows columns', if the first line can be nothing else."""
    if not (first := _SIZE_LINE.match(body)):
        return None
    rows, columns, rest = int(first[1]), int(first[2]), body[first.end() :]
    table = numbers(rest, line + 1)
    if table.shape[1] not in (3, 4) or not len(table) or not _are_indices(table[:, :2], 0, max(rows, columns)):
        return None
    count = len(table) if first[3] is None else int(first[3])
    if count != len(table) or (table[:, :2] == 0).any():
        # A first row of whole numbers is a size only if the values below it are written otherwise, and fill it.
        fills = table[:, :2].real.max() >= min(rows, columns) - 1 > 0 or len(table) < count
        if not (_is_written_by_abaqus(rest, 2) and fills and rows * columns >= count > 1):
            return None
        if count != len(table):
            fault = f"line {line} promises {count} entries, but {len(table)} follow"
            raise (truncated if len(table) < count else malformed)(fault)
    values = table[:, 2] + 1j * table[:, 3] if table.shape[1] == 4 else table[:, 2].copy()
    matrix = coordinate(values, table[:, 0].real, table[:, 1].real, (rows, columns))
    return Entry(matrix, may_be_half=True, notices=(f"line {line} is taken as the size of the triplets below it",))


def _triplets(table: Array, notices: tuple[str, ...]) -> Entry:
    rows, columns = table[:, :2].real.T
    size = int(max(rows.max(), columns.max()))
    matrix = coordinate(table[:, 2].copy(), rows, columns, (size, size))
    return Entry(matrix, may_be_half=True, open_ended=True, notices=notices)


def _by_node(table: Array, notices: tuple[str, ...]) -> Entry:
    """A symmetric matrix has one triangle, any other has both."""
    keys = dof_keys(table[:, [0, 2]].real.ravel(), table[:, [1, 3]].real.ravel())
    dofs, places = np.unique(keys, return_inverse=True)
    matrix = sp.coo_array((table[:, 4].copy(), (places[0::2], places[1::2])), shape=(len(dofs), len(dofs)))
    stored = Entry(matrix, dofs=dofs, notices=notices)
    if has_mirror_pairs(matrix) or (matrix.row == matrix.col).all():
        return stored
    notices += ("its one triangle is mirrored, as Abaqus' form by node prescribes",)
    return Entry(mirrored(matrix), dofs=dofs, notices=notices, readings={"as stored": ready(stored)})
