"""A measured complex value over frequency, as a rational function of s."""

import re
from pathlib import Path

import numpy as np

from pmor.errors import InputError
from pmor.io.tables.axes import FREQUENCY, frequency_unit
from pmor.io.tables.files import opened
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.rational.fit import fit_rational
from pmor.tabular import units
from pmor.tabular.layout import parse_table
from pmor.tabular.roles import Role, assign, called, unused
from pmor.tabular.table import Table

TABLE_TOLERANCE = 1e-3
_WORST_FIT = 0.2

_LOSS_FACTOR_NAMES = r"eta.*|.*lossfactor|lf|tan\(?d(elta)?\)?.*|losstangent|verlustfaktor"
_IMAGINARY_NAMES = r"im(ag.*|\(.*|[a-z])?|.*imag(inary)?(part)?|(loss|verlust)(modul.*)?|.*(''|\")|[eg](2|pp|im|loss)"
_REAL_NAMES = r"re(al.*|\(.*|[a-z])?|.*real(part)?|.*storage.*|[^']*'|[eg](1|p|re)?|.*modul(us)?[eg]?"
# Damping may be a loss factor, half of one, or a coefficient.
_OTHER_NAMES = r"\|.*\||abs.*|mag.*|amp.*|phase.*|angle.*|damp.*|zeta|xi|q|t|temp.*|.*(complex|dynamic)modul.*"

_LOSS_FACTOR = Role("loss factor", "eta", [called(_LOSS_FACTOR_NAMES)])
_IMAGINARY = Role(
    "imaginary part or the loss factor (eta)", "im", [called(f"(?!(?:{_LOSS_FACTOR_NAMES})$)(?:{_IMAGINARY_NAMES})")]
)
_REAL = Role(
    "real part", "re", [called(f"(?!(?:{_LOSS_FACTOR_NAMES}|{_IMAGINARY_NAMES}|{_OTHER_NAMES})$)(?:{_REAL_NAMES})")]
)


def table_expression(path: Path, band: Band, notices: list[str], *, is_converted: bool = False) -> str:
    """Fit a table of frequency with real and imaginary part, or with modulus and loss factor.

    If it `is_converted`, the caller has the factor from the unit of its values to that of the model.
    """
    with opened(path, notices) as (text, own):
        omega, values = _measured(parse_table(text, [FREQUENCY.role]), band.unit, is_converted, own)
        if len(omega) < 3:
            raise InputError("a table needs three or more rows")
        values, omega = values[np.argsort(omega)], np.sort(omega)
        if omega[0] < 0 or (np.diff(omega) == 0).any() or not values.any():
            raise InputError("its frequencies must be distinct and not negative, and its values not all zero")
        if band.intervals[0][0] < omega[0] * (1 - 1e-6) or band.high > omega[-1] * (1 + 1e-6):
            raise InputError(
                f"it covers {omega[0] / band.per_unit:g} to {omega[-1] / band.per_unit:g} {band.unit}, "
                f"but the band is {band}; narrow the band, or extend the table"
            )
        fit = fit_rational(omega, values, TABLE_TOLERANCE)
        if fit.error > _WORST_FIT:
            raise InputError(f"no rational function fits it better than {fit.error:.0%}; check it for outliers")
        causal = "" if fit.causal else "; the data are not causal, so the model has no time response"
        own.append(f"rational fit of degree {fit.degree}, largest relative fit error {fit.error:.1e}{causal}")
    return fit.expression


def _measured(table: Table, unit: str, is_converted: bool, notices: list[str]) -> tuple[Array, Array]:
    """Frequencies in rad/s, and complex values. The modulus that goes with a loss factor is the storage modulus."""
    has_loss_factor = _LOSS_FACTOR.columns_in(table) and not _IMAGINARY.columns_in(table)
    columns = assign(table, [FREQUENCY.role, _REAL, _LOSS_FACTOR if has_loss_factor else _IMAGINARY], _OTHER_NAMES)
    notices += unused(table, columns)
    if not table.has_headers and re.search(r"(?i)loss ?factor|\beta\b|\btan|damping|phase", " ".join(table.preamble)):
        raise InputError("its columns have no headers that can be told apart; head them with f, re, im or f, re, eta")
    if not is_converted:
        units.refuse_unit_in_preamble(table, columns[1], lambda unit: units.is_multiple(unit, "Pa"))
    radians = FREQUENCY.factor(table, columns[0], frequency_unit(table, columns[0], unit))
    frequency, real, third = table.values(columns).T
    real_unit, third_unit = (table.headers[column].unit for column in columns[1:])
    try:
        if has_loss_factor:
            imaginary = real * third * units.factor(third_unit, "1")
        else:
            real_unit = real_unit or third_unit
            imaginary = third * units.factor(third_unit or real_unit, real_unit)
    except InputError as error:
        raise InputError(f"in {table.title(columns[2])}, {error}; correct the header") from None
    if not is_converted and not units.is_coherent(real_unit):
        raise InputError(
            f"its values are in {real_unit}, and the matrices do not say which unit they need; give the term the "
            f"factor from {real_unit} to that unit as its coefficient, which is 1 for a model in {real_unit}"
        )
    return radians * frequency, real + 1j * imaginary
