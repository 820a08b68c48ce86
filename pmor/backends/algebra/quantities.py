"""The quantities of a field, such as stresses, distributed by rows. Everything here is collective.

A quantity is Q x, for a sparse matrix Q and the state x. The first quantity is the state itself. With the prescribed
values G of `model.lifting` and a basis U, a state is x = [G, U] c, and the root knows it by its *coordinates* c.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import scipy.sparse as sp

from pmor.backends.algebra.hashing import count_sketch
from pmor.backends.algebra.rowmatrix import RowMatrix, multiply
from pmor.backends.algebra.terms import Terms
from pmor.backends.communication.layout import even_layout, own_rows
from pmor.model.field import STATE
from pmor.model.lifting import Lifting
from pmor.model.matrix import Array, Matrix
from pmor.rational.dense import triangle

# Four count sketches of this many rows keep a norm to about 2%, also if a few entries hold most of it.
_BUCKETS, _SKETCHES = 251, 4
_COLUMNS_AT_ONCE = 24


class Quantities:
    def __init__(self, terms: Terms, lifting: Lifting, matrices: Mapping[str, Matrix]) -> None:
        self._terms, self._team = terms, terms.team
        self.sizes = {STATE: terms.order} | {name: matrix.shape[0] for name, matrix in matrices.items()}
        """The number of rows of each."""
        self.layouts = [even_layout(size, terms.team.size) for size in self.sizes.values()]
        self._matrices = []
        for (name, matrix), layout in zip(matrices.items(), self.layouts[1:], strict=True):
            rows = own_rows(terms.team, matrix, layout, f"the quantity {name}")
            rows = rows.astype(complex) if any(terms.team.gather_all(np.iscomplexobj(rows.data))) else rows
            self._matrices.append(RowMatrix(terms.team, terms.layout, rows))
        self._rows = [layout[terms.team.rank] for layout in self.layouts]
        self._sketchers: dict[int, list[Matrix]] = {}
        parts = [part.on_rows(terms.rows) for part in lifting.prescribed]
        self.prescribed = np.hstack([np.zeros((len(terms.rows), 0)), *parts])
        """This rank's rows of G."""

    def of(self, states: Array) -> Iterator[Array]:
        """This rank's rows of each quantity, for states in the user's units."""
        return (self.one_of(number, states) for number in range(len(self.sizes)))

    def one_of(self, number: int, states: Array) -> Array:
        return self._matrices[number - 1].times(states) if number else states

    def unscaled(self, vectors: Array) -> Array:
        """From the equilibrated unknowns of the basis to the user's."""
        return self._terms.scaling.columns[:, None] * vectors

    def sketch(self, states: Array, buckets: int) -> Array:
        """Quantities x buckets x columns."""
        if buckets not in self._sketchers:
            self._sketchers[buckets] = [count_sketch(rows, buckets) for rows in self._rows]
        return self._team.sum(np.array(list(map(multiply, self._sketchers[buckets], self.of(states)))))

    def norms(self, states: Array) -> Array:
        """The 2-norm and the largest entry of each column, exactly, as quantities x 2 x columns."""
        own = [(np.sum(sizes**2, axis=0), sizes.max(axis=0, initial=0)) for sizes in map(np.abs, self.of(states))]
        every = np.array(self._team.gather_all(own))
        return np.stack([np.sqrt(every[:, :, 0].sum(axis=0)), every[:, :, 1].max(axis=0)], axis=1)

    def factors(self, blocks: Sequence[Array]) -> list[Array]:
        """For each quantity a small R, so that R c has about the 2-norm of Q [G, U] c. The basis U is [blocks]."""
        sketchers = list(map(_fine_sketch, self._rows, self.sizes.values()))
        pieces = [list(map(multiply, sketchers, self.of(states))) for states in self._columns(blocks)]
        return [triangle(self._team.sum(np.hstack(parts))) for parts in zip(*pieces, strict=True)]

    def peaks(self, states: Array) -> list[Array]:
        """For each quantity, the number of the row that has the largest entry of each column."""
        return list(map(self._peak_rows, self._rows, self.of(states)))

    def rows(self, blocks: Sequence[Array], numbers: Sequence[Array]) -> list[Array]:
        """For each quantity, the rows of Q [G, U] that have these rising numbers."""
        pieces, pairs = [], zip(numbers, self._rows, strict=True)
        own = [wanted[(wanted >= rows.start) & (wanted < rows.stop)] - rows.start for wanted, rows in pairs]
        for states in self._columns(blocks):
            products = (
                multiply(Q.local[rows], Q.with_halo(states)) for Q, rows in zip(self._matrices, own[1:], strict=True)
            )
            pieces.append([states[own[0]], *products])
        return [np.vstack(self._team.gather_all(np.hstack(parts))) for parts in zip(*pieces, strict=True)]

    def _columns(self, blocks: Sequence[Array]) -> Iterator[Array]:
        """[G, U], a few columns at a time."""
        if self.prescribed.shape[1]:
            yield self.prescribed
        for block in blocks:
            for first in range(0, block.shape[1], _COLUMNS_AT_ONCE):
                yield self.unscaled(block[:, first : first + _COLUMNS_AT_ONCE])

    def _peak_rows(self, rows: range, values: Array) -> Array:
        sizes, columns = abs(values) if rows else np.full((1, values.shape[1]), -1.0), np.arange(values.shape[1])
        own = sizes.argmax(axis=0)
        heights, numbers = zip(*self._team.gather_all((sizes[own, columns], rows.start + own)), strict=True)
        return np.array(numbers)[np.argmax(heights, axis=0), columns]


def _fine_sketch(rows: range, total: int) -> Matrix:
    """This rank's columns. A short vector is its own sketch."""
    if total <= _BUCKETS * _SKETCHES:
        return sp.eye(total, len(rows), -rows.start, format="csr")
    return sp.vstack([count_sketch(rows, _BUCKETS, seed) / _SKETCHES**0.5 for seed in range(_SKETCHES)], format="csc")
