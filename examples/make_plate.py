"""Write plate.inp, a CalculiX job that stores the matrices of a steel plate with a hole, clamped along one edge."""

from itertools import product
from pathlib import Path

import numpy as np

HALF_WIDTH, RADIUS, THICKNESS, YOUNG, POISSON = 0.05, 0.022, 0.003, 210e9, 0.3
AROUND, OUTWARD, LAYERS = 32, 5, 2


def node(i: int, j: int, k: int) -> int:
    """The number of node i around the hole, j outward from it, and k through the thickness."""
    return 1 + i % AROUND + 100 * j + 1000 * k


def position(i: int, j: int, k: int) -> np.ndarray:
    ray = np.array([np.cos(angle := 2 * np.pi * i / AROUND), np.sin(angle)])
    radius = RADIUS + (HALF_WIDTH / abs(ray).max() - RADIUS) * (j / OUTWARD) ** 1.3
    return np.r_[radius * ray, THICKNESS * k / LAYERS].round(9)


NODES = {node(*at): position(*at) for at in product(range(AROUND), range(OUTWARD + 1), range(LAYERS + 1))}
CORNERS = [(i, j, k) for k in (0, 1) for i, j in ((0, 0), (0, 1), (1, 1), (1, 0))]
ELEMENTS = [
    [node(i + di, j + dj, k + dk) for di, dj, dk in CORNERS]
    for k, j, i in product(range(LAYERS), range(OUTWARD), range(AROUND))
]


def job(step: str = "*FREQUENCY, SOLVER=MATRIXSTORAGE") -> str:
    lines = ["*NODE", *(f"{number}, {x:g}, {y:g}, {z:g}" for number, (x, y, z) in NODES.items())]
    lines += ["*ELEMENT, TYPE=C3D8I, ELSET=PLATE"]
    lines += [", ".join(map(str, [number, *nodes])) for number, nodes in enumerate(ELEMENTS, 1)]
    lines += ["*BOUNDARY", *(f"{number}, 1, 3" for number, point in NODES.items() if point[0] == -HALF_WIDTH)]
    lines += ["*MATERIAL, NAME=STEEL", "*ELASTIC", f"{YOUNG:g}, {POISSON}", "*DENSITY", "7850"]
    return "\n".join([*lines, "*SOLID SECTION, ELSET=PLATE, MATERIAL=STEEL", "*STEP", step, "*END STEP", ""])


if __name__ == "__main__":
    Path("plate.inp").write_text(job())
