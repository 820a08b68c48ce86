"""The error of a model with many ports, taken on a few loads at each frequency: those in which it is largest.

The error ||L (H - Hr) R|| of every measure is a maximum of |l^T (H - Hr) a| over loads a and l of unit size. The
Rayleigh-Ritz method restricts the loads to subspaces A and Z, with orthonormal columns, and leaves small matrices:

    Z^T (H - Hr) A  for the difference,    the triangular factors of H A and of H^T Z  for the weights.

The result is a lower bound, which is sharp once the subspaces hold the worst loads. They are Krylov spaces of the
difference, as in the method of Golub and Kahan. If the weights follow H^-1, each step applies H^-1 too. The strongest
directions of H are added, so that the weights can tell them from the weak ones.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pmor.analysis.measure import ErrorMeasure, Weights
from pmor.analysis.response import Response
from pmor.analysis.transfer import Operator, Transfer
from pmor.model.matrix import Array
from pmor.model.rows import Rows, joined
from pmor.rational.dense import triangle

# The width of the Krylov blocks, and how many of them go to H.
_BLOCK, _STEPS_OF_RESPONSE = 4, 2
ROUGH, ACCURATE = 1, 4
"""How many blocks go to the difference: for the order of magnitude of the error, and for a few percent."""


@dataclass(frozen=True, eq=False)
class SubspaceErrors(Rows):
    """One row for each frequency."""

    right: Response
    left: Response
    """The triangular factors. That of the left side is transposed, so that it stands for Z^T H."""
    differences: Array
    right_loads: Array
    left_loads: Array

    @property
    def omega(self) -> Array:
        return self.right.omega

    def weights(self, measure: ErrorMeasure) -> Weights:
        right = measure.weights(self.right)
        if right.are_scalar:
            return right
        is_symmetric = np.array_equal(self.right_loads, self.left_loads)
        return Weights(right.right.transpose(0, 2, 1) if is_symmetric else measure.weights(self.left).left, right.right)

    def errors(self, measure: ErrorMeasure) -> Array:
        return self.weights(measure).errors(self.differences)

    def weighted_loads(self, measure: ErrorMeasure) -> tuple[Array, Array]:
        """A R and Z L^T, scaled alike. An error of 1 between two of their columns is an error of 1 in the measure."""
        if (weights := self.weights(measure)).are_scalar:
            roots = np.sqrt(weights.norms)[:, None, None]
            return roots * self.right_loads, roots * self.left_loads
        return self.right_loads @ weights.right, self.left_loads @ weights.left.transpose(0, 2, 1)


@dataclass(frozen=True, eq=False)
class SubspaceSearch:
    """Compares other models with the `truth`."""

    truth: Transfer
    inverse: Transfer | None
    """H^-1, for a measure whose weights follow it."""
    is_symmetric: bool
    """Whether H and the other models equal their transposes, so that one subspace serves both sides."""
    with_weakest: bool
    """Whether the weakest directions of H are added too. They set the floor of the weights at a sharp antiresonance."""

    def against(self, other: Transfer, omega: Array, steps: int) -> SubspaceErrors:
        slowest = self.truth if other.form else other
        turns = slowest.turns(len(omega), _BLOCK * (steps + _STEPS_OF_RESPONSE))
        with np.errstate(all="ignore"):
            return joined(self._at(other, omega[part], steps) for part in turns)

    def _at(self, other: Transfer, omega: Array, steps: int) -> SubspaceErrors:
        H, Hr, inverse = self.truth.at(omega), other.at(omega), self.inverse.at(omega) if self.inverse else None
        model, rng = self.truth.model, np.random.default_rng(0)
        start = rng.standard_normal((model.inputs, 2 * _BLOCK)).view(complex)
        blocks: tuple[list[Array], list[Array]] = [], []
        last = self._krylov(partial(_steeper_loads, H, Hr, inverse), start, steps, blocks)
        self._krylov(lambda loads, left: H.times(loads, left=left).conj(), last, _STEPS_OF_RESPONSE, blocks)
        if inverse and self.with_weakest:
            self._krylov(
                lambda loads, left: inverse.times(loads.conj(), left=not left), start, _STEPS_OF_RESPONSE, blocks
            )
        A = Z = _orthonormal(np.dstack(blocks[0]))
        HA = H.times(A)
        right = left = _triangles(HA)
        if not self.is_symmetric:
            Z = _orthonormal(np.dstack(blocks[1]))
            left = _triangles(H.times(Z, left=True))
        response, differences = Response.of(omega, right), Z.transpose(0, 2, 1) @ (HA - Hr.times(A))
        return SubspaceErrors(response, Response(omega, left.transpose(0, 2, 1), response.sizes), differences, A, Z)

    def _krylov(
        self, step: Callable[[Array, bool], Array], loads: Array, count: int, blocks: tuple[list[Array], list[Array]]
    ) -> Array:
        """Add this many blocks to each side, and return the last right one. A step leads to the other side."""
        for left in [False] * count if self.is_symmetric else [False, True] * count:
            loads = _orthonormal(step(loads, left))
            blocks[not (left or self.is_symmetric)].append(loads)
        return loads


def _steeper_loads(H: Operator, Hr: Operator, inverse: Operator | None, loads: Array, left: bool) -> Array:
    """The loads on the other side that see most of the difference under these."""
    seen = (H.times(loads, left=left) - Hr.times(loads, left=left)).conj()
    return inverse.times(seen, left=not left) if inverse else seen


def _orthonormal(block: Array) -> Array:
    return np.linalg.qr(np.nan_to_num(block, posinf=0, neginf=0))[0]


def _triangles(block: Array) -> Array:
    return np.array([triangle(own) for own in block])
