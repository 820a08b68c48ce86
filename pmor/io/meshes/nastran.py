"""The nodes and elements of Nastran's bulk data.

meshio has a reader for these too. It ignores coordinate systems and included files, drops elements in large fields, and
fails on a shell that has an angle or an offset.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from pmor.encoding import decode
from pmor.errors import InputError
from pmor.io.meshes.frames import Frame, axes_along
from pmor.io.meshes.mesh import Mesh, numbered_mesh
from pmor.io.problems.readers.bulk_data import read_cards, real
from pmor.io.problems.readers.entry import check_shape
from pmor.model.matrix import Array

_ENDINGS = (".bdf", ".nas", ".fem", ".blk")
# The names of the cards, meshio's name of the type, and the number of corners. If all nodes on the edges are given, a
# list takes all nodes into VTK's order. Otherwise an element is drawn by its corners. The names with _ are those that
# meshio writes for quadratic solids.
_SHAPES: tuple[tuple[str, str, int, list[int]], ...] = (
    ("CROD CONROD CTUBE CBAR CBEAM CBEND", "line", 2, []),
    ("CTRIA3 CTRIAR", "triangle", 3, []),
    ("CTRIA6", "triangle", 3, [*range(6)]),
    ("CQUAD4 CQUADR CSHEAR", "quad", 4, []),
    ("CQUAD8 CQUAD9 CQUAD", "quad", 4, [*range(8)]),
    ("CTETRA CTETRA_", "tetra", 4, [*range(10)]),
    ("CPYRAM CPYRA CPYRA_", "pyramid", 5, []),
    ("CPENTA CPENTA_", "wedge", 6, []),
    ("CHEXA CHEXA_", "hexahedron", 8, [*range(12), *range(16, 20), *range(12, 16)]),
)
_ELEMENTS = {name.encode(): (kind, corners, order) for names, kind, corners, order in _SHAPES for name in names.split()}
_SYSTEMS = [f"CORD{form}{kind}".encode() for form in "12" for kind in "RCS"]
_CARDS = {*_ELEMENTS, *_SYSTEMS, b"GRID", b"GRDSET", b"SPOINT"}
_BEGIN = re.compile(rb"^[ \t]*BEGIN[ \t]+BULK.*", re.MULTILINE | re.IGNORECASE)
_INCLUDE = re.compile(rb"^INCLUDE[ \t]*(?:'([^']*)'|\"([^\"]*)\"|(\S+)).*", re.MULTILINE | re.IGNORECASE)
_OTHER_ELEMENTS = re.compile(rb"(?!CORD|CSET|CSUP)C\w+")
_MOST_FIELDS = 22
_DEEPEST_INCLUDE = 20
# A fluid node has this in place of a coordinate system for its unknowns.
_FLUID = -1

_Grid = tuple[int | None, list[float], int | None]
"""The coordinate system of a node's place, its coordinates in that, and the system of its unknowns. None if blank."""


def recognises(path: Path) -> bool:
    """Other programs use the ending .dat too."""
    if path.suffix.lower() == ".dat" and path.is_file():
        return bool(re.search(rb"^(GRID[ *,\t]|BEGIN BULK)", path.read_bytes(), re.MULTILINE | re.IGNORECASE))
    return path.suffix.lower() in _ENDINGS


def read(path: Path, notices: list[str]) -> Mesh:
    """Springs, masses, rigid elements and others that have no shape are left out."""
    bulk, left_out, latest = _Bulk(), set[str](), b""
    for file, text in _pieces(path, path.parent, 0):
        for line, name, fields in read_cards(text):
            try:
                if name in _CARDS:
                    bulk.add(name, [field.strip() for field in fields] + [b""] * _MOST_FIELDS)
                elif name.startswith(b"=") and latest in _CARDS:
                    raise InputError("pmor does not repeat cards by =; write them out, as Nastran's ECHO=PUNCH does")
                elif _OTHER_ELEMENTS.fullmatch(name):
                    left_out.add(name.decode())
            except (ValueError, InputError) as error:
                cause = f"a field of {name.decode()} is missing or is no number; correct it"
                where = f"line {line}{f' of {file.name}' * (file != path)}"
                raise InputError(f"{where}: {error if isinstance(error, InputError) else cause}") from None
            latest = name
    if left_out:
        notices.append(f"{path.name}: its cards {', '.join(sorted(left_out))} are not drawn, and count as no cells")
    return bulk.mesh(path.name)


def _pieces(path: Path, folder: Path, depth: int) -> Iterator[tuple[Path, bytes]]:
    """The bulk data between the INCLUDE statements, and that of their files.

    Empty lines keep the line numbers right. A name is sought in the `folder` of the main file, and then beside
    the file that includes it.
    """
    text = "\n".join(decode(path.read_bytes()).lstrip("\ufeff").rstrip("\x1a").splitlines()).encode()
    start = begin.end() if (begin := _BEGIN.search(text)) else 0
    for found in [*_INCLUDE.finditer(text, start), None]:
        yield path, b"\n" * text.count(b"\n", 0, start) + text[start : found and found.start()]
        if not found:
            return
        start, name = found.end(), "".join(map(str.strip, b"".join(found.groups(b"")).decode().splitlines()))
        files = [file for place in (folder, path.parent) if (file := place / name.replace("\\", "/")).is_file()]
        if depth == _DEEPEST_INCLUDE or not files:
            raise InputError(f"{path.name} includes {name}, which is missing or includes itself; check it")
        yield from _pieces(files[0], folder, depth + 1)


