"""Square matrices of which only one half may have been stored."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pmor.errors import InputError
from pmor.model.matrix import Array, Matrix, RowShare, RowSource, Sparse, Transposed, load_whole, to_csr, to_floating

_ROWS_AT_ONCE = 1 << 14
# PETSc's symmetric block storage keeps the diagonal blocks whole. A node has seldom more unknowns than this.
_LARGEST_BLOCK = 12
# Both halves of a symmetric matrix agree to this, even in a text with few digits.
_EQUAL = 1e-6


@dataclass(frozen=True)
class Half:
    is_upper: bool
    block: int
    has_diagonal: bool

    def __str__(self) -> str:
        blocks = f" and its {self.block} x {self.block} diagonal blocks" if self.block > 1 else ""
        return f"only its {'upper' if self.is_upper else 'lower'} triangle{blocks}"


def nonzeros(matrix: Matrix) -> Iterator[tuple[Array, Array]]:
    """The rows and the columns of the nonzero entries, some at a time."""
    if isinstance(matrix, Transposed):
        yield from ((columns, rows) for rows, columns in nonzeros(matrix.source))
        return
    lazy = isinstance(matrix, RowSource)
    for start in range(0, matrix.shape[0], _ROWS_AT_ONCE) if lazy else (0,):
        block = sp.coo_array(matrix.rows(start, min(start + _ROWS_AT_ONCE, matrix.shape[0])) if lazy else matrix)
        kept = block.data != 0
        yield block.row[kept] + start, block.col[kept]


def is_zero(matrix: Matrix) -> bool:
    return not any(len(rows) for rows, _ in nonzeros(matrix))


def lone_half(matrix: Matrix) -> Half | None:
    """None for a matrix that has entries on both sides of its diagonal blocks, or on neither."""
    if isinstance(matrix, RowShare) and matrix.block.shape != matrix.shape:
        return None
    matrix, n, has_diagonal = matrix.block if isinstance(matrix, RowShare) else matrix, matrix.shape[0], False
    # For the upper side and the lower, the sizes of diagonal blocks that would hold all its entries.
    upper, lower = ({size for size in range(1, _LARGEST_BLOCK + 1) if n % size == 0} for _ in range(2))
    for rows, columns in nonzeros(matrix):
        has_diagonal = has_diagonal or bool((rows == columns).any())
        for sizes, side in ((upper, columns > rows), (lower, columns < rows)):
            i, j = rows[side], columns[side]
            reach = abs(i - j).max(initial=0)
            sizes -= {size for size in sizes if size <= reach or (i // size != j // size).any()}
        if not upper and not lower:
            return None
    if not (sizes := upper ^ lower) or n != matrix.shape[1]:
        return None
    block = min(sizes)
    if block > 1 and is_unsymmetric(matrix):
        return None
    return Half(block in lower, block, has_diagonal)


def doubtful_half(halves: Sequence[Half | None], *, beside_halves: bool = False) -> int | None:
    """Among the terms of K, the first that may be half of a symmetric matrix.

    No pattern tells such a half from a triangular operator, like that of transport. But a triangle without a diagonal
    is a one-way coupling, unless it stands beside terms that were stored as halves.
    """
    return next((number for number, half in enumerate(halves) if half and (half.has_diagonal or beside_halves)), None)


def compacted(entries: sp.coo_array) -> Sparse:
    """With only the rows and columns in use, so that its cost is free of the size that a file's header claims."""
    used, places = np.unique(np.r_[entries.row, entries.col], return_inverse=True)
    return sp.csr_array((to_floating(entries.data), np.split(places, 2)), shape=(len(used), len(used)))


def has_symmetry(A: Sparse, kind: str, tolerance: float) -> bool:
    """Whether it is "symmetric", "hermitian" or "skew-symmetric", to this part of its largest entry."""
    image = A.conj().T if kind == "hermitian" else -A.T if kind == "skew-symmetric" else A.T
    return bool(abs(A - image).max() <= tolerance * abs(A).max())


def is_unsymmetric(matrix: Matrix) -> bool:
    """Whether some entry differs from a mirror image that is there too."""
    A = to_csr(load_whole(matrix))
    return bool(len(_disagreements(A, sp.csr_array(A.T))[0]))


def _disagreements(A: Sparse, image: Sparse) -> tuple[Array, Array]:
    """The places where an entry and its mirror image are both there, and differ."""
    both = (A != 0).multiply(image != 0)
    A, image = A.multiply(both), image.multiply(both)
    return sp.csr_array(abs(A - image) > _EQUAL * abs(A)).nonzero()


def symmetrised(matrix: Matrix) -> Sparse:
    """Give each entry its mirror image, unless it has one."""
    A = to_csr(load_whole(matrix))
    if A.shape[0] != A.shape[1]:
        raise InputError(f"it is said to be symmetric, but is {A.shape[0]} x {A.shape[1]}; remove that claim")
    image = sp.csr_array(A.T)
    rows, columns = _disagreements(A, image)
    if len(rows):
        i, j = rows[0], columns[0]
        raise InputError(
            f"it is said to be symmetric, but has {A[i, j]:.7g} in row {i + 1}, column {j + 1} and {A[j, i]:.7g} in "
            "the mirror image; remove that claim, or export it again"
        )
    return sp.csr_array(A + (image - image.multiply(A != 0)))
