"""Which rank holds which rows, and moving rows from one layout to another."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from pmor.backends.communication.team import Team
from pmor.errors import InputError
from pmor.model.matrix import Matrix, RowShare, RowSource, Sparse, Transposed, require_finite, to_csr

Layout = Sequence[range]
"""The rows of each rank."""


def even_layout(rows: int, ranks: int) -> list[range]:
    """Contiguous shares, the larger ones first, so that rank 0 is never empty."""
    ends = [-(-rows * rank // ranks) for rank in range(ranks + 1)]
    return [range(start, stop) for start, stop in pairwise(ends)]


def send_rows(team: Team, block: Any, start: int, target: Layout) -> dict[int, tuple[int, Any]]:
    """Send the rows of a block, which begins at row `start`, to every rank whose target has them.

    Returns (first row, piece) by sender. Collective; a rank with nothing to send passes None.
    """
    outgoing = {}
    for rank, rows in enumerate(target if block is not None else ()):
        first, stop = max(rows.start, start), min(rows.stop, start + block.shape[0])
        if first < stop:
            whole = stop - first == block.shape[0]
            outgoing[rank] = first, block if whole else block[first - start : stop - start]
    return team.exchange(outgoing)


def join_rows(pieces: Iterable[tuple[int, Any]], empty: Any) -> Any:
    """Stack pieces in the order of their rows. `empty` is the result if there are none."""
    blocks = [block for _, block in sorted(pieces, key=lambda piece: piece[0])]
    if len(blocks) <= 1:
        return blocks[0] if blocks else empty
    return sp.csr_array(sp.vstack(blocks, format="csr")) if sp.issparse(blocks[0]) else np.concatenate(blocks)


def move_rows(team: Team, block: Any, start: int, target: Layout) -> Any:
    """Return this rank's rows under `target`, dense or sparse like the block. Collective."""
    empty = sp.csr_array((0, block.shape[1]), dtype=block.dtype) if sp.issparse(block) else block[:0]
    return join_rows(send_rows(team, block, start, target).values(), empty)


def transposed_rows(team: Team, share: RowShare, target: Layout) -> Sparse:
    """Return this rank's rows of the transpose. Stored zeros may be dropped. Collective."""
    if team.size == 1:
        return sp.csr_array(share.block.T)
    # A whole transpose would have a pointer for each of its rows, on every rank.
    block, outgoing = share.block, {}
    first, last = block.indices.min(initial=share.shape[1]), block.indices.max(initial=0)
    for rank, rows in enumerate(target):
        if rows and rows.start <= last and first < rows.stop:
            piece = sp.csr_array(block[:, rows.start : rows.stop].T)
            columns = piece.indices.astype(np.int32 if share.shape[0] < 2**31 else np.int64) + share.start
            outgoing[rank] = sp.csr_array((piece.data, columns, piece.indptr), shape=(len(rows), share.shape[0]))
    pieces = team.exchange({rank: piece for rank, piece in outgoing.items() if piece.nnz}).values()
    return to_csr(sum(pieces, sp.csr_array((len(target[team.rank]), share.shape[0]))))


def own_rows(team: Team, matrix: Matrix, layout: Layout, place: str, *, transposed: bool = False) -> Sparse:
    """Return this rank's rows of any kind of matrix, or of its transpose. Collective."""
    if isinstance(matrix, Transposed):
        matrix, transposed = matrix.source, not transposed
    if isinstance(matrix, RowSource):
        rows = even_layout(matrix.shape[0], team.size)[team.rank]
        with team.agree():
            matrix = RowShare(matrix.shape, rows.start, to_csr(matrix.rows(rows.start, rows.stop)))
    if not isinstance(matrix, RowShare):
        rows = layout[team.rank]
        whole = matrix.T if transposed else matrix
        whole = sp.csr_array(whole) if sp.issparse(whole) else whole
        return to_csr(whole if team.size == 1 else whole[rows.start : rows.stop])
    held = team.gather_all(matrix.block.shape[0])
    if all(count == matrix.shape[0] for count in held) and team.size > 1:
        return own_rows(team, matrix.block, layout, place, transposed=transposed)
    if sum(held) != matrix.shape[0]:
        raise InputError(f"{place} is spread over other ranks than this run's; pass its communicator as comm=")
    with team.agree():
        require_finite(matrix.block, place, matrix.start)
    if transposed:
        return transposed_rows(team, matrix, layout)
    return to_csr(move_rows(team, matrix.block, matrix.start, layout))
