"""Scale rows and columns by powers of two, so that results hardly depend on the units of equations and unknowns.

Row i is scaled by size_i / tilt_i and column i by size_i * tilt_i. The sizes level the row and column sums of |K|
(Knight, Ruiz and Uçar, SIAM J. Matrix Anal. Appl. 35, 2014). Unknowns whose couplings mirror each other form a
*cluster*, which has one tilt, so a symmetric or dissipative model stays so. With the levelled magnitudes a, b and c of
K, B and C, the tilts t lower the function

    F = sum_ij a_ij t_j / t_i + log sum_i b_i / t_i + log sum_i c_i t_i,

which is convex in log t. Its minimum balances the *flow* into each cluster with the flow out of it, as in Osborne's
method (J. ACM 7, 1960). The inputs bring a flow of 1 and the outputs take a flow of 1, so no common factor can drift.
For given sizes, F falls when all tilts are multiplied at once by (inflow / outflow)**(1/4), by the inequality of the
means. The sizes are levelled again after each such step.

F can fall without end only if no output sees an input. So the tilts are also kept between 1 / r and r, where r is the
ratio of the largest entry to the smallest, and the number of sweeps is limited. Everything here is collective.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pmor.backends.algebra.rowmatrix import RowMatrix, with_data
from pmor.backends.communication.team import Team
from pmor.backends.prepare.clusters import Clusters
from pmor.errors import InputError
from pmor.model.matrix import Array, Sparse

# Each sweep halves the error of the sizes' logarithms.
_LEVELLING_SWEEPS = 8
# Tilts spread by diffusion. A small model can afford to let them settle; a large one has few long chains.
_FEWEST_SWEEPS, _MOST_SWEEPS, _AFFORDABLE_ENTRIES = 40, 1000, 3e7
_SETTLED = 1.02
# A cluster is not tilted until it is this far out of balance. Otherwise the inlet of a convection problem would
# rescale its whole domain.
_TOLERATED = 8.0
# Added to every flow, relative to a row sum of 1. Else a dead end, which no tilt can balance, would drift for ever.
_LEAK = 1e-3

Entries = Callable[[RowMatrix], Sparse]
"""Selects some of the local entries of a term."""


@dataclass(frozen=True)
class Scaling:
    """Of this rank's rows and columns."""

    rows: Array
    columns: Array


@dataclass(frozen=True)
class _Magnitudes:
    """sum_j weight_j |K_j|, or the same of some of their entries."""

    parts: list[tuple[float, RowMatrix, Sparse]]

    @staticmethod
    def of(terms: list[RowMatrix], weights: Array, entries: Entries = lambda term: term.local) -> "_Magnitudes":
        sizes = [with_data(one, abs(one.data)) for one in map(entries, terms)]
        return _Magnitudes(list(zip(weights, terms, sizes, strict=True)))

    def times(self, x: Array) -> Array:
        return np.sum([weight * (part @ term.with_halo(x)) for weight, term, part in self.parts], axis=0)


class Levelling:
    """The mean of the row and the column sums of |K|, and the sizes that level it. An empty row gets the size 1."""

    def __init__(
        self, K: list[RowMatrix], Kt: list[RowMatrix], weights: Array, entries: Entries = lambda term: term.local
    ) -> None:
        self.plain = _Magnitudes.of(K, weights, entries)
        self._flipped = None if Kt == K else _Magnitudes.of(Kt, weights, entries)

    def sums(self, sizes: Array, tilts: Array) -> Array:
        sums = self.plain.times(sizes * tilts) / tilts
        return (sums + self._flipped.times(sizes / tilts) * tilts) / 2 if self._flipped else sums

    def improved(self, sizes: Array, tilts: Array) -> Array:
        sums = self.sums(sizes, tilts)
        return np.sqrt(sizes / np.where(sums > 0, sums, 1))

    def untilted(self) -> Array:
        sizes = tilts = np.ones(self.plain.parts[0][2].shape[0])
        for _ in range(_LEVELLING_SWEEPS):
            sizes = self.improved(sizes, tilts)
        return sizes


