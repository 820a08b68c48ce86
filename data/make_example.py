"""Write the matrices of the worked example: a steel cantilever of 20 Euler-Bernoulli elements."""

from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

ELEMENTS, LENGTH = 20, 1.0
BENDING_STIFFNESS, MASS_PER_LENGTH = 700.0, 3.14  # a 40 mm x 10 mm section


def assemble(element: np.ndarray) -> sp.coo_array:
    """Each node has a deflection and a rotation. The first node is clamped."""
    matrix = np.zeros((2 * ELEMENTS + 2, 2 * ELEMENTS + 2))
    for first in range(0, 2 * ELEMENTS, 2):
        matrix[first : first + 4, first : first + 4] += element
    return sp.coo_array(matrix[2:, 2:])


def main(folder: Path) -> None:
    h = LENGTH / ELEMENTS
    lengths = np.outer([1, h, 1, h], [1, h, 1, h])
    stiffness = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) * lengths
    mass = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) * lengths
    for name, element in (("K", stiffness * BENDING_STIFFNESS / h**3), ("M", mass * MASS_PER_LENGTH * h / 420)):
        scipy.io.mmwrite(folder / f"cantilever_{name}.mtx", assemble(element), symmetry="symmetric", precision=17)
    tip_force = sp.coo_array(np.eye(2 * ELEMENTS)[:, [-2]])
    scipy.io.mmwrite(folder / "cantilever_B.mtx", tip_force, precision=17)


if __name__ == "__main__":
    main(Path(__file__).parent)
