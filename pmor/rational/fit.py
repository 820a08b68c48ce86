"""Vector fitting of one measured scalar function by a real rational one.

SciPy's AAA interpolates, so it follows noise, and its result is neither real nor stable.
"""

from dataclasses import dataclass

import numpy as np

from pmor.model.matrix import Array

_HIGHEST_DEGREE = 20
_RELOCATIONS = 10


@dataclass(frozen=True)
class Fit:
    expression: str
    degree: int
    error: float
    """The largest relative error at the data."""
    mean_square: float
    causal: bool


def fit_rational(omega: Array, values: Array, tolerance: float) -> Fit:
    """The lowest degree within the tolerance or, for noisy data, the one that the data support."""
    stable = _lowest_degree(omega, values, tolerance, True)
    if stable.error <= tolerance:
        return stable
    free = _lowest_degree(omega, values, tolerance, False)
    return free if free.error < stable.error / 5 else stable


def _lowest_degree(omega: Array, values: Array, tolerance: float, stable: bool) -> Fit:
    fits = []
    for degree in range(min(_HIGHEST_DEGREE, len(omega) - 1) + 1):
        # Noise can lure relocated poles astray, so the fit with fixed ones competes too.
        for relocations in (0, _RELOCATIONS):
            if fit := _fit(omega, values, degree, stable, relocations):
                fits.append(fit)
                if fit.error <= tolerance:
                    return fit
    # The Bayesian information criterion: a further pole must explain more than noise.
    count = 2 * len(omega)
    return min(fits, key=lambda fit: count * np.log(fit.mean_square) + 2 * fit.degree * np.log(count))


def _basis(s: Array, poles: Array) -> Array:
    """Real partial fractions: one for a real pole, two for a pair."""
    columns = []
    for pole in poles:
        first, second = 1 / (s - pole), 1 / (s - pole.conjugate())
        columns += [first + second, 1j * (first - second)] if pole.imag else [first]
    return np.column_stack([*columns, np.ones(len(s))])


def _least_squares(matrix: Array, values: Array, weights: Array) -> Array:
    rows, right = weights[:, None] * matrix, weights * values
    rows, right = np.vstack([rows.real, rows.imag]), np.r_[right.real, right.imag]
    lengths = np.maximum(np.linalg.norm(rows, axis=0), 1e-300)
    return np.linalg.lstsq(rows / lengths, right, rcond=1e-13)[0] / lengths


def _zeros(poles: Array, residues: Array) -> Array:
    """The zeros of 1 plus these partial fractions, one of each pair."""
    A, b, j = np.zeros((len(residues), len(residues))), np.zeros(len(residues)), 0
    for pole in poles:
        size = 2 if pole.imag else 1
        A[j : j + size, j : j + size] = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])[:size, :size]
        b[j], j = size, j + size
    zeros = np.linalg.eigvals(A - np.outer(b, residues)).astype(complex)
    return zeros[zeros.imag >= 0]


def _fit(omega: Array, values: Array, degree: int, stable: bool, relocations: int) -> Fit | None:
    s, weights = 1j * omega, 1 / np.maximum(abs(values), 1e-6 * abs(values).max())
    poles = -np.geomspace(omega[omega > 0][0], omega[-1], degree + 2)[1:-1] + 0j
    for _ in range(relocations if degree else 0):
        basis = _basis(s, poles)
        solution = _least_squares(np.hstack([basis, -values[:, None] * basis[:, :-1]]), values, weights)
        poles = _zeros(poles, solution[degree + 1 :])
        poles = -abs(poles.real) + 1j * poles.imag if stable else poles
        if not poles.real.all():
            return None
    # A resonance narrower than the spacing of the data is an invention.
    inside = (poles.imag > omega[0]) & (poles.imag < omega[-1])
    if (abs(poles.real) < np.interp(poles.imag, omega, np.gradient(omega)) / 2)[inside].any():
        return None
    basis = _basis(s, poles)
    residues = _least_squares(basis, values, weights)
    errors = weights * abs(basis @ residues - values)
    text, causal = _expression(poles.tolist(), residues.tolist()), bool((poles.real < 0).all())
    return Fit(text, degree, float(errors.max()), float(np.mean(errors**2)), causal)


def _expression(poles: list[complex], residues: list[float]) -> str:
    parts, remaining = [repr(residues[-1])], iter(residues)
    for pole in poles:
        a = next(remaining)
        if pole.imag:
            constant = -2 * (a * pole.real + next(remaining) * pole.imag)
            parts.append(f"({2 * a!r}*s + {constant!r})/(s**2 + {-2 * pole.real!r}*s + {abs(pole) ** 2!r})")
        else:
            parts.append(f"{a!r}/(s + {-pole.real!r})")
    return " + ".join(parts).replace("+ -", "- ")
