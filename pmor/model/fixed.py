"""The unknowns that a user clamps."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from pmor.encoding import plain_text
from pmor.errors import InputError
from pmor.model.matrix import Array
from pmor.tabular.lists import parse_list


def as_fixed(value: Any, order: int) -> Array:
    """Accept numbers from 1, a text file of these, or one truth value for each unknown. Return sorted numbers."""
    if value is None:
        return np.zeros(0, dtype=int)
    if isinstance(value, str | os.PathLike):
        value = _listed_in(Path(value), order)
    try:
        given = np.atleast_1d(np.asarray(value if hasattr(value, "dtype") or np.isscalar(value) else list(value)))
    except (TypeError, ValueError):
        given = np.zeros((1, 0), dtype=object)
    if given.dtype == bool and given.shape == (order,):
        given = np.flatnonzero(given) + 1
    if given.ndim != 1 or given.dtype.kind not in "iuf":
        raise InputError(
            f"fixed is {value!r:.60}; give the numbers of unknowns from 1, or {order} truth values. "
            "Nodes with directions need the map of a problem file"
        )
    if (bad := ~((given >= 1) & (given <= order) & (given == np.floor(given)))).any():
        hint = "; if they count from 0, add 1 to all" * bool(given.min() == 0)
        raise InputError(f"fixed holds {given[bad][0]:g}; give whole numbers from 1 to {order}{hint}")
    if len(numbers := np.unique(given.astype(int))) == order:
        raise InputError("fixed holds every unknown; list those that are clamped, not those that are free")
    return numbers


def _listed_in(path: Path, order: int) -> list[int]:
    try:
        listed = parse_list(plain_text(path.read_bytes()), lambda number: 1 <= number <= order, pairs=True)
    except OSError as error:
        raise InputError(f"fixed names the file {path}, which cannot be read ({error.strerror}); check it") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if listed.are_nodes:
        raise InputError(
            f"{path} lists nodes, which need the map of a problem file; "
            "write dof above the list if its numbers are those of unknowns"
        )
    return listed.numbers
