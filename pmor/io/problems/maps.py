"""The node and direction of each row, from a file beside the matrix."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pmor.errors import InputError
from pmor.io.matrices import dofmap, has_known_format, read_text, require_file
from pmor.io.matrices.entry import Entry
from pmor.io.problems.loader import MatrixLoader
from pmor.io.tables.maps import dofs_of_pairs, read_map
from pmor.model.matrix import Array, Matrix, to_dense
from pmor.model.triangles import nonzeros

# A scalar field, a solid and a shell.
_USUAL = (1, 3, 6)
# The unknowns of two nodes couple fully, except for some entries that cancel on a regular mesh.
_FULL, _AS_FULL = 0.75, 0.97
_CALCULIX_LABEL = re.compile(rb"\s*\d+\.[1-9]0*\s")


def map_entry(loader: MatrixLoader, reference: str) -> Entry:
    """It has `dofs` unless it is a list of nodes."""
    if reference not in loader.maps:
        loader.maps[reference] = _read_entry(loader, reference)
    return loader.maps[reference]


def _read_entry(loader: MatrixLoader, reference: str) -> Entry:
    path, variable = loader.place_of(reference)
    require_file(path)
    is_calculix = path.suffix.lower() == ".dof"
    if not (variable or is_calculix or has_known_format(path) or _CALCULIX_LABEL.match(read_text(path))):
        return read_map(path)
    mapping = loader.entry(reference)
    if mapping.dofs is not None:
        return mapping
    if mapping.matrix.shape[1] == 2 < mapping.matrix.shape[0]:
        nodes, directions = to_dense(mapping.matrix).real.T
        return replace(mapping, dofs=dofs_of_pairs(nodes, [f"{direction:g}" for direction in directions]))
    if 1 not in mapping.matrix.shape:
        raise InputError("a map has a node and a direction on each row, or lists the nodes; give one of these")
    numbers = to_dense(mapping.matrix).ravel()
    if is_calculix or (numbers != np.round(numbers)).any():
        return replace(mapping, dofs=dofmap.from_calculix(numbers))
    return mapping


def stated_directions(value: Any) -> list[int]:
    if type(value) is int and 1 <= value <= 999:
        return list(range(1, value + 1))
    if not isinstance(value, list) or not value:
        raise InputError(f"directions is {value!r}; give their number at each node, or a list like ['UX', 'UY']")
    return [dofmap.direction_number(label) for label in value]


def from_node_list(mapping: Entry, stiffness: Matrix, stated: Sequence[int] | None, notices: list[str]) -> Array:
    """ANSYS' mapping vector names each node once, and all nodes have the same directions."""
    nodes, size = to_dense(mapping.matrix).ravel().real, stiffness.shape[0]
    count, rest = divmod(size, max(len(nodes), 1))
    facts = f"it lists {len(nodes)} nodes for {size} unknowns"
    remedy = "remove the clamped nodes from it, or give a map with the direction of each row"
    if rest or (count != len(stated) if stated else not 1 <= count <= 6):
        raise InputError(
            f"{facts}, so they cannot have {len(stated) if stated else 'equally many'} directions each; {remedy}"
        )
    if not stated:
        if other := _rival(stiffness, count):
            raise InputError(
                f"{facts}: {count} directions each, or {other} if {len(nodes) - size // other} of them are clamped; "
                f"say directions = {count} if all are free, and else {remedy}"
            )
        notices.append(f"{facts}, so each has the directions 1 to {count}, unless the key directions names others")
    return dofmap.keys(nodes.repeat(count), np.tile(stated or np.arange(1, count + 1), len(nodes)))


def _rival(stiffness: Matrix, count: int) -> int | None:
    """A usual number of directions that explains the blocks of the matrix as well as this one does."""
    size = stiffness.shape[0]
    rows, columns = (part.astype(np.int64) for part in next(nonzeros(stiffness), (np.zeros(0), np.zeros(0))))

    def fill(width: int) -> float:
        return len(rows) / max(1, width**2 * len(np.unique(rows // width * size + columns // width)))

    own, has_pattern = fill(count), len(rows) < size**2
    for other in (usual for usual in _USUAL if usual > count and size % usual == 0):
        is_as_full = fill(other) >= _AS_FULL * own
        if (is_as_full and has_pattern) if count in _USUAL else (is_as_full or own < _FULL):
            return other
    return None
