"""Trilinear hexahedra for a layered plate that is clamped on its four edges.

On a tensor grid every matrix is a sum of Kronecker products of one-dimensional ones. Shear is integrated
at the midpoints of its own plane, since thin elements would lock otherwise. Unknowns run by x, then y,
then z, then direction.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import permutations

import numpy as np
import scipy.sparse as sp

from pmor.model.matrix import Array, RowSource, Sparse

# Element matrices of linear shape functions, each with the power of the element length that scales it.
_ELEMENTS = {
    "mass": (np.array([[2, 1], [1, 2]]) / 6, 1),
    "midpoint": (np.array([[1, 1], [1, 1]]) / 4, 1),
    "stiffness": (np.array([[1, -1], [-1, 1]]), -1),
    "test slope": (np.array([[-1, -1], [1, 1]]) / 2, 0),
    "trial slope": (np.array([[-1, 1], [-1, 1]]) / 2, 0),
}

Product = tuple[Array, dict[int, str], int, int]
"""A material value by layer, the factor of each axis that is not plain mass, and the two directions."""


@dataclass(frozen=True, eq=False)
class Grid:
    """`nodes` free nodes along x and y, and element layers of these thicknesses."""

    lengths: tuple[float, float]
    nodes: tuple[int, int]
    layers: Array

    @property
    def size(self) -> int:
        return 3 * self.nodes[0] * self.nodes[1] * (len(self.layers) + 1)

    def top_deflection(self, x: float, y: float) -> int:
        """The unknown of the deflection of the top face nearest to these fractions of the lengths."""
        i, j = (int(np.clip(round(f * (n + 1)) - 1, 0, n - 1)) for f, n in zip((x, y), self.nodes, strict=True))
        return 3 * (i * self.nodes[1] + j + 1) * (len(self.layers) + 1) - 1


def _line(kind: str, lengths: Array, material: Array | float = 1.0) -> Sparse:
    element, power = _ELEMENTS[kind]
    weights = material * lengths**power
    diagonal = np.r_[element[0, 0] * weights, 0] + np.r_[0, element[1, 1] * weights]
    return sp.csr_array(sp.diags([element[1, 0] * weights, diagonal, element[0, 1] * weights], [-1, 0, 1]))


class PlateMatrix(RowSource):
    """Block tridiagonal in x with equal blocks, so any rows cost only their own entries."""

    def __init__(self, grid: Grid, products: list[Product]) -> None:
        self.shape, self._slices = (grid.size, grid.size), grid.nodes[0]
        dx, dy = (length / (n + 1) for length, n in zip(grid.lengths, grid.nodes, strict=True))
        same = following = sp.csr_array((grid.size // self._slices,) * 2)
        for material, kinds, test, trial in products:
            along_x = _line(kinds.get(0, "mass"), np.full(2, dx)).toarray()
            along_y = _line(kinds.get(1, "mass"), np.full(grid.nodes[1] + 1, dy))[1:-1, 1:-1]
            coupling = sp.csr_array(([1.0], ([test], [trial])), shape=(3, 3))
            factors = along_y, _line(kinds.get(2, "mass"), grid.layers, material), coupling
            section = sp.csr_array(reduce(lambda a, b: sp.kron(a, b, format="csr"), factors))
            same, following = same + along_x[1, 1] * section, following + along_x[1, 2] * section
        self._blocks = following.T, (same + same.T) / 2, following

    def rows(self, start: int, stop: int) -> Sparse:
        width = self._blocks[1].shape[0]
        stencil = sp.csr_array(sp.hstack(self._blocks, format="csr"))
        stencil.eliminate_zeros()
        stencil.sort_indices()
        pieces = [sp.csr_array((0, self.shape[1]))]
        for number in range(start // width, -(-stop // width)):
            part = stencil[max(start - number * width, 0) : min(stop - number * width, width)]
            if number in (0, self._slices - 1):
                part = part[:, width * (number == 0) : width * (2 if number == self._slices - 1 else 3)]
            shifted = part.data, part.indices + max(number - 1, 0) * width, part.indptr
            pieces.append(sp.csr_array(shifted, shape=(part.shape[0], self.shape[1])))
        return sp.csr_array(sp.vstack(pieces, format="csr"))


def mass_matrix(grid: Grid, density: Array) -> PlateMatrix:
    return PlateMatrix(grid, [(density, {}, a, a) for a in range(3)])


def stiffness_matrix(grid: Grid, shear: Array, poisson: float) -> PlateMatrix:
    """Isotropic elasticity, with the shear modulus of each layer."""
    lame = 2 * shear * poisson / (1 - 2 * poisson)
    products: list[Product] = [(lame + 2 * shear, {a: "stiffness"}, a, a) for a in range(3)]
    for a, b in permutations(range(3), 2):
        products += [
            (lame, {a: "test slope", b: "trial slope"}, a, b),
            (shear, {b: "stiffness", a: "midpoint"}, a, a),
            (shear, {b: "test slope", a: "trial slope"}, a, b),
        ]
    return PlateMatrix(grid, products)
