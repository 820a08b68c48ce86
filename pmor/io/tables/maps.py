"""A dof map that a person or a script wrote: a table of nodes and directions, or a list of nodes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pmor.errors import InputError
from pmor.io.problems.readers import dofmap
from pmor.io.problems.readers.entry import Entry
from pmor.io.tables.files import opened
from pmor.model.matrix import Array
from pmor.tabular.lists import DIRECTION, NODE, UNKNOWN, directions_in, headed_table, parse_list, whole_numbers
from pmor.tabular.roles import Role, assign, called
from pmor.tabular.table import Table

_ROW = Role("number of the row", "row", [called("row|index|idx"), *UNKNOWN.tests])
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
    if not NODE.columns_in(table):
        raise InputError("no header says which column has the nodes; head the columns with node and direction")
    roles = [NODE, DIRECTION] if DIRECTION.columns_in(table) else [NODE]
    columns = assign(table, roles)
    others = [j for j in range(len(table.headers)) if j not in columns]
    rows = [j for j in others if any(test(table.headers[j]) for test in _ROW.tests)]
    if len(rows) > 1:
        raise InputError(f"{table.titles(rows)} could each be the {_ROW.noun}; remove or rename all but one")
    order = _order(table, rows[0]) if rows else np.arange(len(table.lines))
    nodes = np.array(whole_numbers(table, columns[0]))[order]
    if len(columns) > 1:
        return nodes, np.array(directions_in(table, columns[1]))[order].tolist()
    if len(np.unique(nodes)) < len(nodes):
        raise InputError("it repeats nodes, but no header says which column has their directions; call it direction")
    return nodes, None


def _order(table: Table, column: int) -> Array:
    rows = np.array(whole_numbers(table, column))
    order = np.argsort(rows)
    if rows.min() not in (0, 1) or (np.diff(rows[order]) != 1).any():
        raise InputError(
            f"{table.title(column)} does not number the {len(rows)} rows of a matrix; correct or remove it"
        )
    return order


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