class _Bulk:
    """What the cards so far have defined. They may come in any order."""

    def __init__(self) -> None:
        self._grids: dict[int, _Grid] = {}
        self._defaults: _Grid = None, [], None
        self._scalar_points: list[int] = []
        self._elements: list[tuple[str, list[int]]] = []
        self._by_points: dict[int, tuple[str, int, Array]] = {}
        self._by_nodes: dict[int, tuple[str, list[int]]] = {}
        """Coordinate systems of a kind, by three points in another system or by three nodes."""
        self._frames: dict[int, Frame | None] = {0: Frame(np.zeros(3), np.eye(3))}

    def add(self, name: bytes, fields: list[bytes]) -> None:
        """`fields` are filled up with blank ones, which a card may leave out at its end."""
        if name == b"GRID":
            if self._grids.setdefault(int(fields[0]), grid := _grid(fields)) != grid:
                raise InputError(f"node {int(fields[0])} is defined twice; give the mesh of one part")
        elif name in _ELEMENTS:
            # All but CONROD have a property before their nodes.
            self._elements.append(_element(int(fields[0]), fields[1 + (name != b"CONROD") :], *_ELEMENTS[name]))
        elif name == b"GRDSET":
            self._defaults = _grid(fields)
        elif name == b"SPOINT" and fields[1].upper() == b"THRU":
            check_shape(int(fields[2]) - int(fields[0]) + 1)
            self._scalar_points += range(int(fields[0]), int(fields[2]) + 1)
        elif name == b"SPOINT":
            self._scalar_points += map(int, filter(None, fields))
        elif name.startswith(b"CORD2"):
            points = np.reshape([real(field or b"0") for field in fields[2:11]], (3, 3))
            self._by_points[int(fields[0])] = chr(name[-1]), int(fields[1] or 0), points
        else:
            for number, *nodes in filter(any, (fields[:4], fields[4:8])):
                self._by_nodes[int(number)] = chr(name[-1]), list(map(int, nodes))

    def _frame(self, number: int) -> Frame:
        """Its three points are the origin, one on the z axis, and one in the plane of z and x."""
        if number not in self._frames and (number in self._by_points or number in self._by_nodes):
            self._frames[number] = None
            if number in self._by_points:
                kind, reference, points = self._by_points[number]
                points = self._frame(reference).to_global(points)
            else:
                kind, nodes = self._by_nodes[number]
                if missing := [node for node in nodes if node not in self._grids]:
                    raise InputError(f"coordinate system {number} has the node {missing[0]}, which is not defined")
                points = self._places(nodes)
            z_x_y = axes_along(*(points[1:] - points[0]))
            self._frames[number] = Frame(points[0], np.roll(z_x_y, -1, axis=0), kind)
        if not (frame := self._frames.get(number)):
            raise InputError(f"coordinate system {number} is not defined, or depends on itself; correct it")
        return frame

    def _places(self, nodes: list[int]) -> Array:
        systems, coordinates, _ = zip(*map(self._grids.__getitem__, nodes), strict=True)
        points = np.array(coordinates)
        for number, rows in _rows_by_system(systems, self._defaults[0]):
            points[rows] = self._frame(number).to_global(points[rows])
        return points

    def _axes(self, points: Array) -> Array | None:
        axes = np.tile(np.eye(3), (len(points), 1, 1))
        for number, rows in _rows_by_system([grid[2] for grid in self._grids.values()], self._defaults[2]):
            if number != _FLUID:
                axes[rows] = self._frame(number).directions_at(points[rows])
        return None if np.allclose(axes, np.eye(3), rtol=0, atol=1e-12) else axes

    def mesh(self, name: str) -> Mesh:
        if not self._grids or not self._elements:
            lacking = "element with a shape" if self._grids else "GRID"
            raise InputError(f"it has no {lacking}; give the file that holds the mesh")
        blocks = [
            (kind, np.array([row for _, row in own])) for kind, own in groupby(self._elements, lambda one: one[0])
        ]
        mesh = numbered_mesh(name, np.array(list(self._grids)), self._places(list(self._grids)), blocks)
        return replace(mesh, internal_nodes=np.array(self._scalar_points, dtype=int), axes=self._axes(mesh.points))


def _grid(fields: list[bytes]) -> _Grid:
    place, unknowns = (int(field) if field else None for field in (fields[1], fields[5]))
    return place, [real(field or b"0") for field in fields[2:5]], unknowns


def _element(number: int, nodes: list[bytes], kind: str, corners: int, order: list[int]) -> tuple[str, list[int]]:
    if order and all(int(node or 0) for node in nodes[: len(order)]):
        return f"{kind}{len(order)}", [number, *(int(nodes[place]) for place in order)]
    return kind, [number, *map(int, nodes[:corners])]


def _rows_by_system(systems: Sequence[int | None], default: int | None) -> Iterator[tuple[int, Array]]:
    numbers = np.array([default or 0 if number is None else number for number in systems])
    order = np.argsort(numbers)
    distinct, starts = np.unique(numbers[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=True)
