"""Ranks 0 and 1 reduce one model from PETSc matrices, while rank 2 reduces another."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

import pmor

comm = MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank // 2)
n = 20 * comm.size


def distributed(dense):
    matrix = PETSc.Mat().createAIJ(dense.shape, nnz=dense.shape[1], comm=comm)
    for i in range(*matrix.getOwnershipRange()):
        columns = np.flatnonzero(dense[i]).astype(PETSc.IntType)
        matrix.setValues([i], columns, dense[i, columns])
    matrix.assemble()
    return matrix


A = np.diag(np.arange(1.0, n + 1)) + np.eye(n, k=1) - 0.5 * np.eye(n, k=-3)
B, C = np.eye(n)[:, [0, n - 2]], np.cos(np.arange(3 * n).reshape(3, n))
system = pmor.System(K=[(lambda s: s, np.eye(n)), (1, distributed(A))], B=distributed(B), C=distributed(C))
result = pmor.reduce(system, band=(0.1, 10), tol=1e-8, comm=comm)
assert np.allclose(result.model.response(2j)[0], C @ np.linalg.solve(2j * np.eye(n) + A, B), atol=1e-7)
assert np.isrealobj(result.model.K.stack)
assert result.summary["ranks"] == comm.size
print("agreed")
