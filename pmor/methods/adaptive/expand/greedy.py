"""Choose where to extend the basis: where the estimated error is largest.

A round takes several points from one estimate. A *hill* is the set of points from which steepest ascent leads to the
same local maximum. One step serves a whole hill, so each is taken once.
"""

from collections.abc import Sequence

import numpy as np

from pmor.backends.journal import Question, Sample
from pmor.methods.adaptive.domain import Domain, Points
from pmor.model.matrix import Array

_WORTH_A_DECADE_AWAY = 1 / 3


def summits(domain: Domain, points: Points, errors: Array) -> Array:
    """For each point, the row of the local maximum of its hill."""
    ranks, around = np.argsort(np.argsort(-errors, kind="stable")), domain.neighbours(points)
    uphill = around[np.arange(len(errors)), ranks[around].argmin(axis=1)]
    for _ in range(len(errors).bit_length()):
        uphill = uphill[uphill]
    return uphill


class GreedyChoice:
    """Hands out the rows of points whose errors are above a level."""

    def __init__(self, domain: Domain, points: Points, errors: Array, level: float) -> None:
        self._domain, self._points = domain, points
        self._errors = np.where(errors > level, errors, 0)
        self._remaining = self._errors.copy()
        self.summits = summits(domain, points, errors)

    def __bool__(self) -> bool:
        return bool(self._remaining.any())

    def _take(self, rows: Array) -> None:
        self._remaining[np.isin(self.summits, self.summits[rows])] = 0

    def for_solves(self, solved: Sequence[Sample | Question], least: int, most: int) -> Array:
        """The highest summits. Beyond the `least`, no two have the same earlier solve as their nearest."""
        peaks = np.flatnonzero((self.summits == np.arange(len(self.summits))) & (self._remaining > 0))
        peaks = peaks[np.argsort(-self._remaining[peaks], kind="stable")]
        cells = self._domain.nearest(self._points[peaks], self._domain.points_of(solved))[1] if solved else peaks
        is_first = np.isin(np.arange(len(peaks)), np.unique(cells, return_index=True)[1])
        rows = np.r_[peaks[is_first], peaks[~is_first]][: max(least, min(most, is_first.sum()))]
        self._take(rows)
        return rows

    def for_corrections(self, factors: dict[int, Question], each: int, *, anywhere: bool) -> list[tuple[int, int]]:
        """Pairs of a group and a row, at most `each` for a group.

        Unless factors serve `anywhere`, they are worth less with each decade of distance.
        """
        if not self:
            self._remaining = self._errors.copy()
        worths = {}
        for group, question in factors.items():
            distances = self._domain.nearest(self._points, self._domain.points_of([question]))[0]
            worths[group] = 1 if anywhere else _WORTH_A_DECADE_AWAY**distances
        chosen = []
        for group in each * list(factors):
            if self:
                row = int((self._remaining * worths[group]).argmax())
                chosen.append((group, row))
                self._take(np.array([row]))
        return chosen
