"""Let the real PETSc write matrices and vectors, as text in several formats and in binary."""

from pathlib import Path

import numpy as np
from mpi4py import MPI  # noqa: F401  The wheel finds its MPI only in this order.
from petsc4py import PETSc

n = 7
A = np.diag(np.arange(2.0, 2 + n)) - np.eye(n, k=1) / 3 - 1e-7 * np.eye(n, k=-1)
expected = {"A": A, "Z": (1 - 0.5j) * A, "b": np.arange(n)[:, None] / 3, "z": (1 - 0.5j) * np.arange(n)[:, None] / 3}


def made(values, kind):
    if kind == "vec":
        vector = PETSc.Vec().createMPI(n)
        vector.setArray(values[slice(*vector.getOwnershipRange()), 0])
        return vector
    matrix = PETSc.Mat().create()
    matrix.setSizes((n, n))
    matrix.setType(kind)
    matrix.setUp()
    for i in range(*matrix.getOwnershipRange()):
        for j in np.flatnonzero(values[i]).tolist():
            matrix[i, j] = values[i, j]
    matrix.assemble()
    return matrix


for name, values in expected.items():
    for kind in ("aij", "dense") if name.isupper() else ("vec",):
        for form in ("DEFAULT", "ASCII_MATLAB", "ASCII_DENSE", "ASCII_INDEX"):
            viewer = PETSc.Viewer().createASCII(f"{name}-{kind}-{form}.txt")
            viewer.pushFormat(getattr(PETSc.Viewer.Format, form))
            made(values, kind).view(viewer)
            viewer.destroy()

Path("out").mkdir(exist_ok=True)
for name, values, kind in (("K", expected["Z"], "aij"), ("M", np.eye(n), "aij"), ("B", expected["b"], "vec")):
    viewer = PETSc.Viewer().createBinary(f"out/{name}.dat", "w")
    made(values, kind).view(viewer)
    viewer.destroy()
if not PETSc.COMM_WORLD.rank:
    np.savez("expected.npz", **expected)
