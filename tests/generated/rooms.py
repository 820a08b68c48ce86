"""A two-dimensional room with as many resonances as wanted, and an absorbing wall."""

from pathlib import Path

import numpy as np
import scipy.sparse as sp

import pmor

SOUND_SPEED, LENGTHS = 343.0, (7.3, 5.1)


def room(resonances: int, cells_per_wavelength: int = 10) -> tuple[pmor.System, tuple[float, float]]:
    """Return the system and a band that holds about this many resonances, by Weyl's law."""
    area, perimeter = np.prod(LENGTHS), 2 * sum(LENGTHS)
    wavenumber = max(np.roots([area / (4 * np.pi), perimeter / (4 * np.pi), -resonances]))
    sides = []
    for length in LENGTHS:
        n = int(length * wavenumber * cells_per_wavelength / (2 * np.pi)) + 1
        h, ends = length / (n - 1), sp.diags(np.r_[1.0, np.zeros(n - 2), 1.0])
        stiffness = (sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n)) - ends) / h
        sides.append((stiffness, (sp.diags([1.0, 4.0, 1.0], [-1, 0, 1], shape=(n, n)) - 2 * ends) * h / 6))
    (Kx, Mx), (Ky, My) = sides
    nx, ny = Kx.shape[0], Ky.shape[0]
    M, K = sp.kron(Mx, My) / SOUND_SPEED**2, sp.kron(Kx, My) + sp.kron(Mx, Ky)
    patch = sp.diags((np.arange(ny) < ny // 3) * 1.0)
    wall = sp.kron(sp.diags(np.eye(1, nx)[0]), patch @ My @ patch) * 0.02 / SOUND_SPEED
    ports = [int(x * nx) * ny + int(y * ny) for x, y in ((0.13, 0.21), (0.77, 0.58), (0.41, 0.86))]
    unit = sp.csr_array((np.ones(3), (range(3), ports)), shape=(3, nx * ny)).toarray()
    system = pmor.System([("s**2", M), ("s", 2 * M + wall), (1, K)], [("s", unit[0])], unit[1:])
    return system, (2 * np.pi * 20, wavenumber * SOUND_SPEED)


def write_room(folder: Path, system: pmor.System, band: tuple[float, float]) -> Path:
    """Return the problem file."""
    lines = [f"band = [{band[0]}, {band[1]}]"]
    for role, terms in system.sums.items():
        for number, (coefficient, matrix) in enumerate(terms, 1):
            sp.save_npz(folder / f"{role}{number}.npz", sp.csr_matrix(matrix))
            lines += [f"[[{role}]]", f'coefficient = "{coefficient}"', f'matrix = "{role}{number}.npz"']
    (folder / "room.toml").write_text("\n".join(lines))
    return folder / "room.toml"
