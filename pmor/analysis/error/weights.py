"""The weights L and R that make ||L (H - Hr) R|| a relative error."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pmor.analysis.response import norms
from pmor.model.matrix import Array
from pmor.model.port_scales import PortScales
from pmor.model.rows import Rows

TINY = float(np.finfo(float).tiny) ** 0.5
"""A size is at least this, so that the product of two reciprocals is finite."""


@dataclass(frozen=True, eq=False)
class Weights(Rows):
    """L and R at some frequencies, as stacks of square matrices.

    A matrix of one row stands for the diagonal matrix of its entries, and one of a single entry for a multiple of I.
    """

    left: Array
    right: Array

    @classmethod
    def relative_to(cls, scales: Array) -> Self:
        """The weights that divide the error by these numbers."""
        return cls(1 / np.maximum(scales, TINY)[:, None, None], np.ones((len(scales), 1, 1)))

    @property
    def are_scalar(self) -> bool:
        return self.left.shape[2] == self.right.shape[2] == 1

    @property
    def are_diagonal(self) -> bool:
        return _is_diagonal(self.left) and _is_diagonal(self.right)

    @property
    def norms(self) -> Array:
        """||L|| ||R||, the most that a difference of norm 1 can count."""
        return _norms(self.left) * _norms(self.right)

    @property
    def inverse(self) -> "Weights":
        return Weights(_inverse(self.left), _inverse(self.right))

    def applied(self, values: Array) -> Array:
        """L values R. Further axes may come before that of the frequencies."""
        with np.errstate(invalid="ignore", over="ignore"):
            if self.are_diagonal:
                return values * (self.left.transpose(0, 2, 1) * self.right)
            return _full(self.left, values.shape[-2]) @ values @ _full(self.right, values.shape[-1])

    def errors(self, differences: Array) -> Array:
        """Inf where a difference is not finite."""
        return norms(self.applied(differences))

    def of_residuals(self, left: Array, right: Array) -> Array:
        """||l L^T|| ||r R|| in the Frobenius norm, for stacks of residuals.

        These have a column for each port. With diagonal weights, a few mixtures of the ports will do too.
        """
        return _weighted_norms(left, _transposed(self.left)) * _weighted_norms(right, self.right)

    def directions(self, outputs: int, inputs: int) -> tuple[Array, Array]:
        """R and L^T in full. Their columns are the loads of the right and of the left solves that count."""
        return _full(self.right, inputs), _full(self.left, outputs).transpose(0, 2, 1)

    def loaded(self, states: Array, *, left: bool) -> Array:
        """From the states of the ports of one side to those of its `directions`."""
        return _times(states, _transposed(self.left) if left else self.right)

    def after(self, scales: PortScales) -> "Weights":
        """The weights that first scale a difference, and then weigh it as these do."""
        outputs, inputs = scales.outputs[None, None], scales.inputs[None, None]
        return Weights(_chain(self.left, outputs), _chain(inputs, self.right))

    def largest_in(self, other: "Weights") -> Array:
        """The largest error in the `other` weights that a difference can have whose error in these is 1."""
        inverse = self.inverse
        return _norms(_chain(other.left, inverse.left)) * _norms(_chain(inverse.right, other.right))

    def at_least(self, other: "Weights") -> "Weights":
        """Raised so far that no difference has a smaller error in them than in the `other` weights."""
        if self.are_diagonal and other.are_diagonal:
            # Each output is raised only as far as it must be.
            needed = other.left * _norms(other.right / self.right)[:, None, None]
            return Weights(np.maximum(self.left, needed), self.right)
        return Weights(self.left * np.maximum(self.largest_in(other), 1)[:, None, None], self.right)

    def channel_bounds(self, outputs: int, inputs: int) -> Array:
        """The largest entries that a difference can have whose error is 1, as points x outputs x inputs."""
        inverse = self.inverse
        rows, columns = (
            abs(side[:, 0]) if _is_diagonal(side) else np.linalg.norm(side, axis=axis)
            for side, axis in ((inverse.left, 2), (inverse.right, 1))
        )
        return np.broadcast_to(rows[:, :, None] * columns[:, None], (len(self), outputs, inputs))


def _is_diagonal(side: Array) -> bool:
    return side.shape[1] == 1


def _full(side: Array, size: int) -> Array:
    return side * np.eye(size) if _is_diagonal(side) else side


def _transposed(side: Array) -> Array:
    return side if _is_diagonal(side) else side.transpose(0, 2, 1)


def _norms(side: Array) -> Array:
    return abs(side).max(axis=(1, 2)) if _is_diagonal(side) else norms(side)


def _inverse(side: Array) -> Array:
    with np.errstate(divide="ignore"):
        return 1 / side if _is_diagonal(side) else np.linalg.inv(side)


def _times(block: Array, side: Array) -> Array:
    """A stack of any matrices times L or R."""
    return block * side if _is_diagonal(side) else block @ side


def _chain(first: Array, second: Array) -> Array:
    """The product of two sides, which is diagonal if both are."""
    if _is_diagonal(first) and not _is_diagonal(second):
        return first.transpose(0, 2, 1) * second
    return _times(first, second)


def _weighted_norms(residuals: Array, side: Array) -> Array:
    if residuals.shape[2] == side.shape[2]:
        return np.linalg.norm(_times(residuals, side), axis=(1, 2))
    return np.linalg.norm(residuals, axis=(1, 2)) * _norms(side)
