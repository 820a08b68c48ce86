"""Test specifications, whose rows have ranges of frequencies and slopes:

    20          0.026
    20-50       +6 dB/oct
    50-800      0.16
    800-2000    -6 dB/oct

A slope is a straight line in log-log, so each row can be replaced by its two ends.
"""

import re
from dataclasses import dataclass, replace

import numpy as np

from pmor.errors import InputError
from pmor.model.matrix import Array
from pmor.tabular.headers import header_of
from pmor.tabular.numbers import NUMBER
from pmor.tabular.table import SAMPLE, Table

_RANGE = re.compile(r"(.*?\d)\s*(?:-|to|\.\.\.?)\s*(\d.*)", re.IGNORECASE)
_SLOPE = re.compile(rf"({NUMBER})\s*dB\s*(?:/|per)\s*(oct|dec)\w*\.?", re.IGNORECASE)
_TWO_ENDS = re.compile(r"\w*(from|start|low(er)?|min|f1)\w* \w*(to|end|stop|high|upper|max|f2)\w*")
_TOTAL = re.compile(r'(?im)^[ \t"|]*(?:overall|composite|total|g?\s?rms)\b.*\s*\Z')
# Standards round their levels to two digits, and call a factor of 2 per octave 3 dB.
_ROUNDING_IN_DB = 0.5


@dataclass(frozen=True, eq=False)
class Specification:
    ranges: Array
    """Rows x (low, high). A single frequency is both."""
    levels: Array
    """Rows x inputs, with NaN where a row gives a slope."""
    decibels: Array
    """Likewise, the rise over the range of a slope."""
    lines: list[int]


def without_total(text: str) -> str:
    """A last line with the overall RMS follows from the rows above it."""
    return _TOTAL.sub("", text)


def recognises(table: Table, columns: list[int]) -> bool:
    cells = (cell for column in columns for cell in table.columns[column][:SAMPLE])
    return any(_RANGE.fullmatch(cell) or _SLOPE.fullmatch(cell) for cell in cells)


def with_ranges_in_one_column(table: Table) -> Table:
    """For the columns From and To."""
    names = " ".join(header.name for header in table.headers[:2])
    if not _TWO_ENDS.fullmatch(names) or table.headers[0].unit != table.headers[1].unit:
        return table
    ranges = [f"{low} to {high}" for low, high in zip(table.filled(0), table.filled(1), strict=True)]
    header = header_of("frequency", table.headers[0].unit)
    return replace(table, headers=[header, *table.headers[2:]], columns=[ranges, *table.columns[2:]])


def parse_specification(table: Table, frequency: int, columns: list[int]) -> Specification:
    ranges = _ranges(table, frequency)
    levels, decibels = np.full((2, len(ranges), len(columns)), np.nan)
    for index, column in enumerate(columns):
        cells = table.filled(column)
        slopes = [_SLOPE.fullmatch(cell) for cell in cells]
        values = table.numbers(
            [slope[1] if slope else cell for slope, cell in zip(slopes, cells, strict=True)], table.lines
        )
        for row, (slope, (low, high)) in enumerate(zip(slopes, ranges, strict=True)):
            if not slope:
                levels[row, index] = values[row]
            elif 0 < low < high:
                steps = np.log2(high / low) if slope[2].lower() == "oct" else np.log10(high / low)
                decibels[row, index] = values[row] * steps
            else:
                raise InputError(f"line {table.lines[row]}: a slope needs a range above 0 Hz; give it like 20-80")
    return Specification(ranges, levels, decibels, list(table.lines))


def _ranges(table: Table, column: int) -> Array:
    """A row without a frequency spans the gap between its neighbours."""
    ends: list[tuple[str, str]] = []
    for cell in table.columns[column]:
        match = _RANGE.fullmatch(cell)
        ends.append((match[1], match[2]) if match else (cell, cell))
    for row in range(1, len(ends) - 1):
        if not ends[row][0]:
            ends[row] = ends[row - 1][1], ends[row + 1][0]
    ranges = table.numbers([end for pair in ends for end in pair], np.repeat(table.lines, 2)).reshape(-1, 2)
    is_range = ranges[:, 1] > ranges[:, 0]
    leaves_gap = is_range[:-1] & is_range[1:] & (ranges[:-1, 1] != ranges[1:, 0])
    if leaves_gap.any():
        line = table.lines[int(leaves_gap.argmax()) + 1]
        raise InputError(f"line {line}: its range does not start where the one before it ends; add the missing range")
    return ranges


def corners(specification: Specification) -> tuple[Array, Array]:
    """The frequencies and the levels at both ends of each row. The levels must be power densities."""
    columns = zip(specification.levels.T, specification.decibels.T, strict=True)
    ends = [_ends(specification, levels, 10 ** (decibels / 10)) for levels, decibels in columns]
    return specification.ranges.ravel(), np.column_stack([one.ravel() for one in ends])


def _ends(specification: Specification, levels: Array, gains: Array) -> Array:
    """Rows x (start, end). A slope starts at the level before it, or ends at the one after it."""
    ends = np.column_stack([levels, levels])
    ranges, slopes = specification.ranges, np.flatnonzero(np.isnan(levels))
    for row in slopes:
        if row > 0 and ranges[row - 1, 1] == ranges[row, 0]:
            ends[row] = ends[row - 1, 1] * np.array([1, gains[row]])
    for row in slopes[::-1]:
        line = specification.lines[row]
        if row + 1 < len(ends) and ranges[row + 1, 0] == ranges[row, 1]:
            following = ends[row + 1, 0]
            if np.isnan(ends[row, 0]):
                ends[row, 0] = following / gains[row]
            elif max(ends[row, 1], following) > min(ends[row, 1], following) * 10 ** (_ROUNDING_IN_DB / 10):
                raise InputError(
                    f"line {line}: its slope leads to {ends[row, 1]:.3g}, but the next row starts at {following:.3g}; "
                    "correct the slope or the levels"
                )
            ends[row, 1] = following
        if np.isnan(ends[row]).any():
            raise InputError(f"line {line}: no level is given at either end of this slope; add a row with one")
    return ends
