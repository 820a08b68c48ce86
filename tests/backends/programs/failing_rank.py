"""One rank is killed, or raises in generating its rows or in a coefficient, while the other goes on."""

import os
import signal
import sys

import numpy as np
import scipy.sparse as sp

import pmor
from pmor.model.matrix import RowSource


class Diagonal(RowSource):
    shape = (10, 10)

    def rows(self, start, stop):
        if start and sys.argv[1] == "rows":
            raise RuntimeError("this rank is broken")
        if start and sys.argv[1] == "killed":
            os.kill(os.getpid(), signal.SIGKILL)
        return sp.csr_array(np.diag(np.arange(1.0, 11))[start:stop])


def coefficient(s):
    if s.real > 0:
        raise RuntimeError("this rank is broken")
    return s


pmor.reduce(pmor.System([(coefficient, np.eye(10)), (1, Diagonal())], np.ones(10), np.ones(10)), (1, 10))
