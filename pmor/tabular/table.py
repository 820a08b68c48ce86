"""A table of cells with a header for each column."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pmor.errors import InputError
from pmor.tabular.headers import Header
from pmor.tabular.numbers import NUMBER, BadCell, numbers

RANGE = rf"{NUMBER}\s*(?:-|to|\.\.\.?)\s*{NUMBER}"
_SPOILT = r"[-+]?(?:nan|inf|infinity)|n/?a|null|none|#N/A|#[A-Z/0]+[!?]"
VALUE = re.compile(rf"(?:{RANGE}|{NUMBER})(?:\s*(?:\S*Hz|dB)\S*)?|{_SPOILT}", re.IGNORECASE)
"""A cell that holds data, and so is no header. Specifications have ranges, and units in their cells."""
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
