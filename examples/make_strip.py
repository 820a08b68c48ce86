"""Write strip.inp, a CalculiX job that stores the matrices of an aluminium strip which is clamped at one end."""

from itertools import product
from pathlib import Path

LENGTHS, ELEMENTS = (0.3, 0.04, 0.004), (10, 2, 1)
# The nodes of a C3D20R element, in half steps from its first corner.
_FACE = (0, 0), (2, 0), (2, 2), (0, 2)
_EDGES = (1, 0), (2, 1), (1, 2), (0, 1)
NODES = [(x, y, z) for plane, z in ((_FACE, 0), (_FACE, 2), (_EDGES, 0), (_EDGES, 2), (_FACE, 1)) for x, y in plane]


def job() -> str:
    grid = [point for point in product(*(range(2 * n + 1) for n in ELEMENTS)) if sum(i % 2 for i in point) < 2]
    numbers = {point: number for number, point in enumerate(grid, 1)}
    lines = [f"** Node {len(grid)} is a corner of the free end. The units are metres, kilograms and seconds.", "*NODE"]
    for point, number in numbers.items():
        coordinates = (length * i / (2 * n) for i, length, n in zip(point, LENGTHS, ELEMENTS, strict=True))
        lines.append(", ".join([str(number), *(f"{x:g}" for x in coordinates)]))
    lines.append("*ELEMENT, TYPE=C3D20R, ELSET=STRIP")
    for number, corner in enumerate(product(*map(range, ELEMENTS)), 1):
        own = [str(numbers[tuple(2 * i + step for i, step in zip(corner, node, strict=True))]) for node in NODES]
        lines += [", ".join([str(number), *own[:15]]) + ",", ", ".join(own[15:])]
    lines += ["*BOUNDARY", *(f"{number}, 1, 3" for point, number in numbers.items() if point[0] == 0)]
    lines += ["*MATERIAL, NAME=ALUMINIUM", "*ELASTIC", "70e9, 0.33", "*DENSITY", "2700"]
    lines += [
        "*SOLID SECTION, ELSET=STRIP, MATERIAL=ALUMINIUM",
        "*STEP",
        "*FREQUENCY, SOLVER=MATRIXSTORAGE",
        "*END STEP",
    ]
    return "\n".join([*lines, ""])


if __name__ == "__main__":
    Path(__file__).with_name("strip.inp").write_text(job())
