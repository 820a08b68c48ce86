"""Power spectral densities over frequency, for pmor random."""

import re
from pathlib import Path

import numpy as np

from pmor.errors import InputError
from pmor.io.problems.columns import read_columns
from pmor.io.problems.load_table import input_columns
from pmor.io.problems.material import FREQUENCY, radians_per_unit
from pmor.model.matrix import Array
from pmor.model.ports import Signals

_IN_G = re.compile(r"(?<![a-z])g\s*(\^|\*\*)?\s*[2²]", re.IGNORECASE)


def read_densities(path: Path, signals: Signals, unit: str | None, notices: list[str]) -> tuple[Array, Array]:
    """The frequencies in rad/s, and the densities per hertz. In the table they are per its unit of frequency."""
    table = read_columns(path)
    frequency, columns = input_columns(table, signals, "frequency", table.find(FREQUENCY), notices)
    if unit is None and not re.search(r"hz|rad/s", table.headers[frequency].text, re.IGNORECASE):
        notices.append(f"{path.name} names no unit, so its frequencies are taken in Hz; --unit rad/s says otherwise")
    per_unit = radians_per_unit(table, frequency, unit or "Hz", notices)
    values, factors = table.values([frequency, *columns], notices), []
    for column in columns:
        if re.search(r"\bdB\b", title := table.headers[column].text, re.IGNORECASE):
            raise InputError(f"{path}: {title!r} is in decibels; give the densities themselves")
        if _IN_G.search(title):
            notices.append(f"{path.name}: {title!r} is not converted, so a unit of the model's input counts as 1 g")
        factors.append(1.0 if re.search(r"/\s*hz", title, re.IGNORECASE) else 2 * np.pi / per_unit)
    return per_unit * values[:, 0], values[:, 1:] * factors
