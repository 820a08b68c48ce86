"""Numbers as programs and spreadsheets spell them. All cells of a table share one decimal mark."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

NUMBER = r"[-+(]?(?:\d[\d.,']*|\d{1,3}(?: \d{3})+[\d.,]*|[.,]\d+)(?:[eEdD][-+]?\d+)?[-)]?"
"""Whatever may be a number, with either decimal mark."""
_NEGATIVE = re.compile(r"\((.*)\)|(.*\d)-")
_NOT_PLAIN = re.compile(r"[^\d.eE+-]")


class BadCell(Exception):
    """The cell at `index` has no one value."""

    def __init__(self, index: int, fault: str) -> None:
        super().__init__(fault)
        self.index = index


def _spelling(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[ '{thousands}]\d{{3}})+|\d*"
    return re.compile(rf"(?=.*\d)([-+]?)({whole})(?:[{decimal}](\d*))?(?:[eEdD]([-+]?\d+))?", re.ASCII)


_WITH_POINT, _WITH_COMMA = _spelling(".", ","), _spelling(",", ".")


def numbers(cells: Sequence[str], *, points_may_group: bool = False, whole: bool = False) -> NDArray[np.float64]:
    """Read the cells with a decimal point and with a decimal comma, and take the reading that fits them all.

    If both fit, as for 1,234, they must agree. Only in a file from a place with decimal commas, such as one with
    semicolons, `points_may_group` the thousands of a number like 1.234. With `whole`, fractions do not fit.
    """
    text = "".join(cells)
    spellings = [_WITH_POINT, _WITH_COMMA] if points_may_group or "," in text else [_WITH_POINT]
    readings = [_read(cells, spelling, is_plain=not _NOT_PLAIN.search(text)) for spelling in spellings]
    faults = [~np.isfinite(values) | (whole & (values != np.floor(values))) for values in readings]
    fitting = [values for values, is_faulty in zip(readings, faults, strict=True) if not is_faulty.any()]
    if not fitting:
        raise _first_fault(faults, whole)
    differs = fitting[0] != fitting[-1]
    if differs.any():
        index = int(differs.argmax())
        raise BadCell(
            index, f"may be {fitting[0][index]:g} or {fitting[1][index]:g}; write it without a thousands mark"
        )
    return fitting[0]


def _read(cells: Sequence[str], spelling: re.Pattern[str], *, is_plain: bool) -> NDArray[np.float64]:
    """NaN where a cell does not follow the spelling."""
    if is_plain and spelling is _WITH_POINT:
        with suppress(ValueError):
            return np.array(cells, dtype=float)
    return np.array([_value(cell, spelling) for cell in cells])


def _value(cell: str, spelling: re.Pattern[str]) -> float:
    negative = _NEGATIVE.fullmatch(cell)
    if negative:
        cell = f"-{negative[1] or negative[2]}"
    parts = spelling.fullmatch(cell)
    if not parts or not (parts[2] or parts[3]):
        return np.nan
    sign, whole, fraction, exponent = parts.groups("0")
    return float(f"{sign}{re.sub('[^0-9]', '', whole)}.{fraction}e{exponent}")


def _first_fault(faults: list[NDArray[np.bool_]], whole: bool) -> BadCell:
    in_every_reading = np.all(faults, axis=0)
    if in_every_reading.any():
        noun = "a whole number" if whole else "a number"
        return BadCell(int(in_every_reading.argmax()), f"is not {noun}; correct or remove it")
    index = max(int(is_faulty.argmax()) for is_faulty in faults)
    return BadCell(index, "has another decimal mark than the numbers before it; use points or commas, but not both")
