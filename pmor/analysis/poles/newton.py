"""Refine guesses to poles of the structured model itself: points where K(s) is singular."""

import numpy as np

from pmor.model.affine import AffineSum
from pmor.model.matrix import Array
from pmor.model.system import solve_points
from pmor.rational.dense import applied


def refine_poles(K: AffineSum, guesses: Array, steps: int) -> tuple[Array, Array]:
    """Run nonlinear inverse iteration. Return the points and their last relative step (NaN if lost)."""
    with np.errstate(all="ignore"):
        return _iterate(K, guesses.astype(complex), steps) if len(guesses) else (guesses.astype(complex), np.zeros(0))


def _iterate(K: AffineSum, s: Array, steps: int) -> tuple[Array, Array]:
    start = np.exp(1j * np.arange(K.shape[0]) ** 2)[:, None]
    x = solve_points(K.stack, K.weights(s), np.tile(start, (len(s), 1, 1)))
    change = np.full(len(s), np.inf)
    active = np.arange(len(s))
    for _ in range(steps):
        weights = K.weights(s[active])
        x = x / np.linalg.norm(x, axis=1, keepdims=True)
        images = applied(K.stack.reshape(-1, K.shape[0]), x).reshape(len(x), len(K), -1, 1)
        following = solve_points(K.stack, weights, np.einsum("pj,pjnm->pnm", K.slopes(s[active]), images))
        step = 1 / np.einsum("kij,kij->k", x.conj(), following)
        exactly_singular = ~np.isfinite(following).all(axis=(1, 2)) & np.isfinite(weights).all(axis=1)
        step[exactly_singular] = 0
        moved = s[active] - step
        # A branch cut may run just left of the axis, so a real part must be certain before it counts.
        uncertain = abs(moved.real) <= 0.3 * abs(step) + 1e-14 * abs(moved)
        s[active] = np.where(uncertain & (abs(moved.real) < 1e-2 * abs(moved)), 0.0, moved.real) + 1j * moved.imag
        change[active] = np.where(step == 0, 0, abs(step / moved))
        going = change[active] > 1e-13
        active, x = active[going], following[going]
        if not len(active):
            break
    return s, change
