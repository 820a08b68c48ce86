"""Measured tables, whose columns have headers: loads over time, and materials over frequency."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pmor.errors import InputError
from pmor.io.readers import read_text, require_file
from pmor.io.readers.blame import blaming
from pmor.io.readers.tables import read_numbers
from pmor.io.readers.text import numbers
from pmor.model.matrix import Array

_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eEdD][-+]?\d+)?")
_SEPARATORS = (";", "\t", "|", ",", " ")
_COMMENT = re.compile(r'\s*"?(?!#N/A|#[A-Z/0]+[!?])[#%!*]+')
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
            body = "".join(";".join(row[j] for j in columns) + ";\n" for row in self.rows)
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
            read_numbers(text)
            raise InputError("it has no row of two or more numbers; give a table with a column for each quantity")
        width = max(map(len, rows[first:]))
        titles = _titles(
            [_COMMENT.sub("", line, 1) if _COMMENT.match(line) else line for line in lines[:first]],
            separator,
            width,
            len(rows[first]),
        )
        _refuse_ragged(rows, first, separator, max(len(titles), len(rows[first])))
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
    fitting = []
    for line in (line for line in lines if line.strip(' \t;,|"')):
        spaced = re.findall(r'"[^"]*"|\S+(?:\s*[(\[][^)\]]*[)\]])?', line)
        options = (
            [_cells(line, separator)] if separator != " " else [re.split(r"\s{2,}|\t|\s*[,;]\s*", line.strip()), spaced]
        )
        cells = next((one for one in options if len(one) in (width, widest)), options[0] if separator != " " else [])
        fitting.append([cell.strip('"') for cell in cells] if len(cells) >= width else [])
        if (
            any(_NUMBER.fullmatch(cell) for cell in cells)
            and len(cells) == width
            and not _is_data(cells)
            and any(map(_is_bad_cell, cells))
        ):
            raise InputError(f"the row {line[:40]!r} mixes words and numbers; correct or remove it")
    if (
        len(fitting) > 1
        and fitting[-2]
        and len(fitting[-2]) == len(fitting[-1])
        and all(len(cell) < 9 for cell in fitting[-1])
    ):
        return [f"{name} ({unit.strip('()[]')})" for name, unit in zip(*fitting[-2:], strict=True)]
    return next((cells for cells in reversed(fitting) if cells), [])


def _is_bad_cell(cell: str) -> bool:
    return not cell or cell.lower() in ("nan", "n/a", "na", "-") or cell.startswith("#")


def _refuse_ragged(rows: list[list[str]], first: int, separator: str, width: int) -> None:
    """A cell too many can be a decimal comma, and between blanks a missing cell moves all behind it."""
    for line, row in enumerate(rows[first:], first + 1):
        counts = (sum(bool(_NUMBER.fullmatch(cell)) for cell in one) for one in (row, rows[first]))
        differs = separator == " " and row and len(set(counts)) > 1
        if differs or (separator == "," and len(row) > width and _NUMBER.fullmatch(row[-1])):
            raise InputError(f"line {line} has {len(row)} cells, but the table has {width} columns; correct that line")
