"""From a deck to a frequency response: pmor against CalculiX's own modal route, on a solid bracket."""

import os
import subprocess
import sys
import tempfile
import time
from itertools import permutations, product
from pathlib import Path

import numpy as np
from jobs import ONE_THREAD, PEAK, header, row

import pmor

BAND_HZ, DAMPING, MODES = (20, 5000), 0.02, 12
LEG, WIDTH, THICKNESS = 80, 64, 8
"""In mm."""
# The corners between which the six further nodes of a C3D10 lie.
_EDGES = (0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)


def _tetrahedra(spacing: float) -> np.ndarray:
    """Elements x 10 nodes x 3 coordinates, in half spacings. Each cube of the L is cut into six."""
    leg, width, thickness = (round(length / spacing) for length in (LEG, WIDTH, THICKNESS))
    cubes = np.array([cube for cube in product(range(leg), range(width), range(leg)) if min(cube[::2]) < thickness])
    shapes = []
    for axes in permutations(np.eye(3, dtype=int)):
        corners = 2 * np.cumsum([[0, 0, 0], *axes], axis=0)
        if np.linalg.det(axes) < 0:
            corners = corners[[0, 2, 1, 3]]
        shapes.append([*corners, *((corners[a] + corners[b]) // 2 for a, b in _EDGES)])
    return (2 * cubes[:, None, None] + np.array(shapes)).reshape(-1, 10, 3)


def bracket(spacing: float) -> tuple[str, int, int]:
    """An aluminium L that is clamped under the end of its foot. Also its unknowns, and the node at its top corner."""
    points, elements = np.unique(_tetrahedra(spacing).reshape(-1, 3), axis=0, return_inverse=True)
    x, y, z = spacing / 2 * points.T
    held = 1 + np.flatnonzero((z == 0) & (x > LEG / 2))
    tip = 1 + int(np.argmax(z - x - y))
    lines = ["*NODE,NSET=NALL"]
    lines += [f"{node},{a:g},{b:g},{c:g}" for node, (a, b, c) in enumerate(zip(x, y, z, strict=True), 1)]
    lines += ["*ELEMENT,TYPE=C3D10,ELSET=EALL"]
    lines += [",".join(map(str, [number, *nodes])) for number, nodes in enumerate(1 + elements.reshape(-1, 10), 1)]
    lines += ["*MATERIAL,NAME=AL", "*ELASTIC", "70000,0.33", "*DENSITY", "2.7E-9"]
    lines += ["*SOLID SECTION,ELSET=EALL,MATERIAL=AL", "*NSET,NSET=TIP", str(tip)]
    lines += ["*BOUNDARY", *(f"{node},1,3" for node in held)]
    return "\n".join([*lines, ""]), 3 * (len(points) - len(held)), tip


def modal_steps(tip: int) -> str:
    lines = ["*STEP", "*FREQUENCY,STORAGE=YES", str(MODES), "*END STEP"]
    lines += ["*STEP", "*STEADY STATE DYNAMICS", "{},{},20,3".format(*BAND_HZ)]
    lines += ["*MODAL DAMPING", f"1,{MODES},{DAMPING}", "*CLOAD", f"{tip},1,1.", "*NODE PRINT,NSET=TIP", "U"]
    return "\n".join([*lines, "*END STEP", ""])


def _seconds(folder: Path, *command: object) -> float:
    start = time.perf_counter()
    subprocess.run([*map(str, command)], cwd=folder, env=os.environ | ONE_THREAD, check=True, capture_output=True)
    return time.perf_counter() - start


def _response_of_calculix(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Hz, and UX of the tip. Each frequency has a block for the real and one for the imaginary part."""
    blocks = [block.split() for block in path.read_text().split("for set TIP and time")[1:]]
    hertz, parts = np.array([[float(block[0]), float(block[2])] for block in blocks]).T
    return hertz[::2], parts[::2] + 1j * parts[1::2]


def compare(spacings: tuple[float, ...] = (4.0, 8 / 3, 2.0)) -> None:
    """The last column is the largest difference of the two responses, over the peak."""
    header("unknowns", "CalculiX, seconds", "pmor, seconds", "pmor over CalculiX", "difference")
    for spacing in spacings:
        model, unknowns, tip = bracket(spacing)
        with tempfile.TemporaryDirectory() as name:
            folder, port = Path(name), f"{tip}:UX"
            (folder / "model.inp").write_text(model)
            (folder / "modal.inp").write_text(model + modal_steps(tip))
            theirs = _seconds(folder, "ccx", "modal")
            flags = "--band", *BAND_HZ, "--unit", "Hz", "--modal-damping", DAMPING, "--input", port, "--output", port
            ours = _seconds(folder, sys.executable, "-m", "pmor.run", "model.inp", *flags, *PEAK, "--tol", 1e-4)
            ours += _seconds(folder, sys.executable, "-m", "pmor", "sweep", "pmor-out/rom.h5", "--out", "sweep.csv")
            hertz, response = _response_of_calculix(folder / "modal.dat")
            own = pmor.load(folder / "pmor-out/rom.h5").response(2j * np.pi * hertz)[:, 0, 0]
        row(unknowns, theirs, ours, ours / theirs, float(abs(own - response).max() / abs(own).max()))
