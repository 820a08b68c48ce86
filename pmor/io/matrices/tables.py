"""Plain numbers: dense text or CSV, triplets, wrapped vectors, and Abaqus' .mtx in both its forms."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from pmor.errors import InputError
from pmor.io.matrices.abaqus import dof_keys
from pmor.io.matrices.entry import (
    MAX_DIMENSION,
    Entries,
    Entry,
    are_indices,
    has_mirror_pairs,
    has_repeats,
    malformed,
    mirrored,
    ready,
    truncated,
)
from pmor.io.matrices.headers import below_header, sized_triplets
from pmor.io.matrices.printed import IF_SOUND, Printed, plain_numbers, unknown_format
from pmor.io.matrices.text import is_spelled_as_triplets, numbers, ragged_numbers, starts_with_whole_numbers
from pmor.model.matrix import Array

# Programs wrap vectors at this width or more. A shorter last line in a narrower table is damage.
_NARROWEST_WRAP = 4
# In this many lines, whole numbers do not look like sorted indices by chance.
_NO_CHANCE = 8
_SAMPLE_LINES = 200
_WORD = re.compile(rb"(?<![\w.])(?!nan\b|inf\b)[a-z]\w*", re.IGNORECASE)


def read(text: bytes) -> tuple[str, Entries]:
    """Also return which form it is. Numbers that could be indices are taken as such only on further evidence."""
    printed = plain_numbers(text)
    try:
        form, entry = _read(printed)
    except InputError as error:
        raise _unknown_layout(printed) or InputError(f"{error}; {IF_SOUND}") from None

    def with_title(reading: Callable[[], Entry]) -> Entry:
        found = reading()
        return replace(found, notices=printed.notices + found.notices)

    readings = {name: partial(with_title, reading) for name, reading in entry.readings.items()}
    return form, {"": ready(replace(with_title(ready(entry)), readings=readings))}


def _read(printed: Printed) -> tuple[str, Entry]:
    body, line = printed.body, printed.line
    if printed.layout != "plain":
        values = ragged_numbers(body, line)
        return "triplets", _by_rows(values) if printed.layout == "rows" else _by_positions(values)
    if entry := below_header(body, line) or _wrapped(body, line):
        return "triplets" if sp.issparse(entry.matrix) else "dense text", entry
    table = numbers(body, line)
    if printed.shape and printed.shape != table.shape and table.shape[1] in (3, 4):
        if len(table) < (printed.count or 0):
            raise truncated(f"a comment promises {printed.count} entries, but {len(table)} follow")
        return "triplets", sized_triplets(table, printed.shape, 1)
    dense = Entry(table)
    if table.shape[1] == 5 and _are_dofs(table):
        if is_spelled_as_triplets(body, 4, exponent=True) and not has_repeats((mapped := _by_node(table)).matrix):
            return "Abaqus", replace(mapped, readings={**mapped.readings, "dense": ready(dense)})
        return "dense text", replace(dense, readings={"sparse": partial(_by_node, table)})
    if form := _form_of_triplets(table, body):
        triplets, notice = _triplets(table), ("its columns are taken as indices and values",) * (form != "Abaqus")
        if not _repeats_a_position(triplets, table):
            return form, replace(triplets, notices=notice + triplets.notices, readings={"dense": ready(dense)})
    return "dense text", _without_row_numbers(table, body) or replace(dense, readings=_other_readings(table))


def _unknown_layout(printed: Printed) -> InputError | None:
    """Damage spoils a few lines. If many have words, or differ in length, the file is of another kind."""
    sample = enumerate(printed.body[: 1 << 16].split(b"\n"), printed.line)
    lines = [(number, line) for number, line in sample if line.strip()][:_SAMPLE_LINES]
    worded = [(number, word[0]) for number, line in lines if (word := _WORD.search(line))]
    widths = Counter(len(re.findall(rb"[^\s,;]+", line)) for _, line in lines)
    many = max(3, len(lines) / 10)
    if len(worded) >= many:
        return unknown_format(f"line {worded[0][0]} has the word {worded[0][1][:30].decode()!r} among its numbers")
    is_uneven = printed.layout == "plain" and len(lines) - max(widths.values(), default=0) >= many
    return unknown_format("its lines differ in length") if is_uneven else None


def _by_positions(values: Array) -> Entry:
    if len(values) % 3:
        raise malformed("not every position has one value")
    return _triplets(values.reshape(-1, 3), 0)


def _by_rows(values: Array) -> Entry:
    if len(values) % 2:
        raise malformed("not every column has one value")
    columns, values = values.reshape(-1, 2).T
    if not np.array_equal(values[is_label := columns == -1], np.arange(is_label.sum())):
        raise malformed("its rows are not numbered 0, 1, 2, ..., as those of one whole matrix are")
    # An empty last row still counts for the size.
    table = np.column_stack([np.cumsum(is_label) - 1, columns, values])[~is_label]
    return _triplets(table, 0, int(is_label.sum()))


def _wrapped(body: bytes, line: int) -> Entry | None:
    """Lines of one width, and a shorter last one."""
    first, last = body[:20_000].lstrip().partition(b"\n")[0], body[-20_000:].rstrip().rpartition(b"\n")[2]
    width, rest = len(first.split()), len(last.split())
    if not rest < width or width < _NARROWEST_WRAP or b"," in first or b";" in first:
        return None
    cut = body.rindex(last)
    values = np.r_[numbers(body[:cut], line).ravel(), ragged_numbers(body[cut:], line + body.count(b"\n", 0, cut))]
    notice = f"its lines of {width} numbers and the last one of {rest} are taken as one vector"
    return Entry(values[:, None], notices=(notice,))


def _are_dofs(table: Array) -> bool:
    return are_indices(table[:, [0, 2]], -(2**40), 2**40) and are_indices(table[:, [1, 3]], 1, 999)


def _form_of_triplets(table: Array, body: bytes) -> str | None:
    """The evidence is that the indices are spelled unlike the values, or are sorted."""
    if table.shape[1] != 3 or not are_indices(table[:, :2], 0, MAX_DIMENSION):
        return None
    if table[:, :2].all() and is_spelled_as_triplets(body, exponent=True):
        return "Abaqus"
    if len(table) > 3 and (is_spelled_as_triplets(body) or _has_sorted_indices(table, body, 2)):
        return "triplets"
    return None


def _repeats_a_position(triplets: Entry, table: Array) -> bool:
    """Some programs end with a zero at the last position, which gives the size. That line does not count."""
    if not has_repeats(triplets.matrix):
        return False
    return bool(table[-1, 2]) or has_repeats(_triplets(table[:-1]).matrix)


def _has_sorted_indices(table: Array, body: bytes, indices: int) -> bool:
    is_sorted = (np.diff(table[:, :indices].real, axis=0) >= 0).all(axis=0).any()
    return len(table) >= _NO_CHANCE and bool(is_sorted) and starts_with_whole_numbers(body, indices)


def _has_row_numbers(table: Array) -> bool:
    is_oblong = table.shape[0] != table.shape[1] > 1 and len(table) > 2
    return is_oblong and table[0, 0] in (0, 1) and bool((np.diff(table[:, 0]) == 1).all())


def _without_row_numbers(table: Array, body: bytes) -> Entry | None:
    """The evidence is the same as for triplets."""
    if not _has_row_numbers(table):
        return None
    if is_spelled_as_triplets(body, 1, more=True) or _has_sorted_indices(table, body, 1):
        notice = "its first column is taken as the row number"
        return Entry(table[:, 1:].copy(), notices=(notice,), readings={"dense": ready(Entry(table))})
    doubt = "its first column counts the rows; remove it, or if it holds values, save the matrix as .npy or .mat"
    return Entry(table, doubt=doubt, readings=_other_readings(table))


def _other_readings(table: Array) -> dict[str, Callable[[], Entry]]:
    """For a term that the dense matrix does not fit."""
    if table.shape[1] == 3 and are_indices(table[:, :2], 1, MAX_DIMENSION):
        return {"sparse": partial(_triplets, table)}
    if table.shape[1] == 1 and table[0, 0] == len(table) - 1:
        return {"vector": ready(Entry(table[1:], notices=("its first number is taken as the count of the others",)))}
    if table.shape[1] == 2 and table[0].tolist() == [len(table) - 1, 2]:
        return {"vector": ready(Entry(table[1:], notices=("its first line is taken as the size of what follows",)))}
    if table.shape[1] < _NARROWEST_WRAP:
        return {}
    notice = f"its lines of {table.shape[1]} numbers are taken as one vector"
    return {"vector": ready(Entry(table.reshape(-1, 1), notices=(notice,)))}


def _triplets(table: Array, first: int | None = None, least_size: int = 0) -> Entry:
    """They state no size. `first` is the first index, if the layout says it."""
    size = int(np.fmin(table[:, :2].real.max(initial=0), 2 * MAX_DIMENSION))
    size += not (table[:, :2].all() if first is None else first)
    return replace(sized_triplets(table, (max(size, least_size),) * 2, first), open_ended=True)


def _by_node(table: Array) -> Entry:
    """A symmetric matrix has one triangle, any other has both."""
    keys = dof_keys(table[:, [0, 2]].real.ravel(), table[:, [1, 3]].real.ravel())
    dofs, places = np.unique(keys, return_inverse=True)
    matrix = sp.coo_array((table[:, 4].copy(), (places[0::2], places[1::2])), shape=(len(dofs), len(dofs)))
    stored = Entry(matrix, dofs=dofs)
    if has_mirror_pairs(matrix) or (matrix.row == matrix.col).all():
        return stored
    return Entry(mirrored(matrix), dofs=dofs, readings={"as stored": ready(stored)})
