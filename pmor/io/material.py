"""Coefficients in short forms: Rayleigh and hysteretic damping, and measured tables."""

from pathlib import Path
from typing import Any

import numpy as np

from pmor.errors import InputError
from pmor.io.readers import read_table
from pmor.io.readers.compressed_rows import blaming
from pmor.methods.settings import refuse_unknown
from pmor.model.band import Band
from pmor.model.coefficient import Coefficient, number_text
from pmor.model.expression import is_finite_number
from pmor.rational.fit import fit_rational

TABLE_TOLERANCE = 1e-3
_WORST_FIT = 0.2


def damped(coefficients: list[Coefficient], damping: dict[str, Any]) -> list[Coefficient | str]:
    """Add alpha s M + beta s K (Rayleigh) and i eta K (hysteretic) to the mass and stiffness terms."""
    refuse_unknown(damping, ("rayleigh", "hysteretic"), "key")
    rayleigh, eta = damping.get("rayleigh", [0, 0]), damping.get("hysteretic", 0)
    if not isinstance(rayleigh, list) or len(rayleigh) != 2:
        raise InputError(f"rayleigh is {rayleigh!r}; give [alpha, beta] for the damping alpha M + beta K")
    if not all(is_finite_number(value) and value >= 0 for value in (*rayleigh, eta)):
        raise InputError("the damping factors must be numbers, and not negative")
    powers = [None if c.polynomial is None else np.flatnonzero(c.polynomial).tolist() for c in coefficients]
    if [0] not in powers or [2] not in powers:
        raise InputError("it needs a mass term with coefficient s**2 and a constant stiffness term; add them")
    alpha, beta = rayleigh
    stiffness = "1" + f" + {number_text(beta)}*s" * bool(beta) + f" + {number_text(eta)}j" * bool(eta)
    mass = "s**2" + f" + {number_text(alpha)}*s" * bool(alpha)
    result: list[Coefficient | str] = list(coefficients)
    for j, (coefficient, power) in enumerate(zip(coefficients, powers, strict=True)):
        if power in ([0], [2]) and coefficient.polynomial is not None:
            factor, text = coefficient.polynomial[power[0]], mass if power == [2] else stiffness
            result[j] = text if factor == 1 else f"{number_text(factor)}*({text})"
    return result


def table_expression(path: Path, band: Band, notices: list[str]) -> str:
    """Fit rows of frequency (in the problem's unit), real part and imaginary part."""
    table = read_table(path)
    with blaming(path):
        if table.shape[1] != 3 or len(table) < 3 or np.iscomplexobj(table) or not np.isfinite(table).all():
            raise InputError("a table needs three or more rows of: frequency, real part, imaginary part")
        table = table[np.argsort(table[:, 0])]
        omega, values = table[:, 0] * band.per_unit, table[:, 1] + 1j * table[:, 2]
        if omega[0] < 0 or (np.diff(omega) == 0).any() or not values.any():
            raise InputError("its frequencies must be distinct and not negative, and its values not all zero")
        if band.intervals[0][0] < omega[0] * (1 - 1e-6) or band.high > omega[-1] * (1 + 1e-6):
            raise InputError(
                f"it covers {table[0, 0]:g} to {table[-1, 0]:g} {band.unit}, but the band is {band}; "
                "narrow the band, or extend the table"
            )
        fit = fit_rational(omega, values, TABLE_TOLERANCE)
        if fit.error > _WORST_FIT:
            raise InputError(f"no rational function fits it better than {fit.error:.0%}; check it for outliers")
    causal = "" if fit.causal else "; the data are not causal, so the model has no time response"
    notices.append(
        f"{path.name}: rational fit of degree {fit.degree}, largest relative fit error {fit.error:.1e}{causal}"
    )
    return fit.expression
