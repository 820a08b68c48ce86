"""The dense factorisations that several modules share."""

import numpy as np
import scipy.linalg

from pmor.model.matrix import Array

ROWS_IN_CACHE = 2048


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD. The fast divide-and-conquer driver now and then fails to converge."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def triangle(block: Array) -> Array:
    """The R of a QR factorisation. A tall block is taken in pieces that fit the cache."""
    step = max(ROWS_IN_CACHE, 4 * block.shape[1])
    if len(block) > step:
        return triangle(np.concatenate([triangle(block[i : i + step]) for i in range(0, len(block), step)]))
    size = min(block.shape)
    if not size:
        return block[:0]
    # The recursive QR does in BLAS-3 what the usual one does column by column.
    (geqrt,) = scipy.linalg.get_lapack_funcs(("geqrt",), (block,))
    return np.triu(geqrt(min(size, 32), block)[0][:size])
