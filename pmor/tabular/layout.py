"""From the text of a file to a table: find the separator, the first row, and the lines of names and of units.

The *keys* are the roles of which a kind of table must have one, such as the time. A header for a key tells the line of
names from the titles and notes around it.
"""

import csv
import re
from collections.abc import Sequence
from itertools import zip_longest

from pmor.errors import InputError
from pmor.tabular.headers import Header, header_of
from pmor.tabular.roles import Role
from pmor.tabular.table import SAMPLE, VALUE, Table

_SEPARATORS = (";", "\t", "|", ",", " ")
# A spreadsheet's #N/A or #REF! is a spoilt cell, and a lone # heads a column.
COMMENT = re.compile(r'\s*"?(?!#N/A|#[A-Z/0]+[!?])(?:[#%!*$]+|//|```)')
REMARK = re.compile(r"(?m)^([ \t]*[-+.\d][^\n\"#!$%]*) (?!#N/A|#[A-Z/0]+[!?])(?:[#!$]|\*\*|% *\w).*")
"""A comment at the end of a row, which is the first group."""
_RULE = re.compile(r'[-=_+:|;,\s"]*')
_AXIS_UNIT = re.compile(r"[(\[].*[)\]]|[mμun]?s(ec(ond)?s?)?|min|h|[kmg]?hz|rad/s|rpm", re.IGNORECASE)
# Where blanks separate the cells, those within a range or before a unit do not.
_INNER_BLANKS = re.compile(r"(?<=\d) +(-|to) +(?=\d)|(?<=\d) +(?=\S*Hz|dB)")


def parse_table(text: str, keys: Sequence[Role], fewest: int = 2) -> Table:
    """A row has two or more cells, and the `fewest` of them are numbers."""
    lines = REMARK.sub(r"\1", text).split("\n")
    separator = max(_SEPARATORS, key=lambda mark: _evidence(lines[:SAMPLE], mark, fewest))
    first = _first_row(lines[:SAMPLE], separator, keys, fewest)
    rows, numbers = [], []
    for number, line in enumerate(lines[first:], first + 1):
        cells = [] if COMMENT.match(line) else cells_of(line, separator)
        if cells and not _RULE.fullmatch(line):
            rows.append(cells)
            numbers.append(number)
    headers, preamble = _headers(lines[:first], separator, keys, {len(rows[0]), max(map(len, rows))})
    _refuse_ragged(rows, numbers, separator, len(headers))
    columns = list(zip_longest(*rows, fillvalue=""))
    headers += [Header()] * (len(columns) - len(headers))
    columns += [("",) * len(rows)] * (len(headers) - len(columns))
    return Table(headers, list(columns), numbers, separator, preamble)


def cells_of(line: str, separator: str) -> list[str]:
    """Without empty ones at the end."""
    if separator == " ":
        line = " ".join(_INNER_BLANKS.sub(r"\1", line).split())
    cells = line.split(separator)
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _count_values(cells: list[str]) -> int:
    return sum(bool(VALUE.fullmatch(cell)) and not cell.endswith(",") for cell in cells)


def _is_row(cells: list[str], fewest: int) -> bool:
    return len(cells) > 1 and _count_values(cells) >= fewest


def _evidence(lines: list[str], separator: str, fewest: int) -> float:
    """The number of rows that this separator gives, times the share of their cells that are values."""
    split = (cells_of(line, separator) for line in lines if not COMMENT.match(line))
    rows = [cells for cells in split if _is_row(cells, fewest)]
    filled = sum(bool(cell) for cells in rows for cell in cells)
    return len(rows) * sum(map(_count_values, rows)) / max(filled, 1)


def _has_key(cells: list[str], keys: Sequence[Role]) -> bool:
    if _count_values(cells) or _are_units(cells):
        return False
    return any(test(header) for header in map(header_of, cells) for key in keys for test in key.tests)


