"""The poles of a structured model itself: the points where K(s) is singular."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from pmor.analysis.grid import local_maxima
from pmor.analysis.poles.newton import refine_poles
from pmor.analysis.poles.resonances import resonant
from pmor.analysis.resolvent import sweep_of
from pmor.analysis.response import Response
from pmor.heartbeat import beating_through
from pmor.model.affine import AffineSum
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.system import System, is_real, solve_points
from pmor.rational.denominators import cleared
from pmor.rational.dense import mixed_product
from pmor.rational.polynomial import Companion, companion_pencil

_EPS = float(np.finfo(float).eps)
_NEWTON_STEPS = 25
_SEEDS, _SAMPLES = 24, 1000
# QZ is fifteen times slower than the plain eigenproblem, which is worth a few digits from this size on.
_LARGE, _WELL_CONDITIONED = 200, 1e5
# For more poles, one diagonalisation is cheaper than two solves at each.
_MANY = 100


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
    found = pole_values(model, band)
    return Poles(found, residuals(model.K, found))


def pole_values(model: System, band: Band) -> Array:
    found = search_poles(model, band) if model.K.degree is None else polynomial_poles(model.K)[0]
    found = _snapped(found) if is_real(model, band.centre) else found
    found = found[band.contains(frequencies(found))]
    return found[np.argsort(frequencies(found))]


def confirmed_poles(model: System, band: Band, guesses: Array) -> Array:
    """Those of the guesses in the band that are near poles of K. Quicker and rougher than `poles_in`."""
    guesses = _snapped(guesses) if is_real(model, band.centre) else guesses
    guesses = guesses[band.contains(frequencies(guesses))]
    if model.K.degree is not None:
        return guesses
    refined, change = refine_poles(model.K, guesses, 2)
    return refined[change < 1e-3]


def has_resonances(K: AffineSum, response: Response) -> bool:
    """Whether one of the three highest peaks of |H| comes from a pole, and not from the ripple of a delay."""
    peaks = local_maxima(response.sizes)
    # On a grid that does not resolve close modes, the iteration wanders for a few steps before it settles on one.
    guesses = 1j * response.omega[peaks[(peaks > 0) & (peaks < len(response) - 1)][:3]]
    poles, change = refine_poles(K, guesses, _NEWTON_STEPS // 3)
    return bool(len(resonant(poles[change < 1e-2])))


def _snapped(poles: Array) -> Array:
    return np.where(abs(poles.imag) <= 1e-10 * abs(poles), poles.real + 0j, poles)


def residuals(K: AffineSum, poles: Array) -> Array:
    if not len(poles):
        return np.zeros(0)
    sizes = abs(K.weights(poles)) @ np.linalg.norm(K.stack, 2, axis=(1, 2))
    form = None
    if K.degree and len(poles) > _MANY:
        form = Companion(K.by_power(), abs(poles).mean()).diagonalised(symmetric=False)
    if form:
        # The residual of any vector bounds the smallest singular value, and the nearest mode's comes close to it.
        with np.errstate(all="ignore"):
            inverses = form.origin / (poles - form.origin)
        x = form.X[:, [abs(form.inverses - inverse).argmin() for inverse in inverses]]
        images = sum(
            weights * mixed_product(term, x) for weights, term in zip(K.weights(poles).T, K.stack, strict=True)
        )
        smallest = np.linalg.norm(images, axis=0) / np.linalg.norm(x, axis=0)
    else:
        with np.errstate(all="ignore"):
            smallest = np.nan_to_num(1 / np.linalg.norm(_inverse_iteration(K, poles)[1], axis=(1, 2)))
    return smallest / np.maximum(sizes, np.finfo(float).tiny)


def null_vectors(K: AffineSum, poles: Array) -> tuple[Array, Array]:
    """Unit columns x and y with K(pole) x = 0 and y^T K(pole) = 0."""
    # A hair beside the pole, K is not exactly singular. How thick a hair that takes depends on the pole's condition.
    for hair in (1e-13, 1e-10, 1e-7):
        beside = poles * (1 + hair)
        with np.errstate(invalid="ignore"):
            left = _inverse_iteration(K, beside)[1]
            right = solve_points(K.stack, K.weights(beside), left.conj() / np.linalg.norm(left, axis=1, keepdims=True))
            x, y = (side[..., 0].T / np.linalg.norm(side, axis=(1, 2)) for side in (right, left))
        if np.isfinite(x).all():
            break
    return x, y


def _inverse_iteration(K: AffineSum, poles: Array) -> list[Array]:
    """A solve with K and one with K^T. At a pole, one singular value is so far below the next that this finds it."""
    weights, x = K.weights(poles), [np.tile(np.exp(1j * np.arange(K.shape[0]) ** 2)[:, None], (len(poles), 1, 1))]
    for flipped in (0, 1):
        x.append(solve_points(K.stack, weights, x[-1].conj() / np.linalg.norm(x[-1], axis=1, keepdims=True), flipped))
    return x[1:]


def polynomial_poles(K: AffineSum) -> tuple[Array, Array]:
    """All finite poles by QZ on the companion pencil, and a first-order bound on the rounding error of each."""
    P = K.by_power()
    while len(P) > 1 and not P[-1].any():
        P = P[:-1]
    degree = len(P) - 1
    if not degree:
        return np.zeros(0, dtype=complex), np.zeros(0)
    frequency = (np.linalg.norm(P[0]) / np.linalg.norm(P[-1])) ** (1 / degree) or 1.0
    P = P * (frequency ** np.arange(degree + 1))[:, None, None]
    for axis in (2, 1):
        sizes = abs(P).max(axis=(0, axis), keepdims=True)
        P = P / np.where(sizes > 0, sizes, 1)
    E, A = companion_pencil(P)
    with np.errstate(all="ignore"):
        poles, condition = _eigenvalues(A, E, P[-1])
        bounds = _EPS * (np.linalg.norm(A, 1) + abs(poles) * np.linalg.norm(E, 1)) * condition
    # An eigenvalue that rounding could move to infinity is an infinite one of a singular leading matrix.
    finite = np.isfinite(poles) & ((abs(poles) < 1e4) | (bounds < 0.01 * abs(poles)))
    poles, bounds = poles[finite], bounds[finite]
    # The first-order bound fails for a multiple pole, which rounding spreads into a small cluster.
    cluster = 1e-4 * abs(poles)
    multiple = (abs(poles[:, None] - poles) <= cluster[:, None]).sum(axis=1) > 1
    return frequency * poles, frequency * np.where(multiple, np.fmin(bounds, cluster), bounds)


def _eigenvalues(A: Array, E: Array, leading: Array) -> tuple[Array, Array]:
    """With their condition numbers. E is the identity, except for the `leading` block in its last rows."""
    n = len(leading)
    loss = np.linalg.cond(leading) if len(A) > _LARGE else np.inf
    if loss < _WELL_CONDITIONED:
        with suppress(np.linalg.LinAlgError):
            explicit = np.vstack([A[:-n], np.linalg.solve(leading, A[-n:])])
            poles, x = beating_through(len(A), lambda: np.linalg.eig(explicit))
            return poles.astype(complex), loss * np.linalg.norm(np.linalg.inv(x), axis=1)
    poles, y, x = scipy.linalg.eig(A, E, left=True, right=True)
    return poles, np.linalg.norm(x, axis=0) * np.linalg.norm(y, axis=0) / abs(np.einsum("ij,ij->j", y.conj(), E @ x))


def search_poles(model: System, band: Band) -> Array:
    """Refine Loewner poles, and a few other seeds, on K(s). Those that imitate a branch cut do not converge."""
    guesses = _rational_poles(model, band)
    if guesses is not None:
        return refined_poles(model, band, guesses[band.contains(frequencies(guesses))])
    spread = band.spread(_SEEDS // 2)
    linear = np.concatenate([np.linspace(lo, hi, _SEEDS)[1:] for lo, hi in band.intervals])
    return refined_poles(model, band, np.r_[guessed_poles(model, band), 1j * spread, -spread, 1j * linear])


def _rational_poles(model: System, band: Band) -> Array | None:
    """All of them, if the coefficients are rational. Two denominators with a common root add false ones there."""
    polynomial = cleared(model, band.centre)
    if not polynomial:
        return None
    companion = Companion(polynomial.K.by_power(), band.centre)
    if not companion.is_regular:
        return None
    poles = companion.eigenvalues()
    return poles[poles.imag >= 0] if is_real(model, band.centre) else poles


def guessed_poles(model: System, band: Band) -> Array:
    """Those that may be undamped come twice, once on the axis, since a branch cut may run beside it."""
    guesses = _rational_poles(model, band)
    if guesses is not None:
        return guesses
    sweep = sweep_of(System(model.K, model.B, model.C), band, 1e-8, _SAMPLES)
    guesses = sweep.resonances(_SAMPLES).poles
    return np.r_[guesses, 1j * guesses.imag[abs(guesses.real) < 1e-6 * abs(guesses)]]


def refined_poles(model: System, band: Band, seeds: Array) -> Array:
    """The distinct poles that these seeds lead to."""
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
