"""The column of the time or of the frequency, and its unit."""

import re
from dataclasses import dataclass

from pmor.errors import InputError
from pmor.tabular import units
from pmor.tabular.roles import Role, called, labelled
from pmor.tabular.table import Table


@dataclass(frozen=True)
class Axis:
    role: Role
    words: str
    """A pattern for its names."""
    base_unit: str
    usual_unit: str
    units: str
    """A pattern for the words that can only be units of this axis."""

    def unit_in(self, table: Table, column: int) -> str:
        """Empty if the table names none. Whatever follows the name in a header is a unit, as in time_hours."""
        header = table.headers[column]
        if header.unit:
            return header.unit
        rest = re.fullmatch(
            rf"(?i:(?:.*[\s_])?(?:{self.words}))(?:(?:[\s_/,:-]|in\b)+|(?<=[a-z])(?=[A-Z]))(.+)", header.label
        )
        if rest:
            return rest[1]
        if re.fullmatch(self.units, header.label, re.IGNORECASE):
            return header.label
        units.refuse_unit_in_preamble(table, column, lambda unit: units.is_multiple(unit, self.usual_unit))
        return ""

    def factor(self, table: Table, column: int, unit: str) -> float:
        """To the base unit."""
        try:
            # Nobody means megaseconds by Ms, or siemens by S.
            return units.factor(unit if "hz" in unit.lower() else unit.lower(), self.base_unit)
        except InputError as error:
            raise InputError(
                f"{table.title(column)} is the {self.role.noun}, but {error}; give the unit like {self.role.example}"
            ) from None


_TIME_WORDS, _TIME_UNITS = (
    "time|zeit|temps|tiempo|tempo",
    r"[mμunp]?s(?:ec(?:onds?)?)?|(?:milli|micro|nano)seconds?|minutes|hours|days",
)
_TIME_TESTS = [called(_TIME_WORDS), labelled("t"), called("t"), called(f".*({_TIME_WORDS}).*|{_TIME_UNITS}")]
TIME = Axis(Role("time", "'time (s)'", _TIME_TESTS), f"{_TIME_WORDS}|t", "s", "s", _TIME_UNITS)

_FREQUENCY_WORDS, _FREQUENCY_UNITS = "fr[eé]q(?:uency|uenz|uence)?|omega", r"[kmg]?hz|rad/s|rpm"
_FREQUENCY_TESTS = [
    called(_FREQUENCY_WORDS),
    labelled("f"),
    called("f|w"),
    called(".*(freq|omega).*"),
    lambda header: not header.label and bool(re.fullmatch(_FREQUENCY_UNITS, header.unit, re.IGNORECASE)),
]
FREQUENCY = Axis(
    Role("frequency", "'frequency (Hz)'", _FREQUENCY_TESTS), f"{_FREQUENCY_WORDS}|f|w", "rad/s", "Hz", _FREQUENCY_UNITS
)


def frequency_unit(table: Table, column: int, default: str, *, is_stated: bool = False) -> str:
    """The header's unit, or else the default. Unless that `is_stated`, a name that suggests the other is refused."""
    unit = FREQUENCY.unit_in(table, column)
    if unit or is_stated:
        return unit or default
    name = table.headers[column].name
    is_angular = bool(re.search("omega|angular|circular|kreis|^w$", name))
    is_cyclic = not is_angular and bool(re.search("fr[eé]q|^f$", name))
    if (is_angular and default == "Hz") or (is_cyclic and default == "rad/s"):
        label = table.headers[column].label
        raise InputError(
            f"{table.title(column)} has no unit, and may be in Hz or in rad/s; "
            f"head it '{label} (Hz)' or '{label} (rad/s)'"
        )
    return default
