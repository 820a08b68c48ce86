"""Scale rows and columns by powers of two, so that no result depends on the units of equations and unknowns.

Row i is scaled by size_i / tilt_i and column i by size_i * tilt_i. The sizes level the sums of |K|. The tilts
balance what flows into each cluster against what flows out, as in Osborne's method, with B and C closing the
loop. A cluster has one tilt, so a symmetric or dissipative model stays so. Everything here is collective.
"""

from dataclasses import dataclass

import numpy as np

from pmor.backends.algebra.clusters import Clusters
from pmor.backends.algebra.rowmatrix import RowMatrix, row_maxima
from pmor.backends.communication.team import Team
from pmor.errors import InputError
from pmor.model.matrix import Array, Sparse

# Each sweep halves the error of the sizes' logarithms.
_LEVELLING_SWEEPS = 8
# Tilts spread by diffusion. A small model can afford to let them settle; a large one has few long chains.
_FEWEST_SWEEPS, _MOST_SWEEPS, _AFFORDABLE_ENTRIES = 40, 1000, 3e7
_SETTLED = 1.02
# A cluster keeps the user's tilt until it is this far out of balance. Else the boundary of a flow would tilt it all.
_TOLERATED = 8.0
# Added to every flow, as a part of a row. Else a dead end, which no tilt can balance, would drift for ever.
_LEAK = 1e-3
# If no output sees an input, nothing else keeps the tilts from overflowing.
_STEEPEST = 1e100


@dataclass(frozen=True)
class Scaling:
    """Of this rank's rows and columns."""

    rows: Array
    columns: Array


@dataclass(frozen=True)
class _Magnitudes:
    """sum_j weight_j |K_j|, or the same of some of their entries."""

    parts: list[tuple[float, RowMatrix, Sparse]]

    def times(self, x: Array) -> Array:
        return np.sum([weight * (part @ term.with_halo(x)) for weight, term, part in self.parts], axis=0)


def equilibrate(
    clusters: Clusters, start: int, K: list[RowMatrix], Kt: list[RowMatrix], weights: Array, B: Sparse, Ct: Sparse
) -> Scaling:
    """`weights` are typical |coefficients| of K. B and Ct hold the columns of all their terms."""
    team, magnitudes = clusters.team, {term: abs(term.local) for term in dict.fromkeys(K + Kt)}
    plain, flipped = (
        _Magnitudes([(weight, term, magnitudes[term]) for weight, term in zip(weights, side, strict=True)])
        for side in (K, Kt)
    )

    def levelled(sizes: Array, tilts: Array) -> Array:
        sums = plain.times(sizes * tilts) / tilts
        if Kt != K:
            sums = (sums + flipped.times(sizes / tilts) * tilts) / 2
        _require_entries(team, start, sums)
        return np.sqrt(sizes / sums)

    sizes = tilts = np.ones(K[0].local.shape[0])
    for _ in range(_LEVELLING_SWEEPS):
        sizes = levelled(sizes, tilts)
    if not clusters.is_single():
        inward, outward = (
            _Magnitudes([(weight, term, clusters.between(term)) for weight, term in zip(weights, side, strict=True)])
            for side in (K, Kt)
        )
        entries = team.sum(np.array([sum(term.local.nnz for term in K)]))[0]
        released, ports = np.zeros(len(sizes), dtype=bool), (row_maxima(B), row_maxima(Ct))
        for _ in range(int(np.clip(_AFFORDABLE_ENTRIES / entries, _FEWEST_SWEEPS, _MOST_SWEEPS))):
            rows, columns = sizes / tilts, sizes * tilts
            inflow = _flow(clusters, rows * inward.times(columns), rows * ports[0])
            imbalance = inflow / _flow(clusters, columns * outward.times(rows), columns * ports[1])
            released |= abs(np.log(imbalance)) > np.log(_TOLERATED)
            # All clusters move at once, so each takes half of the step that would balance it alone.
            steps = np.where(released, imbalance**0.25, 1)
            previous, tilts = sizes, np.clip(tilts * steps, 1 / _STEEPEST, _STEEPEST)
            sizes = levelled(sizes, tilts)
            if max(team.gather_all(abs(np.log([steps, sizes / previous])).max(initial=0))) < np.log(_SETTLED):
                break
    # Powers of two change no digit of the matrices.
    sizes, tilts = (np.exp2(np.round(np.log2(factors))) for factors in (sizes, tilts))
    return Scaling(sizes / tilts, sizes * tilts)


def _flow(clusters: Clusters, couplings: Array, ports: Array) -> Array:
    """The strongest port counts as much as a whole row of K."""
    return _LEAK + clusters.totals(couplings + ports / max(clusters.team.gather_all(ports.max(initial=0))))


def _require_entries(team: Team, start: int, sums: Array) -> None:
    with team.agree():
        if not sums.all():
            raise InputError(
                f"row and column {start + sums.argmin() + 1} of K are zero in every term whose coefficient is not, "
                "so K(s) is singular; check the coefficients"
            )
