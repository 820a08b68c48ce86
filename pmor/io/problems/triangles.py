"""Settle whether a file holds half of a symmetric matrix, and never silently."""

from collections.abc import Sequence
from dataclasses import replace

import scipy.sparse as sp

from pmor.errors import InputError
from pmor.io.matrices.entry import Entry
from pmor.model.matrix import Matrix, load_whole, to_csr
from pmor.model.triangles import compacted, doubtful_half, has_symmetry, is_unsymmetric, is_zero, lone_half, symmetrised

_AT_ONE_NODE = 6
# Rows that add up to zero do so to this, even in a text with few digits.
_ROUNDED = 1e-2
_REMEDY = (
    "say symmetric = true to mirror it, or false to take it as it is, in its term of a problem file, "
    "which pmor init starts for you (or with pmor convert --symmetric)"
)


def completed(entry: Entry, symmetric: bool | None, name: str) -> Entry:
    """`symmetric` is the user's word, which always counts."""
    if symmetric is False:
        stored = entry.readings["as stored"]() if "as stored" in entry.readings else entry
        return replace(stored, is_whole=True)
    if symmetric:
        try:
            return replace(entry, matrix=symmetrised(entry.matrix), is_whole=True, is_mirrored=True)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    # Entries that differ from their mirror images cannot be a half, so there the mark is just wrong.
    if entry.false_mark and not (entry.false_mark == "symmetric" and is_unsymmetric(entry.matrix)):
        raise InputError(
            f"{name} is marked {entry.false_mark}, but stores only some entries in both triangles; {_REMEDY}"
        )
    return entry


def require_whole(named: Sequence[tuple[str, Entry]]) -> None:
    """Refuse the terms of K, with their names, if one may be half of a symmetric matrix."""
    halves = [None if entry.is_whole else lone_half(entry.matrix) for _, entry in named]
    number = doubtful_half(halves, beside_halves=any(entry.is_mirrored for _, entry in named))
    if number is not None:
        raise InputError(f"{named[number][0]} has {halves[number]}, and no symmetry mark; {_REMEDY}")


def is_cascade(A: Matrix) -> bool:
    """Whether the matrix of x' = A x is triangular by its nature, as in transport or a chain of filters.

    The half of a conduction matrix would be stable when mirrored, so it has no positive sum. And a program that writes
    halves has more unknowns than those of one node.
    """
    half = lone_half(A)
    if not half or half.block > 1:
        return False
    whole = to_csr(load_whole(A)).real
    trace = whole.diagonal().sum()
    return A.shape[0] < _AT_ONE_NODE or bool(trace < 0 and 2 * whole.sum() - trace > -_ROUNDED * trace)


def symmetry(matrix: Matrix) -> str:
    """Describe a matrix that is in memory."""
    if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        return "-"
    if is_zero(matrix):
        return "zero"
    if half := lone_half(matrix):
        return f"{'upper' if half.is_upper else 'lower'} {'block ' * (half.block > 1)}triangle only"
    entries = sp.coo_array(matrix)
    if (entries.row == entries.col)[entries.data != 0].all():
        return "diagonal"
    A = compacted(entries)
    kinds = ("symmetric", "hermitian", "skew-symmetric")
    return next((kind for kind in kinds if has_symmetry(A, kind, 1e-14)), "unsymmetric")
