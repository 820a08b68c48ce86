"""Plain columns of numbers: Abaqus' .mtx in both its forms, and dense text or CSV."""

import re

import numpy as np
import scipy.sparse as sp

from pmor.errors import InputError
from pmor.io.readers import dofmap
from pmor.io.readers.entry import Entries, Entry, coordinate, has_mirror_pairs, mirrored, ready, whole_numbers
from pmor.io.readers.text import numbers, without_comments
from pmor.model.matrix import Array

_FIRST_NUMBERS = re.compile(rb"^[ \t\"(,;|]*[-+]?(\.?\d|nan\b|inf\b)", re.MULTILINE | re.IGNORECASE)
_DAMAGED_ROW = re.compile(rb"^#|[,;\t] *[-+]?[\d.]+([eE][-+]?\d+)? *([,;\t]|$)")
_MOST_TITLE_LINES = 20
_INDEX = rb"\"?-?\d+\"?[ \t]*[ \t,;][ \t]*"
# Abaqus writes every value with a fraction and an exponent.
_ABAQUS_VALUE = rb"\"?[-+]?\d*[.,]\d+[eEdD][-+]?\d+"


def read_numbers(text: bytes) -> tuple[Array, tuple[str, ...]]:
    """Return the numbers below any title, and a notice of the title."""
    text = without_comments(text, b"#%*!")
    first = _FIRST_NUMBERS.search(text)
    title = text[: first.start()] if first else text
    titles = [line.strip() for line in title.split(b"\n") if line.strip(b' \t,;"')]
    if first is None or len(titles) > _MOST_TITLE_LINES or b"\0" in text:
        raise InputError("its content is no matrix format that pmor knows; docs/formats.md lists them")
    if titles and _DAMAGED_ROW.search(titles[-1]):
        line = title.count(b"\n", 0, title.rindex(titles[-1])) + 1
        raise InputError(f"line {line}: {titles[-1][:40].decode()!r} mixes words and numbers; correct or remove it")
    body = text[first.start() :]
    notices = (f"its title {titles[0][:40].decode()!r} was skipped",) if titles else ()
    return numbers(body, title.count(b"\n") + 1), notices


def abaqus_form(text: bytes) -> int:
    """The number of indices before each value: 2, 4, or 0 if this is not from Abaqus."""
    first = _FIRST_NUMBERS.search(without_comments(text[:20_000], b"#%*!"))
    lines = first.string[first.start() :].split(b"\n")[:20] if first else []
    for count in (2, 4):
        start = rb"[ \t]*" + _INDEX * count
        shaped = [re.fullmatch(start + rb"\"?[-+.,\deEdD]+[\s\",;]*", line) for line in lines if line.strip(b" \t,;")]
        typical = any(re.fullmatch(start + _ABAQUS_VALUE + rb"[\s\",;]*", line) for line in lines)
        if typical and all(shaped[:-1]):
            return count
    return 0


def read_dense(text: bytes) -> Entries:
    table, notices = read_numbers(text)
    return {"": ready(Entry(table, notices=notices))}


def read_abaqus(text: bytes) -> Entries:
    table, notices = read_numbers(text)
    if table.shape[1] not in (3, 5) or np.iscomplexobj(table) or not np.isfinite(table[:, :-1]).all():
        raise InputError("its lines are neither 'row column value' nor 'node, dof, node, dof, value'; export it again")
    if table.shape[1] == 5:
        return {"": ready(_by_node(table, notices))}
    size = int(table[:, :2].max())
    matrix = coordinate(table[:, 2].copy(), table[:, 0], table[:, 1], (size, size))
    return {"": ready(Entry(matrix, may_be_half=True, open_ended=True, notices=notices))}


def _by_node(table: Array, notices: tuple[str, ...]) -> Entry:
    """Internal nodes have negative numbers. A symmetric matrix has one triangle, any other has both."""
    nodes = whole_numbers(table[:, [0, 2]].ravel(), "node", -(2**40), 2**40)
    directions = whole_numbers(table[:, [1, 3]].ravel(), "direction", 1, 999)
    dofs, places = np.unique(dofmap.keys(nodes, directions), return_inverse=True)
    matrix = sp.coo_array((table[:, 4].copy(), (places[0::2], places[1::2])), shape=(len(dofs), len(dofs)))
    return Entry(matrix if has_mirror_pairs(matrix) else mirrored(matrix), dofs=dofs, notices=notices)
