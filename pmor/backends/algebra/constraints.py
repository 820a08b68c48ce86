"""Unknowns that take no part in the response, as exports leave them. All keep their numbers. Collective."""

import numpy as np
import scipy.sparse as sp

from pmor.backends.algebra.rowmatrix import RowMatrix, row_maxima
from pmor.backends.communication.layout import Layout, transposed_rows
from pmor.backends.communication.team import Team
from pmor.errors import InputError
from pmor.model.matrix import Array, RowShare, Sparse

_NAMED = 4


def without_idle(
    team: Team, layout: Layout, K: list[Sparse], B: list[Sparse], Ct: list[Sparse], steadiest: int
) -> list[str]:
    """Replace this rank's rows in the lists, so that each idle unknown has the equation x = 0. Return notices.

    An unknown is idle if its row and column are empty, or if its row has only a diagonal and no load, as
    Dirichlet conditions do. Clearing such a column changes no solution, and restores symmetry.
    `steadiest` is a term whose coefficient does not vanish.
    """
    start, count, n = layout[team.rank].start, len(layout[team.rank]), layout[-1].stop
    on_diagonal = np.any([term.diagonal(start) != 0 if count else np.zeros(0, dtype=bool) for term in K], axis=0)
    beside = np.sum([_counts(term) - (term.diagonal(start) != 0 if count else 0) for term in K], axis=0)
    is_loaded = np.any([row_maxima(block) > 0 for block in B], axis=0)
    if not any(team.gather_all(bool((beside == 0).any()))):
        return []
    flipped = (transposed_rows(team, RowShare((n, n), start, term), layout) for term in K)
    in_column = np.sum([_counts(term) - (term.diagonal(start) != 0 if count else 0) for term in flipped], axis=0) > 0
    empty = (beside == 0) & ~on_diagonal & ~in_column
    fixed = (beside == 0) & on_diagonal & ~is_loaded & in_column
    notices = []
    if numbers := _listed(team, start, fixed):
        notices.append(f"{numbers} are held at zero by rows with a lone diagonal, so their columns are cleared too")
        for j, term in enumerate(K):
            K[j] = _with_cleared_columns(RowMatrix(team, layout, term), term, fixed)
    if numbers := _listed(team, start, empty):
        notices.append(f"{numbers} are dropped, as their rows and columns are empty in all terms; the numbering stays")
        own = np.flatnonzero(empty)
        K[steadiest] = K[steadiest] + sp.csr_array((np.ones(len(own)), (own, start + own)), shape=(count, n))
        for noun, blocks in (("input", B), ("output", Ct)):
            notices += _drop_ports(team, noun, blocks, empty)
    return notices


def _counts(rows: Sparse) -> Array:
    return np.diff(np.r_[0, np.cumsum(rows.data != 0)][rows.indptr])


def _listed(team: Team, start: int, marked: Array) -> str:
    parts = team.gather_all((int(marked.sum()), (start + 1 + np.flatnonzero(marked)[:_NAMED]).tolist()))
    total, first = sum(count for count, _ in parts), [number for _, own in parts for number in own][:_NAMED]
    return f"{total} of the unknowns ({', '.join(map(str, first))}{', ...' * (total > _NAMED)})" if total else ""


def _with_cleared_columns(spread: RowMatrix, rows: Sparse, fixed: Array) -> Sparse:
    kept = ~spread.with_halo(fixed)[spread.local.indices] | fixed.repeat(np.diff(rows.indptr))
    cleared = sp.csr_array((rows.data * kept, rows.indices.copy(), rows.indptr.copy()), shape=rows.shape)
    cleared.eliminate_zeros()
    return cleared


def _drop_ports(team: Team, noun: str, blocks: list[Sparse], dropped: Array) -> list[str]:
    on_dropped, elsewhere = (
        team.sum(np.sum([abs(block).T @ part.astype(float) for block in blocks], axis=0)) > 0
        for part in (dropped, ~dropped)
    )
    if (lost := on_dropped & ~elsewhere).any():
        raise InputError(
            f"{noun} {lost.argmax() + 1} acts only on unknowns whose rows and columns are zero in every term of K; "
            "choose unknowns that are not constrained, or add the missing term"
        )
    blocks[:] = [sp.csr_array(block.multiply(~dropped[:, None])) for block in blocks]
    return [f"the entries of {noun} {on_dropped.argmax() + 1} on dropped unknowns are dropped too"] * bool(
        on_dropped.any()
    )
