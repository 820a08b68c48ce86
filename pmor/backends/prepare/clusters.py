"""Which unknowns belong together: those whose couplings mirror each other, as within one physical field.

Inside a cluster, row i and column i are a pair like force and displacement, and scaling them apart would
destroy symmetry and dissipation. Everything here is collective.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pmor.backends.algebra.rowmatrix import RowMatrix, with_data
from pmor.backends.communication.layout import Layout
from pmor.backends.communication.team import Team
from pmor.model.matrix import Array, Sparse

# Entries (i, j) and (j, i) within this factor mirror each other. Convection and friction stay below it.
_MIRRORED = 4.0
_ROUNDING = 1e-8


class Clusters:
    def __init__(self, team: Team, labels: Array, shared: Array) -> None:
        """`labels` has the lowest number in the cluster of each own unknown, and `shared` those of several ranks."""
        self.team, self.labels, self.shared = team, labels, shared
        known, places = np.unique(np.r_[shared, labels], return_inverse=True)
        self._count, (self._shared, self._own) = len(known), np.split(places, [len(shared)])

    def is_single(self) -> bool:
        return not any(self.team.gather_all(bool(self.labels.any())))

    def totals(self, values: Array) -> Array:
        """For each unknown, the sum of the values in its cluster."""
        sums = np.bincount(self._own, values, self._count).astype(float)
        sums[self._shared] = self.team.sum(sums[self._shared])
        return sums[self._own]

    def between(self, term: RowMatrix) -> Sparse:
        """The magnitudes of the entries that join different clusters, with the term's local columns."""
        entries = with_data(term.local, abs(term.local.data) * self._crossing(term)).copy()
        entries.eliminate_zeros()
        return entries

    def without_couplings(self, marked: Array, term: RowMatrix) -> Sparse:
        """The local entries, with zeros for those that join a marked unknown to another cluster."""
        local = term.local
        touches = marked.repeat(np.diff(local.indptr)) | term.with_halo(marked)[local.indices]
        return with_data(local, local.data * ~(touches & self._crossing(term)))

    def _crossing(self, term: RowMatrix) -> Array:
        return self.labels.repeat(np.diff(term.local.indptr)) != term.with_halo(self.labels)[term.local.indices]


def find_clusters(team: Team, layout: Layout, K: list[RowMatrix], Kt: list[RowMatrix]) -> Clusters:
    numbers = np.arange(layout[team.rank].start, layout[team.rank].stop)
    clusters = _connected(team, numbers, [_links(team, layout, *pair) for pair in zip(K, Kt, strict=True)])
    # Chance mirrors some couplings of a badly scaled model too. Then others in the cluster are far out of line.
    faults = np.zeros(len(numbers))
    for term, flipped in zip(K, Kt, strict=True):
        if term is not flipped:
            faults += _out_of_line(RowMatrix(team, layout, _lopsided(term, flipped)), term, clusters.labels)
    return Clusters(team, np.where(clusters.totals(faults) > 0, numbers, clusters.labels), clusters.shared)


def _links(team: Team, layout: Layout, term: RowMatrix, flipped: RowMatrix) -> RowMatrix:
    """Nonzero where a coupling is mirrored."""
    if term is flipped:
        return term
    a, b = abs(term.global_rows()), abs(flipped.global_rows())
    return RowMatrix(team, layout, sp.csr_array(_MIRRORED * a.minimum(b) > a.maximum(b)))


def _lopsided(term: RowMatrix, flipped: RowMatrix) -> Sparse:
    """The magnitudes of the symmetric part, where an entry and its mirror image differ in size."""
    a, b = term.global_rows(), flipped.global_rows()
    return sp.csr_array(abs(a + b).multiply(abs(abs(a) - abs(b)) > _ROUNDING * abs(a)) / 2)


def _out_of_line(lopsided: RowMatrix, term: RowMatrix, labels: Array) -> Array:
    """Counts for each row the entries within its cluster that no dissipative term could have."""
    roots = np.sqrt(abs(term.diagonal()))
    entries = lopsided.local.tocoo()
    allowed = _MIRRORED * roots[entries.row] * lopsided.with_halo(roots)[entries.col]
    inside = labels[entries.row] == lopsided.with_halo(labels)[entries.col]
    return np.bincount(entries.row[inside & (entries.data > allowed)], minlength=len(labels))


def _connected(team: Team, numbers: Array, graphs: list[RowMatrix]) -> Clusters:
    """Each rank joins what it sees, and all then join the pieces that touch across ranks."""
    count, labels, touching = len(numbers), numbers, [np.zeros((2, 0), dtype=int)]
    if count:
        start, pattern = int(numbers[0]), sp.csr_array((count, count), dtype=bool)
        for graph in graphs:
            rows = graph.global_rows()
            pattern = pattern + (rows if team.size == 1 else rows[:, start : start + count]).astype(bool)
        labels = _lowest_in_component(pattern, numbers)
    if team.size == 1:
        return Clusters(team, labels, np.zeros(0, dtype=int))
    for graph in graphs:
        rows, columns = graph.halo_entries()
        touching.append(np.unique([labels[rows], graph.with_halo(labels)[columns]], axis=1))
    pieces, ends = np.unique(np.hstack(team.gather_all(np.hstack(touching))), return_inverse=True)
    if not len(pieces):
        return Clusters(team, labels, pieces)
    ends = ends.reshape(2, -1)
    joined = _lowest_in_component(sp.csr_array((np.ones(ends.shape[1]), tuple(ends)), (len(pieces),) * 2), pieces)
    places = np.minimum(np.searchsorted(pieces, labels), len(pieces) - 1)
    return Clusters(team, np.where(pieces[places] == labels, joined[places], labels), np.unique(joined))


def _lowest_in_component(pattern: Sparse, names: Array) -> Array:
    """The pattern is symmetric, so its strong components are its components, and need no transpose."""
    components = connected_components(sp.csr_matrix(pattern), connection="strong")[1]
    return names[np.unique(components, return_index=True)[1]][components]
