"""The matrix from the unknowns to the stress at the integration points of a deck's solid elements.

An element is given by its corners, its edges and its space of polynomials. Its shape functions are then the inverse of
the Vandermonde matrix at its nodes, so none is written out. The points are the solver's own, in the solver's order.
scikit-fem would have the shape functions too, but lacks the quadratic wedge.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy.sparse as sp
from numpy.polynomial.legendre import leggauss

from pmor.errors import InputError
from pmor.io.decks.deck import Deck
from pmor.io.decks.materials import COMPONENTS, elasticities
from pmor.io.matrices import dofmap
from pmor.io.meshes.mesh import Mesh
from pmor.messages import counted
from pmor.model.matrix import Array, Sparse, to_csr
from pmor.rational.dense import chunks


@dataclass(frozen=True)
class _Shape:
    corners: list[tuple[int, ...]]
    edges: str
    """Their corners, from 1, in the order of the nodes between them."""
    degree: Callable[[int, int, int], int]
    """Of the lowest element that has the monomial with these powers."""

    def gradients(self, degree: int, points: Array) -> Array:
        """Of the shape functions, as points x nodes x 3."""
        corners = np.array(self.corners, dtype=float)
        middles = [corners[[int(end) - 1 for end in edge]].mean(axis=0) for edge in self.edges.split() if degree > 1]
        powers = np.array([one for one in product(range(3), repeat=3) if self.degree(*one) <= degree])
        vandermonde = np.prod(np.vstack([corners, *middles])[:, None] ** powers, axis=2)
        lowered = np.maximum(powers[:, None] - np.eye(3), 0)
        slopes = powers * np.prod(points[:, None, None] ** lowered, axis=3)
        return np.einsum("pmk,mn->pnk", slopes, np.linalg.inv(vandermonde))


_TRIANGLE, _SQUARE = [(0, 0), (1, 0), (0, 1)], [(-1, -1), (1, -1), (1, 1), (-1, 1)]
_TETRAHEDRON = _Shape([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)], "12 23 31 14 24 34", lambda a, b, c: a + b + c)
# Serendipity elements count only the powers above 1.
_WEDGE = _Shape(
    [(*corner, z) for z in (-1, 1) for corner in _TRIANGLE],
    "12 23 31 45 56 64 14 25 36",
    lambda a, b, c: sum(power for power in (a + b, c) if power > 1),
)
_HEXAHEDRON = _Shape(
    [(*corner, z) for z in (-1, 1) for corner in _SQUARE],
    "12 23 34 41 56 67 78 85 15 26 37 48",
    lambda *powers: sum(power for power in powers if power > 1),
)


def _layers(plane: list[tuple[float, float]], count: int) -> Array:
    return np.array([(*point, z) for z in leggauss(count)[0] for point in plane])


def _gauss(count: int) -> Array:
    return _layers([(x, y) for y, x in product(leggauss(count)[0], repeat=2)], count)


_ELEMENTS = {
    "C3D4": (_TETRAHEDRON, 1, np.full((1, 3), 1 / 4)),
    "C3D10": (_TETRAHEDRON, 2, (5 - 5**0.5) / 20 + np.eye(4, 3, -1) / 5**0.5),
    "C3D6": (_WEDGE, 1, _layers([(1 / 3, 1 / 3)], 2)),
    "C3D15": (_WEDGE, 2, _layers([(1 / 6, 1 / 6), (2 / 3, 1 / 6), (1 / 6, 2 / 3)], 3)),
    "C3D8": (_HEXAHEDRON, 1, _gauss(2)),
    "C3D8R": (_HEXAHEDRON, 1, _gauss(2)),
    "C3D20": (_HEXAHEDRON, 2, _gauss(3)),
    "C3D20R": (_HEXAHEDRON, 2, _gauss(2)),
}


def stress_of(deck: Deck, mesh: Mesh, notices: list[str]) -> tuple[Sparse, Array]:
    """The matrix, with six rows for each integration point, and the cell of each point. `mesh` has the `nodal` rows."""
    assert mesh.nodal is not None
    nodal = mesh.nodal if mesh.axes is None else mesh.nodal.turned(deck.nodes, mesh.axes)
    displacements = nodal.rows(dofmap.all_keys(deck.nodes, dofmap.TRANSLATIONS))
    is_lost, laws = np.isin(deck.nodes, dofmap.nodes_of(nodal.lost)), elasticities(deck)
    parts, owners, left_out = [], [], dict[str, list[int]]()
    for (card, cells), (_, block) in zip(deck.blocks, mesh.cells, strict=True):
        kind = card.options["TYPE"]
        faults = {
            f"of the type {kind}": np.full(len(cells), kind not in _ELEMENTS),
            "whose elasticity depends on temperature or place": np.isnan(laws[cells]).any(axis=(1, 2)),
            "with a node whose motion is unknown": is_lost[block].any(axis=1),
        }
        is_known = np.ones(len(cells), dtype=bool)
        for fault, applies in faults.items():
            left_out.setdefault(fault, []).extend(deck.elements[cells[applies & is_known]])
            is_known &= ~applies
        cells, block = cells[is_known], block[is_known]
        for part in chunks(len(cells), block.shape[1] ** 2 * 18):
            rows = _rows(kind, mesh.points, block[part], laws[cells[part]])
            parts.append(rows @ displacements)
            owners.append(cells[part].repeat(rows.shape[0] // 6 // len(cells[part])))
    named = [f"{counted(len(own), 'element')} {fault}, from {own[0]} on" for fault, own in left_out.items() if own]
    if not parts:
        raise InputError(f"pmor has no stress for {'; '.join(named)}. It takes {', '.join(_ELEMENTS)}")
    notices += [f"{deck.path.name}: there is no stress in {one}" for one in named]
    return to_csr(sp.vstack(parts)), np.concatenate(owners)


def _rows(kind: str, points: Array, block: Array, laws: Array) -> Sparse:
    """From the displacements of all points of the mesh to the stress in some cells."""
    shape, degree, places = _ELEMENTS[kind]
    local = shape.gradients(degree, places)
    jacobians = np.einsum("eni,pnk->epik", points[block], local)
    gradients = local @ np.linalg.inv(jacobians)
    if kind == "C3D8R":
        # Its one point has the mean strain of the element (Flanagan and Belytschko, 1981).
        volumes = np.linalg.det(jacobians)[..., None, None]
        gradients = (volumes * gradients).sum(axis=1, keepdims=True) / volumes.sum(axis=1, keepdims=True)
    strains = np.zeros((*gradients.shape[:2], 6, block.shape[1], 3))
    for row, (i, j) in enumerate(COMPONENTS):
        strains[:, :, row, :, i], strains[:, :, row, :, j] = gradients[..., j], gradients[..., i]
    stresses = laws[:, None] @ strains.reshape(*strains.shape[:3], -1)
    columns = np.broadcast_to((3 * block[..., None] + np.arange(3)).reshape(len(block), 1, 1, -1), stresses.shape)
    starts = np.arange(0, stresses.size + 1, stresses.shape[-1])
    return sp.csr_array((stresses.ravel(), columns.ravel(), starts), shape=(len(starts) - 1, points.size))
