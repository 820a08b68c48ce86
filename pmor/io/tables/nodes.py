"""Files that list the nodes of an interface, or the unknowns to clamp."""

from pathlib import Path

import numpy as np

from pmor.errors import InputError
from pmor.io.matrices import dofmap
from pmor.io.problems.alignment import Numbering
from pmor.io.tables.files import opened
from pmor.model.matrix import Array
from pmor.tabular.lists import parse_list


def read_nodes(path: Path, dofs: Array) -> list[int]:
    """`dofs` is the model's map."""
    with opened(path, []) as (text, _):
        listed = parse_list(text, set(dofmap.nodes_of(dofs).tolist()).__contains__)
        if listed.are_unknowns or listed.directions:
            raise InputError(
                "it lists single unknowns, but an interface has all directions of its nodes; list the nodes"
            )
        return listed.numbers


def read_fixed(path: Path, numbering: Numbering) -> list[int]:
    """The numbers from 1 of the unknowns that a file lists. A node without a direction stands for all of its own."""
    owners = np.zeros(0, dtype=int) if numbering.dofs is None else dofmap.nodes_of(numbering.dofs)
    largest = max(numbering.size, owners.max(initial=0))
    with opened(path, []) as (text, _):
        listed = parse_list(text, lambda number: 1 <= number <= largest, pairs=True)
        if not listed.are_nodes:
            return listed.numbers
        if numbering.dofs is None:
            raise InputError(
                "it lists nodes, but the matrices have no map of nodes and directions; give one with the key map, "
                "or write dof above the list if its numbers are those of unknowns"
            )
        if listed.directions:
            pairs = [list(pair) for pair in zip(listed.numbers, listed.directions, strict=True)]
            return (numbering.listed_rows("nodes", pairs) + 1).tolist()
        if listed.unexplained:
            raise InputError(
                f"{listed.unexplained} may say which directions are clamped; "
                "call such a column direction, or remove them to clamp all directions of the nodes"
            )
        missing = set(listed.numbers).difference(owners.tolist())
        if missing:
            raise InputError(
                f"node {min(missing)} has no unknowns; check its number, and leave it out if it is clamped"
            )
        return (np.flatnonzero(np.isin(owners, listed.numbers)) + 1).tolist()
