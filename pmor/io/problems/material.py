"""Coefficients in short forms: Rayleigh and hysteretic damping, and measured tables."""

import ast
from pathlib import Path
from typing import Any

import numpy as np

from pmor.errors import InputError
from pmor.io.problems.columns import Columns, read_columns
from pmor.io.problems.readers.blame import blaming
from pmor.methods.settings import refuse_unknown
from pmor.model.band import Band
from pmor.model.coefficient import Coefficient, Expression, number_text
from pmor.model.expression import is_finite_number, names_in, substituted
from pmor.model.matrix import Array
from pmor.model.parameters import Ranges, coefficient_at
from pmor.rational.fit import fit_rational

TABLE_TOLERANCE = 1e-3
_WORST_FIT = 0.2
FREQUENCY = r"f|w|omega|.*freq.*|k?hz|rad/s"
_HEADERS = {
    "frequency": FREQUENCY,
    "loss factor": r"eta.*|.*lossfactor|lf|tan\(?d(elta)?\)?.*|losstangent|damping(factor)?|verlustfaktor",
    "imaginary part": r"im(ag.*|\(.*|[a-z])?|.*imag(inary)?(part)?|loss(modulus.*)?|.*(''|\")|[eg](2|pp|im|loss)",
    "magnitude": r"\|.*\||abs.*|mag.*|amp.*|phase.*|angle.*",
    "real part": r"re(al.*|\(.*|[a-z])?|.*real(part)?|storage.*|[^']*'|[eg](1|p|re)?|.*modul(us)?[eg]?",
}
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}


def damped(coefficients: list[Coefficient], damping: dict[str, Any], ranges: Ranges) -> list[Coefficient | str]:
    """Add alpha s M + beta s K (Rayleigh) and i eta K (hysteretic) to the mass and stiffness terms."""
    refuse_unknown(damping, ("rayleigh", "hysteretic"), "key")
    rayleigh, eta = damping.get("rayleigh", [0, 0]), damping.get("hysteretic", 0)
    if not isinstance(rayleigh, list) or len(rayleigh) != 2:
        raise InputError(f"rayleigh is {rayleigh!r}; give [alpha, beta] for the damping alpha M + beta K")
    if not all(is_finite_number(value) and value >= 0 for value in (*rayleigh, eta)):
        raise InputError("the damping factors must be numbers, and not negative")
    polynomials = [coefficient_at(c, ranges.generic).polynomial for c in coefficients]
    powers = [None if polynomial is None else np.flatnonzero(polynomial).tolist() for polynomial in polynomials]
    if [0] not in powers or [2] not in powers:
        raise InputError("it needs a mass term with coefficient s**2 and a constant stiffness term; add them")
    alpha, beta = rayleigh
    stiffness = "1" + f" + {number_text(beta)}*s" * bool(beta) + f" + {number_text(eta)}j" * bool(eta)
    mass = "s**2" + f" + {number_text(alpha)}*s" * bool(alpha)
    result: list[Coefficient | str] = list(coefficients)
    for j, (coefficient, polynomial, power) in enumerate(zip(coefficients, polynomials, powers, strict=True)):
        if power in ([0], [2]) and polynomial is not None:
            factor, text = polynomial[power[0]], mass if power == [2] else stiffness
            result[j] = text if factor == 1 else f"{number_text(factor)}*({text})"
            if isinstance(coefficient, Expression) and names_in(coefficient.tree) & ranges.ends.keys():
                result[j] = f"({ast.unparse(substituted(coefficient.tree, {'s': ast.Constant(1)}))})*({text})"
    return result


def table_expression(path: Path, band: Band, notices: list[str]) -> str:
    """Fit a table of frequency with real and imaginary part, or with modulus and loss factor."""
    omega, values = _measured(read_columns(path), band, notices)
    with blaming(path):
        if len(omega) < 3 or not np.isfinite([omega, values]).all():
            raise InputError("a table needs three or more rows of finite numbers")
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
    notices.append(
        f"{path.name}: rational fit of degree {fit.degree}, largest relative fit error {fit.error:.1e}{causal}"
    )
    return fit.expression


def _measured(table: Columns, band: Band, notices: list[str]) -> tuple[Array, Array]:
    """Frequencies in rad/s, and complex values. The modulus that goes with a loss factor is the storage modulus."""
    found: dict[str, list[int]] = {}
    for meaning, pattern in _HEADERS.items():
        found[meaning] = [j for j in table.find(pattern) if not any(j in taken for taken in found.values())]
    meanings = (
        "frequency",
        "real part",
        "imaginary part" if found["imaginary part"] or not found["loss factor"] else "loss factor",
    )
    if doubled := next((meaning for meaning in meanings if len(found[meaning]) > 1), None):
        first, second = map(table.title, found[doubled][:2])
        raise InputError(f"{table.path}: {first} and {second} could both be the {doubled}; remove or rename one")
    known = {j for columns in found.values() for j in columns}
    free = [j for j in range(len(table.headers)) if j not in known and table.is_numeric(j)]
    if len(missing := [meaning for meaning in meanings if not found[meaning]]) > len(free):
        raise InputError(f"{table.path}: it lacks the {missing[0]}; give the columns f, re, im or f, modulus, eta")
    for meaning, column in zip(missing, free, strict=False):
        found[meaning] = [column]
        notices += [f"{table.path.name}: {table.title(column)} is taken as the {meaning}"] * table.has_headers
    columns = [found[meaning][0] for meaning in meanings]
    frequency, real, third = table.values(columns, notices).T
    real_unit, third_unit = (table.headers[j].unit for j in columns[1:])
    if meanings[2] == "loss factor":
        if table.headers[columns[2]].name.startswith("damping"):
            notices.append(
                f"{table.path.name}: {table.title(columns[2])}, with values up to {abs(third).max():.3g}, is taken as "
                "the loss factor, which is the imaginary part over the real; name it eta if so, and else give im"
            )
        third = real * third / (100 if third_unit == "%" else 1)
    elif (
        real_unit.lower().endswith("pa")
        and third_unit.lower().endswith("pa")
        and real_unit.lower() != third_unit.lower()
    ):
        raise InputError(f"{table.path}: its two parts are in {real_unit} and {third_unit}; give both in one unit")
    if real_unit.lower() in ("kpa", "mpa", "gpa"):
        notices.append(f"{table.path.name}: its values stay in {real_unit}; the term's coefficient can convert them")
    return frequency * radians_per_unit(table, columns[0], band.unit, notices), real + 1j * third


def radians_per_unit(table: Columns, column: int, expected: str, notices: list[str]) -> float:
    """The header's unit counts before the expected one."""
    header = table.headers[column]
    unit = header.unit or (header.text if header.name in (*_HERTZ, "rad/s") else expected)
    if unit.lower() not in (*_HERTZ, "rad/s"):
        raise InputError(f"{table.path}: the unit of {table.title(column)} is unknown; use Hz, kHz, MHz, GHz or rad/s")
    if unit.lower() != expected.lower():
        notices.append(f"{table.path.name}: its frequencies are in {unit}, as their header says")
    return 1.0 if unit.lower() == "rad/s" else 2 * np.pi * (1e-3 if unit == "mHz" else _HERTZ[unit.lower()])
