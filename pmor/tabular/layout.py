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
    """A row has at least two cells, and at least `fewest` numbers."""
    lines = _with_wrapped_headers_joined(REMARK.sub(r"\1", text).split("\n"))
    separator = max(_SEPARATORS, key=lambda mark: _evidence(lines[:SAMPLE], mark, fewest))
    first = _first_row(lines[:SAMPLE], separator, keys, fewest)
    # A listing repeats its headers on each page.
    above = {line for line in lines[:first] if _has_key(line.split(), keys)}
    rows, numbers = [], []
    for number, line in enumerate(lines[first:], first + 1):
        if not (COMMENT.match(line) or _RULE.fullmatch(line) or line in above):
            rows.append(cells_of(line, separator))
            numbers.append(number)
    headers, preamble = _headers(lines[:first], separator, keys, rows)
    _refuse_ragged(rows, numbers, separator, len(headers))
    columns = list(zip_longest(*rows, fillvalue=""))
    headers += [Header()] * (len(columns) - len(headers))
    columns += [("",) * len(rows)] * (len(headers) - len(columns))
    return Table(headers, list(columns), numbers, separator, preamble)


def _with_wrapped_headers_joined(lines: list[str]) -> list[str]:
    """A spreadsheet quotes a cell that has two lines. Empty lines take the place of those that are joined."""
    for first, line in enumerate(lines[:SAMPLE]):
        if re.search(r'(^|[,;\t])"[^\W\d][^"]*$', line) and line.count('"') % 2:
            for last in range(first + 1, min(first + SAMPLE, len(lines))):
                if lines[last].count('"') % 2:
                    lines[first : last + 1] = [" ".join(lines[first : last + 1])] + [""] * (last - first)
                    return lines
                if '"' not in lines[last]:
                    break
    return lines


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
    return sum(bool(VALUE.fullmatch(cell)) for cell in cells)


def _is_row(cells: list[str], fewest: int) -> bool:
    return len(cells) > 1 and _count_values(cells) >= fewest


def _evidence(lines: list[str], separator: str, fewest: int) -> float:
    """The number of rows that this separator gives, times the share of their cells that are values."""
    split = (cells_of(line, separator) for line in lines if not COMMENT.match(line))
    # Between blanks, "1," is a number with a separator behind it.
    split = (cells for cells in split if separator != " " or not any(cell.endswith(",") for cell in cells))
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
    lines: list[str], separator: str, keys: Sequence[Role], rows: list[list[str]]
) -> tuple[list[Header], list[str]]:
    """Return the headers in these lines above the rows, and the remaining lines."""
    texts = [COMMENT.sub("", line, 1) if _is_commented_out(line, separator) else line for line in lines]
    texts = [text for text in texts if not _RULE.fullmatch(text)]
    widths = {len(rows[0]), max(map(len, rows))}
    split = [_header_cells(text, separator, widths) for text in texts]
    if texts and _leaves_out_row_numbers(texts[-1], separator, keys, rows):
        split[-1] = ["", *_header_cells(texts[-1], separator, {len(rows[0]) - 1})]
    names_at = _line_of_names(split, keys, min(widths))
    if names_at is None:
        if texts and len(split[-1]) >= min(widths):
            raise InputError(f"the row {texts[-1][:40]!r} mixes words and numbers; correct or remove it")
        return [], texts
    below, above = names_at + 1, names_at - 1
    units_at = None
    if below < len(split) and (_are_units(split[below]) or len(split[below]) >= min(widths)):
        units_at = below
    elif above >= 0 and _are_units(split[above]):
        units_at = above
    pairs = zip_longest(split[names_at], [] if units_at is None else split[units_at], fillvalue="")
    preamble = [text for index, text in enumerate(texts) if index not in (names_at, units_at)]
    return [header_of(*pair) for pair in pairs], preamble


def _line_of_names(split: list[list[str]], keys: Sequence[Role], width: int) -> int | None:
    """The last line with a cell for each column, and by preference with a key. A line with numbers ends the notes."""
    start = max((index + 1 for index, cells in enumerate(split) if len(cells) > 1 and _count_values(cells)), default=0)
    candidates = [index for index in range(start, len(split)) if len(split[index]) >= width]
    with_key = [index for index in candidates if _has_key(split[index], keys)]
    without_units = [index for index in candidates if not _are_units(split[index])]
    return max(with_key or without_units or candidates, default=None)


def _leaves_out_row_numbers(line: str, separator: str, keys: Sequence[Role], rows: list[list[str]]) -> bool:
    """R and pandas print the numbers of the rows without a header."""
    cells, first_cells = _header_cells(line, separator, {len(rows[0]) - 1}), [row[0] for row in rows[:SAMPLE]]
    counts = any(first_cells == [str(start + row) for row in range(len(first_cells))] for start in (0, 1))
    return counts and len(cells) == len(rows[0]) - 1 > 1 and _has_key(cells, keys)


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
    )
    return [cell.strip('"') for cell in next((cells for cells in options if len(cells) in widths), [])]


def _refuse_ragged(rows: list[list[str]], lines: list[int], separator: str, headers: int) -> None:
    """An extra cell may come from a decimal comma. Between blanks, a missing cell shifts the later columns."""
    width = headers or next(len(cells) for cells in rows if len(cells) > 1)
    for line, cells in zip(lines, rows, strict=True):
        if separator == " " and len(cells) != len(rows[0]) and _count_values(cells) != _count_values(rows[0]):
            raise InputError(
                f"line {line} has {len(cells)} cells, but line {lines[0]} has {len(rows[0])}; correct the wrong one"
            )
        if len(cells) > width and _count_values(cells[-1:]):
            raise InputError(
                f"line {line} has {len(cells)} cells, but the table has {width} columns; correct that line"
            )