def _first_row(lines: list[str], separator: str, keys: Sequence[Role], fewest: int) -> int:
    """A damaged row counts too, so that it is reported and not passed over as a title."""
    split = [[] if COMMENT.match(line) else cells_of(line, separator) for line in lines]
    rows = [index for index, cells in enumerate(split) if _is_row(cells, fewest)]
    if not rows:
        raise InputError(
            f"it has no row of two or more numbers; give it a column for the {keys[0].noun}, beside the values"
        )
    last_names = max((index for index, cells in enumerate(split[: rows[-1]]) if _has_key(cells, keys)), default=-1)
    # A note above the names may hold numbers, but it starts with a word.
    first = next(index for index in rows if index > last_names or _count_values(split[index][:1]))
    for index in reversed(range(first)):
        cells = split[index]
        is_count_of_rows = len(cells) == 1 and cells[0].isdigit() and separator not in lines[index].strip()
        is_below_names = 0 <= last_names < index and len(cells) > 1
        if cells and not is_count_of_rows:
            if not _count_values(cells if is_below_names else cells[:1]):
                break
            first = index
    return first


def _headers(
    lines: list[str], separator: str, keys: Sequence[Role], widths: set[int]
) -> tuple[list[Header], list[str]]:
    """Also return the other lines."""
    texts = [COMMENT.sub("", line, 1) if _is_commented_out(line, separator) else line for line in lines]
    texts = [text for text in texts if not _RULE.fullmatch(text)]
    split = [_header_cells(text, separator, widths) for text in texts]
    wide = [index for index, cells in enumerate(split) if len(cells) >= min(widths)]
    keyed = [index for index in wide if _has_key(split[index], keys)]
    named = keyed or [index for index in wide if not _are_units(split[index])] or wide
    if not named:
        return [], texts
    names = named[-1]
    if _count_values(split[names]):
        if names == len(texts) - 1:
            raise InputError(f"the row {texts[names][:40]!r} mixes words and numbers; correct or remove it")
        return [], texts
    beside = [index for index in (names + 1, names - 1) if 0 <= index < len(texts)]
    units = [index for index in beside if _are_units(split[index]) or (index > names and index in wide)][:1]
    cells = zip_longest(split[names], split[units[0]] if units else [], fillvalue="")
    return [header_of(*pair) for pair in cells], [
        text for index, text in enumerate(texts) if index not in (names, *units)
    ]


def _is_commented_out(line: str, separator: str) -> bool:
    """A lone # before a separator heads the column of row numbers."""
    return bool(COMMENT.match(line)) and (separator == " " or cells_of(line, separator)[:1] != ["#"])


def _are_units(cells: list[str]) -> bool:
    """Whether the first filled cell is a unit of time or frequency, or stands in brackets."""
    filled = [cell for cell in cells if cell.strip("-")]
    return bool(filled) and bool(_AXIS_UNIT.fullmatch(filled[0]))


def _header_cells(line: str, separator: str, widths: set[int]) -> list[str]:
    """Above columns that blanks separate, a header may have blanks too."""
    if separator != " ":
        return cells_of(line, separator)
    options = (
        re.split(r"\s{2,}|\t|\s*[,;]\s*", line.strip()),
        re.findall(r'"[^"]*"|\S+(?:\s+[(\[]\S*[)\]](?!\S))?', line),
        line.split(),
    )
    return [cell.strip('"') for cell in next((cells for cells in options if len(cells) in widths), [])]


def _refuse_ragged(rows: list[list[str]], lines: list[int], separator: str, headers: int) -> None:
    """A cell too many can be a decimal comma, and between blanks a missing cell moves all behind it."""
    width = headers or next(len(cells) for cells in rows if len(cells) > 1)
    for line, cells in zip(lines, rows, strict=True):
        if separator == " ":
            is_ragged = len(cells) != len(rows[0]) and _count_values(cells) != _count_values(rows[0])
        else:
            is_ragged = len(cells) > width and _count_values(cells[-1:]) > 0
        if is_ragged:
            raise InputError(
                f"line {line} has {len(cells)} cells, but the table has {width} columns; correct that line"
            )
