"""Paired ports from row blocks. The last of three ranks has no rows."""

import numpy as np
from mpi4py import MPI

from pmor.backends.communication.mpi import MpiTeam
from pmor.model.pairing import pairing_factor

team = MpiTeam(MPI.COMM_WORLD)
rows = slice(5 * team.rank, 5 * team.rank + 5)
B = np.random.default_rng(0).standard_normal((10, 2))


def factor(Ct):
    return pairing_factor([B[rows]], [Ct[rows]], team.sum)


assert abs(factor(3.7 * B) - 3.7) < 1e-14
# Each rank alone would find its rows paired.
assert factor(np.vstack([B[:5], (1 + 1e-6) * B[5:]])) is None
