"""First-order forms of a structured model: exact for polynomial ones, a Loewner fit for the rest."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from pmor.analysis.measure import Scan, scan
from pmor.analysis.resonances import find_resonances
from pmor.errors import InputError
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.system import System, is_real
from pmor.rational import loewner
from pmor.rational.statespace import StateSpace

_FIT_TOLERANCE = 1e-7
_FIT_SAMPLES = 500


@dataclass(frozen=True, eq=False)
class FirstOrder:
    """E x' = A x + B u, y = C x + D u."""

    E: Array
    A: Array
    B: Array
    C: Array
    D: Array
    error: float
    """The peak error in the band against the structured model; 0 if the form is exact."""


def is_polynomial(model: System) -> bool:
    return all(terms.degree is not None for terms in model.sums.values())


def linearised(model: System) -> FirstOrder:
    """The companion form, with states x, x', ... scaled by a typical frequency."""
    K, B, C = (terms.by_power() for terms in (model.K, model.B, model.C))
    D = np.zeros((1, model.outputs, model.inputs)) if model.D is None else model.D.by_power()
    if len(B) > 1 or len(D) > 1:
        # Derivatives of the input need the input itself among the unknowns.
        K, B, C, D = (np.pad(P, ((0, max(map(len, (K, B, C, D))) - len(P)), (0, 0), (0, 0))) for P in (K, B, C, D))
        identity = np.zeros((len(K), model.inputs, model.order + model.inputs))
        identity[0, :, model.order :] = np.eye(model.inputs)
        K, C = np.hstack([np.dstack([K, -B]), identity]), np.dstack([C, D])
        B, D = identity[:1].transpose(0, 2, 1), 0 * D[:1]
    C = C[: max(1, *(np.flatnonzero(C.any(axis=(1, 2))) + 1), 0)]
    depth, n = max(len(K) - 1, len(C)), K.shape[1]
    sizes = np.linalg.norm(K, axis=(1, 2))
    frequency = (sizes[0] / sizes[-1]) ** (1 / (len(K) - 1)) if len(K) > 2 and sizes[0] and sizes[-1] else 1.0
    K, C = (np.pad(P, ((0, length - len(P)), (0, 0), (0, 0))) for P, length in ((K, depth + 1), (C, depth)))
    K, C = (P * (frequency ** np.arange(len(P)))[:, None, None] for P in (K, C))
    weight = abs(K).max()
    E, A = (weight * np.eye(depth * n, k=k, dtype=K.dtype) for k in (0, n))
    E[-n:, -n:], A[-n:] = K[-1], -np.hstack(list(K[:-1]))
    return FirstOrder(E / frequency, A, np.pad(B[0], (((depth - 1) * n, 0), (0, 0))), np.hstack(list(C)), D[0], 0.0)


def fitted(model: System, band: Band) -> FirstOrder:
    """Truncate a Loewner model of the response less and less, until it fits."""
    survey = scan(model, band)
    chosen = np.unique(np.linspace(0, len(survey.omega) - 1, _FIT_SAMPLES).astype(int))
    chosen = chosen[(survey.omega[chosen] > 0) & np.isfinite(survey.values[chosen]).all(axis=(1, 2))]
    rng = np.random.default_rng(0)
    full = loewner.interpolant(
        1j * survey.omega[chosen], survey.values[chosen], real=is_real(model, band.centre), rng=rng
    )
    full = loewner.equilibrate(full, band.centre)
    fits = []
    for tolerance in np.logspace(-6, -14, 9):
        pencil = loewner.truncate(full, band.centre, tolerance)
        D = np.zeros((model.outputs, model.inputs))
        fits.append(FirstOrder(pencil.E, pencil.A, pencil.B, pencil.C, D, _fit_error(model, pencil, band, survey)))
        if fits[-1].error <= _FIT_TOLERANCE:
            break
    return min(fits, key=lambda fit: fit.error)


def _fit_error(model: System, pencil: StateSpace, band: Band, survey: Scan) -> float:
    """Measured between the samples, and on the fit's own resonances."""
    fit = pencil.as_system()
    peaks = find_resonances(fit, band, 0).poles
    peaks = peaks.imag + np.maximum(abs(peaks.real), 1e-6 * abs(peaks))
    omega = np.r_[(survey.omega[1:] + survey.omega[:-1]) / 2, peaks]
    omega = omega[band.contains(omega) & (omega >= survey.omega[0])]
    errors = survey.yardstick.errors(omega, model.response(1j * omega), fit.response(1j * omega))
    return max(float(errors.max()), float(np.finfo(float).eps))


def explicit(form: FirstOrder, band: Band) -> tuple[Array, Array, Array, Array]:
    """Return A, B, C, D with E = I. Infinite poles become part of D."""
    origin = band.centre
    shifted = scipy.linalg.lu_factor(origin * form.E - form.A)
    M, b = scipy.linalg.lu_solve(shifted, form.E), scipy.linalg.lu_solve(shifted, form.B)
    s = 1j * band.spread(9)
    target = StateSpace(form.E, form.A, form.B, form.C).as_system(form.D).response(s)
    # H(s) = C (I + (s - origin) M)^-1 b. Rounding blurs the zero eigenvalues of M, so try rising thresholds.
    for threshold in (1e-13, 1e-10, 1e-7, 1e-5):
        limit = threshold / band.high
        T, Z, finite = scipy.linalg.schur(M, sort=lambda re, im=0.0, limit=limit: abs(re + 1j * im) > limit)
        c, g, D = form.C @ Z, Z.conj().T @ b, form.D
        if 0 < finite < len(T):
            X = scipy.linalg.solve_sylvester(T[:finite, :finite], -T[finite:, finite:], -T[:finite, finite:])
            D = D + (c[:, :finite] @ X + c[:, finite:]) @ g[finite:]
            g = g[:finite] - X @ g[finite:]
        if finite:
            inverse = np.linalg.inv(T[:finite, :finite])
            result = StateSpace(np.eye(finite), origin * np.eye(finite) - inverse, inverse @ g, c[:, :finite])
            if abs(result.as_system(D).response(s) - target).max() <= 1e-6 * abs(target).max():
                return result.A, result.B, result.C, D
    raise InputError("this model is improper, so it has no form with E = I; use its descriptor form, first_order()")
