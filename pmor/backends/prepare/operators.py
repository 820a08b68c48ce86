"""This rank's rows of K, B and C as the user gave them, while their constraints are taken out."""

from dataclasses import dataclass

import numpy as np

from pmor.backends.algebra.rowmatrix import RowMatrix
from pmor.backends.communication.team import Team
from pmor.model.matrix import Array


@dataclass(eq=False)
class Operators:
    """A mask has one truth value for each of this rank's rows. Methods that use `team` or change K are collective."""

    team: Team
    numbers: Array
    """Of this rank's rows, from 0."""
    K: list[RowMatrix]
    Kt: list[RowMatrix]
    """The transposes. That of an exactly symmetric term is the term itself."""
    B: list[Array]
    Ct: list[Array]

    def diagonals(self) -> Array:
        """Terms x rows."""
        return np.array([term.diagonal() for term in self.K])

    def is_loaded(self) -> Array:
        return np.any([block.any(axis=1) for block in self.B], axis=0)

    def count(self, mask: Array) -> int:
        return sum(self.team.gather_all(int(mask.sum())))

    def ports_on(self, blocks: list[Array], mask: Array) -> Array:
        """For each column of B or Ct, whether it has an entry on these rows."""
        return self.team.sum(np.sum([block.any(axis=0, where=mask[:, None]) for block in blocks], axis=0)) > 0

    def clear(self, mask: Array) -> None:
        """Remove all entries in these rows and columns."""
        if self.count(mask):
            for term in dict.fromkeys(self.K + self.Kt):
                term.clear(mask)
            for block in self.B + self.Ct:
                block[mask] = 0

    def hold(self, mask: Array, number: int) -> None:
        """Put ones on the diagonal of a term. They get the sign of its trace, so that a definite term stays so."""
        if self.count(mask):
            sign = -1.0 if sum(self.team.gather_all(self.K[number].diagonal().real.sum())) < 0 else 1.0
            for term in dict.fromkeys([self.K[number], self.Kt[number]]):
                term.add_to_diagonal(sign * mask)
