"""Reflect the spurious growing poles of a polynomial model, and fit its B anew.

Let the rows of Y be left null vectors of K at the poles L. Then (I + U (sI - L)^-1 Y) K(s) is a polynomial of the
same degree, with L replaced by the eigenvalues of L - Y U, and with all other poles and right modes unchanged.
For U = G Y^H P^-1 with L P + P L^H = Y G Y^H, these eigenvalues are the mirror images of L.
"""

import numpy as np

from pmor.analysis.poles import null_vectors
from pmor.analysis.response import norms
from pmor.analysis.sweeps import Sweep
from pmor.methods.adaptive.candidates import Candidate, Judge
from pmor.model.matrix import Array
from pmor.model.system import System, is_real, with_matrices
from pmor.rational.dense import triangle

# Lawson's iteration turns least squares into a least maximum. Its first steps gain the most.
_FITS = 4
# What the band sees this much less than the rest is left as it was.
_UNSEEN = 1e-10


def mended(judge: Judge, candidate: Candidate, spurious: Array) -> Candidate | None:
    """None if the structure has no room for the change, as with Rayleigh damping in two terms."""
    model, table = candidate.model, candidate.model.K.polynomials
    if table is None or np.linalg.matrix_rank(table / abs(table).max(axis=0).clip(1e-300)) < table.shape[1]:
        return None
    if not len(spurious):
        return None
    real = is_real(model, judge.task.backend.band.centre)
    change = _reflection(model, np.r_[spurious, spurious[real & (spurious.imag > 0)].conj()])
    change = change.real if real else change
    K = model.K.stack + np.tensordot(np.linalg.pinv(table.T), change, 1)
    if not np.isfinite(K).all():
        return None
    reflected = judge.measured(with_matrices(model, K, model.B.stack, model.C.stack))
    return judge.measured(_refitted(judge, reflected.sweep, real), candidate.family)


def _reflection(model: System, poles: Array) -> Array:
    """What it adds to the matrix of each power of s."""
    powers = model.K.by_power()
    x, y = null_vectors(model.K, poles)
    # With these directions, a first-order model keeps the right modes of the reflected poles too.
    directions = np.einsum("kj,jnk->nk", model.K.slopes(poles), model.K.stack @ x)
    directions /= np.linalg.norm(directions, axis=0)
    pushed = directions @ (directions.conj().T @ y.conj())
    U = pushed @ np.linalg.pinv(y.T @ pushed / (poles[:, None] + poles.conj()), 0)
    change, quotient = np.zeros(powers.shape, dtype=complex), np.zeros_like(y.T)
    for power in reversed(range(len(powers) - 1)):
        quotient = poles[:, None] * quotient + y.T @ powers[power + 1]
        change[power] = U @ quotient
    return change


def _refitted(judge: Judge, sweep: Sweep, real: bool) -> System:
    """H is linear in B."""
    model, scan = sweep.model, judge.snapshots.scan
    solution, scale = sweep.solution(scan.omega), scan.yardstick.scale(scan.omega, scan.yardstick.size)
    left = solution.left.times(None).transpose(0, 2, 1)
    slopes = np.dstack([weights[:, None, None] * left for weights in model.B.weights(1j * scan.omega).T])
    problem = np.nan_to_num(np.dstack([slopes, scan.values - solution.values]) / scale[:, None, None])
    unknowns, weights, fits = slopes.shape[2], np.ones(len(scale)), []
    for _ in range(_FITS):
        rows = (np.sqrt(weights)[:, None, None] * problem).reshape(-1, problem.shape[2])
        small = triangle(np.vstack([rows.real, rows.imag]) if real else rows)
        lengths = np.linalg.norm(small[:, :unknowns], axis=0).clip(1e-300)
        step = np.linalg.lstsq(small[:, :unknowns] / lengths, small[:, unknowns:], _UNSEEN)[0] / lengths[:, None]
        errors = norms(problem[..., :unknowns] @ step - problem[..., unknowns:])
        fits.append((errors.max(), step))
        weights = weights * np.maximum(errors / (errors.max() or 1), 1e-2)
    step = min(fits, key=lambda fit: fit[0])[1]
    return with_matrices(model, model.K.stack, model.B.stack + step.reshape(model.B.stack.shape), model.C.stack)
