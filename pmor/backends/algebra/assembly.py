"""K(s) on the union pattern of its terms, so that one symbolic analysis serves every shift."""

import numpy as np
import scipy.sparse as sp

from pmor.backends.algebra.terms import Terms
from pmor.model.matrix import Array, Sparse


class Assembly:
    """The local rows of the pattern, with the whole diagonal. `upper` keeps the upper triangle alone."""

    def __init__(self, terms: Terms, *, upper: bool = False) -> None:
        start, count = terms.rows.start, len(terms.rows)
        blocks = [term.global_rows() for term in terms.K]
        if upper:
            blocks = [_upper_part(block, start) for block in blocks]
        diagonal = np.ones(count), np.arange(start, start + count), np.arange(count + 1)
        union = _ones(sp.csr_array(diagonal, shape=(count, terms.order)))
        for block in blocks:
            union = union + _ones(block)
        self.pattern: Sparse = union
        self._parts = [(block.data, _positions(block, union)) for block in blocks]

    def values(self, weights: Array) -> Array:
        """The entries of sum_j weights[j] K_j, in the order of the pattern. They are real if all that is."""
        values = np.zeros(self.pattern.nnz, dtype=np.result_type(weights, *(data for data, _ in self._parts)))
        for weight, (data, positions) in zip(weights, self._parts, strict=True):
            values[positions] += weight * data
        return values

    def entry_rows(self) -> Array:
        return _entry_rows(self.pattern)


def _entry_rows(matrix: Sparse) -> Array:
    return np.arange(matrix.shape[0], dtype=matrix.indices.dtype).repeat(np.diff(matrix.indptr))


def _upper_part(block: Sparse, start: int) -> Sparse:
    keep = block.indices >= _entry_rows(block) + start
    pointers = np.concatenate([[0], np.cumsum(keep)])[block.indptr].astype(block.indptr.dtype)
    return sp.csr_array((block.data[keep], block.indices[keep], pointers), shape=block.shape)


def _ones(block: Sparse) -> Sparse:
    return sp.csr_array((np.ones(block.nnz, dtype=bool), block.indices, block.indptr), shape=block.shape)


def _positions(block: Sparse, union: Sparse) -> Array | slice:
    """Where the entries of a block lie among those of a pattern that contains it."""
    if block.nnz == union.nnz:
        return slice(None)
    is_shared = (_ones(block).astype(np.int8) + union.astype(np.int8)).data == 2
    return np.flatnonzero(is_shared).astype(union.indptr.dtype)
