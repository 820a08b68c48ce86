"""The factors that units in headers stand for. pint parses them, once their usual spellings are its own."""

import math
import re
from collections.abc import Callable
from functools import cache
from typing import Any

from pmor.errors import InputError
from pmor.tabular.table import Table

_PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_SPELLINGS: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"^(-*|a\.?u\.?)$|\b(EU|units?)\b": "1",
    r"(?i)\bdeg(?:rees?)? ?([CF])\b": lambda found: f"deg{found[1].upper()}",
    r"\b([kMm]?N)[-.]?(m?m)\b": r"\1*\2",
    r"\b(Ohm|Volt|Amp|Watt|Newton|Pascal)": lambda found: found[1].lower(),
    r"\bK(?=(N|W|V|Pa)\b)": "k",
    r"\blbs\b": "lbf",
    r"\bpct\b": "%",
    r"\bkp\b": "kgf",
    r"(?<=[A-Za-z)])(?<!\de)(-?\d)\b": r"^\1",
    # In a table of loads, g is never the gram.
    r"\b([mμu]?)[gG](?:n|'?s|rms)?\b": r"\1gravity",
    # pint's own hertz is 1/s, which it would take for 1 rad/s.
    r"\bmHz\b": "(1e-3 turn/s)",
    r"(?i)\b([kmgt]?)(?:hz|cps)\b": lambda found: f"({_PREFIXES[found[1].lower()]} turn/s)",
}


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _parsed(unit: str) -> Any:
    """None if it is unknown."""
    for pattern, replacement in _SPELLINGS.items():
        unit = re.sub(pattern, replacement, unit)
    try:
        return _registry().Quantity(_registry().parse_expression(unit))
    except Exception:
        # pint raises all kinds of errors on text that is no unit.
        return None


def is_unit(text: str) -> bool:
    return _parsed(text) is not None


def factor(unit: str, target: str) -> float:
    """How many of `target` make one `unit`."""
    if unit == target:
        return 1.0
    given, wanted = _parsed(unit), _parsed(target)
    if given is None or wanted is None:
        raise InputError(f"the unit {(target if given is not None else unit)!r} is unknown")
    # An angle has no dimension, but 1/s is not rad/s. Two scales of temperature differ by more than a factor.
    if given.to_root_units().units != wanted.to_root_units().units or _has_offset(given) or _has_offset(wanted):
        raise InputError(f"the unit {unit!r} cannot be converted to {target}")
    return float(given.to(wanted.units).magnitude / wanted.magnitude)


def _has_offset(quantity: Any) -> bool:
    return bool(_registry().Quantity(0.0, quantity.units).to_root_units().magnitude)


def is_multiple(unit: str, target: str) -> bool:
    """Whether it converts to `target`, by a factor other than 1."""
    try:
        return not math.isclose(factor(unit, target), 1)
    except InputError:
        return False


def is_of_an_axis(unit: str) -> bool:
    """Whether it is a time or a frequency."""
    parsed = _parsed(unit)
    return parsed is not None and (parsed.check("[time]") or parsed.check("1/[time]"))


def refuse_unit_in_preamble(table: Table, column: int, matters: Callable[[str], bool]) -> None:
    """A unit in a title may be that of a column which has none. It `matters` if it would change the values."""
    for unit, line in table.units_in_preamble():
        if not table.headers[column].unit and matters(unit):
            raise InputError(
                f"the line {line!r} speaks of {unit}, but {table.title(column)} has no unit; "
                "write the unit in brackets behind the header of that column, or remove the line"
            )


def is_gravity(unit: str) -> bool:
    parsed = _parsed(unit)
    return parsed is not None and parsed == _parsed("g")


def is_coherent(unit: str) -> bool:
    """Whether it is a product of SI base units with no factor, as N and °C are, and kN and lbf are not."""
    # A header in capitals has lost the letter case of its unit.
    spellings = [unit, unit.lower(), unit.title()] if unit.isupper() else [unit, unit.upper()]
    known = [parsed for parsed in map(_parsed, spellings) if parsed is not None]
    return any(math.isclose(_size(parsed), 1) for parsed in (known if unit.isupper() else known[:1]))


def _size(quantity: Any) -> float:
    """In SI base units. For a temperature, that of a difference."""
    return float((quantity.to_base_units() - _registry().Quantity(0.0, quantity.units).to_base_units()).magnitude)


def root_of(unit: str) -> str | None:
    """The unit whose square this is, or None."""
    parsed = _parsed(unit)
    if parsed is None:
        return None
    powers = dict(parsed.unit_items())
    if any(power % 2 for power in powers.values()):
        return None
    return " * ".join([f"{math.sqrt(parsed.magnitude)}", *(f"{name}^{power / 2:g}" for name, power in powers.items())])
