"""Real models H(s) = C (sI - A)^-1 B + D0 + s D1 + ..., whose A has small blocks on its diagonal and nothing else."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from pmor.model.matrix import Array
from pmor.model.system import System

# Two blocks stay one if parting them would make their responses cancel by more than this.
_WORST_CANCELLATION = 1e5
_POINTS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class Block:
    """A is in real Schur form, so its diagonal holds the real parts of its poles."""

    A: Array
    B: Array
    C: Array

    @cached_property
    def poles(self) -> Array:
        """In the order of the diagonal."""
        squares = -np.diagonal(self.A, 1) * np.diagonal(self.A, -1)
        frequencies = np.sqrt(np.maximum(squares, 0))
        return np.diagonal(self.A) + 1j * (np.r_[frequencies, 0] - np.r_[0, frequencies])

    def with_real_parts(self, parts: Array) -> Self:
        return replace(self, A=self.A + np.diag(parts - np.diagonal(self.A)))

    def scaled(self, lowest: float) -> Self:
        """So that an input of size 1 gives states of about that size. Slower poles count as this frequency."""
        A, (lengths, _) = scipy.linalg.matrix_balance(self.A, permute=False, separate=True)
        lengths = lengths * (abs(self.B / lengths[:, None]).max() or 1.0) / max(abs(self.poles).max(), lowest)
        return replace(self, A=A, B=self.B / lengths[:, None], C=self.C * lengths)


@dataclass(frozen=True, eq=False)
class BlockForm:
    blocks: tuple[Block, ...]
    D: Array
    """Powers of s x outputs x inputs."""
    error: float = 0.0
    """The peak error in the band against the model that it stands for."""

    @cached_property
    def A(self) -> Array:
        return scipy.linalg.block_diag(np.zeros((0, 0)), *(block.A for block in self.blocks))

    @cached_property
    def B(self) -> Array:
        return np.vstack([self.D[0, :0], *(block.B for block in self.blocks)])

    @cached_property
    def C(self) -> Array:
        return np.hstack([self.D[0, :, :0], *(block.C for block in self.blocks)])

    @cached_property
    def poles(self) -> Array:
        return np.concatenate([np.zeros(0, dtype=complex), *(block.poles for block in self.blocks)])

    @cached_property
    def ends(self) -> Array:
        """Block j has the states from ends[j] to ends[j + 1]."""
        return np.cumsum([0, *(len(block.A) for block in self.blocks)])

    @property
    def order(self) -> int:
        return int(self.ends[-1])

    @property
    def is_proper(self) -> bool:
        return len(self.D) == 1

    def rates(self, lowest: float) -> Array:
        """For each state, the size of its block's fastest pole. Slower ones count as this frequency."""
        return np.repeat([max(abs(block.poles).max(), lowest) for block in self.blocks], np.diff(self.ends))

    def states(self, s: Array) -> Array:
        """Points x states x inputs."""
        states, sizes = np.empty((len(s), *self.B.shape), dtype=complex), np.diff(self.ends)
        for size in np.unique(sizes):
            rows = self.ends[:-1][sizes == size, None] + np.arange(size)
            shifted = s[:, None, None, None] * np.eye(size) - self.A[rows[..., None], rows[:, None]]
            states[:, rows] = np.linalg.inv(shifted) @ self.B[rows]
        return states

    def response(self, s: Array) -> Array:
        parts = np.array_split(s, 1 + len(s) // _POINTS_AT_ONCE)
        values = np.concatenate([self.C @ self.states(part) for part in parts])
        return values + np.tensordot(s[:, None] ** np.arange(len(self.D)), self.D, 1)

    def with_outputs(self, C: Array, D: Array) -> Self:
        parts = np.hsplit(C, self.ends[1:-1])
        return replace(self, blocks=tuple(replace(b, C=part) for b, part in zip(self.blocks, parts, strict=False)), D=D)

    def as_system(self) -> System:
        """A form without poles gets an idle state."""
        idle = int(not self.order)
        A, B = (self.A, self.B) if self.order else (-np.eye(1), np.zeros((1, self.D.shape[2])))
        D = [(f"s**{power}", matrix) for power, matrix in enumerate(self.D)]
        return System([("s", np.eye(len(A))), (-1, A)], B, np.pad(self.C, ((0, 0), (0, idle))), D, symmetric=False)


def block_diagonal(A: Array, B: Array, C: Array) -> list[Block]:
    """The method of Bavely and Stewart: part the leading block of a Schur form, or let its nearest pole join it."""
    T, Z = scipy.linalg.schur(A)
    B, C, blocks = Z.T @ B, C @ Z, []
    while len(T):
        size = _pair_end(T, 0)
        while size < len(T):
            X, scale, _ = lapack.dtrsyl(T[:size, :size], T[size:, size:], -T[:size, size:], isgn=-1)
            if abs(X).max() <= _WORST_CANCELLATION * scale:
                B[:size] -= X / scale @ B[size:]
                C[:, size:] += C[:, :size] @ X / scale
                break
            poles = Block(T, B, C).poles
            nearest = size + int(abs(poles[size:, None] - poles[:size]).min(axis=1).argmin())
            # If LAPACK finds two poles too close to swap, the one in the way joins.
            T, Z, _ = lapack.dtrexc(T, np.eye(len(T)), nearest + 1, size + 1)
            B, C, size = Z.T @ B, C @ Z, _pair_end(T, size)
        blocks.append(Block(T[:size, :size].copy(), B[:size].copy(), C[:, :size].copy()))
        T, B, C = T[size:, size:], B[size:], C[:, size:]
    return blocks


def _pair_end(T: Array, start: int) -> int:
    return start + 1 + int(start + 1 < len(T) and T[start + 1, start] != 0)
