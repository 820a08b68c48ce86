"""A rod with distributed heating and delayed feedback, after the paper, which does not give its matrices.

On (0, pi) with zero boundary values, v_t = v_xx - 2 sin(x) v(x, t) + 2 sin(x) v(x, t - 1) + inputs.
Each of five inputs heats a fifth of the rod, and each of four outputs is the mean over a quarter.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pmor.errors import InputError
from pmor.io.problems.problem import Problem
from pmor.model.band import as_band
from pmor.model.matrix import RowSource, Sparse, Transposed
from pmor.model.system import System


@dataclass
class _Operator(RowSource):
    """constant + diffusion d^2/dx^2 + feedback sin(x), by central differences."""

    shape: tuple[int, int]
    constant: float = 0.0
    diffusion: float = 0.0
    feedback: float = 0.0

    def rows(self, start: int, stop: int) -> Sparse:
        n = self.shape[0]
        h, k = np.pi / (n + 1), np.arange(start, stop, dtype=np.int32)
        side = np.full(len(k), self.diffusion / h**2)
        values = np.column_stack([side, self.constant - 2 * side + self.feedback * np.sin((k + 1) * h), side])
        columns = k[:, None] + np.array([-1, 0, 1], dtype=np.int32)
        stored = (columns >= 0) & (columns < n) & (values != 0)
        pointers = np.r_[0, np.cumsum(stored.sum(axis=1))].astype(np.int32)
        return sp.csr_array((values[stored], columns[stored], pointers), shape=(len(k), n))


@dataclass
class _Sections(RowSource):
    """One column for each section of the rod: its indicator, or its mean."""

    shape: tuple[int, int]
    mean: bool = False

    def rows(self, start: int, stop: int) -> Sparse:
        n, count = self.shape
        section = count * np.arange(start, stop) // n
        lengths = np.diff(-(-n * np.arange(count + 1) // count))
        values = 1 / lengths[section] if self.mean else np.ones(len(section))
        return sp.csr_array((values, section, np.arange(len(section) + 1)), shape=(len(section), count))


def problem(size: int = 10_000) -> Problem:
    if not 5 <= size <= 500_000_000:
        raise InputError(f"the heated rod cannot have {size} unknowns; give a --size from 5 to 500000000")
    square = size, size
    K = [
        ("s", _Operator(square, constant=1)),
        (-1, _Operator(square, diffusion=1, feedback=-2)),
        ("-exp(-tau*s)", _Operator(square, feedback=2)),
    ]
    B, C = _Sections((size, 5)), Transposed(_Sections((size, 4), mean=True))
    return Problem("heated-rod", System(K, B, C, constants={"tau": 1.0}, symmetric=False), as_band((1e-4, 1e4)))
