"""The eigentriples of a small dense pencil, by SLEPc on one rank."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from pmor.model.matrix import Array


def slepc_eigensolver(A: Array, E: Array) -> tuple[Array, Array, Array]:
    """Return the eigenvalues and the right and left eigenvectors. Not collective."""
    n = len(A)
    # Norms near 1 keep infinite eigenvalues clear of overflow.
    size_a, size_e = (np.linalg.norm(M) or 1.0 for M in (A, E))
    with ExitStack() as cleanup:

        def owned(item: Any) -> Any:
            cleanup.callback(item.destroy)
            return item

        pencil = [
            owned(PETSc.Mat().createDense((n, n), array=np.array(M, complex, order="F"), comm=PETSc.COMM_SELF))
            for M in (A / size_a, E / size_e)
        ]
        for matrix in pencil:
            matrix.assemble()
        eps = owned(SLEPc.EPS().create(PETSc.COMM_SELF))
        eps.setOperators(*pencil)
        eps.setProblemType(SLEPc.EPS.ProblemType.GNHEP)
        eps.setType(SLEPc.EPS.Type.LAPACK)
        eps.setTwoSided(True)
        eps.solve()
        count, vector = eps.getConverged(), owned(pencil[0].createVecRight())
        values = np.empty(count, dtype=complex)
        right, left = np.empty((2, n, count), dtype=complex)
        for j in range(count):
            values[j] = eps.getEigenpair(j, vector)
            right[:, j] = vector.getArray(readonly=True)
            eps.getLeftEigenvector(j, vector)
            left[:, j] = vector.getArray(readonly=True)
    with np.errstate(all="ignore"):
        return values * (size_a / size_e), right, left
