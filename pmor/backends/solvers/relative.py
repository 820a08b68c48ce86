"""The real definite relative of K(s), on which multigrid is built: sum_j |w_j| Re(K_j / phase_j).

A term's phase is that of its trace, so each counts as positive, however the signs were shared between matrix and
coefficient. For s E - A this is |s| E - A. It is a good preconditioner while the terms w_j K_j do not cancel.
"""

import numpy as np

from pmor.backends.algebra.terms import Terms
from pmor.model.matrix import Array

# Conduction and capacity are a right angle apart. Stiffness and inertia are opposite, and make waves.
_WIDEST_SECTOR = 0.75 * np.pi


class Relative:
    """Every method is collective."""

    def __init__(self, terms: Terms) -> None:
        self._team = terms.team
        self._diagonals = terms.diagonals()
        traces = terms.team.sum(self._diagonals.sum(axis=1).astype(complex))
        # A term without a trace, like a gyroscopic one, has no part in it.
        self._phases = traces / np.where(traces == 0, 1, abs(traces))

    def weights(self, weights: Array) -> Array:
        """The relative is the real part of the sum with these."""
        return abs(weights) * self._phases.conj()

    def has_positive_diagonal(self, weights: Array) -> bool:
        return all(self._team.gather_all(bool(((self.weights(weights) @ self._diagonals).real > 0).all())))

    def suits(self, on_band: Array) -> bool:
        """Whether the terms pull one way at all these coefficients, which have a row for each frequency."""
        turned = on_band * self._phases
        pairs = turned[:, :, None] * turned[:, None, :].conj()
        widest = abs(np.angle(pairs[pairs != 0])).max(initial=0)
        return bool(widest <= _WIDEST_SECTOR) and self.has_positive_diagonal(abs(on_band).max(axis=0))


def distance(first: Array, second: Array) -> float:
    """Between the relatives with these weights: a bound on the condition of one as preconditioner of the other."""
    if ((first == 0) != (second == 0)).any():
        return np.inf
    ratios = abs(first[first != 0] / second[first != 0])
    return float(ratios.max() / ratios.min())
