"""A team on an MPI communicator. Importing this module starts MPI."""

import math
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from pmor.backends.communication.team import Team
from pmor.errors import PmorError
from pmor.model.matrix import Array

T = TypeVar("T")

_SPIN_SECONDS = 1e-4
_LONGEST_NAP = 1e-3
# Ranks that fail together do so within this time.
_SHARED_FAILURE_SECONDS = 2.0


class MpiTeam(Team):
    """Owns its communicator, so that its messages cannot mix with the caller's."""

    def __init__(self, comm: Any) -> None:
        self.comm = comm
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        # Out-of-band pickling neither copies arrays nor stops at 2 GB.
        self._objects = pkl5.Intracomm(comm)
        # A rank that has failed cannot use `comm`, on which the others may be in the middle of something.
        self._on_failure = comm.Dup()
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.node_size = node.Get_size()
        self._node_ranks = node.allgather(self.rank)
        node.Free()

    def _meet(self) -> None:
        """Wait for all ranks, asleep. MPI's own wait spins, and takes the core from a rank that has work."""
        if self.size > 1:
            _completes(self.comm.Ibarrier(), math.inf)

    def broadcast(self, item: T) -> T:
        if self.size == 1:
            return item
        with self.waiting_for_root():
            self._meet()
        received = self._objects.bcast(item)
        return item if self.is_root else received

    def gather_all(self, item: T) -> list[T]:
        if self.size == 1:
            return [item]
        self._meet()
        return self.comm.allgather(item)

    def gather_on_node(self, item: T) -> list[T]:
        items = self.gather_all(item)
        return [items[rank] for rank in self._node_ranks]

    def sum(self, array: Array) -> Array:
        if self.size == 1:
            return array
        self._meet()
        total = np.array(array, order="C")
        self.comm.Allreduce(MPI.IN_PLACE, total)
        return total

    def exchange(self, outgoing: dict[int, T]) -> dict[int, T]:
        if self.size == 1:
            return outgoing
        self._meet()
        sends, arrives = np.zeros(self.size, dtype=np.int8), np.zeros(self.size, dtype=np.int8)
        sends[list(outgoing)] = 1
        self.comm.Alltoall(sends, arrives)
        pending = [self._objects.isend(item, rank) for rank, item in outgoing.items() if rank != self.rank]
        incoming = {
            rank: outgoing[rank] if rank == self.rank else self._objects.recv(source=rank)
            for rank in np.flatnonzero(arrives).tolist()
        }
        for request in pending:
            request.wait()
        return incoming

    def funnel(self, item: T) -> Iterator[T]:
        if not self.is_root:
            self._objects.ssend(item, 0)
            return
        yield item
        for rank in range(1, self.size):
            yield self._objects.recv(source=rank)

    def deal(self, make: Callable[[int], T]) -> T:
        if not self.is_root:
            with self.waiting_for_root():
                return self._objects.recv(source=0)
        for rank in range(1, self.size):
            self._objects.send(make(rank), rank)
        return make(0)

    def split(self, colour: int) -> Team:
        self._meet()
        return MpiTeam(self.comm.Split(colour, self.rank))

    def close(self) -> None:
        self._on_failure.Free()
        self.comm.Free()

    @contextmanager
    def abort_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            if self.size > 1 and not (isinstance(error, Exception) and self._is_shared(error)):
                abort(error)
            raise

    def _is_shared(self, error: Exception) -> bool:
        have_all_failed = _completes(self._on_failure.Ibarrier(), _SHARED_FAILURE_SECONDS)
        return have_all_failed and len(set(self._on_failure.allgather(type(error).__name__))) == 1


def _completes(request: Any, seconds: float) -> bool:
    start = time.perf_counter()
    while not request.Test():
        if (waited := time.perf_counter() - start) > seconds:
            return False
        if waited > _SPIN_SECONDS:
            time.sleep(min(waited / 20, _LONGEST_NAP))
    return True


def abort(error: BaseException) -> NoReturn:
    """Print the cause, and end all ranks of the job."""
    cause = str(error) if isinstance(error, PmorError) else "".join(traceback.format_exception(error))
    print(f"pmor: error: rank {MPI.COMM_WORLD.Get_rank()} failed, which ends the job:\n{cause}", file=sys.stderr)
    sys.stderr.flush()
    # The launcher drops output that it has not forwarded when the abort arrives.
    time.sleep(0.5)
    MPI.COMM_WORLD.Abort(code := error.exit_code if isinstance(error, PmorError) else 1)
    # MPICH's abort may return before the launcher has acted.
    os._exit(code)


def team_on(comm: Any) -> MpiTeam:
    """Return a team on a copy of an mpi4py or PETSc communicator; None means all ranks."""
    if hasattr(comm, "tompi4py"):
        comm = comm.tompi4py()
    return MpiTeam((MPI.COMM_WORLD if comm is None else comm).Dup())


def world_size() -> int:
    return MPI.COMM_WORLD.Get_size()


def library_version() -> str:
    return " ".join(MPI.Get_library_version().splitlines()[0].split(",")[0].strip("\0").split())
