"""Whether the dense matrices of an HDF5 file lie by rows or by columns.

Fortran, Julia and MATLAB store columns first, so h5py shows their matrices transposed. Most files do not say so. Then
only the shapes of B and C can tell, and all matrices of the file are turned alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmor.errors import InputError
from pmor.io.matrices.entry import Entry
from pmor.model.matrix import load_whole

_ROUNDING = 100 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Use:
    """A matrix of the file in one term. Its entry is as h5py shows it."""

    name: str
    role: str
    entry: Entry
    is_stated: bool
    """Whether the term has the key transpose."""

    @property
    def is_open(self) -> bool:
        """Whether the transpose is another matrix of the same size."""
        rows, columns = self.entry.matrix.shape
        if rows != columns:
            return False
        matrix = load_whole(self.entry.matrix)
        return bool((abs(matrix - matrix.T) > _ROUNDING * abs(matrix).max()).sum())


def lies_by_columns(uses: Sequence[Use], size: int) -> bool | None:
    """For the uses of one file, in a model of this size. None if nothing shows it."""
    if any(use.entry.is_by_columns for use in uses):
        return True
    signs: dict[str, bool] = {}
    roles = set()
    for use in uses:
        rows, columns = use.entry.matrix.shape
        # A matrix that serves as B and, transposed, as C is one sign only.
        if use.role in "BC" and rows != columns and size in (rows, columns) and use.name not in signs:
            signs[use.name] = (rows if use.role == "B" else columns) != size
            roles.add(use.role)
    # People often store C as columns, or B as a row, so neither of these alone is a sign.
    if "B" in roles and not any(signs.values()):
        return False
    return True if all(signs.values()) and len(roles) == 2 else None


def to_turn(uses: Sequence[Use], size: int, by_columns: bool | None) -> list[Use]:
    """The uses without the key transpose that need it. Refuse if that is not known."""
    unstated = [use for use in uses if not use.is_stated]
    # In a file by columns, a stated transpose may be meant to undo the storage, or to act on the matrix.
    if by_columns is None or (by_columns and any(use.is_stated and use.is_open for use in uses)):
        for use in unstated:
            if use.is_open:
                raise InputError(
                    f"{use.name} is not symmetric, and its file does not show whether rows or columns come first; "
                    "give the file the attribute order, 'C' if NumPy or C wrote it and 'F' if Fortran, Julia or MATLAB "
                    "did, or say transpose = false or true in its term of a problem file, which pmor init starts"
                )
    if not by_columns:
        return []
    misfits = [use for use in unstated if use.role in "BC" and use.entry.matrix.shape[use.role == "C"] != size]
    return misfits + [use for use in unstated if use.role == "D" or use.is_open]
