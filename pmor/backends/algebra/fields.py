"""The physical fields of a coupled model, and a basis of which each vector lies in one field. All is collective."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmor.backends.algebra.basis import COLUMNS_AT_ONCE, GrowingBasis, Projection
from pmor.backends.algebra.terms import Terms
from pmor.backends.prepare.clusters import find_clusters
from pmor.model.matrix import Array

# More kinds of unknown than this are no physical fields, and splitting them would cost too many states.
_MOST_FIELDS = 4
# A field's part of a unit vector that is smaller than this is rounding.
_NOISE = 1e-12


@dataclass(frozen=True, eq=False)
class Split:
    projection: Projection
    fields: Array
    """The field of each vector."""
    coordinates: Array
    """Those of the basis that was split."""

    @property
    def members(self) -> list[Array]:
        """The numbers of the vectors of each field."""
        return [np.flatnonzero(self.fields == number) for number in np.unique(self.fields)]


def stated_fields(terms: Terms, sizes: Sequence[int]) -> Array:
    """Blocks of these sizes, repeated to the end."""
    return np.searchsorted(np.cumsum(sizes), np.arange(terms.rows.start, terms.rows.stop) % sum(sizes), "right")


def found_fields(terms: Terms, weights: Array) -> Array:
    """Unknowns differ in field by the sign of K's diagonal, or by the terms through which other clusters drive them.

    The sign tells displacements from potentials, and voltages from currents. The terms tell structure from fluid.
    `weights` are the coefficients at a positive s.
    """
    team = terms.team
    signs = np.sign(sum(weight * term.diagonal() for weight, term in zip(weights, terms.K, strict=True)).real)
    clusters = find_clusters(team, terms.layout, terms.K, terms.Kt)
    driven = [clusters.totals(np.diff(clusters.between(term).indptr)) > 0 for term in terms.K]
    for marks in (np.column_stack([signs, *driven]), signs[:, None]):
        own, which = np.unique(marks, axis=0, return_inverse=True)
        kinds = sorted({tuple(kind) for part in team.gather_all(own[: _MOST_FIELDS + 1]) for kind in part})
        if len(kinds) <= _MOST_FIELDS:
            break
    return np.array([kinds.index(tuple(kind)) for kind in own], dtype=int)[which.ravel()]


def split(whole: GrowingBasis, fields: Array) -> tuple[GrowingBasis, Split] | None:
    """None if there is only one field."""
    team, parts = whole.terms.team, GrowingBasis(whole.terms)
    owners: list[int] = []
    if not (last := max(team.gather_all(fields.max(initial=0)))):
        return None
    parts.precise = whole.precise
    for field in range(last + 1):
        for block in whole.blocks:
            for first in range(0, block.shape[1], COLUMNS_AT_ONCE):
                parts.extend_real(block[:, first : first + COLUMNS_AT_ONCE] * (fields == field)[:, None], _NOISE)
        owners += [field] * (parts.projection.K.shape[1] - len(owners))
    return parts, Split(parts.projection, np.array(owners), np.hstack([parts.inner(block) for block in whole.blocks]))
