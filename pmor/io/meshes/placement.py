"""Which point or cell of a mesh each row of a quantity belongs to.

The dof map ties the unknowns to nodes. Other quantities, and unknowns without a map, are placed by their number of
rows: each cell, or each point, has as many consecutive rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pmor.errors import InputError
from pmor.io.meshes.mesh import Mesh, positions
from pmor.io.problems.readers import dofmap
from pmor.messages import Remark
from pmor.model.field import STATE
from pmor.model.matrix import Array

_VECTORS = {"displacement": (1, 2, 3), "rotation": (4, 5, 6)}
_SCALARS = {0: "temperature", 8: "pressure", 9: "voltage", 11: "temperature"}
# A shell has six unknowns at a node. A count that fits only with more is taken for chance.
_MOST_AT_A_POINT = 6


@dataclass(frozen=True, eq=False)
class Placement:
    """One array on the mesh, from some rows of one quantity."""

    name: str
    rows: Array
    places: Array
    components: Array
    """For each of the rows, the position of its point or cell, and its component there."""
    on_cells: bool
    shape: tuple[int, int]
    """Of the array: all points or cells x components."""
    is_vector: bool = False
    absent: float = np.nan
    """What stands where no row belongs."""
    axes: Array | None = None
    """The directions of a vector's components, as `Mesh.axes`."""

    def spread(self, values: Array) -> Array:
        """From a value for each row of the quantity."""
        array = np.full(self.shape, self.absent, dtype=values.dtype)
        array[self.places, self.components] = values[self.rows]
        return array

    def turned(self, array: Array) -> Array:
        """What `spread` returned, with its vectors in the global directions."""
        return array if self.axes is None else np.einsum("pi,pij->pj", array, self.axes)


def placements(
    mesh: Mesh, dofs: Array | None, rows: Mapping[str, int], notices: list[str]
) -> dict[str, list[Placement]]:
    """For quantities with these numbers of rows. The first mismatch raises an error."""
    state = _by_points(mesh, rows[STATE], notices) if dofs is None else _by_map(mesh, dofs, notices)
    mapped = np.concatenate([one.places[np.argsort(one.rows)] for one in state])
    mapped = mapped[np.sort(np.unique(mapped, return_index=True)[1])]
    found = {STATE: state}
    for name, count in rows.items():
        if name != STATE:
            found[name] = [_by_count(mesh, name, count, mapped, notices)]
    names = [one.name for parts in found.values() for one in parts]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"the unknowns are shown as {twice[0]}, and so is a quantity; rename that")
    return found


def _by_points(mesh: Mesh, unknowns: int, notices: list[str]) -> list[Placement]:
    width, rest = divmod(unknowns, points := len(mesh.points))
    if rest or not 1 <= width <= _MOST_AT_A_POINT:
        raise InputError(
            f"{mesh.name} has {points} points, but the model has {unknowns} unknowns and no dof map; "
            "give the map, or a mesh with the same number of unknowns at each point"
        )
    if width > 1:
        notices.append(f"there is no dof map, so each point of {mesh.name} takes {width} consecutive unknowns")
    rows = np.arange(unknowns)
    shape = points, 3 if width == 2 else width
    return [Placement(STATE, rows, rows // width, rows % width, False, shape, width in (2, 3), 0.0)]


def _by_map(mesh: Mesh, dofs: Array, notices: list[str]) -> list[Placement]:
    nodes, directions, numbers = dofmap.nodes_of(dofs), dofmap.directions_of(dofs), mesh.nodes
    if numbers is None:
        numbers = np.arange(len(mesh.points)) + (first := int(nodes.min() != 0))
        notices.append(f"{mesh.name} has no node numbers, so its points are taken as nodes {first}, {first + 1}, ...")
    # Abaqus numbers the nodes within elements below zero.
    is_internal = (nodes < 0) | np.isin(nodes, () if mesh.internal_nodes is None else mesh.internal_nodes)
    if (is_missing := ((places := positions(numbers, nodes)) < 0) & ~is_internal).any():
        row = int(is_missing.argmax())
        raise InputError(
            f"unknown {row + 1} of the map is {dofmap.describe(dofs[row])}, but {mesh.name} has no node {nodes[row]}; "
            "give the mesh that the matrices were made from"
        )
    if without := len(numbers) - len(np.unique(places[places >= 0])):
        notices.append(Remark(f"{without} nodes of {mesh.name} have no unknown, as clamped ones do, and show zero"))
    # A scalar field whose map is a list of nodes has the one direction 1.
    groups: dict[str, tuple[int, ...]] = {STATE: (1,)} if (directions == 1).all() else dict(_VECTORS)
    for direction in np.setdiff1d(directions, [one for own in groups.values() for one in own]).tolist():
        groups[_SCALARS.get(direction, f"direction {dofmap.label_of(direction)}")] = (direction,)
    found = []
    for name, own in groups.items():
        if len(rows := np.flatnonzero(np.isin(directions, own) & (places >= 0))):
            components, shape = directions[rows] - own[0], (len(numbers), len(own))
            axes = mesh.axes if name in _VECTORS else None
            found.append(Placement(name, rows, places[rows], components, False, shape, len(own) > 1, 0.0, axes))
    return found


def _by_count(mesh: Mesh, name: str, count: int, mapped: Array, notices: list[str]) -> Placement:
    """`mapped` are the points that have unknowns, in the order of these."""
    dimensions, points = mesh.dimensions, len(mesh.points)
    options = {
        "cells": np.arange(len(dimensions)),
        # A mesher also writes the faces and the edges of the boundary.
        "cells of the highest dimension": np.flatnonzero(dimensions == dimensions.max()),
        "points": np.arange(points),
        "nodes that have unknowns": mapped,
    }
    distinct = {(noun.startswith("cells"), len(places)): noun for noun, places in reversed(options.items())}
    nouns = [noun for noun in options if noun in distinct.values()]
    if not (fitting := sorted((n for n in nouns if not count % len(options[n])), key=lambda n: -len(options[n]))):
        counts = ", ".join(f"{len(options[noun])} {noun}" for noun in nouns)
        raise InputError(
            f"the quantity {name} has {count} rows, but {mesh.name} has {counts}; "
            "give each cell or each point the same number of rows"
        )
    places, on_cells = options[fitting[0]], fitting[0].startswith("cells")
    rows, width = np.arange(count), count // len(places)
    if len(fitting) > 1 or width > 1:
        rival = f", though its rows would also fit the {fitting[1]}" if len(fitting) > 1 else ""
        text = f"{name} is taken to have {width} consecutive row{'s' * (width > 1)} for each of the {fitting[0]}{rival}"
        notices.append(text if rival else Remark(text))
    shape = len(dimensions) if on_cells else points, width
    return Placement(name, rows, places[rows // width], rows % width, on_cells, shape)
