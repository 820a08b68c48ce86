"""A table of cells with a header for each column."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pmor.errors import InputError
from pmor.tabular.headers import Header, header_of, units_in
from pmor.tabular.numbers import NUMBER, BadCell, numbers

_RANGE = rf"{NUMBER}\s*(?:-|to|\.\.\.?)\s*{NUMBER}"
_UNIT = r"\S*Hz\S*|m?s|sec"
_SPOILT = r"[-+]?(?:nan|inf|infinity)|n/?a|null|none|#N/A|#[A-Z/0]+[!?]"
VALUE = re.compile(rf"(?:{_RANGE}|{NUMBER})(?:\s*(?:{_UNIT}|dB\S*))?|{_SPOILT}", re.IGNORECASE)
"""A cell that holds data, and so is no header. Specifications have ranges, and units in their cells."""
_WITH_UNIT = re.compile(rf"({_RANGE}|{NUMBER})\s*({_UNIT})", re.IGNORECASE)
SAMPLE = 200
"""The layout of a table is told from this many lines."""


@dataclass(frozen=True, eq=False)
class Table:
    """Cells stay text until their column is asked for, so that other columns may hold anything.

    Errors do not name the file. The caller adds that.
    """

    headers: list[Header]
    columns: list[Sequence[str]]
    lines: Sequence[int]
    """The number of each row's line in the file."""
    separator: str
    preamble: list[str]
    """The lines above the rows, without the headers."""

    @property
    def has_headers(self) -> bool:
        return any(header.text for header in self.headers)

    def title(self, column: int) -> str:
        text = self.headers[column].text
        return repr(text) if text else f"column {column + 1}"

    def titles(self, columns: Sequence[int]) -> str:
        *others, last = map(self.title, columns[:8])
        if len(columns) > 8:
            return f"{', '.join(others)} and {len(columns) - len(others)} more"
        return f"{', '.join(others)} and {last}" if others else last

    def units_in_preamble(self) -> list[tuple[str, str]]:
        """Each with its line."""
        return [(unit, line.strip()[:60]) for line in self.preamble for unit in units_in(line)]

    def with_units_in_headers(self, columns: Sequence[int]) -> "Table":
        """For cells like 20 Hz and 0.04 g^2/Hz."""
        headers, cells = list(self.headers), list(self.columns)
        for column in columns:
            if not any(map(_WITH_UNIT.fullmatch, cells[column][:SAMPLE])):
                continue
            matches = [_WITH_UNIT.fullmatch(cell) for cell in cells[column]]
            units = sorted({headers[column].unit, *(match[2] for match in matches if match)} - {""})
            if len(units) > 1:
                raise InputError(f"{self.title(column)} is in {units[0]} and in {units[1]}; give it one unit")
            headers[column] = header_of(headers[column].label, *units)
            cells[column] = [match[1] if match else cell for match, cell in zip(matches, cells[column], strict=True)]
        return replace(self, headers=headers, columns=cells)

    def is_numeric(self, column: int) -> bool:
        cells = [cell for cell in self.columns[column][:SAMPLE] if cell]
        return 2 * sum(bool(VALUE.fullmatch(cell)) for cell in cells) >= max(len(cells), 1)

    def counts_rows(self, column: int) -> bool:
        try:
            return bool((np.diff(numbers(self.columns[column][:SAMPLE])) == 1).all())
        except BadCell:
            return False

    def values(self, columns: Sequence[int], *, whole: bool = False) -> NDArray[np.float64]:
        """Rows x columns."""
        cells = [cell for column in columns for cell in self.filled(column)]
        lines = np.tile(self.lines, len(columns))
        return self.numbers(cells, lines, whole=whole).reshape(len(columns), -1).T

    def filled(self, column: int) -> Sequence[str]:
        cells = self.columns[column]
        if "" in cells:
            line = self.lines[cells.index("")]
            raise InputError(f"line {line} has an empty cell in {self.title(column)}; fill it, or remove the row")
        return cells

    def numbers(
        self, cells: Sequence[str], lines: Sequence[int] | NDArray[np.int_], *, whole: bool = False
    ) -> NDArray[np.float64]:
        """Of any cells of this table, which stand on these lines."""
        try:
            return numbers(cells, points_may_group=self.separator == ";", whole=whole)
        except BadCell as fault:
            raise InputError(f"line {lines[fault.index]}: {cells[fault.index][:30]!r} {fault}") from None
