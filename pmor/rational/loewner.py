"""The Loewner framework: first-order models that interpolate frequency data.

The formulas are those of sections 2.2 and 2.3 of the StrAIKA paper, without its misprints. In its notation, a Loewner
entry has v^H r - l^H w, the real form has B = J^H V and C = W J, and the Hermite C starts with H(sigma_1) b_1.
"""

from dataclasses import dataclass, replace

import numpy as np

from pmor.model.matrix import Array
from pmor.rational.dense import svd, triangle
from pmor.rational.realization import FirstOrder
from pmor.rational.shifts import Shifts, random_directions


@dataclass(frozen=True)
class _Side:
    """Right data (kappa, r, H r) or left data (mu, l^H, l^H H), one row each.

    The first `pairs` rows are followed by their conjugates, and then by the rows that have none.
    """

    points: Array
    directions: Array
    values: Array
    pairs: int = 0

    def closed(self) -> "_Side":
        off_axis = self.points.imag != 0
        parts = (_close(rows, off_axis) for rows in (self.points, self.directions, self.values))
        return _Side(next(parts), next(parts), next(parts), int(off_axis.sum()))

    def realify(self, matrix: Array) -> Array:
        """Combine the rows of each conjugate pair unitarily, so that the realisation becomes real."""
        a, b, rest = matrix[: self.pairs], matrix[self.pairs : 2 * self.pairs], matrix[2 * self.pairs :]
        return np.concatenate([(a + b) / np.sqrt(2), 1j * (a - b) / np.sqrt(2), rest])


def _close(rows: Array, off_axis: Array) -> Array:
    return np.concatenate([rows[off_axis], rows[off_axis].conj(), rows[~off_axis]])


def _pencil(left: _Side, right: _Side, real: bool, diagonal: Array | None = None) -> FirstOrder:
    """Form (-L, -Ls, V, W). `diagonal` holds c^H H' b where both sides have the same points."""
    vr, lw = left.values @ right.directions.T, left.directions @ right.values.T
    gap = left.points[:, None] - right.points[None, :]
    if diagonal is not None:
        np.fill_diagonal(gap, 1)
    L, shifted = (vr - lw) / gap, (left.points[:, None] * vr - right.points * lw) / gap
    if diagonal is not None:
        np.fill_diagonal(L, diagonal)
        np.fill_diagonal(shifted, vr.diagonal() + right.points * diagonal)
    if not real:
        return FirstOrder.without_feedthrough(-L, -shifted, left.values, right.values.T)
    E, A = (-right.realify(left.realify(M).T).T.real for M in (L, shifted))
    return FirstOrder.without_feedthrough(E, A, left.realify(left.values).real, right.realify(right.values).T.real)


def interpolant(points: Array, values: Array, *, real: bool, rng: np.random.Generator | None) -> FirstOrder:
    """Return the untruncated Loewner model of samples (points x outputs x inputs).

    The points alternate between right and left data. Directions are drawn from `rng`; None gives the
    block form. With `real`, no point may have Im < 0: the mirrored samples are added here.
    """
    by_size = np.argsort(abs(points), kind="stable")
    first, second = by_size[0::2], by_size[1::2]
    right = _tangential(points[first], values[first], rng)
    left = _tangential(points[second], values[second].transpose(0, 2, 1), rng)
    return _pencil(left.closed(), right.closed(), True) if real else _pencil(left, right, False)


def _tangential(points: Array, values: Array, rng: np.random.Generator | None) -> _Side:
    count, _, width = values.shape
    if rng is None:
        directions = np.tile(np.eye(width), (count, 1))
        points, values = points.repeat(width), values.repeat(width, axis=0)
    else:
        directions = random_directions(count, width, rng)
    return _Side(points, directions, np.einsum("kij,kj->ki", values, directions))


def hermite_interpolant(shifts: Shifts, values: Array, derivatives: Array) -> FirstOrder:
    """Return the model that matches H b, c^H H and c^H H' b at each shift. Real if the shifts are paired."""
    b, c = shifts.right, shifts.left.conj()
    right = _Side(shifts.points, b, np.einsum("kij,kj->ki", values, b))
    left = _Side(shifts.points, c, np.einsum("ki,kij->kj", c, values))
    diagonal = np.einsum("ki,kij,kj->k", c, derivatives, b)
    if not shifts.paired:
        return _pencil(left, right, False, diagonal)
    return _pencil(left.closed(), right.closed(), True, _close(diagonal, shifts.points.imag != 0))


def equilibrate(model: FirstOrder, frequency: float) -> FirstOrder:
    """Scale equations and states, so that rank decisions treat weak and strong samples alike."""
    size = abs(model.E) * frequency + abs(model.A)
    rows, columns = (1 / np.sqrt(np.where(m > 0, m, 1)) for m in (size.max(axis=1), size.max(axis=0)))
    both = rows[:, None] * columns
    return replace(model, E=model.E * both, A=model.A * both, B=rows[:, None] * model.B, C=model.C * columns)


def truncate(model: FirstOrder, frequency: float, tolerance: float, order: int | None = None) -> FirstOrder:
    """Project on the numerical range of the pencil, with the strongest states first.

    A typical `frequency` makes E and A comparable.
    """
    E = frequency * model.E
    Y, row_sizes = _range(np.hstack([E, model.A]))
    X, column_sizes = _range(np.hstack([E.conj().T, model.A.conj().T]))
    rank = min(int((sizes > tolerance * sizes[0]).sum()) for sizes in (row_sizes, column_sizes))
    rank = min(rank, order or rank)
    Yh, X = Y[:, :rank].conj().T, X[:, :rank]
    return replace(model, E=Yh @ model.E @ X, A=Yh @ model.A @ X, B=Yh @ model.B, C=model.C @ X)


def _range(wide: Array) -> tuple[Array, Array]:
    """Left singular vectors and values. QR first spares the long right singular vectors."""
    U, sizes, _ = svd(triangle(wide.conj().T).conj().T)
    return U, sizes
