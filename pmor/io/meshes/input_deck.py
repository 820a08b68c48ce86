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
from pmor.io.meshes.frames import Frame, axes_along
from pmor.io.meshes.mesh import Mesh, numbered_mesh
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
# CalculiX keeps the incompatible modes of an element on nodes of their own, whose numbers follow the largest.
_INTERNAL_NODES = {"C3D8I": 3}
_DEEPEST_INCLUDE = 20
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")

_Line = tuple[str, int, str]
"""The name of a file, a line number, and the text without blanks."""


def recognises(path: Path) -> bool:
    return path.suffix.lower() == ".inp"


def read(path: Path, notices: list[str]) -> Mesh:
    """Springs, masses and other elements that have no shape are left out."""
    deck = _Deck()
    for name, number, line in _lines(path, 0):
        try:
            deck.add(line)
        except (ValueError, InputError) as error:
            cause = f"{line[:40]!r} is no line of *{deck.keyword}; correct it"
            where = f"line {number}{f' of {name}' * (name != path.name)}"
            raise InputError(f"{where}: {error if isinstance(error, InputError) else cause}") from None
    deck.end_keyword()
    notices += [f"{path.name}: {notice}" for notice in dict.fromkeys(deck.notices)]
    return deck.mesh(path.name)


class _Deck:
    """What the lines so far have defined."""

    def __init__(self) -> None:
        self.keyword, self.notices = "", list[str]()
        self._nodes: dict[int, list[float]] = {}
        self._blocks: list[tuple[str, list[list[int]]]] = []
        self._element, self._count, self._pending, self._internal = "", 0, list[int](), 0
        self._positioning: list[list[float]] = []
        """The lines of the present *SYSTEM or *INSTANCE."""
        self._system: Frame | None = None
        self._instance: Frame | None = None

    def add(self, line: str) -> None:
        if line.startswith("*"):
            self.end_keyword()
            self._begin(*_keyword(line))
        elif self.keyword == "NODE":
            number, *cells = line.split(",")
            point = _numbers(cells, 3)
            if self._system:
                point = self._system.to_global(np.array(point)).tolist()
            if self._nodes.setdefault(int(number), point) != point:
                raise InputError(f"node {number} is defined twice, as in a deck with parts; write it without parts")
        elif self.keyword == "ELEMENT":
            self._pending += map(int, filter(None, line.split(",")))
            if len(self._pending) > self._count:
                self._blocks[-1][1].append(self._pending[: 1 + self._count])
                self._pending, self._internal = [], self._internal + _INTERNAL_NODES.get(self._element, 0)
        elif self.keyword in ("SYSTEM", "INSTANCE"):
            self._positioning.append(_numbers(cells := line.rstrip(",").split(","), 3 if len(cells) <= 3 else 7))

    def _begin(self, keyword: str, options: dict[str, str]) -> None:
        self.keyword, self._positioning = keyword, []
        if keyword == "ELEMENT":
            self._element = options.get("TYPE", "").upper()
            if shape := _shape(self._element):
                self._blocks.append((shape[0], []))
                self._count = shape[1]
            else:
                self.keyword = ""
                self.notices.append(f"its elements of type {self._element} have no shape, and are left out")
        elif keyword == "NODE" and options.get("SYSTEM", "R").upper() != "R":
            raise InputError("its coordinates are not Cartesian; write the nodes without SYSTEM")
        elif keyword in _GENERATORS:
            raise InputError(f"pmor does not carry out *{keyword}; write a deck that lists every node and element")
        elif keyword == "INSTANCE" and self._instance:
            raise InputError("Abaqus renumbers the nodes of several instances; write the deck without parts")
        elif keyword == "ENDINSTANCE" and self._instance:
            points = self._instance.to_global(np.reshape(list(self._nodes.values()), (-1, 3)))
            self._nodes, self._system = dict(zip(self._nodes, points.tolist(), strict=True)), None
        elif keyword == "ENDPART":
            self._system = None
        elif keyword == "TRANSFORM":
            self.notices.append("*TRANSFORM is not applied, so vectors are shown in the directions of the matrices")

    def end_keyword(self) -> None:
        if self._pending:
            raise InputError(f"element {self._pending[0]} has too few nodes for its type; correct it")
        if self.keyword == "SYSTEM":
            self._system = _system(*map(np.array, self._positioning[:2])) if self._positioning else None
        elif self.keyword == "INSTANCE":
            self._instance = _instance(*map(np.array, self._positioning[:2]))

    def mesh(self, name: str) -> Mesh:
        blocks = [(kind, np.array(rows)) for kind, rows in self._blocks if rows]
        if not self._nodes or not blocks:
            lacking = "*ELEMENT with a shape" if self._nodes else "*NODE"
            raise InputError(f"it has no {lacking}; give the deck that holds the mesh")
        # The middle node of a line comes last in VTK.
        blocks = [(kind, rows[:, [0, 1, 3, 2]] if kind == "line3" else rows) for kind, rows in blocks]
        mesh = numbered_mesh(name, np.array(list(self._nodes)), np.array(list(self._nodes.values())), blocks)
        return replace(mesh, internal_nodes=max(self._nodes) + 1 + np.arange(self._internal))


def _system(first: Array, in_plane: Array | None = None) -> Frame:
    """The first line has the origin, and may have a point on the x axis. Without a second, the z axis stays."""
    origin, on_axis = first[:3], first[3:6]
    if not on_axis.size:
        return Frame(origin, np.eye(3))
    if in_plane is None:
        x, y, _ = on_axis - origin
        return Frame(origin, axes_along(np.array([x, y, 0]), np.array([-y, x, 0])))
    return Frame(origin, axes_along(on_axis - origin, in_plane[:3] - origin))


def _instance(shift: Array | None = None, turn: Array | None = None) -> Frame:
    """The part is shifted, and then turned by `turn[6]` degrees around the line through the two points before that."""
    origin = np.zeros(3) if shift is None else shift[:3]
    if turn is None:
        return Frame(origin, np.eye(3))
    from scipy.spatial.transform import Rotation

    if len(turn) < 7 or not (axis := turn[3:6] - turn[:3]).any():
        raise InputError("the rotation of *INSTANCE needs two different points and an angle; correct it")
    axes = Rotation.from_rotvec(turn[6] * axis / np.linalg.norm(axis), degrees=True).as_matrix().T
    return Frame(turn[:3] + (origin - turn[:3]) @ axes, axes)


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


def _numbers(cells: list[str], count: int) -> list[float]:
    """One that is left out is zero."""
    return [float(cell.upper().replace("D", "E") or 0) for cell in [*cells, *[""] * count][:count]]
