"""The argument principle on half-discs of the right half-plane, for functions that are real on the real axis."""

from collections.abc import Callable

import numpy as np

from pmor.model.affine import AffineSum
from pmor.model.coefficient import Expression
from pmor.model.matrix import Array
from pmor.model.structure import critical_parts
from pmor.model.system import System, batches, solve_batch

Function = Callable[[Array], tuple[Array, Array]]
"""Maps points to the angle of f and to |f'/f|."""

_MOST_POINTS = 20_000
_LARGEST_TURN = 0.7


def _path(t: Array, inner: float, outer: float, offset: float) -> Array:
    """From `outer` along its arc (t < 1), down the axis (t < 2), and round the origin to `inner` (t = 3)."""
    radius = outer * (inner / outer) ** np.clip(t - 1, 0, 1)
    angle = np.pi / 2 * (np.minimum(t, 1) - np.maximum(t - 2, 0))
    return offset + radius * np.where((t >= 1) & (t <= 2), 1j, np.exp(1j * angle))


def trace_angle(function: Function, inner: float, outer: float, offset: float = 0.0) -> Array | None:
    """The continuous angle of f along the upper half of the boundary; None if it cannot be followed."""
    t = np.unique(np.r_[np.linspace(0, 3, 25), np.linspace(1, 2, 60)])
    angles, rates = function(_path(t, inner, outer, offset))
    while np.isfinite(angles).all() and np.isfinite(rates).all() and len(t) < _MOST_POINTS:
        turns = np.angle(np.exp(1j * np.diff(angles)))
        reach = abs(np.diff(_path(t, inner, outer, offset))) * np.maximum(rates[:-1], rates[1:])
        coarse = np.flatnonzero(np.maximum(reach, abs(turns)) > _LARGEST_TURN)
        if not len(coarse):
            return angles[0] + np.r_[0, np.cumsum(turns)]
        if np.diff(t)[coarse].min() < 1e-11:
            break
        new = (t[coarse] + t[coarse + 1]) / 2
        added = (new, *function(_path(new, inner, outer, offset)))
        t, angles, rates = (
            np.insert(old, coarse + 1, more) for old, more in zip((t, angles, rates), added, strict=True)
        )
    return None


def enclosed(angles: Array) -> int:
    """Zeros minus poles inside the whole boundary, whose lower half mirrors the upper."""
    return round((angles[-1] - angles[0]) / np.pi)


def determinant(K: AffineSum) -> Function:
    def function(s: Array) -> tuple[Array, Array]:
        angles, rates = np.empty((2, len(s)))
        for part in batches(len(s), K.shape[0]):
            matrices = K.at(s[part])
            with np.errstate(all="ignore"):
                angles[part] = np.angle(np.linalg.slogdet(matrices)[0])
                rates[part] = abs(np.trace(solve_batch(matrices, K.derivative_at(s[part])), axis1=1, axis2=2))
        return angles, rates

    return function


def singular_coefficient(model: System, inner: float, outer: float, offset: float = 0.0) -> str | None:
    """Return an expression that could not be shown analytic inside the boundary, if there is one."""
    for terms in model.sums.values():
        for coefficient, _ in terms:
            if not isinstance(coefficient, Expression):
                continue
            for tree, has_cut in critical_parts(coefficient.tree, coefficient.constants):
                part = Expression(tree, coefficient.constants)

                def function(s: Array, part: Expression = part) -> tuple[Array, Array]:
                    with np.errstate(all="ignore"):
                        return np.angle(part(s)), abs(part.derivative(s) / part(s))

                angles = trace_angle(function, inner, outer, offset)
                if angles is None or enclosed(angles) or (has_cut and abs(angles).max() > np.pi):
                    return str(coefficient)
    return None
