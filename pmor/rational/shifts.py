"""Interpolation points with their tangential directions."""

import math
from dataclasses import dataclass

import numpy as np

from pmor.model.matrix import Array

# Directions settle more slowly than points do, so their changes count less.
_DIRECTION_WEIGHT = 0.1


@dataclass(frozen=True, eq=False)
class Shifts:
    """Points sigma_j with unit directions b_j (rows of `right`) and c_j (rows of `left`).

    If `paired`, a point off the real axis stands for itself and its conjugate, and has Im > 0.
    """

    points: Array
    right: Array
    left: Array
    paired: bool

    @staticmethod
    def none(outputs: int, inputs: int) -> "Shifts":
        points, right, left = (np.zeros(shape, dtype=complex) for shape in (0, (0, inputs), (0, outputs)))
        return Shifts(points, right, left, paired=False)

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, which: Array | slice) -> "Shifts":
        return Shifts(self.points[which], self.right[which], self.left[which], self.paired)

    @property
    def order(self) -> int:
        return int(multiplicities(self.points, self.paired).sum())

    def joined(self, other: "Shifts") -> "Shifts":
        return Shifts(
            np.concatenate([self.points, other.points]),
            np.concatenate([self.right, other.right]),
            np.concatenate([self.left, other.left]),
            self.paired,
        )

    def separated(self, gap: float = 1e-6) -> "Shifts":
        """Move coinciding points apart, since divided differences and bases need distinct ones."""
        points = self.points.copy()
        for j in range(1, len(points)):
            while (abs(points[:j] - points[j]) <= gap * abs(points[j])).any():
                points[j] = points[j] * (1 + 3 * gap) if points[j] else gap * max(abs(points).max(), 1.0)
        return Shifts(points, self.right, self.left, self.paired)

    def distance(self, other: "Shifts") -> float:
        """The largest relative change of a point under the best assignment. Inf if the orders differ."""
        # Importing scipy.optimize takes a tenth of a second, which the adaptive method need not pay.
        from scipy.optimize import linear_sum_assignment

        if self.order != other.order:
            return math.inf
        a, b = self._closed()[:, None], other._closed()[None, :]
        change = _relative_change(a, b)
        return float(change[linear_sum_assignment(change)].max())

    def is_among(self, others: "Shifts") -> Array:
        """For each shift, whether the others have it exactly, with its directions."""
        return (self._changes(others) == 0).any(axis=1)

    def snapped_to(self, others: "Shifts", tolerance: float) -> "Shifts":
        """Replace each shift by one of the others, if that changes it by no more than this. None is taken twice."""
        own, other = _assigned(self._changes(others), tolerance)
        rows = np.arange(len(self))
        rows[own] = len(self) + other
        return self.joined(others)[rows]

    def _changes(self, others: "Shifts") -> Array:
        """From each shift to each of the others, with their directions."""
        changes = _moves(self.points, others.points)
        for own, other in ((self.right, others.right), (self.left, others.left)):
            turns = np.array([np.linalg.norm(other - row, axis=1) for row in own]).reshape(changes.shape)
            changes = np.maximum(changes, _DIRECTION_WEIGHT * turns)
        return changes

    def _closed(self) -> Array:
        mirrored = self.points[multiplicities(self.points, self.paired) == 2].conj()
        return np.concatenate([self.points, mirrored])


def _relative_change(a: Array, b: Array) -> Array:
    return abs(a - b) / np.maximum(np.maximum(abs(a), abs(b)), np.finfo(float).tiny)


def _moves(points: Array, others: Array) -> Array:
    """From each point to each of the others. A real point is infinitely far from a complex one."""
    a, b = points[:, None], others[None, :]
    return np.where((a.imag == 0) == (b.imag == 0), _relative_change(a, b), np.inf)


def _assigned(changes: Array, tolerance: float) -> tuple[Array, Array]:
    """The rows and columns of the most changes within the tolerance that share neither."""
    from scipy.optimize import linear_sum_assignment

    rows, columns = linear_sum_assignment(np.where(changes <= tolerance, changes, 1.0))
    is_near = changes[rows, columns] <= tolerance
    return rows[is_near], columns[is_near]


def partners(points: Array, others: Array, tolerance: float) -> tuple[Array, Array]:
    """The numbers of the points that have one of the others within this relative distance, and the numbers of those."""
    return _assigned(_moves(points, others), tolerance)


def multiplicities(points: Array, paired: bool) -> Array:
    """How much each point adds to the order."""
    return np.where(paired & (points.imag != 0), 2, 1)


def unit_rows(vectors: Array) -> Array:
    """Scale each row to length 1, with its largest entry positive. A zero row becomes constant."""
    vectors = np.where(vectors.any(axis=1, keepdims=True), vectors, 1).astype(complex)
    vectors /= np.take_along_axis(vectors, abs(vectors).argmax(axis=1)[:, None], axis=1)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def random_directions(count: int, length: int, rng: np.random.Generator) -> Array:
    """Real unit rows, which suit real points, conjugate pairs and complex models alike."""
    return unit_rows(rng.standard_normal((count, length)))


def shifts_at(points: Array, outputs: int, inputs: int, paired: bool, rng: np.random.Generator) -> Shifts:
    """Give random directions to points. If paired, a point and its conjugate count as one."""
    points = np.asarray(points, dtype=complex)
    if paired:
        lone = [z.conjugate() for z in points if z.imag < 0 and z.conjugate() not in points]
        points = np.concatenate([points[points.imag >= 0], lone])
    right, left = random_directions(len(points), inputs, rng), random_directions(len(points), outputs, rng)
    return Shifts(points, right, left, paired).separated()
