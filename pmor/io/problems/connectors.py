"""The tables [[spring]] and [[mass]] of a problem file, and the terms that they add to a full model."""

from collections.abc import Iterable, Sequence
from dataclasses import MISSING, asdict, fields, replace
from typing import Any

import numpy as np

from pmor.errors import InputError
from pmor.io.matrices import dofmap
from pmor.io.problems.alignment import Numbering
from pmor.io.problems.terms import Table, within
from pmor.methods.settings import refuse_unknown
from pmor.model.connectors import Connector, End, Mass, Spring, ends_of, matrix_of, require_attached
from pmor.model.matrix import Matrix

KINDS: dict[str, Any] = {"spring": Spring, "mass": Mass}


def read_connectors(description: Table) -> list[Connector]:
    connectors = []
    for key, kind in KINDS.items():
        tables = description.get(key, [])
        if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
            raise InputError(f"start each {key} with a line [[{key}]], in double brackets")
        for number, table in enumerate(tables, 1):
            with within(f"[[{key}]] {number}"):
                refuse_unknown(table, [field.name for field in fields(kind)], "key")
                for field in fields(kind):
                    if field.default is MISSING and field.name not in table:
                        raise InputError(f"the key {field.name} is missing; add it")
                connectors.append(kind(**table))
    return connectors


def checked(connectors: Iterable[Any]) -> list[Connector]:
    """Refuse anything else that a caller has passed."""
    given = list(connectors)
    for connector in given:
        if not isinstance(connector, Spring | Mass):
            raise InputError(f"{connector!r:.60} is no connector; give pmor.Spring and pmor.Mass")
    return given


def as_tables(connectors: Iterable[Any]) -> dict[str, list[Table]]:
    """As a problem file has them."""
    tables: dict[str, list[Table]] = {}
    for connector in checked(connectors):
        tables.setdefault("spring" if isinstance(connector, Spring) else "mass", []).append(asdict(connector))
    return tables


def with_new_unknowns(numbering: Numbering, connectors: Sequence[Connector]) -> Numbering:
    """A new unknown has the direction of what it hangs on, so that a base moves it too."""
    names = tuple(end for end in ends_of(connectors) if isinstance(end, str) and ":" not in end)
    require_attached(names, connectors, 'an unknown like 39 or "28:UZ"')
    extended = replace(numbering, size=numbering.size + len(names), added=names)
    if numbering.dofs is None or not names:
        return extended
    directions = {end: _direction(numbering, end) for end in ends_of(connectors) if end not in names}
    for _ in names:
        for connector in connectors:
            for known in connector.signs.keys() & directions.keys():
                directions = dict.fromkeys(connector.signs, directions[known]) | directions
    dofs = dofmap.added_keys([directions.get(name, 0) for name in names])
    return replace(extended, dofs=np.r_[numbering.dofs, dofs])


def _direction(numbering: Numbering, end: End) -> int:
    if isinstance(end, int):
        return int(dofmap.directions_of(numbering.required_dofs[numbering.listed_rows("dofs", [end])])[0])
    return dofmap.direction_number(end.partition(":")[2])


def connector_matrices(connectors: Sequence[Connector], numbering: Numbering) -> list[Matrix]:
    def column(end: End) -> Matrix:
        if isinstance(end, int):
            return numbering.selection("dofs", [end])
        node, *direction = end.split(":", 1)
        if direction and not node.isdigit():
            raise InputError(f'{end} is no unknown; give the number of one node, like "28:UZ"')
        return numbering.selection("nodes", [[int(node), *direction] if direction else [end]])

    matrices: list[Matrix] = []
    for connector in connectors:
        with within(str(connector)):
            matrices.append(matrix_of(connector, column))
    return matrices
