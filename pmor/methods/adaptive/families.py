"""The ways to order the surrogate's states by importance. Each gives a family of models, one of every order."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pmor.analysis.poles import null_vectors
from pmor.backends.algebra.fields import Split
from pmor.methods.adaptive.balancing import Bases, balance, merged, quadrature_weights, rank_of
from pmor.methods.adaptive.survey import Snapshots
from pmor.model.matrix import Array
from pmor.model.system import System, has_real_matrices, project, with_matrices

# The sizes of states are relative errors, so one of this size comes before all others.
_INDISPENSABLE = 100.0


@dataclass(frozen=True, eq=False)
class Truncations:
    """A model whose leading states matter most, so that each leading block is a model too."""

    whole: System
    sizes: Array
    basis: Array
    """Its right basis, in terms of the back end's."""

    def at(self, order: int) -> System:
        K, B, C = self.whole.K.stack, self.whole.B.stack, self.whole.C.stack
        return with_matrices(self.whole, K[:, :order, :order], B[:, :order], C[:, :, :order])


class Projector(Protocol):
    def truncations(self, term: int, emphasis: Array, smallest: float, largest: int) -> Truncations:
        """Balance against a term, with each frequency weighted by `emphasis`, down to a size and up to an order."""


@dataclass(frozen=True, eq=False)
class Balanced:
    snapshots: Snapshots
    one_sided: bool
    kept: Array
    """Poles of the surrogate whose modes must stay, however weak they are on the band."""

    def truncations(self, term: int, emphasis: Array, smallest: float, largest: int) -> Truncations:
        model = self.snapshots.sweep.model
        real, pivot = self.one_sided or has_real_matrices(model), model.K.stack[term]
        right, left = _gramian_factors(self.snapshots, term, emphasis, real)
        if len(self.kept):
            x, y = null_vectors(model.K, self.kept)
            weights = np.sqrt(
                _INDISPENSABLE / np.maximum(abs(np.sum(y * (pivot @ x), axis=0)), 1e-6 * abs(pivot).max())
            )
            tilt = np.sqrt(np.linalg.norm(right) / np.linalg.norm(left))
            right, left = (
                np.hstack([factor, *([modes.real, modes.imag] if real else [modes])])
                for factor, modes in ((right, x * weights * tilt), (left, y.conj() * weights / tilt))
            )
        bases = balance(right, left, pivot, smallest, one_sided=self.one_sided)
        basis = self.snapshots.surrogate.in_basis(bases.right[:, :largest])
        return Truncations(projected(model, bases, largest), bases.sizes, basis)


@dataclass(frozen=True, eq=False)
class ByField:
    """One-sided, with each state in one field. That keeps the blocks of the terms, and their signs."""

    snapshots: Snapshots
    model: System
    """The projection on the split basis."""
    split: Split

    @property
    def _members(self) -> list[Array]:
        return [np.flatnonzero(self.split.fields == number) for number in np.unique(self.split.fields)]

    def alone(self) -> list[System]:
        """Each field without its couplings."""
        bases = (np.eye(self.model.order)[:, own] for own in self._members)
        return [project(self.model, basis, basis) for basis in bases]

    def truncations(self, term: int, emphasis: Array, smallest: float, largest: int) -> Truncations:
        surrogate, parts = self.snapshots.surrogate, []
        for own in self._members:
            blocks = self.model.K.stack[:, own[:, None], own]
            # A field may lack the term, as potentials lack mass.
            pivot = max((rank_of(block), j == term, j) for j, block in enumerate(blocks))[-1]
            coordinates = self.split.coordinates[own, : surrogate.order]
            sides = (
                coordinates @ surrogate.in_basis(f) for f in _gramian_factors(self.snapshots, pivot, emphasis, True)
            )
            parts.append((own, balance(next(sides), next(sides), blocks[pivot], smallest, one_sided=True)))
        bases = merged(parts, self.model.order)
        basis = np.pad(bases.right[:, :largest], ((self.split.coordinates.shape[1], 0), (0, 0)))
        return Truncations(projected(self.model, bases, largest), bases.sizes, basis)


def _gramian_factors(snapshots: Snapshots, term: int, emphasis: Array, real: bool) -> tuple[Array, Array]:
    weights, solution = emphasis * quadrature_weights(snapshots, term), snapshots.solution
    return solution.right.gramian_factor(weights, real), solution.left.gramian_factor(weights, real).conj()


def projected(model: System, bases: Bases, largest: int) -> System:
    whole = project(model, bases.left[:, :largest], bases.right[:, :largest])
    if bases.left is not bases.right or not model.K.is_symmetric:
        return whole
    K = whole.K.stack
    return with_matrices(whole, (K + K.transpose(0, 2, 1)) / 2, whole.B.stack, whole.C.stack)
