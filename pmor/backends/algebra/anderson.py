"""Anderson's acceleration of an iteration x <- x + f(x).

The next iterate combines the latest ones with the weights that make the combined step f smallest. For a linear f, that
converges like GMRES (Walker and Ni, SIAM J. Numer. Anal. 49, 2011).
"""

import numpy as np

from pmor.backends.algebra.terms import weighted
from pmor.backends.communication.team import Team
from pmor.model.matrix import Array
from pmor.model.system import solve_batch

# Each earlier iterate that is kept takes two blocks of memory.
_DEPTH = 4
_SHIFT = 1e-14


class Anderson:
    """For one iteration, whose iterates are blocks of this rank's rows. Collective."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self._history: list[tuple[Array, Array]] = []

    def next(self, x: Array, step: Array) -> Array:
        self._history = [*self._history[-_DEPTH:], (x + step, np.ascontiguousarray(step))]
        iterates, steps = zip(*self._history, strict=True)
        gram = self._team.sum(np.array([[np.vdot(first, second) for second in steps] for first in steps]))
        weights = self._team.on_root(lambda: _least_combination(gram))
        return weighted(weights, iterates)


def _least_combination(gram: Array) -> Array:
    """The weights w with sum 1 that minimise w^H G w. Where they are undefined, the newest iterate is taken alone."""
    with np.errstate(all="ignore"):
        inverse = 1 / np.sqrt(gram.diagonal().real)
        scaled = np.nan_to_num(inverse[:, None] * gram * inverse, posinf=0, neginf=0)
        # G is singular once some combination is exact. A pseudo-inverse would lose it, and a shift does not.
        weights = inverse * solve_batch((scaled + _SHIFT * np.eye(len(gram)))[None], inverse[None, :, None])[0, :, 0]
        weights /= weights.sum()
    return weights if np.isfinite(weights).all() else np.eye(len(gram))[-1]
