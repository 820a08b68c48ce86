"""A square sparse matrix distributed by rows, with products in working and in extended precision."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pmor.backends.communication.layout import Layout
from pmor.backends.communication.team import Team
from pmor.model.matrix import Array, Sparse

# Extended-precision products take this many entries of x at a time, which bounds their scratch memory.
_SCRATCH_ENTRIES = 1 << 22


class RowMatrix:
    """This rank's rows. Real data stay real, which PETSc's complex storage would not allow."""

    def __init__(self, team: Team, layout: Layout, rows: Sparse, *, symmetric: bool = False) -> None:
        """Collective. `rows` has global column numbers. A `symmetric` matrix must be kept exactly so."""
        self._team, self._size, self._symmetric = team, rows.shape[1], symmetric
        self._columns: Array | None = None
        self.local, self._first = rows, 0
        """`_first` is the local column of the first row's diagonal."""
        self._diagonal: Array | None = None
        if team.size > 1:
            self._columns, indices = _renumbered(rows.indices, layout[team.rank])
            self.local = sp.csr_array((rows.data, indices, rows.indptr), shape=(rows.shape[0], len(self._columns)))
            self._first = int(np.searchsorted(self._columns, layout[team.rank].start))
            ends = np.searchsorted(self._columns, [0, *(share.stop for share in layout)])
            self._halo = {
                r: slice(*ends[r : r + 2]) for r in range(team.size) if ends[r] < ends[r + 1] and r != team.rank
            }
            """The local columns that belong to each other rank."""
            asked = {rank: self._columns[part] - layout[rank].start for rank, part in self._halo.items()}
            self._wanted: dict[int, Array | slice] = {**team.exchange(asked), team.rank: slice(None)}

    def global_rows(self) -> Sparse:
        """The rows with global column numbers."""
        if self._columns is None:
            return self.local
        parts = self.local.data, self._columns[self.local.indices], self.local.indptr
        return sp.csr_array(parts, shape=(self.local.shape[0], self._size))

    def with_halo(self, x: Array) -> Array:
        """Return the rows of x that the local columns refer to. Collective."""
        if self._columns is None:
            return x
        pieces = self._team.exchange({rank: x[rows] for rank, rows in self._wanted.items()})
        return x if len(pieces) == 1 else np.concatenate(list(pieces.values()))

    def halo_entries(self) -> tuple[Array, Array]:
        """The local rows and columns of the entries that are not zero, and whose columns belong to other ranks."""
        columns = self.local.indices
        places = np.flatnonzero((columns < self._first) | (columns >= self._first + self.local.shape[0]))
        places = places[self.local.data[places] != 0]
        return np.searchsorted(self.local.indptr, places, "right") - 1, columns[places]

    def diagonal(self) -> Array:
        if self._diagonal is None:
            self._diagonal = self.local.diagonal(self._first) if self.local.shape[0] else np.zeros(0, self.local.dtype)
        return self._diagonal

    def _replace(self, local: Sparse) -> None:
        self.local, self._diagonal = local, None

    def off_diagonal(self, mask: Array | None = None) -> Sparse:
        """The local rows, with zeros on the diagonal. With a mask, the other rows are empty."""
        local = self.local
        if mask is not None:
            pointers = np.r_[0, np.cumsum(np.diff(local.indptr) * mask)].astype(local.indptr.dtype)
            chosen = local[np.flatnonzero(mask)]
            local = sp.csr_array((chosen.data, chosen.indices, pointers), shape=local.shape)
        own = np.arange(self._first, self._first + local.shape[0], dtype=local.indices.dtype)
        return with_data(local, local.data * (local.indices != own.repeat(np.diff(local.indptr))))

    def count_off_diagonal(self) -> Array:
        """The entries of each row that are not zero, without the diagonal."""
        pointers = self.local.indptr
        counts = np.diff(pointers) - np.diff(np.searchsorted(np.flatnonzero(self.local.data == 0), pointers))
        return counts - (self.diagonal() != 0)

    def off_diagonal_times(self, x: Array) -> Array:
        """Collective."""
        return multiply(self.off_diagonal(), self.with_halo(x))

    def clear(self, mask: Array) -> None:
        """Remove the entries in these rows and in the same columns, in new storage. Collective."""
        old = self.local
        kept = ~self.with_halo(mask)[old.indices] & ~mask.repeat(np.diff(old.indptr))
        pointers = old.indptr - np.searchsorted(np.flatnonzero(~kept), old.indptr).astype(old.indptr.dtype)
        self._replace(sp.csr_array((old.data[kept], old.indices[kept], pointers), shape=old.shape))

    def add_to_diagonal(self, values: Array) -> None:
        """In new storage."""
        rows = np.flatnonzero(values).astype(self.local.indices.dtype)
        self._replace(self.local + sp.csr_array((values[rows], (rows, rows + self._first)), shape=self.local.shape))

    def scale(self, rows: Array, columns: Array) -> None:
        """Replace A by diag(rows) A diag(columns), in new storage. Collective."""
        data = self.local.data * self.with_halo(columns)[self.local.indices]
        data *= rows.repeat(np.diff(self.local.indptr))
        self._replace(with_data(self.local, data))

    def times(self, x: Array, *, precise: bool = False) -> Array:
        """Return A x. If `precise`, cancellation within a row costs about seven digits less. Collective."""
        if self._symmetric and not precise:
            return self._transpose_times(x)
        x = self.with_halo(x)
        if not precise:
            return multiply(self.local, x)
        head, tail, bits = self._split
        result = np.empty((self.local.shape[0], x.shape[1]), dtype=np.result_type(x, self.local.dtype))
        step = max(1, _SCRATCH_ENTRIES // max(1, len(x)))
        for first in range(0, x.shape[1], step):
            part = np.ascontiguousarray(x[:, first : first + step])
            leading = _leading_bits(part, _column_bounds(part), bits)
            small = multiply(self.local, part - leading)
            if tail.nnz:
                small += multiply(tail, leading)
            np.add(multiply(head, leading), small, out=result[:, first : first + step])
        return result

    def _transpose_times(self, x: Array) -> Array:
        """SciPy multiplies by a transpose 1.5 times faster, since no sum there waits for the one before."""
        product = multiply(self.local.T, x)
        if self._columns is None:
            return product
        own = product[self._first : self._first + len(x)]
        for rank, part in self._team.exchange({rank: product[rows] for rank, rows in self._halo.items()}).items():
            own[self._wanted[rank]] += part
        return own

    @cached_property
    def _split(self) -> tuple[Sparse, Sparse, int]:
        """Write A = head + tail, with so few bits in head that its product with such a vector is exact.

        This error-free splitting runs at the speed of doubles, also where long double is no wider.
        """
        counts = np.diff(self.local.indptr)
        bits = (51 - int(counts.max(initial=1)).bit_length()) // 2
        head = _leading_bits(self.local.data, row_maxima(self.local).repeat(counts), bits)
        tail = with_data(self.local, self.local.data - head).copy()
        tail.eliminate_zeros()
        return with_data(self.local, head), tail, bits


def _renumbered(indices: Array, own: range) -> tuple[Array, Array]:
    """Like np.unique with its inverse, but only the halo is sorted."""
    outside = (indices < own.start) | (indices >= own.stop)
    halo, places = np.unique(indices[outside], return_inverse=True)
    below = int(np.searchsorted(halo, own.start))
    local = indices - (own.start - below)
    local[outside] = places + len(own) * (places >= below)
    return np.r_[halo[:below], own.start : own.stop, halo[below:]].astype(indices.dtype), local.astype(indices.dtype)


def multiply(matrix: Sparse, x: Array) -> Array:
    """A sparse product that keeps a real matrix in real arithmetic."""
    if np.iscomplexobj(x) and not np.iscomplexobj(matrix.data):
        return np.ascontiguousarray(matrix @ np.ascontiguousarray(x).view(float)).view(complex)
    return matrix @ x


def row_maxima(matrix: Sparse) -> Array:
    maxima = np.zeros(matrix.shape[0])
    filled = np.diff(matrix.indptr) > 0
    if matrix.nnz:
        maxima[filled] = np.maximum.reduceat(abs(matrix.data), matrix.indptr[:-1][filled])
    return maxima


def _column_bounds(x: Array) -> Array:
    return np.array([abs(column).max(initial=0) for column in x.T])


def with_data(matrix: Sparse, data: Array) -> Sparse:
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _leading_bits(values: Array, bounds: Array, bits: int) -> Array:
    """Round to multiples of 2**-bits times the power of two above `bounds`."""
    offset = np.ldexp(1.5, np.frexp(bounds)[1] + 52 - bits)
    if np.iscomplexobj(values):
        offset = offset * (1 + 1j)
    rounded = values + offset
    rounded -= offset
    return rounded
