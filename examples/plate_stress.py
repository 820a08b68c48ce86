"""Write plate_sxx.mtx, which takes the unknowns of plate.dof to the stress sigma_xx at the centre of each element."""

from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp
from make_plate import ELEMENTS, NODES, POISSON, YOUNG

SHEAR = YOUNG / (2 * (1 + POISSON))
LAME = 2 * SHEAR * POISSON / (1 - 2 * POISSON)
# The derivatives of the eight shape functions at the centre. The incompatible modes have no strain there.
SLOPES = np.array([[-1, 1, 1, -1] * 2, [-1, -1, 1, 1] * 2, [-1] * 4 + [1] * 4]) / 8

columns = {label: column for column, label in enumerate(Path("plate.dof").read_text().split())}
stress = sp.lil_array((len(ELEMENTS), len(columns)))
for row, nodes in enumerate(ELEMENTS):
    gradients = np.linalg.solve(SLOPES @ [NODES[node] for node in nodes], SLOPES)
    for direction, modulus in enumerate([LAME + 2 * SHEAR, LAME, LAME]):
        for node, gradient in zip(nodes, gradients[direction], strict=True):
            # A clamped node has no unknown.
            if (label := f"{node}.{direction + 1}") in columns:
                stress[row, columns[label]] = modulus * gradient
scipy.io.mmwrite("plate_sxx.mtx", stress)
