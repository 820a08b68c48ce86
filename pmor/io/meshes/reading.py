"""A mesh from a solver's input or from any file that meshio reads, with its node numbers."""

import io
import re
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from pmor.errors import InputError, optional
from pmor.io.matrices import require_file
from pmor.io.matrices.blame import blaming
from pmor.io.meshes import input_deck, nastran
from pmor.io.meshes.mesh import Mesh
from pmor.model.matrix import Array

_NODE_NUMBERS = re.compile(
    r"(global|original|pedigree)?[ _]?node[ _]?(ids?|numbers?|labels?)?|globalids", re.IGNORECASE
)


def is_readable(path: Path) -> bool:
    """Whether the library that this file needs is installed."""
    return find_spec("meshio") is not None or _own_reader(path) is not None


def _own_reader(path: Path) -> Callable[[Path, list[str]], Mesh] | None:
    return next((module.read for module in (input_deck, nastran) if module.recognises(path)), None)


def read_mesh(path: Path, notices: list[str]) -> Mesh:
    require_file(path)
    with blaming(path):
        mesh = read(path, notices) if (read := _own_reader(path)) else _by_meshio(path)
        if not np.isfinite(mesh.points).all():
            raise InputError("some of its coordinates are not finite; export it again")
        return mesh


def _by_meshio(path: Path) -> Mesh:
    meshio, printed = optional("meshio", "mesh"), io.StringIO()
    try:
        # meshio prints its complaints, and then ends the process.
        with redirect_stdout(printed), redirect_stderr(printed):
            read = meshio.read(path)
        cells = [(block.type, np.asarray(block.data, dtype=np.int64)) for block in read.cells if len(block)]
    except (Exception, SystemExit) as error:
        cause = " ".join(printed.getvalue().split() or repr(error).split())[:200]
        raise InputError(f"meshio cannot read it ({cause}); save the mesh as .vtu, .msh, .bdf or .inp") from None
    if not cells:
        raise InputError("it has no cells; give the file that holds the mesh")
    points = np.pad(np.asarray(read.points, dtype=float), ((0, 0), (0, 3 - read.points.shape[1])))
    return Mesh(path.name, points, cells, _node_numbers(path, read))


def _node_numbers(path: Path, read: Any) -> Array | None:
    """Those of a Gmsh file, or of an array on the points that has a usual name for them."""
    for name, values in read.point_data.items():
        if _NODE_NUMBERS.fullmatch(name) and values.size == len(np.unique(values.astype(np.int64))) == len(read.points):
            return values.ravel().astype(np.int64)
    return _gmsh_tags(path.read_bytes()) if path.suffix.lower() == ".msh" else None


def _gmsh_tags(content: bytes) -> Array | None:
    """Of the text formats 2.2 and 4.1, in the order of the points. meshio drops them."""
    header = re.search(rb"\$MeshFormat\s+(2\.2|4\.1) 0", content[:10_000])
    if not header or not (section := re.search(rb"\$Nodes\s(.*?)\$EndNodes", content, re.DOTALL)):
        return None
    rows = [row for line in section[1].splitlines() if (row := line.split())][1:]
    # In 4.1 a tag has a line of its own. In 2.2 it stands before the coordinates.
    return np.array([int(row[0]) for row in rows if header[1] == b"2.2" or len(row) == 1])
