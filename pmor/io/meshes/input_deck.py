"""The nodes and elements of an input deck of CalculiX or Abaqus.

meshio has a reader for these too. It drops the node numbers, which the dof map needs, and keeps only the last *NODE.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from pmor.encoding import decode
from pmor.errors import InputError
from pmor.io.meshes.mesh import Mesh, positions
from pmor.model.matrix import Array

_SOLIDS = {4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron", 10: "tetra10", 15: "wedge15", 20: "hexahedron20"}
_FACES = {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"}
_LINES = {2: "line", 3: "line3"}
# The group is the number of nodes, but for beams, where it is the degree.
_FAMILIES = (
    (r"(?:[DA]?C|F)3D(\d+)\D*", _SOLIDS, 0),
    (r"(?:CP[SE]|[DA]?CAX|[DA]C2D|[MR]3D|STRI|D?S)(\d).*", _FACES, 0),
    (r"T[23]D(\d)\D*", _LINES, 0),
    (r"B[23](\d)\D*", _LINES, 1),
)
# CalculiX keeps the incompatible modes of an element on nodes of their own.
_INTERNAL_NODES = {"C3D8I": 3}
_DEEPEST_INCLUDE = 20

_Line = tuple[str, int, str]
"""The name of a file, a line number, and the text without blanks."""


def read_deck(path: Path, notices: list[str]) -> Mesh:
    """Springs, masses and other elements that have no shape are left out."""
    nodes: dict[int, list[float]] = {}
    blocks: list[tuple[str, list[list[int]]]] = []
    keyword, element, count, internal, pending = "", "", 0, 0, list[int]()
    for name, number, line in _lines(path, 0):
        try:
            if line.startswith("*"):
                _require_complete(pending)
                keyword, options = _keyword(line)
                if keyword == "ELEMENT" and (shape := _shape(element := options.get("TYPE", "").upper())):
                    kind, count = shape
                    blocks.append((kind, []))
                elif keyword == "ELEMENT":
                    keyword = ""
                    notices.append(f"{path.name}: its elements of type {element} have no shape, and are left out")
                elif keyword == "NODE" and options.get("SYSTEM", "R").upper() != "R":
                    raise InputError("its coordinates are not Cartesian; write the nodes without SYSTEM")
            elif keyword == "NODE":
                _add_node(nodes, line.split(","))
            elif keyword == "ELEMENT":
                pending += map(int, filter(None, line.split(",")))
                if len(pending) > count:
                    blocks[-1][1].append(pending[: 1 + count])
                    pending, internal = [], internal + _INTERNAL_NODES.get(element, 0)
        except (ValueError, InputError) as error:
            cause = error if isinstance(error, InputError) else f"{line[:40]!r} is no line of *{keyword}; correct it"
            raise InputError(f"line {number}{f' of {name}' * (name != path.name)}: {cause}") from None
    _require_complete(pending)
    mesh = _mesh(path.name, nodes, [(kind, np.array(rows)) for kind, rows in blocks if rows])
    return replace(mesh, internal_nodes=internal)


def _lines(path: Path, depth: int) -> Iterator[_Line]:
    """Without comments, and with the lines of each file that a keyword names as its INPUT."""
    for number, text in enumerate(decode(path.read_bytes()).lstrip("\ufeff").rstrip("\x1a").splitlines(), 1):
        if not (line := "".join(text.split())).strip(",") or line.startswith("**"):
            continue
        keyword = _keyword(line)[0] if line.startswith("*") else ""
        if keyword != "INCLUDE":
            yield path.name, number, line
        if keyword in ("INCLUDE", "NODE", "ELEMENT") and (named := re.search(r"INPUT\s*=([^,]*)", text, re.IGNORECASE)):
            included = path.parent / named[1].strip().strip('"').replace("\\", "/")
            if depth == _DEEPEST_INCLUDE or not included.is_file():
                raise InputError(f"line {number} includes {included}, which is missing or includes itself; check it")
            yield from _lines(included, depth + 1)


def _keyword(line: str) -> tuple[str, dict[str, str]]:
    name, *options = line[1:].split(",")
    return name.upper(), {key.upper(): value for key, _, value in (option.partition("=") for option in options)}


def _shape(element: str) -> tuple[str, int] | None:
    """meshio's name for a type of element, and the number of its nodes."""
    for pattern, kinds, more in _FAMILIES:
        if (found := re.fullmatch(pattern, element)) and (count := int(found[1]) + more) in kinds:
            return kinds[count], count
    return None


def _add_node(nodes: dict[int, list[float]], cells: list[str]) -> None:
    """A coordinate that is left out is zero."""
    point = [float(cell.upper().replace("D", "E") or 0) for cell in [*cells, "", "", ""][1:4]]
    if nodes.setdefault(int(cells[0]), point) != point:
        raise InputError(f"node {cells[0]} is defined twice, as in a deck with several parts; write it without parts")


def _require_complete(pending: list[int]) -> None:
    if pending:
        raise InputError(f"element {pending[0]} has too few nodes for its type; correct it")


def _mesh(name: str, nodes: dict[int, list[float]], blocks: list[tuple[str, Array]]) -> Mesh:
    if not nodes or not blocks:
        raise InputError(
            f"it has no {'*ELEMENT with a shape' if nodes else '*NODE'}; give the deck that holds the mesh"
        )
    numbers, cells = np.array(list(nodes)), []
    for kind, rows in blocks:
        if ((block := positions(numbers, rows[:, 1:])) < 0).any():
            row, column = np.argwhere(block < 0)[0]
            raise InputError(f"element {rows[row, 0]} has the node {rows[row, 1 + column]}, which no *NODE defines")
        # The middle node of a line comes last in VTK.
        cells.append((kind, block[:, [0, 2, 1]] if kind == "line3" else block))
    return Mesh(
        name, np.array(list(nodes.values())), cells, numbers, np.concatenate([rows[:, 0] for _, rows in blocks])
    )
