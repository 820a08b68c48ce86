"""Square matrices of which a file may hold only one half."""

import numpy as np
import scipy.sparse as sp

from pmor.errors import InputError
from pmor.io.readers.entry import Entry, mirrored
from pmor.model.matrix import Matrix, RowSource, Transposed, load_whole, to_floating

_ROWS_AT_ONCE = 1 << 14


def occupied(matrix: Matrix) -> set[int]:
    """Which of the lower triangle (-1), the diagonal (0) and the upper triangle (1) hold nonzero entries."""
    if isinstance(matrix, Transposed):
        return {-side for side in occupied(matrix.source)}
    sides: set[int] = set()
    lazy = isinstance(matrix, RowSource)
    for start in range(0, matrix.shape[0], _ROWS_AT_ONCE) if lazy else (0,):
        block = sp.coo_array(matrix.rows(start, min(start + _ROWS_AT_ONCE, matrix.shape[0])) if lazy else matrix)
        offsets = (block.col - block.row - start)[block.data != 0]
        sides |= {side for side in (-1, 0, 1) if (np.sign(offsets) == side).any()}
        if len(sides) == 3:
            break
    return sides


def completed(entry: Entry, symmetric: bool | None, notices: list[str], name: str) -> Matrix:
    """Mirror a lone triangle if the user says so. Never settle the question silently."""
    if symmetric is False or entry.matrix.shape[0] != entry.matrix.shape[1]:
        return entry.matrix
    sides = occupied(entry.matrix)
    if len(sides - {0}) != 1:
        return entry.matrix
    if symmetric:
        return mirrored(load_whole(entry.matrix))
    fact = f"{name} has only its {'upper' if 1 in sides else 'lower'} triangle, and no symmetry mark"
    if entry.may_be_half and 0 in sides:
        raise InputError(
            f"{fact}; say symmetric = true to mirror it, or false to take it as it is, in its term of a "
            "problem file (or with pmor convert --symmetric)"
        )
    notices.append(f"{fact}; taken as unsymmetric (symmetric = true in its term would mirror it)")
    return entry.matrix


def symmetry(matrix: Matrix) -> str:
    """Describe a matrix that is in memory."""
    if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        return "-"
    sides = occupied(matrix)
    if not sides - {0}:
        return "diagonal" if sides else "zero"
    if len(sides - {0}) == 1:
        return f"{'upper' if 1 in sides else 'lower'} triangle only"
    entries = sp.coo_array(matrix)
    # Numbering only the rows in use keeps the cost free of the size that a header claims.
    used, places = np.unique(np.r_[entries.row, entries.col], return_inverse=True)
    A = sp.csr_array((to_floating(entries.data), np.split(places, 2)), shape=(len(used), len(used)))
    for name, image in (("symmetric", A.T), ("hermitian", A.conj().T), ("skew-symmetric", -A.T)):
        if abs(A - image).max() <= 1e-14 * abs(A).max():
            return name
    return "unsymmetric"
