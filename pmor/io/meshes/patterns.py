"""Test a placement against the pattern of a matrix.

An unknown couples with those of the nodes that share an element with its own, and a cell's stress depends on the
unknowns of that cell. Springs and constraints only add entries to this pattern, and zeros only remove some. A wrong
placement does both in the same row.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pmor.io.meshes.mesh import Mesh
from pmor.model.matrix import Array, Matrix, RowShare, RowSource, Sparse, Transposed, to_csr

# A sample has this many runs of consecutive rows, spread over the matrix.
_RUNS, _RUN = 64, 16
# A row with more entries belongs to a dense block or to the hub of a constraint, and shows nothing.
_FULLEST_ROW = 1000


def sampled(matrices: Sequence[Matrix]) -> Array:
    """The rows and the columns of the nonzero entries in some rows of the sum, as 2 x entries."""
    count = matrices[0].shape[0]
    starts = np.unique(np.linspace(0, (count - 1) // _RUN, _RUNS).round().astype(int)) * _RUN
    found = [np.zeros((2, 0), dtype=np.int64)]
    for matrix in matrices:
        first, held = _held(matrix)
        for start in starts.tolist():
            low, high = max(start - first, 0), min(start + _RUN - first, held.shape[0])
            if low < high:
                rows, columns = (held.rows(low, high) if isinstance(held, RowSource) else held[low:high]).nonzero()
                is_kept = np.bincount(rows, minlength=_RUN)[rows] <= _FULLEST_ROW
                found.append(np.array([rows + low + first, columns], dtype=np.int64)[:, is_kept])
    return np.unique(np.hstack(found), axis=1)


def _held(matrix: Matrix) -> tuple[int, Matrix]:
    """The first of the rows that this rank can reach, and those rows."""
    if isinstance(matrix, Transposed):
        source = matrix.source
        if isinstance(source, RowShare):
            is_whole = source.block.shape == source.shape
            return 0, to_csr(source.block.T) if is_whole else np.zeros((0, 0))
        # The pattern of a term of K fits a mesh as well as its transpose does, so that need not be formed.
        return 0, source if source.shape[0] == source.shape[1] else to_csr(source.rows(0, source.shape[0]).T)
    if isinstance(matrix, RowShare):
        return matrix.start, matrix.block
    return 0, to_csr(matrix) if sp.issparse(matrix) else matrix


class Misfit(NamedTuple):
    """Both are means over the rows, from 0 to 1."""

    displaced: float
    """The share of a row's points that stand in for expected ones."""
    distance: float
    """Jaccard's, between the points of a row and the expected ones."""


class Neighbours:
    """Which points a row may touch."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh

    @cached_property
    def _of_cells(self) -> Sparse:
        """Cells x points. A cell of one point joins nothing."""
        blocks = [block[:, :0] if block.shape[1] == 1 else block for _, block in self._mesh.cells]
        lengths = np.repeat([block.shape[1] for block in blocks], [len(block) for block in blocks])
        points = np.concatenate([block.ravel() for block in blocks])
        shape = len(lengths), len(self._mesh.points)
        return sp.csr_array((np.ones(len(points), dtype=bool), points, np.r_[0, np.cumsum(lengths)]), shape=shape)

    @cached_property
    def _cells_at(self) -> Sparse:
        return sp.csr_array(self._of_cells.T)

    def misfit(self, pattern: Array, places: Array, points: Array, *, on_cells: bool = False) -> Misfit | None:
        """`places` has the cell or point of each row, and `points` that of each unknown, or -1 for none.

        None if no row touches more than its own point.
        """
        # A node does not count if it has no unknown, or lies on the edge of an element that is drawn by its corners.
        counts = np.isin(np.arange(len(self._mesh.points)), points) & (np.diff(self._cells_at.indptr) > 0)
        rows, touched = pattern[0], points[pattern[1]]
        is_kept = (places[rows] >= 0) & (touched >= 0) & counts[touched]
        rows, numbers = np.unique(rows[is_kept], return_inverse=True)
        shape = len(rows), len(counts)
        found = sp.csr_array((np.ones(len(numbers), dtype=bool), (numbers, touched[is_kept])), shape=shape)
        expected = self._of_cells[places[rows]] if on_cells else self._cells_at[places[rows]] @ self._of_cells
        expected = sp.csr_array(expected.multiply(counts[None, :]))
        touches, expects, common = (np.ravel(one.sum(axis=1)) for one in (found, expected, found.multiply(expected)))
        # A row that touches only its own point, as that of a clamped unknown does, fits any placement.
        is_own = (touches == 1) & (common == 1) & np.array_equal(places, points)
        tells = (expects > 0) & ~is_own
        if not tells.any():
            return None
        touches, expects, common = touches[tells], expects[tells], common[tells]
        displaced = (np.minimum(touches, expects) - common) / touches
        return Misfit(float(displaced.mean()), float((1 - common / (touches + expects - common)).mean()))


def fitting(misfits: Sequence[Misfit | None], limit: float) -> list[int]:
    """The numbers of the placements that the pattern allows. One that is twice as far off as another is dropped."""
    allowed = {number: one for number, one in enumerate(misfits) if one is None or one.displaced <= limit}
    best = min((one.distance for one in allowed.values() if one), default=0)
    return [number for number, one in allowed.items() if one is None or one.distance <= 2 * best]
