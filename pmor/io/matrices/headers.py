"""Numbers below a first line of whole numbers. That line is a header only if it describes what follows.

| Header | Below it |
| count | one vector, wrapped at any width |
| rows, columns | triplets, or else a dense matrix of three or more columns |
| first row, last row | lines of a row number and a value |
| rows, columns, entries | triplets |
| rows, columns, half, entries | triplets from 1 |
| first row, last row, first column, last column | triplets |
| rows, columns, entries, half, first index, ... | triplets |

`half` is 1 if one triangle of a symmetric matrix follows.
"""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pmor.errors import InputError
from pmor.io.matrices.entry import Entry, are_indices, coordinate, malformed, marked, truncated
from pmor.io.matrices.text import is_spelled_as_triplets, numbers, ragged_numbers
from pmor.model.matrix import Array

_HEADER = re.compile(rb"[ \t]*(\d{1,18}(?:[ \t,;]+\d{1,18}){0,7})[ \t,;]*\n\s*?(?=[^\n]*\S)")
_WORDS = re.compile(rb"[^\s,;]+")


def split_header(body: bytes) -> tuple[list[int], bytes]:
    """The whole numbers of the first line, if it has nothing else, and the lines below them."""
    if not (first := _HEADER.match(body)):
        return [], body
    return list(map(int, _WORDS.findall(first[1]))), body[first.end(1) :].lstrip(b" \t,;")


def below_header(body: bytes, line: int) -> Entry | None:
    """None if the first line may be a row like the others. `line` is its number."""
    header, rest = split_header(body)
    width = len(rest[:2000].lstrip().partition(b"\n")[0].split())
    # A count above one value a line, or a long line like the next, may be values. Only the model's size can tell.
    if not header or (len(header) not in (2, 3) and width == len(header)):
        return None
    if len(header) == 1:
        entry: Entry | None = _counted_vector(header[0], rest, line)
    else:
        table = numbers(rest, line)
        entry = _triplets(header, table, rest, line) or _rows(header, table)
    return entry and replace(entry, notices=(f"line {line} is taken as the size of what follows", *entry.notices))


def _counted_vector(count: int, rest: bytes, line: int) -> Entry:
    if len(values := ragged_numbers(rest, line)) != count:
        raise _miscounted(line, count, len(values))
    return Entry(values[:, None])


def _rows(header: list[int], table: Array) -> Entry | None:
    if len(header) != 2:
        return None
    if table.shape[1] != 2:
        return Entry(table) if list(table.shape) == header else None
    if header[0] in (0, 1) and np.array_equal(table[:, 0], header[0] + np.arange(len(table))) and len(table) > 1:
        return Entry(table[:, 1:].copy()) if table[-1, 0] == header[1] else None
    return None


def _triplets(header: list[int], table: Array, rest: bytes, line: int) -> Entry | None:
    if table.shape[1] not in (3, 4) or not len(table) or not are_indices(table[:, :2], 0, np.inf):
        return None
    first: int | None = None
    half = 0
    match header:
        case [rows, columns] | [rows, columns, _]:
            count = header[2] if header[2:] else len(table)
            if not _is_size(rows, columns, count, table, rest):
                return None
        case _ if len(header) == table.shape[1]:
            return None
        case [0 | 1 as start, last, first_column, last_column] if first_column == start:
            rows, columns, count, first = last + 1 - start, last_column + 1 - start, len(table), start
            if table[:, 1].real.max() > last_column:
                raise one_part_only()
        case [rows, columns, 0 | 1 as half, count]:
            first = 1
        case [lowest, last, _, _] if lowest <= table[:, 0].real.min() <= table[:, 0].real.max() <= last:
            raise one_part_only()
        case [rows, columns, count, 0 | 1 as half, 0 | 1 as start, *_]:
            first = start
        case _:
            return None
    if count != len(table):
        raise _miscounted(line, count, len(table))
    entry = sized_triplets(table, (rows, columns), first)
    # Whether the other half of a complex matrix is conjugate, only the user can say.
    return marked(entry.matrix, "symmetric") if half and not np.iscomplexobj(entry.matrix.data) else entry


def _is_size(rows: int, columns: int, count: int, table: Array, rest: bytes) -> bool:
    """Whole numbers are a size if they fit exactly, or if the values have decimals and the indices reach that size."""
    indices = table[:, :2].real
    if indices.max() > max(rows, columns):
        return False
    if count == len(table) and indices.all():
        return True
    fills = indices.max() >= min(rows, columns) - 1 > 0 or min(rows, columns) == 1 or len(table) < count
    return is_spelled_as_triplets(rest) and fills and rows * columns >= count > 1


def sized_triplets(table: Array, shape: tuple[int, int], first: int | None) -> Entry:
    """`first` is the first index, if the header says it. A fourth column is the imaginary part."""
    values = table[:, 2] + 1j * table[:, 3] if table.shape[1] == 4 else table[:, 2].copy()
    guess = int(table[:, :2].real.all()) if first is None else None
    rows, columns = table[:, :2].real.T + 1 - (guess if first is None else first)
    notices = ("its indices are taken to count from 0",) * (guess == 0)
    return Entry(coordinate(values, rows, columns, shape), may_be_half=True, notices=notices, first_index=guess)


def _miscounted(line: int, promised: int, found: int) -> InputError:
    fault = f"line {line} promises {promised} entries, but {found} follow"
    return truncated(fault) if found < promised else malformed(fault)


def one_part_only() -> InputError:
    return InputError("it holds the rows of one rank only; name the file of rank 0, and keep the others beside it")


def joined(parts: list[bytes]) -> bytes:
    """One text from those that the ranks of a program wrote, each below its count or its ranges."""
    headers, bodies = zip(*map(split_header, parts), strict=True)
    first, last = headers[0], headers[-1]
    if all(len(header) == 1 for header in headers):
        header = [sum(count for (count,) in headers)]
    elif len(first) in (2, 4) and all(len(header) == len(first) for header in headers):
        if any(after[0] != before[1] + 1 for before, after in pairwise(headers)):
            raise malformed("the rows in the files of its ranks do not follow each other")
        header = [(first, last)[place % 2][place] for place in range(len(first))]
    else:
        raise InputError("files of further ranks lie beside it, but not all start with their size; join them by hand")
    return " ".join(map(str, header)).encode() + b"".join(bodies)
