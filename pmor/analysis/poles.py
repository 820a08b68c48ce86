"""The poles of a structured model itself: the points where K(s) is singular."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from pmor.analysis.newton import refine_poles
from pmor.analysis.resonances import loewner_poles
from pmor.analysis.sweep import Sweeper
from pmor.model.affine import AffineSum
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.system import System, is_real

_EPS = float(np.finfo(float).eps)
_NEWTON_STEPS = 25
_SEEDS = 24


@dataclass(frozen=True, eq=False)
class Poles:
    """Poles in rad/s by rising frequency, one of each conjugate pair."""

    values: Array
    residuals: Array
    """The smallest singular value of K at each pole, relative to the size of its terms."""

    @property
    def frequencies(self) -> Array:
        return frequencies(self.values)

    @property
    def damping_ratios(self) -> Array:
        return -self.values.real / np.maximum(abs(self.values), np.finfo(float).tiny)


def frequencies(poles: Array) -> Array:
    """Im of a complex pole, and the corner frequency of a real one."""
    return np.where(poles.imag == 0, abs(poles), poles.imag)


def poles_in(model: System, band: Band) -> Poles:
    found = search_poles(model, band) if model.K.degree is None else polynomial_poles(model.K)[0]
    found = _snapped(found) if is_real(model, band.centre) else found
    found = found[band.contains(frequencies(found))]
    found = found[np.argsort(frequencies(found))]
    return Poles(found, residuals(model.K, found))


def _snapped(poles: Array) -> Array:
    return np.where(abs(poles.imag) <= 1e-10 * abs(poles), poles.real + 0j, poles)


def residuals(K: AffineSum, poles: Array) -> Array:
    if not len(poles):
        return np.zeros(0)
    sizes = abs(K.weights(poles)) @ np.linalg.norm(K.stack, 2, axis=(1, 2))
    smallest = [np.linalg.svd(K.at(np.array(pole)), compute_uv=False)[-1] for pole in poles]
    return smallest / np.maximum(sizes, np.finfo(float).tiny)


def polynomial_poles(K: AffineSum) -> tuple[Array, Array]:
    """All finite poles by QZ on the companion pencil, and a first-order bound on the rounding error of each."""
    P = K.by_power()
    while len(P) > 1 and not P[-1].any():
        P = P[:-1]
    degree, n = len(P) - 1, P.shape[1]
    if not degree:
        return np.zeros(0, dtype=complex), np.zeros(0)
    frequency = (np.linalg.norm(P[0]) / np.linalg.norm(P[-1])) ** (1 / degree) or 1.0
    P = P * (frequency ** np.arange(degree + 1))[:, None, None]
    for axis in (2, 1):
        sizes = abs(P).max(axis=(0, axis), keepdims=True)
        P = P / np.where(sizes > 0, sizes, 1)
    E, A = np.eye(degree * n, dtype=P.dtype), np.eye(degree * n, k=n, dtype=P.dtype)
    E[-n:, -n:], A[-n:] = P[-1], -np.hstack(list(P[:-1]))
    with np.errstate(all="ignore"):
        poles, y, x = scipy.linalg.eig(A, E, left=True, right=True)
        condition = np.linalg.norm(x, axis=0) * np.linalg.norm(y, axis=0) / abs(np.einsum("ij,ij->j", y.conj(), E @ x))
        bounds = _EPS * (np.linalg.norm(A, 1) + abs(poles) * np.linalg.norm(E, 1)) * condition
    # An eigenvalue that rounding could move to infinity is an infinite one of a singular leading matrix.
    finite = np.isfinite(poles) & ((abs(poles) < 1e4) | (bounds < 0.01 * abs(poles)))
    poles, bounds = poles[finite], bounds[finite]
    # The first-order bound fails for a multiple pole, which rounding spreads into a small cluster.
    cluster = 1e-4 * abs(poles)
    multiple = (abs(poles[:, None] - poles) <= cluster[:, None]).sum(axis=1) > 1
    return frequency * poles, frequency * np.where(multiple, np.fmin(bounds, cluster), bounds)


def search_poles(model: System, band: Band, extra_seeds: Array | None = None) -> Array:
    """Refine Loewner poles, and a few other seeds, on K(s). Those that imitate a branch cut do not converge."""
    guesses = loewner_poles(System(model.K, model.B, model.C), band, Sweeper(), 1000).poles
    spread = band.spread(_SEEDS // 2)
    linear = np.concatenate([np.linspace(lo, hi, _SEEDS)[1:] for lo, hi in band.intervals])
    on_axis = 1j * guesses.imag[abs(guesses.real) < 1e-6 * abs(guesses)]
    seeds = np.r_[guesses, on_axis, 1j * spread, -spread, 1j * linear, [] if extra_seeds is None else extra_seeds]
    refined, change = refine_poles(model.K, seeds, _NEWTON_STEPS)
    refined = refined[change < 1e-9]
    if is_real(model, band.centre):
        refined = _snapped(refined.real + 1j * abs(refined.imag))
    distinct: list[complex] = []
    for pole in refined:
        if not np.isclose(pole, distinct, rtol=1e-7, atol=0).any():
            distinct.append(pole)
    found = np.array(distinct, dtype=complex)
    found = found[np.isfinite(model.K.weights(found)).all(axis=1)]
    return found[residuals(model.K, found) < 1e-8]
