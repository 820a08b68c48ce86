"""A dof map that a person or a script wrote: a table of nodes and directions, or a list of nodes."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pmor.errors import InputError
from pmor.io.matrices import dofmap
from pmor.io.matrices.entry import Entry
from pmor.io.tables.files import opened
from pmor.model.matrix import Array
from pmor.tabular.lists import (
    directions_in,
    headed_table,
    node_and_direction,
    parse_list,
    whole_numbers,
)
from pmor.tabular.table import Table

_ROW = r"(matrix)?(row|dof|eqn?|equation)(n[or]|number)?"
# Six of a shell, and a few for temperatures, pressures and potentials.
_MOST_DIRECTIONS = 9


def read_map(path: Path) -> Entry:
    """The nodes, with the dofs if the file gives directions too."""
    with opened(path, []) as (text, _):
        table = headed_table(text)
        if table:
            nodes, directions = _from_columns(table)
            dofs = None if directions is None else _dofs(nodes, directions)
        else:
            listed = parse_list(text, lambda number: True, pairs=True)
            nodes = np.array(listed.numbers)
            dofs = None if listed.directions is None else dofs_of_pairs(nodes, listed.directions)
        return Entry(nodes[:, None].astype(float), dofs=dofs)


def _from_columns(table: Table) -> tuple[Array, Sequence[str] | None]:
    """In the order of the matrix, which a column of row numbers gives if there is one."""
    node, direction = node_and_direction(table)
    order = _order(table, [j for j in range(len(table.headers)) if j not in (node, direction)])
    nodes = np.array(whole_numbers(table, node))[order]
    if direction is not None:
        return nodes, np.array(directions_in(table, direction))[order].tolist()
    if len(np.unique(nodes)) < len(nodes):
        raise InputError("it repeats nodes, but no header says which column has their directions; call it direction")
    return nodes, None


def _order(table: Table, columns: list[int]) -> Array:
    """Whatever its header is, a column that holds each number up to that of the rows gives their order."""
    named = [j for j in columns if re.fullmatch(_ROW, table.headers[j].name)]
    orders = {j: _as_order(table, j) for j in named or columns}
    if named and orders[named[0]] is None:
        raise InputError(f"{table.title(named[0])} does not number the rows of a matrix; correct or remove it")
    found = {j: order for j, order in orders.items() if order is not None}
    if len({order.tobytes() for order in found.values()}) > 1:
        raise InputError(f"{table.titles(list(found))} could each give the order of the rows; call one of them row")
    return next(iter(found.values()), np.arange(len(table.lines)))


def _as_order(table: Table, column: int) -> Array | None:
    try:
        rows = np.array(whole_numbers(table, column))
    except InputError:
        return None
    order = np.argsort(rows)
    return order if rows.min() in (0, 1) and (np.diff(rows[order]) == 1).all() else None


def dofs_of_pairs(nodes: Array, directions: Sequence[str]) -> Array:
    """Of two columns without headers, which may also be the reverse, or the numbers of rows and their nodes."""
    kinds = len(set(directions))
    if kinds > _MOST_DIRECTIONS or (kinds > 1 and (np.diff(nodes) == 1).all()):
        raise InputError(
            "its two columns do not look like a node and a direction; give it headers that say what they are"
        )
    return _dofs(nodes, directions)


def _dofs(nodes: Array, directions: Sequence[str]) -> Array:
    known = {label: dofmap.direction_number(label) for label in set(directions)}
    numbers = np.array([known[label] for label in directions])
    # Nastran's direction 0 is that of a scalar point, which has no other.
    if np.isin(nodes[numbers == 0], nodes[numbers != 0]).any():
        raise InputError("its directions count from 0; add 1 to them, or write UX, UY and UZ")
    return dofmap.keys(nodes, numbers)
