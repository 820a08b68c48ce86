"""Orthonormal bases distributed by rows, and projection on them. Everything here is collective."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np
import scipy.linalg

from pmor.backends.algebra.hashing import count_sketch
from pmor.backends.algebra.quantities import Quantities
from pmor.backends.algebra.rowmatrix import RowMatrix, multiply
from pmor.backends.algebra.terms import Terms
from pmor.backends.communication.team import Team
from pmor.model.matrix import Array
from pmor.rational.dense import ROWS_IN_CACHE, mixed_product, svd, triangle

ROUNDING = 1e-14
"""A direction that is smaller than this part of the vector it came from is rounding noise."""
# The basis is kept in panels this wide: few enough for fast products, and never copied as it grows.
_PANEL = 128
COLUMNS_AT_ONCE = 24
_SKETCH_ROWS = 31
# A direction that has shrunk by less needs no second pass (Daniel, Gragg, Kaufman and Stewart, Math. Comp. 30, 1976).
_HARMLESS_SHRINKING = 2**0.5
# Beyond this part of the rows, picking them out of the basis takes longer than multiplying all.
_FEW_ROWS = 0.05
# What residuals of length 1 add to each other below this is left to later steps, which may remove it anyway.
_REPEATED = 1e-2


@dataclass(frozen=True)
class Projection:
    """Stacks of W^H K_j V, W^H B_j and C_j V."""

    K: Array
    B: Array
    C: Array


@dataclass(frozen=True)
class Sketch:
    """Stacks of T K_j U, T K_j^T U, T B_j and T C_j^T, for a short random T that nearly keeps norms."""

    K: Array
    Kt: Array
    B: Array
    Ct: Array
    cancelled: Array
    """For each K_j, the size of the numbers whose rounding is left in each entry of U^T K_j U.

    That is the root mean square of K_j's entries, or zero if the products were made in extended precision.
    """
    fields: Array
    """For each of the `Quantities`, T Q [G, U]. Empty without them."""


def _adjoint(matrix: Array) -> Array:
    return matrix.conj().T if np.iscomplexobj(matrix) else matrix.T


def unit_columns(team: Team, vectors: Array, *, real: bool) -> Array:
    """Normalise complex columns, in place. If `real`, each becomes two: its real and its imaginary part."""
    parts = np.ascontiguousarray(vectors).view(float)
    squares = team.sum(np.einsum("ij,ij->j", parts, parts))
    norms = np.sqrt(squares[0::2] + squares[1::2]).repeat(2)
    parts /= np.where(norms > 0, norms, 1)
    return parts if real else parts.view(complex)


def independent_directions(team: Team, residuals: Array, *, real: bool) -> Array:
    """Orthonormal columns for the directions in which the residuals do not repeat each other.

    Real factors solve for real and imaginary parts apart. Then the directions are real, and each column holds two.
    `residuals` is overwritten.
    """
    if not residuals.shape[1]:
        return residuals
    columns = unit_columns(team, residuals, real=real)
    gram = team.sum(_adjoint(columns) @ columns)
    squares, directions = team.on_root(lambda: np.linalg.eigh(np.nan_to_num(gram)))
    is_kept = squares > _REPEATED**2
    mix = directions[:, is_kept] / np.sqrt(squares[is_kept])
    if not real:
        return columns @ mix
    return (columns @ np.pad(mix, ((0, 0), (0, mix.shape[1] % 2)))).view(complex)


def orthonormalize(team: Team, block: Array, against: list[Array], noise: float = ROUNDING) -> Array:
    """Return an orthonormal basis of what the unit columns of `block` add to the blocks `against`.

    The most important directions come first, and those below `noise` are dropped. `block` is overwritten.
    """
    # The first pass finds the rank; the second restores the orthogonality that small directions lose.
    _project_out(team, block, against)
    triangles = np.concatenate([block[:0], *team.funnel(triangle(block))])
    block = _times_in_place(block, mix := team.on_root(partial(_whitening, triangles, noise)))
    if (has_shrunk := np.linalg.norm(mix, axis=0) > _HARMLESS_SHRINKING).all():
        _project_out(team, block, against)
    else:
        _project_out(team, part := block[:, has_shrunk], against)
        block[:, has_shrunk] = part
    # The columns are nearly orthonormal by now, so their Gram matrix is as good as a QR, and much faster.
    gram = team.sum(_adjoint(block) @ block)
    return _times_in_place(block, team.on_root(lambda: _whitening(_square_root(gram), 0.1)))


def _times_in_place(block: Array, mix: Array) -> Array:
    if mix.shape[1] < block.shape[1]:
        return block @ mix
    for first in range(0, len(block), ROWS_IN_CACHE):
        block[first : first + ROWS_IN_CACHE] = block[first : first + ROWS_IN_CACHE] @ mix
    return block


def _square_root(gram: Array) -> Array:
    squares, vectors = np.linalg.eigh(gram)
    return np.sqrt(np.maximum(squares, 0))[:, None] * _adjoint(vectors)


def _whitening(triangles: Array, smallest: float) -> Array:
    """The matrix that makes the columns behind these stacked R factors orthonormal."""
    if not triangles.size:
        return np.zeros((triangles.shape[1], 0), dtype=triangles.dtype)
    _, sizes, Vh = svd(triangles)
    keep = sizes > smallest
    if keep.sum() == triangles.shape[1] and sizes[-1] > 0.1 * sizes[0]:
        # A triangular factor keeps the columns in their order of importance.
        return scipy.linalg.inv(triangle(triangles))
    return _adjoint(Vh[keep]) / sizes[keep]


def _project_out(team: Team, block: Array, against: list[Array]) -> None:
    if not against or not block.shape[1]:
        return
    parts = np.split(_inner(team, against, block), np.cumsum([old.shape[1] for old in against[:-1]]))
    for first in range(0, len(block), ROWS_IN_CACHE):
        rows = slice(first, first + ROWS_IN_CACHE)
        for old, part in zip(against, parts, strict=True):
            block[rows] -= old[rows] @ part


def expand(blocks: list[Array], coordinates: Array) -> Array:
    """[blocks] @ coordinates."""
    parts = np.split(coordinates, np.cumsum([block.shape[1] for block in blocks[:-1]], dtype=int))
    total = mixed_product(blocks[0], parts[0])
    for block, part in zip(blocks[1:], parts[1:], strict=True):
        total += mixed_product(block, part)
    return total


def _leading(blocks: list[Array], count: int) -> list[Array]:
    starts = np.cumsum([0, *(block.shape[1] for block in blocks)])
    return [block[:, : count - start] for block, start in zip(blocks, starts, strict=False) if start < count]


def _inner(team: Team, blocks: list[Array], vectors: Array) -> Array:
    """[blocks]^H vectors, without casting a real block to complex."""
    if np.iscomplexobj(vectors) and not np.iscomplexobj(blocks[0]):
        return np.ascontiguousarray(_inner(team, blocks, np.ascontiguousarray(vectors).view(float))).view(complex)
    return team.sum(np.concatenate([_adjoint(block) @ vectors for block in blocks]))


def project(terms: Terms, W: Array, V: Array, *, precise: bool) -> Projection:
    team = terms.team
    return Projection(
        np.array([_inner(team, [W], term.times(V, precise=precise)) for term in terms.K]),
        np.array([_inner(team, [W], block) for block in terms.B]),
        np.array([team.sum(block.T @ V) for block in terms.Ct]),
    )


class GrowingBasis:
    """One real basis U for right and left vectors, whose projection is extended and never recomputed."""

    def __init__(self, terms: Terms, quantities: Quantities | None = None) -> None:
        self.terms, self.precise, self._quantities = terms, False, quantities
        self.blocks: list[Array] = []
        """The filled part of each panel."""
        self._panel = np.zeros((len(terms.rows), 0))
        self._sketcher = count_sketch(terms.rows, _SKETCH_ROWS)
        factors = dict.fromkeys(terms.K + terms.Kt)
        supports = {term: np.flatnonzero(term.count_off_diagonal() + abs(term.diagonal())) for term in factors}
        counts = terms.team.sum(np.array([len(rows) for rows in supports.values()]))
        self._supports = dict(compress(supports.items(), counts < _FEW_ROWS * terms.order))
        """This rank's rows of the terms that have entries in few, such as walls and dampers."""
        self._forget_projection()

    def _forget_projection(self) -> None:
        terms = self.terms
        inputs, outputs = (np.array([self._sketch(block) for block in side]) for side in (terms.B, terms.Ct))
        none = np.zeros((len(terms.K), _SKETCH_ROWS, 0))
        squares = terms.team.sum(np.array([np.linalg.norm(term.local.data) ** 2 for term in terms.K]))
        cancelled, quantities = np.sqrt(squares) / terms.order * (not self.precise), self._quantities
        fields = quantities.sketch(quantities.prescribed, _SKETCH_ROWS) if quantities else none[:0]
        self.sketch = Sketch(none, none, inputs, outputs, cancelled, fields)
        self.projection = Projection(none[:, :0], inputs[:, :0], outputs[:, :0].transpose(0, 2, 1))

    def _sketch(self, block: Array) -> Array:
        return self.terms.team.sum(multiply(self._sketcher, block))

    def inner(self, vectors: Array) -> Array:
        """U^T vectors."""
        return _inner(self.terms.team, self.blocks, vectors)

    def times(self, coordinates: Array) -> Array:
        """U coordinates. Not collective."""
        return expand(self.blocks, coordinates)

    def extend(self, vectors: Array, noise: float) -> None:
        self.extend_real(unit_columns(self.terms.team, vectors, real=True), noise)

    def extend_real(self, vectors: Array, noise: float) -> None:
        """The vectors are no longer than 1, and are overwritten."""
        new = orthonormalize(self.terms.team, vectors, self.blocks, noise)
        if new.shape[1]:
            self._store(new)
            self._project_on(new)

    def _store(self, new: Array) -> None:
        used = self.blocks[-1].shape[1] if self.blocks else 0
        if used + new.shape[1] > self._panel.shape[1]:
            # Columns that are not written yet take no memory.
            self._panel, used = np.empty((len(new), max(_PANEL, new.shape[1])), order="F"), 0
            self.blocks.append(self._panel[:, :0])
        for first in range(0, len(new), ROWS_IN_CACHE):
            self._panel[first : first + ROWS_IN_CACHE, used : used + new.shape[1]] = new[first : first + ROWS_IN_CACHE]
        self.blocks[-1] = self._panel[:, : used + new.shape[1]]

    def rotate(self, rotation: Array) -> None:
        """Replace U by U @ rotation, in place. With fewer columns than rows, the basis shrinks."""
        kept = _leading(self.blocks, rotation.shape[1])
        ends = np.cumsum([block.shape[1] for block in kept[:-1]], dtype=int)
        for first in range(0, len(kept[0]), ROWS_IN_CACHE):
            rows = slice(first, first + ROWS_IN_CACHE)
            rotated = np.hstack([block[rows] for block in self.blocks]) @ rotation
            for block, part in zip(kept, np.split(rotated, ends, axis=1), strict=True):
                block[rows] = part
        if len(kept) < len(self.blocks):
            self._panel = kept[-1]
        self.blocks[:] = kept
        self.reproject()

    def reproject(self) -> None:
        """Project anew in extended precision."""
        self.precise = True
        self._forget_projection()
        for block in self.blocks:
            for first in range(0, block.shape[1], COLUMNS_AT_ONCE):
                self._project_on(np.ascontiguousarray(block[:, first : first + COLUMNS_AT_ONCE]))

    def _project_on(self, new: Array) -> None:
        """Border the projection with the next columns of the basis."""
        terms, old = self.terms, self.projection
        size = old.K.shape[1]
        blocks = _leading(self.blocks, size + new.shape[1])
        factors, width = list(dict.fromkeys(terms.K + terms.Kt)), new.shape[1]
        inner: dict[RowMatrix, Array] = {}
        sketched: dict[RowMatrix, Array] = {}
        # Reading the basis takes longer than multiplying it by a few columns, so one pass serves several terms.
        for factor in [factor for factor in factors if factor in self._supports]:
            product, rows = factor.times(new, precise=self.precise), self._supports[factor]
            inner[factor] = _inner(terms.team, [block[rows] for block in blocks], product[rows])
            sketched[factor] = self._sketch(product)
            factors.remove(factor)
        for first in range(0, len(factors), step := max(1, COLUMNS_AT_ONCE // width)):
            batch = factors[first : first + step]
            products = [factor.times(new, precise=self.precise) for factor in batch]
            joined = np.hstack(products) if len(batch) > 1 else products[0]
            for results, whole in ((inner, _inner(terms.team, blocks, joined)), (sketched, self._sketch(joined))):
                results.update(zip(batch, np.hsplit(whole, len(batch)), strict=True))
        K = []
        for term, flipped, corner in zip(terms.K, terms.Kt, old.K, strict=True):
            columns, rows = inner[term], inner[flipped]
            K.append(np.block([[corner, columns[:size]], [rows[:size].T, (columns[size:] + rows[size:].T) / 2]]))
        B, Ct = (np.array([_inner(terms.team, [new], block) for block in side]) for side in (terms.B, terms.Ct))
        self.projection = Projection(np.array(K), np.hstack([old.B, B]), np.dstack([old.C, Ct.transpose(0, 2, 1)]))
        plain, transposed = (np.array([sketched[term] for term in side]) for side in (terms.K, terms.Kt))
        K_sketch, Kt_sketch = np.dstack([self.sketch.K, plain]), np.dstack([self.sketch.Kt, transposed])
        self.sketch = replace(self.sketch, K=K_sketch, Kt=Kt_sketch)
        if quantities := self._quantities:
            fields = quantities.sketch(quantities.unscaled(new), _SKETCH_ROWS)
            self.sketch = replace(self.sketch, fields=np.dstack([self.sketch.fields, fields]))
