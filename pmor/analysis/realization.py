"""Descriptor forms of a structured model: exact for polynomial ones, Loewner fits for the rest."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from pmor.analysis.grid import is_clear
from pmor.analysis.measure import Scan, clearance_for, scan
from pmor.analysis.resonances import find_resonances
from pmor.analysis.sweeps import sweep_of
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.system import System, is_real
from pmor.rational import loewner
from pmor.rational.blocks import BlockForm
from pmor.rational.statespace import StateSpace

_FIT_TOLERANCE, _SWEPT = 1e-7, 1e-10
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


_Fit = TypeVar("_Fit", FirstOrder, BlockForm)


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


def loewner_fits(model: System, band: Band, survey: Scan) -> Iterator[FirstOrder]:
    """Loewner models of a scan, truncated less and less. Their errors are not measured."""
    chosen = np.unique(np.linspace(0, len(survey.omega) - 1, _FIT_SAMPLES).astype(int))
    chosen = chosen[(survey.omega[chosen] > 0) & np.isfinite(survey.values[chosen]).all(axis=(1, 2))]
    rng = np.random.default_rng(0)
    full = loewner.interpolant(
        1j * survey.omega[chosen], survey.values[chosen], real=is_real(model, band.centre), rng=rng
    )
    full = loewner.equilibrate(full, band.centre)
    for tolerance in np.logspace(-6, -14, 9):
        pencil = loewner.truncate(full, band.centre, tolerance)
        yield FirstOrder(pencil.E, pencil.A, pencil.B, pencil.C, np.zeros((model.outputs, model.inputs)), np.nan)


def fitted(model: System, band: Band) -> FirstOrder:
    """The first Loewner model that fits, whatever its poles are."""
    survey = scan(model, band)

    def measured(form: FirstOrder) -> FirstOrder:
        fit = StateSpace(form.E, form.A, form.B, form.C).as_system()
        return replace(form, error=fit_error(model, band, survey, fit.response, find_resonances(fit, band, 0).poles))

    return first_that_fits(map(measured, loewner_fits(model, band, survey)))


def first_that_fits(fits: Iterable[_Fit]) -> _Fit:
    """Or else the best."""
    tried = []
    for fit in fits:
        tried.append(fit)
        if fit.error <= _FIT_TOLERANCE:
            break
    return min(tried, key=lambda fit: fit.error)


def fit_error(model: System, band: Band, survey: Scan, fit: Callable[[Array], Array], poles: Array) -> float:
    """Measured between the samples, at the ends, and on the fit's own resonances."""
    peaks = poles.imag + np.maximum(abs(poles.real), 1e-6 * abs(poles))
    omega = np.r_[(survey.omega[1:] + survey.omega[:-1]) / 2, survey.omega[[0, -1]], peaks]
    omega = omega[band.contains(omega) & (omega >= survey.omega[0]) & (omega > 0)]
    omega = omega[is_clear(omega, survey.poles, clearance_for(None))]
    errors = survey.yardstick.errors(omega, sweep_of(model, band, _SWEPT, len(omega)).response(omega), fit(1j * omega))
    return max(float(errors.max()), float(np.finfo(float).eps))
