"""Power spectral densities over frequency, for random vibration."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from pmor.analysis.time.random_vibration import Densities, as_densities
from pmor.choices import UNITS
from pmor.errors import InputError
from pmor.io.tables import specification
from pmor.io.tables.axes import FREQUENCY, frequency_unit
from pmor.io.tables.files import opened
from pmor.io.tables.inputs import by_position, changes_input, input_factor, input_roles
from pmor.model.matrix import Array
from pmor.model.ports import Signals
from pmor.tabular import units
from pmor.tabular.headers import Header
from pmor.tabular.layout import parse_table
from pmor.tabular.roles import assign, unused
from pmor.tabular.units import refuse_unit_in_preamble

_WIDTH = r"\(?\s*(?P<width>[kmg]?hz|rad\s*/\s*s(?:ec)?)\s*\)?"
_PER = r"(?P<signal>.*?)\s*(?:/|\bper\b)\s*"
_TIMES = r"(?P<signal>.*?)[\s*·.]+"
_HALF = r"\^?[({]?\s*(?:0?\.5|1/2)\s*[)}]?"
_POWER_DENSITY = (f"{_PER}{_WIDTH}", rf"{_TIMES}{_WIDTH}\^?[({{]?-1[)}}]?")
_AMPLITUDE_DENSITY = (rf"{_PER}(?:sqrt|√|root|rt)\s*{_WIDTH}", f"{_PER}{_WIDTH}{_HALF}")


def read_densities(path: Path, inputs: Signals, unit: str | None, notices: list[str]) -> Densities:
    """`unit` is that of the frequencies, if their header names none."""
    with opened(path, notices) as (text, own):
        table = parse_table(specification.without_total(text), [FREQUENCY.role])
        table = specification.with_ranges_in_one_column(table)
        frequency, *columns = assign(table, [FREQUENCY.role, *input_roles(inputs)], others=".*slope.*")
        own += unused(table, [frequency, *columns]) + by_position(table, columns, inputs)
        table = table.with_units_in_headers([frequency, *columns])
        unit = frequency_unit(table, frequency, unit or "Hz", is_stated=unit is not None)
        radians = FREQUENCY.factor(table, frequency, unit)

        width = "rad/s" if radians == 1 else "Hz"
        for column, name in zip(columns, inputs.names, strict=True):
            refuse_unit_in_preamble(table, column, partial(_changes_density, width=width, name=name))

        def per_hertz(values: Array) -> Array:
            named = zip(values.T, columns, inputs.names, strict=True)
            return np.column_stack([_per_hertz(one, table.headers[j], width, name, own) for one, j, name in named])

        if specification.recognises(table, [frequency, *columns]):
            rows = specification.parse_specification(table, frequency, columns)
            frequencies, densities = specification.corners(replace(rows, levels=per_hertz(rows.levels)))
        else:
            values = table.values([frequency, *columns])
            frequencies, densities = values[:, 0], per_hertz(values[:, 1:])
        return as_densities(radians * frequencies, densities, len(inputs.names))


def _changes_density(unit: str, width: str, name: str) -> bool:
    if not re.search("/.*hz", unit, re.IGNORECASE):
        return changes_input(unit, name)
    try:
        with_unit = _per_hertz(np.array(2.0), Header(unit, unit=unit), width, name, [])
    except InputError:
        return True
    return not np.isclose(with_unit, _per_hertz(np.array(2.0), Header(), width, name, []))


def _per_hertz(values: Array, header: Header, width: str, name: str, notices: list[str]) -> Array:
    """The power per hertz, in the square of the input's unit. Without a unit, the values are per `width`."""
    if re.search(r"(?<![a-z])dB", header.text, re.IGNORECASE):
        raise InputError(f"{header.text!r} is in decibels; give the densities themselves")
    # SPICE programs write the root of the density by default, and no unit.
    if not header.unit and re.search(r"\b[io]noise", header.text):
        raise InputError(f"{header.text!r} may be in V/sqrt(Hz) or in V^2/Hz; add its unit in square brackets")
    factor = 1.0
    if header.unit.strip("-") and header.text != name:
        signal, width, is_amplitude = _parts(header)
        factor = input_factor(header, signal, name, notices) ** 2
        # The sign stays, so that a negative value is still refused.
        values = values * abs(values) if is_amplitude else values
    return values * factor * UNITS["Hz"] / units.factor(width, "rad/s")


def _parts(header: Header) -> tuple[str, str, bool]:
    """The unit of the signal, the width that the density is per, and whether it is the root of a power density."""
    unit = header.unit.replace("**", "^").replace("\N{FRACTION SLASH}", "/")
    for pattern in (*_AMPLITUDE_DENSITY, *_POWER_DENSITY):
        found = re.fullmatch(pattern, unit, re.IGNORECASE)
        if found and pattern in _AMPLITUDE_DENSITY:
            return found["signal"], found["width"], True
        signal = units.root_of(found["signal"]) if found else None
        if found and signal:
            return signal, found["width"], False
    raise InputError(
        f"the unit of {header.text!r} is not that of a spectral density; "
        "give it like g^2/Hz or (m/s^2)^2/Hz, or like g/sqrt(Hz) for an amplitude density"
    )
