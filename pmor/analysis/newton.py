"""Refine guesses to poles of the structured model itself: points where K(s) is singular."""

import numpy as np

from pmor.model.affine import AffineSum
from pmor.model.matrix import Array
from pmor.model.system import batches, solve_batch


def refine_poles(K: AffineSum, guesses: Array, steps: int) -> tuple[Array, Array]:
    """Run nonlinear inverse iteration. Return the points and their last relative step (NaN if lost)."""
    poles, change = guesses.astype(complex), np.full(len(guesses), np.inf)
    for part in batches(len(guesses), K.shape[0]):
        with np.errstate(all="ignore"):
            poles[part], change[part] = _iterate(K, poles[part], steps)
    return poles, change


def _iterate(K: AffineSum, s: Array, steps: int) -> tuple[Array, Array]:
    start = np.exp(1j * np.arange(K.shape[0]) ** 2)[:, None]
    x = solve_batch(K.at(s), np.tile(start, (len(s), 1, 1)))
    change = np.full(len(s), np.inf)
    active = np.arange(len(s))
    for _ in range(steps):
        matrices = K.at(s[active])
        x = x / np.linalg.norm(x, axis=1, keepdims=True)
        following = solve_batch(matrices, K.derivative_at(s[active]) @ x)
        step = 1 / np.einsum("kij,kij->k", x.conj(), following)
        exactly_singular = ~np.isfinite(following).all(axis=(1, 2)) & np.isfinite(matrices).all(axis=(1, 2))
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
