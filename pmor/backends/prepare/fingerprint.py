"""Recognise the user's matrices again, also after another processor has rounded their entries differently.

The bits of a positive float, read as an integer, grow by 1 with each unit in the last place (ulp), so a relative change
d moves them by about 2^52 d. A sum of these integers with random weights therefore moves little under rounding, and far
if a single entry changes. The sums are exact modulo 2^64, so they do not depend on how the ranks share the rows.
"""

import hashlib
from dataclasses import dataclass

import numpy as np

from pmor.backends.algebra.hashing import hashed
from pmor.backends.algebra.rowmatrix import row_maxima
from pmor.backends.communication.team import Team
from pmor.model.matrix import Array, Sparse, to_csr
from pmor.model.system import System
from pmor.rational.dense import ROWS_IN_CACHE

# An entry below this part of the largest in its row or port is left out. It may be what cancellation left of a zero.
_NOISE = 2.0**-41
# Rounding adds up like a random walk: 1e9 entries, 100 ulps off and weighted by about 70, move a sum by 2e8.
_ROUNDING_STEPS = 2**30
# Added to all bits. Those of 2.0 are 2^62, so two changes of its sign would else cancel modulo 2^64.
_OFFSET = 0x9E3779B97F4A7
_SUMS = 4


@dataclass(frozen=True, eq=False)
class Fingerprint:
    exact: str
    """A hash of all bits. The checkpoints of earlier releases hold nothing else."""
    sums: Array
    """A row for each matrix."""

    def matches(self, sums: Array) -> bool:
        return sums.shape == self.sums.shape and bool((abs((sums - self.sums).astype(float)) < _ROUNDING_STEPS).all())


def fingerprint(team: Team, system: System, start: int, K: list[Sparse], ports: list[Sparse]) -> Fingerprint:
    """From this rank's rows, which begin at `start`, of the terms of K, and of those of B and C^T. Collective."""
    checksums = np.array(team.gather_all([_checksum(rows, start) for rows in K + ports]), dtype=np.uint64)
    digested = np.r_[checksums.sum(axis=0, dtype=np.uint64), system.fixed.astype(np.uint64)]
    D = np.zeros((0, 0, 0)) if system.D is None else system.D.stack
    parts = digested.astype("<u8"), (D + 0j).astype("<c16")
    exact = "".join(hashlib.sha256(part.tobytes()).hexdigest() for part in parts)

    shared = [_weighted_sums(rows, start, None) for rows in K]
    shared += [_weighted_sums(rows, start, np.max(team.gather_all(_column_maxima(rows)), axis=0)) for rows in ports]
    fixed = to_csr(np.sort(system.fixed)[:, None] + 1.0)
    small = [_weighted_sums(rows, 0, None) for rows in [*map(to_csr, D), fixed]]
    return Fingerprint(exact, np.r_[team.sum(np.array(shared)), small])


def _column_maxima(rows: Sparse) -> Array:
    return row_maxima(to_csr(rows.T))


def _weighted_sums(rows: Sparse, start: int, column_sizes: Array | None) -> Array:
    """Noise is judged by the size of an entry's column if that is given, and else by that of its row."""
    sums = np.zeros(_SUMS, dtype=np.int64)
    for first in range(0, rows.shape[0], ROWS_IN_CACHE):
        piece = rows[first : first + ROWS_IN_CACHE]
        numbers = np.arange(piece.shape[0]).repeat(np.diff(piece.indptr))
        sizes = row_maxima(piece)[numbers] if column_sizes is None else column_sizes[piece.indices]
        places = (numbers + start + first) * rows.shape[1] + piece.indices
        for number, part in enumerate((piece.data.real, piece.data.imag)[: 1 + np.iscomplexobj(piece.data)]):
            steps = np.where(abs(part) > _NOISE * sizes, abs(part).view(np.int64) + _OFFSET, 0)
            sums += np.where(part < 0, -steps, steps) @ _weights(2 * places + number)
    return sums


def _weights(places: Array) -> Array:
    """For each place, some odd numbers between -128 and 128 that look random."""
    return hashed(places).astype("<u4").view(np.int8).reshape(-1, _SUMS) | 1


def _checksum(rows: Sparse, start: int) -> int:
    """A sum over entries, so that it does not depend on how the rows are shared out."""
    total = 0
    column_keys = rows.indices.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C16) + np.uint64(1)
    row_keys = np.arange(start, start + rows.shape[0], dtype=np.uint64) * np.uint64(0xC2B2AE3D27D4EB4E)
    column_keys *= (row_keys + np.uint64(1)).repeat(np.diff(rows.indptr))
    parts = (rows.data.real, rows.data.imag) if np.iscomplexobj(rows.data) else (rows.data,)
    for factor, part in zip((1, 3), parts, strict=False):
        bits = (part + 0.0).view(np.uint64)
        bits ^= bits >> np.uint64(32)
        total += factor * int(np.dot(bits, column_keys))
    return total % (1 << 64)
