"""Arrays in a file, of which each rank reads or writes its own rows. The root acts for ranks that do not see it."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pmor.backends.communication.layout import Layout
from pmor.backends.communication.team import Team
from pmor.model.matrix import Array


@dataclass(frozen=True)
class StoredArray:
    """One row after the other, from this byte of a closed file on."""

    path: Path
    offset: int
    columns: int
    dtype: np.dtype[Any]

    def place_of(self, row: int) -> int:
        return self.offset + row * self.columns * self.dtype.itemsize

    def read(self, rows: range) -> Array:
        block = np.empty((len(rows), self.columns), self.dtype)
        with self.path.open("rb") as file:
            file.seek(self.place_of(rows.start))
            if block.size and file.readinto(block.data) < block.nbytes:
                raise OSError("the file is cut short")
        return block

    def write(self, start: int, block: Array) -> None:
        if not block.size:
            return
        block = np.ascontiguousarray(block, self.dtype)
        with self.path.open("rb+") as file:
            # Without a lock, NFS may write whole pages back, over a neighbour's rows. Other systems may have none.
            with suppress(OSError, ImportError):
                import fcntl

                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, block.nbytes, self.place_of(start))
            file.seek(self.place_of(start))
            file.write(block.data)
            file.flush()
            os.fsync(file.fileno())


def write_rows(team: Team, layout: Layout, arrays: Sequence[StoredArray], blocks: Sequence[Array]) -> OSError | None:
    """Return the first failure of any rank. Collective."""
    blind, failure = _blind_ranks(team, arrays[0].path), None

    def write(start: int, own: Sequence[Array]) -> OSError | None:
        try:
            for array, block in zip(arrays, own, strict=True):
                array.write(start, block)
        except OSError as error:
            return error
        return None

    if team.rank not in blind:
        failure = write(layout[team.rank].start, blocks)
    for rank, sent in enumerate(team.funnel(blocks if team.rank in blind else None) if blind else ()):
        if sent is not None:
            failure = failure or write(layout[rank].start, sent)
    return _first(team, failure)


def read_rows(team: Team, layout: Layout, arrays: Sequence[StoredArray]) -> list[Array] | OSError:
    """Return this rank's rows of each array, or the first failure of any rank. Collective."""
    blind = _blind_ranks(team, arrays[0].path)

    def read(rank: int) -> list[Array] | OSError:
        try:
            return [array.read(layout[rank]) for array in arrays]
        except OSError as error:
            return error

    dealt = team.deal(lambda rank: read(rank) if rank in blind else None) if blind else None
    own = dealt or read(team.rank)
    return _first(team, own if isinstance(own, OSError) else None) or own


def _first(team: Team, failure: OSError | None) -> OSError | None:
    return next(filter(None, team.gather_all(failure)), None)


def _blind_ranks(team: Team, path: Path) -> set[int]:
    """Those for which this path is not the root's file."""
    stamp = None
    # NFS renews what it knows of a file only when that is opened.
    with suppress(OSError), path.open("rb") as file:
        status = os.fstat(file.fileno())
        stamp = status.st_ino, status.st_size, status.st_mtime_ns
    stamps = team.gather_all(stamp)
    return {rank for rank, own in enumerate(stamps) if own != stamps[0]}
