"""Another package loads Debian's sequential MUMPS, before or after PETSc. The arguments say when, and how."""

import ctypes
import sys

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI  # noqa: F401  The wheel finds its MPI only in this order.

import pmor
from pmor.backends.solvers import libraries

when, mode = sys.argv[1:]
if when == "after":
    libraries.petsc()
for kind in "dz":
    ctypes.CDLL(f"lib{kind}mumps_seq-5.5.so", getattr(ctypes, mode))

# So many ports make pmor use real factors, as any large model does.
line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(20, 20))
A, ports = sp.kronsum(line, line), np.eye(400)[:, ::6]
system = pmor.System([("s", sp.identity(400)), (1, A)], ports, ports.T)
model = pmor.reduce(system, (0, 0.01), tol=1e-2, groups=1, solver="mumps").model
true = ports.T @ np.linalg.solve(0.005j * np.eye(400) + A.toarray(), ports)
assert np.linalg.norm(model.response(0.005j)[0] - true, 2) < 1e-2 * np.linalg.norm(true, 2)
if mode == "RTLD_LOCAL":
    assert libraries.mumps("dmumps")
    assert libraries.mumps("zmumps")
print("agreed")
