"""A steel block of trilinear hexahedra, in the kinds that might spoil real factors, as problem files."""

from functools import reduce
from itertools import product
from pathlib import Path

import numpy as np
import scipy.sparse as sp

Nodes = tuple[int, int, int]
SPACING, DENSITY, SHEAR, LAME = 0.04, 7850.0, 8e10, 1.2e11
KINDS = "clamped", "hysteretic", "unsymmetric", "indefinite", "free-free"
_ELEMENTS = {
    (False, False): np.array([[2, 1], [1, 2]]) * SPACING / 6,
    (True, False): np.array([[-1, -1], [1, 1]]) / 2,
    (False, True): np.array([[-1, 1], [-1, 1]]) / 2,
    (True, True): np.array([[1, -1], [-1, 1]]) / SPACING,
}


def _integral(test: int | None, trial: int | None, nodes: Nodes) -> sp.csr_matrix:
    """Of the products of two shape functions, each differentiated along this axis or not at all."""
    lines = []
    for axis, count in enumerate(nodes):
        (a, b), (c, d) = _ELEMENTS[axis == test, axis == trial]
        lines.append(sp.diags([c, np.r_[a, np.full(count - 2, a + d), d], b], [-1, 0, 1], shape=(count, count)))
    return reduce(lambda first, second: sp.kron(first, second, format="csr"), lines)


def _coupling(test: int, trial: int) -> np.ndarray:
    return np.outer(np.eye(3)[test], np.eye(3)[trial])


def block_matrices(nodes: Nodes) -> tuple[sp.csr_matrix, sp.csr_matrix, sp.csr_matrix]:
    """Mass, stiffness, and the Coriolis matrix for a rotation about the third axis."""
    mass = DENSITY * _integral(None, None, nodes)
    stiffness = sum(
        sp.kron(
            _integral(i, j, nodes), LAME * _coupling(i, j) + SHEAR * (_coupling(j, i) + (i == j) * np.eye(3)), "csr"
        )
        for i, j in product(range(3), repeat=2)
    )
    spin = 2 * (_coupling(1, 0) - _coupling(0, 1))
    return sp.kron(mass, sp.identity(3), "csr"), (stiffness + stiffness.T) / 2, sp.kron(mass, spin, "csr")


def write(kind: str, folder: Path, nodes: Nodes = (20, 21, 23)) -> Path:
    """Unless it is free, the block is clamped on its first face; if indefinite, by Lagrange multipliers."""
    M, K, G = block_matrices(nodes)
    face = 3 * nodes[1] * nodes[2]
    terms = {"s**2 + 30*s": M, "1 + 0.02j" if kind == "hysteretic" else "1 + 1e-7*s": K}
    terms |= {"300*s": G} if kind == "unsymmetric" else {}
    if kind == "indefinite":
        clamp = SHEAR * SPACING * sp.eye(face, M.shape[0])
        terms = {text: sp.block_diag([sp.csr_matrix((face, face)), matrix]) for text, matrix in terms.items()}
        terms["1"] = sp.bmat([[None, clamp], [clamp.T, None]])
    elif kind != "free-free":
        terms = {text: matrix[face:, face:] for text, matrix in terms.items()}
    last = next(iter(terms.values())).shape[0]
    lines = ["band = [100, 4000]", 'unit = "Hz"']
    lines += [f"[[{role}]]\ndofs = [{last}, {last - 4}, {last - face + 1}]" for role in "BC"]
    for number, (text, matrix) in enumerate(terms.items()):
        sp.save_npz(folder / f"K{number}.npz", sp.csr_matrix(matrix), compressed=False)
        lines.append(f'[[K]]\nmatrix = "K{number}.npz"\ncoefficient = "{text}"')
    (path := folder / "problem.toml").write_text("\n".join([*lines, ""]))
    return path
