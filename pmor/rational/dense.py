"""The dense factorisations that several modules share."""

from collections.abc import Iterator
from functools import cache

import numpy as np
import scipy.linalg

from pmor.heartbeat import beat, beating_through
from pmor.model.matrix import Array

ROWS_IN_CACHE = 2048
_ENTRIES_AT_ONCE = 1 << 20
ENTRIES_A_THREAD = 1 << 17
"""Chunks this small stay in the cache, and there are enough of them to share."""


def chunks(points: int, entries: int, *, at_once: int = _ENTRIES_AT_ONCE) -> Iterator[slice]:
    """Split points that each take this many entries, so that no array holds all points times all modes."""
    step = max(1, at_once // max(entries, 1))
    for start in range(0, points, step):
        beat()
        yield slice(start, start + step)


@cache
def generic(rows: int, columns: int) -> Array:
    """Complex orthonormal columns in no special direction. The identity, if there is room for all of it."""
    if rows <= columns:
        return np.eye(rows)
    return np.linalg.qr(np.random.default_rng(0).standard_normal((rows, 2 * columns)).view(complex))[0]


def svd(matrix: Array, *, hermitian: bool = False) -> tuple[Array, Array, Array]:
    """The thin SVD. The fast divide-and-conquer driver now and then fails to converge."""
    try:
        return beating_through(min(matrix.shape), lambda: np.linalg.svd(matrix, False, hermitian=hermitian))
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def mixed_product(matrix: Array, x: Array) -> Array:
    """matrix @ x. NumPy would first copy a real matrix into a complex one."""
    if np.iscomplexobj(x) and not np.iscomplexobj(matrix):
        return (matrix @ np.ascontiguousarray(x).view(float)).view(complex)
    return matrix @ x


def applied(matrix: Array, stack: Array) -> Array:
    """matrix @ stack, as one product and not one for each member of the stack."""
    count, rows, columns = stack.shape
    product = mixed_product(matrix, stack.transpose(1, 0, 2).reshape(rows, count * columns))
    return product.reshape(len(matrix), count, columns).transpose(1, 0, 2)


def triangle(block: Array) -> Array:
    """The R of a QR factorisation. A tall block is taken in pieces that fit the cache."""
    step = max(ROWS_IN_CACHE, 4 * block.shape[1])
    if len(block) > step:
        return triangle(np.concatenate([triangle(block[i : i + step]) for i in range(0, len(block), step)]))
    beat()
    size = min(block.shape)
    if not size:
        return block[:0]
    # The recursive QR does in BLAS-3 what the usual one does column by column.
    (geqrt,) = scipy.linalg.get_lapack_funcs(("geqrt",), (block,))
    return np.triu(geqrt(min(size, 32), block)[0][:size])
