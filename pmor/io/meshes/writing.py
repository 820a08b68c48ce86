"""A mesh with arrays on it as a VTU file, and the PVD file that makes a series of these."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from pmor.errors import optional
from pmor.io.meshes.mesh import Mesh
from pmor.model.matrix import Array

_MARK = b"<!-- A field by pmor -->\n"


def write_vtu(path: Path, mesh: Mesh, on_points: Mapping[str, Array], on_cells: Mapping[str, Array]) -> None:
    """The numbers of the nodes and of the elements go with the arrays."""
    meshio, ends = optional("meshio", "mesh"), np.cumsum([len(block) for _, block in mesh.cells[:-1]], dtype=int)
    point_data, cell_data = (
        {_escaped(name): values[:, 0] if values.shape[1:] == (1,) else values for name, values in arrays.items()}
        | ({} if numbers is None else {key: numbers})
        for arrays, key, numbers in ((on_points, "node", mesh.nodes), (on_cells, "element", mesh.elements))
    )
    # meshio cannot hold the quadratic wedge, so that is drawn by its corners.
    cells = [("wedge", block[:, :6]) if kind == "wedge15" else (kind, block) for kind, block in mesh.cells]
    split = {name: np.split(values, ends) for name, values in cell_data.items()}
    meshio.write(path, meshio.Mesh(mesh.points, cells, point_data, split), file_format="vtu")
    with path.open("ab") as file:
        file.write(_MARK)


def is_field_file(path: Path) -> bool:
    """Whether `write_vtu` wrote it."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - len(_MARK), 0))
        return file.read() == _MARK


def _escaped(name: str) -> str:
    """meshio writes names into its XML as they are."""
    return quoteattr(name, {'"': "&quot;"})[1:-1].encode("ascii", "xmlcharrefreplace").decode()


def series_text(files: Sequence[Path], steps: Sequence[float]) -> str:
    """ParaView plays these files, which lie beside the series, in the order of their frequencies or times."""
    entries = (
        f'    <DataSet timestep="{float(step)!r}" file={quoteattr(file.name)}/>\n'
        for step, file in sorted(zip(steps, files, strict=True))
    )
    head = '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="Collection" version="0.1">\n  <Collection>\n'
    return f"{head}{''.join(entries)}  </Collection>\n</VTKFile>\n"