def equilibrate(
    clusters: Clusters, start: int, K: list[RowMatrix], Kt: list[RowMatrix], weights: Array, ports: tuple[Array, Array]
) -> Scaling:
    """`weights` are typical |coefficients| of K. `ports` has the largest magnitude in each row of B, and of C^T."""
    team, levelling = clusters.team, Levelling(K, Kt, weights)
    tilts = np.ones(len(ports[0]))
    _require_entries(team, start, levelling.sums(tilts, tilts))
    if clusters.is_single():
        sizes = levelling.untilted()
    else:
        steepest = _span(team, [weight * part.data for weight, _, part in levelling.plain.parts], *ports)
        del levelling
        sizes, tilts = _balanced(clusters, K, Kt, weights, ports, steepest)
    # Powers of two change no digit of the matrices.
    sizes, tilts = (np.exp2(np.round(np.log2(factors))) for factors in (sizes, tilts))
    return Scaling(sizes / tilts, sizes * tilts)


def _balanced(
    clusters: Clusters,
    K: list[RowMatrix],
    Kt: list[RowMatrix],
    weights: Array,
    ports: tuple[Array, Array],
    steepest: float,
) -> tuple[Array, Array]:
    """The sizes and the tilts."""
    team, tilts = clusters.team, np.ones(len(ports[0]))
    inward, outward = (_Magnitudes.of(side, weights, clusters.between) for side in (K, Kt))
    # The couplings of a source or a sink are left out of the levelling, which would hide their imbalance.
    is_end = (clusters.totals(inward.times(tilts)) == 0) | (clusters.totals(outward.times(tilts)) == 0)
    levelling = Levelling(K, Kt, weights, partial(clusters.without_couplings, is_end))
    sizes, released = levelling.untilted(), np.zeros(len(tilts), dtype=bool)
    entries = team.sum(np.array([sum(term.local.nnz for term in K)]))[0]
    for _ in range(int(np.clip(_AFFORDABLE_ENTRIES / entries, _FEWEST_SWEEPS, _MOST_SWEEPS))):
        rows, columns = sizes / tilts, sizes * tilts
        inflow = _flow(clusters, rows * inward.times(columns), rows * ports[0])
        imbalance = inflow / _flow(clusters, columns * outward.times(rows), columns * ports[1])
        released |= abs(np.log(imbalance)) > np.log(_TOLERATED)
        before = np.array([sizes, tilts])
        tilts = np.clip(tilts * np.where(released, imbalance**0.25, 1), 1 / steepest, steepest)
        sizes = levelling.improved(sizes, tilts)
        if max(team.gather_all(abs(np.log([sizes, tilts] / before)).max(initial=0))) < np.log(_SETTLED):
            break
    return sizes, tilts


def _flow(clusters: Clusters, couplings: Array, ports: Array) -> Array:
    """All ports together count as much as a whole row of K."""
    return _LEAK + clusters.totals(couplings + ports / sum(clusters.team.gather_all(ports.sum())))


def _span(team: Team, K: list[Array], B: Array, Ct: Array) -> float:
    """The largest ratio of two entries of K, of B or of C. Its square times any entry still fits a double."""
    spans = []
    for arrays in (K, [B], [Ct]):
        own = [(one.max(initial=0), one.min(initial=np.inf, where=one > 0)) for one in arrays]
        largest, smallest = np.concatenate(team.gather_all(own)).T
        spans.append(np.log(largest.max()) - np.log(smallest.min()))
    return float(np.exp(min(max(spans), np.log(np.finfo(float).max) / 8)))


def _require_entries(team: Team, start: int, sums: Array) -> None:
    with team.agree():
        if not sums.all():
            raise InputError(
                f"row and column {start + sums.argmin() + 1} of K are zero in every term whose coefficient is not, "
                "so K(s) is singular; check the coefficients"
            )
