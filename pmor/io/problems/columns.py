"""Measured tables, whose columns have headers: loads over time, and materials over frequency."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pmor.errors import InputError
from pmor.io.problems.readers import read_text, require_file
from pmor.io.problems.readers.blame import blaming
from pmor.io.problems.readers.text import numbers
from pmor.model.matrix import Array

_NUMBER = re.compile(r"[-+(]?(\d[\d.,']*|\d{1,3}( \d{3})+[\d.,]*|[.,]\d+)([eEdD][-+]?\d+)?[-)]?")
_NEGATIVE = re.compile(r"\(([\d.,' ]+)\)|([\d.,' ]+)-")
_GROUPED = re.compile(r"[-+(]?\d{1,3}([.,])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+[-)]?")
_BARE_UNIT = re.compile(r"[(\[]?([kMGmun]?(s|sec|Hz|Pa|N|W|V|A|K|m)|rad/s|-|%|min|h)[)\]]?", re.IGNORECASE)
_SEPARATORS = (";", "\t", "|", ",", " ")
_COMMENT = re.compile(r'\s*"?(?!#N/A|#[A-Z/0]+[!?])([#%!*]+|```)')
_UNIT = re.compile(r"\s*(?:[(\[]([^)\]]*)[)\]]|(?:/|\bin\b|_| )\s*([kMGmun]?(?:s|sec|Hz|Pa)|rad/s))\s*$", re.IGNORECASE)
_SAMPLE = 200


@dataclass(frozen=True)
class Header:
    text: str

    @property
    def unit(self) -> str:
        found = _UNIT.search(self.text)
        return (found[1] or found[2] or "").strip() if found else ""

    @property
    def name(self) -> str:
        """In small letters, without blanks, underscores and the unit."""
        whole = re.fullmatch(r"\s*(re|im|real|imag|tan|abs)\s*\(.*\)\s*", self.text, re.IGNORECASE)
        return re.sub(r"[\s_.-]", "", (self.text if whole else _UNIT.sub("", self.text) or self.text).lower())


@dataclass(frozen=True, eq=False)
class Columns:
    """Cells stay text until their column is asked for, so that others may hold anything."""

    path: Path
    headers: list[Header]
    """Without text if the table has none."""
    rows: list[list[str]]
    """One for each line from `first_line` on."""
    first_line: int

    @property
    def has_headers(self) -> bool:
        return any(header.text for header in self.headers)

    def find(self, pattern: str) -> list[int]:
        return [j for j, header in enumerate(self.headers) if re.fullmatch(pattern, header.name)]

    def is_numeric(self, column: int) -> bool:
        cells = [row[column] for row in self.rows[:_SAMPLE] if any(row)]
        return 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) >= len(cells)

    def title(self, column: int) -> str:
        return repr(self.headers[column].text) if self.headers[column].text else f"column {column + 1}"

    def values(self, columns: list[int], notices: list[str]) -> Array:
        """Rows x columns. Those left out are named."""
        with blaming(self.path):
            for line, row in enumerate(self.rows, self.first_line):
                if any(row) and (empty := [j for j in columns if not row[j]]):
                    raise InputError(
                        f"line {line} has an empty cell in {self.title(empty[0])}; fill it, or remove the row"
                    )
            cells = [[row[j] for j in columns] for row in self.rows]
            is_dressed = any(re.search(r"[ '(]|\d-$|\d,.*\.|\..*,", cell) for row in cells for cell in row)
            body = "".join(";".join(row) + ";\n" for row in (_plain(cells) if is_dressed else cells))
            values = numbers(body.encode(), self.first_line)
            if np.iscomplexobj(values) or values.shape[1] != len(columns):
                raise InputError(
                    "each cell must hold one real number; give real and imaginary parts columns of their own"
                )
        if others := [j for j in range(len(self.headers)) if j not in columns and any(row[j] for row in self.rows)]:
            used, ignored = (", ".join(map(self.title, part)) for part in (columns, others))
            notices.append(f"{self.path.name}: using {used}, and ignoring {ignored}")
        return values


def read_columns(path: Path) -> Columns:
    require_file(path)
    with blaming(path):
        text = read_text(path)
        lines = text.decode().split("\n")
        separator = max(_SEPARATORS, key=lambda mark: _share_of_numbers(lines[:_SAMPLE], mark))
        rows = [[] if _COMMENT.match(line) else _cells(line, separator) for line in lines]
        if (first := next((j for j, row in enumerate(rows) if _is_data(row)), None)) is None or b"\0" in text:
            raise InputError("it has no row of two or more numbers; give a table with a column for each quantity")
        filled = len(rows[first])
        if first and len(above := rows[first - 1]) == 1 and _NUMBER.fullmatch(above[0]):
            # With a separator, this is a row with an empty cell. Without one, it may be a count of the rows.
            first -= separator != " " and separator in lines[first - 1]
        width = max(map(len, rows[first:]))
        titles = _titles(
            [_COMMENT.sub("", line, 1) if _COMMENT.match(line) else line for line in lines[:first]],
            separator,
            width,
            filled,
        )
        _refuse_ragged(rows, first, separator, max(len(titles), filled))
        width = max(width, len(titles))
        headers = [Header(title) for title in titles + [""] * (width - len(titles))]
        return Columns(path, headers, [row + [""] * (width - len(row)) for row in rows[first:]], first + 1)


def _cells(line: str, separator: str) -> list[str]:
    """Without empty ones at the end."""
    line = " ".join(line.split()) if separator == " " else line
    try:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        cells = [line]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str]) -> bool:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) >= 2


def _share_of_numbers(lines: list[str], separator: str) -> float:
    rows = [cells for line in lines if _is_data(cells := _cells(line, separator))]
    found = sum(bool(_NUMBER.fullmatch(cell)) and not cell.endswith(",") for row in rows for cell in row)
    return len(rows) * found / max(1, sum(bool(cell) for row in rows for cell in row))


def _titles(lines: list[str], separator: str, widest: int, width: int) -> list[str]:
    """From the last line above the numbers that has a cell for each column, joined to a line of units below it."""
    rows = [_title_cells(line, separator, (width, widest)) for line in lines if line.strip(' \t;,|"')]
    rows = [cells if len(cells) >= width else [] for cells in rows]
    if rows and any(map(_NUMBER.fullmatch, rows[-1])):
        raise InputError(f"the row {separator.join(rows[-1])[:40]!r} mixes words and numbers; correct or remove it")
    if (
        len(rows) > 1
        and len(rows[-2]) == len(rows[-1]) > 0
        and 2 * sum(bool(_BARE_UNIT.fullmatch(cell)) for cell in rows[-1]) > len(rows[-1])
    ):
        return [f"{name} ({unit.strip('()[]')})" for name, unit in zip(*rows[-2:], strict=True)]
    return next((cells for cells in reversed(rows) if cells), [])


def _title_cells(line: str, separator: str, widths: tuple[int, int]) -> list[str]:
    """Above columns that blanks separate, a title may have blanks too."""
    if separator != " ":
        return _cells(line, separator)
    options = re.split(r"\s{2,}|\t|\s*[,;]\s*", line.strip()), re.findall(r'"[^"]*"|\S+(?:\s*[(\[][^)\]]*[)\]])?', line)
    return [cell.strip('"') for cell in next((cells for cells in options if len(cells) in widths), [])]


def _plain(cells: list[list[str]]) -> list[list[str]]:
    """Without a spreadsheet's dress. A thousands mark goes only if some number shows that it is not the decimal one."""
    marks = {found[1] for row in cells for cell in row if (found := _GROUPED.fullmatch(cell))}
    thousands = re.compile(f"[ '{marks.pop() if len(marks) == 1 else ''}]")
    grouped = re.compile(rf"[-+]?\d{{1,3}}(?:{thousands.pattern}\d{{3}})+(?:[.,]\d*)?")

    def plain(cell: str) -> str:
        if negative := _NEGATIVE.fullmatch(cell):
            cell = f"-{negative[1] or negative[2]}"
        return thousands.sub("", cell) if grouped.fullmatch(cell) else cell

    return [list(map(plain, row)) for row in cells]


def _refuse_ragged(rows: list[list[str]], first: int, separator: str, width: int) -> None:
    """A cell too many can be a decimal comma, and between blanks a missing cell moves all behind it."""
    for line, row in enumerate(rows[first:], first + 1):
        counts = (sum(bool(_NUMBER.fullmatch(cell)) for cell in one) for one in (row, rows[first]))
        differs = separator == " " and row and len(set(counts)) > 1
        if differs or (separator == "," and len(row) > width and _NUMBER.fullmatch(row[-1])):
            raise InputError(f"line {line} has {len(row)} cells, but the table has {width} columns; correct that line")
