"""The unknowns that a user clamps."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pmor.encoding import normalise
from pmor.errors import InputError
from pmor.model.matrix import Array

_SEPARATORS = re.compile(r"""[\s,;:|"'()\[\]]+""")


def as_fixed(value: Any, order: int) -> Array:
    """Accept numbers from 1, a text file of these, or one truth value for each unknown. Return sorted numbers."""
    if value is None:
        return np.zeros(0, dtype=int)
    if isinstance(value, str | os.PathLike):
        value = listed_in(Path(value))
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


def listed_in(path: Path) -> list[Any]:
    """The numbers in a text file, or its [node, direction] pairs if every line has two words."""
    try:
        text = normalise(path.read_bytes()).decode()
    except OSError as error:
        raise InputError(f"fixed names the file {path}, which cannot be read ({error.strerror}); check it") from None
    lines = [(number, re.split("[#%!]", line)[0]) for number, line in enumerate(text.split("\n"), 1)]
    rows = [(number, words) for number, line in lines if (words := _SEPARATORS.sub(" ", line).split())]
    while rows and rows[0][1][0][0].isalpha():
        # A title.
        rows.pop(0)
    if not rows:
        raise InputError(f"fixed names the file {path}, which lists nothing; write one unknown on each line")
    if all(len(words) == 2 for _, words in rows):
        return [[_whole(path, number, node), direction.removesuffix(".0")] for number, (node, direction) in rows]
    return [_whole(path, number, word) for number, words in rows for word in words]


def _whole(path: Path, line: int, word: str) -> int:
    with suppress(ValueError):
        if float(word).is_integer():
            return int(float(word))
    raise InputError(f"{path}, line {line}: {word[:30]!r} is no whole number; write an unknown like 39, or 28 UZ")
