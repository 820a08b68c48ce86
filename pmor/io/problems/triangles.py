"""Settle whether a file holds half of a symmetric matrix, and never silently."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pmor.errors import InputError
from pmor.io.problems.readers.entry import Entry
from pmor.model.matrix import Matrix, to_floating
from pmor.model.triangles import is_zero, lone_half, symmetrised


def completed(entry: Entry, symmetric: bool | None, notices: list[str], name: str) -> Entry:
    """`symmetric` is the user's word, which always counts."""
    if symmetric is False:
        return entry.readings["as stored"]() if "as stored" in entry.readings else entry
    if symmetric:
        try:
            return replace(entry, matrix=symmetrised(entry.matrix))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    if half := lone_half(entry.matrix):
        fact = f"{name} has {half}, and no symmetry mark"
        if entry.may_be_half and half.has_diagonal and half.block == 1:
            raise InputError(
                f"{fact}; say symmetric = true to mirror it, or false to take it as it is, in its term of a "
                "problem file (or with pmor convert --symmetric)"
            )
        notices.append(f"{fact}; taken as unsymmetric (symmetric = true in its term would mirror it)")
    return entry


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
    # Numbering only the rows in use keeps the cost free of the size that a header claims.
    used, places = np.unique(np.r_[entries.row, entries.col], return_inverse=True)
    A = sp.csr_array((to_floating(entries.data), np.split(places, 2)), shape=(len(used), len(used)))
    for name, image in (("symmetric", A.T), ("hermitian", A.conj().T), ("skew-symmetric", -A.T)):
        if abs(A - image).max() <= 1e-14 * abs(A).max():
            return name
    return "unsymmetric"
