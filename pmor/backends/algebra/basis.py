"""Orthonormal bases distributed by rows, and projection on them. Everything here is collective."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from pmor.backends.algebra.rowmatrix import multiply
from pmor.backends.algebra.terms import Terms
from pmor.backends.communication.team import Team
from pmor.model.matrix import Array
from pmor.rational.dense import ROWS_IN_CACHE, svd, triangle

# A direction that is smaller than this part of the vector it came from is rounding noise.
_DEFLATION = 1e-14
_SKETCH_ROWS = 31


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


def _adjoint(matrix: Array) -> Array:
    return matrix.conj().T if np.iscomplexobj(matrix) else matrix.T


def unit_columns(team: Team, vectors: Array, *, real: bool) -> Array:
    """Normalise complex columns. If `real`, each becomes two: its real and its imaginary part."""
    parts = np.ascontiguousarray(vectors).view(float)
    squares = team.sum(np.einsum("ij,ij->j", parts, parts))
    norms = np.sqrt(squares[0::2] + squares[1::2]).repeat(2)
    parts = parts / np.where(norms > 0, norms, 1)
    return parts if real else parts.view(complex)


def orthonormalize(team: Team, block: Array, against: list[Array]) -> Array:
    """Return an orthonormal basis of what the unit columns of `block` add to the blocks `against`.

    The most important directions come first. `block` is overwritten.
    """
    # The first pass finds the rank; the second restores the orthogonality that small directions lose.
    for smallest in (_DEFLATION, 0.1):
        _project_out(team, block, against)
        triangles = np.concatenate([block[:0], *team.funnel(triangle(block))])
        block = block @ team.on_root(partial(_whitening, triangles, smallest))
    return block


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


def rotate(blocks: list[Array], rotation: Array) -> None:
    """Replace [blocks] by [blocks] @ rotation, in place."""
    ends = np.cumsum([block.shape[1] for block in blocks[:-1]], dtype=int)
    for first in range(0, len(blocks[0]), ROWS_IN_CACHE):
        rows = slice(first, first + ROWS_IN_CACHE)
        rotated = np.hstack([block[rows] for block in blocks]) @ rotation
        for block, part in zip(blocks, np.split(rotated, ends, axis=1), strict=True):
            block[rows] = part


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

    def __init__(self, terms: Terms, *, precise: bool) -> None:
        self.terms, self.precise = terms, precise
        self.blocks: list[Array] = []
        self._sketcher = _count_sketch(terms.rows)
        inputs, outputs = (np.array([self._sketch(block) for block in side]) for side in (terms.B, terms.Ct))
        none = np.zeros((len(terms.K), _SKETCH_ROWS, 0))
        self.sketch = Sketch(none, none, inputs, outputs)
        self.projection = Projection(none[:, :0], inputs[:, :0], outputs[:, :0].transpose(0, 2, 1))

    def _sketch(self, block: Array) -> Array:
        return self.terms.team.sum(multiply(self._sketcher, block))

    def extend(self, vectors: Array) -> None:
        team = self.terms.team
        new = orthonormalize(team, unit_columns(team, vectors, real=True), self.blocks)
        if new.shape[1]:
            self.append(new)

    def append(self, new: Array) -> None:
        """Add columns that are orthonormal already."""
        terms, old = self.terms, self.projection
        size = old.K.shape[1]
        self.blocks.append(new)
        K, sketches = [], []
        for term, flipped, corner in zip(terms.K, terms.Kt, old.K, strict=True):
            products = (factor.times(new, precise=self.precise) for factor in dict.fromkeys((term, flipped)))
            sides = [(_inner(terms.team, self.blocks, product), self._sketch(product)) for product in products]
            (columns, sketch), (rows, flipped_sketch) = sides[0], sides[-1]
            K.append(np.block([[corner, columns[:size]], [rows[:size].T, (columns[size:] + rows[size:].T) / 2]]))
            sketches.append((sketch, flipped_sketch))
        B, Ct = (np.array([_inner(terms.team, [new], block) for block in side]) for side in (terms.B, terms.Ct))
        self.projection = Projection(np.array(K), np.hstack([old.B, B]), np.dstack([old.C, Ct.transpose(0, 2, 1)]))
        plain, transposed = map(np.array, zip(*sketches, strict=True))
        K_sketch, Kt_sketch = np.dstack([self.sketch.K, plain]), np.dstack([self.sketch.Kt, transposed])
        self.sketch = Sketch(K_sketch, Kt_sketch, self.sketch.B, self.sketch.Ct)


def _count_sketch(rows: range) -> sp.csc_array:
    """Each row goes, with a sign, to a bucket. Both are hashed from its number, so ranks do not matter."""
    keys = np.arange(rows.start + 1, rows.stop + 1, dtype=np.uint64)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
        keys *= np.uint64(multiplier)
        keys ^= keys >> np.uint64(31)
    signs = np.where(keys >> np.uint64(63), -1.0, 1.0)
    buckets = (keys % np.uint64(_SKETCH_ROWS)).astype(np.int32)
    return sp.csc_array((signs, buckets, np.arange(len(rows) + 1)), shape=(_SKETCH_ROWS, len(rows)))
