"""How many threads a rank may use: both while the other ranks of its node work, and while they sleep."""

import os
from collections.abc import Callable, Iterator, Set
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pmor.backends.communication.team import Team, allowed_cores
from pmor.backends.planning.limits import cpu_quota
from pmor.backends.planning.resources import current_threads, threads
from pmor.spare_cores import using_map


@dataclass(frozen=True)
class Cores:
    own: int
    """This rank's threads when every rank is busy."""
    pooled: int
    """The threads of all ranks of the node together."""
    of_node: frozenset[int]
    """The cores that those ranks run on."""

    @contextmanager
    def lent_to_loops(self) -> Iterator[None]:
        """Let `parallel_map` use the cores of the node's other ranks, which must be asleep meanwhile."""
        with ThreadPoolExecutor(self.pooled, initializer=self._unbind) as pool:

            def threaded_map(function: Callable[[Any], Any], parts: list[Any]) -> Iterator[Any]:
                with threads(1):
                    yield from pool.map(function, parts)

            with using_map(threaded_map if self.pooled > 1 else map):
                yield

    @contextmanager
    def lent_to_blas(self) -> Iterator[None]:
        """Lend those cores to the threads of the BLAS, which inherit the cores of the thread that starts them."""
        before = allowed_cores()
        self._unbind()
        try:
            with threads(min(self.pooled, len(allowed_cores()))):
                yield
        finally:
            _run_on(before)

    def _unbind(self) -> None:
        """A launcher may have bound each rank to its own core."""
        _run_on(self.of_node)


def _run_on(cores: Set[int]) -> None:
    """Restrict the calling thread to these cores. Linux leaves out the cores that a cgroup forbids."""
    if cores != allowed_cores():
        os.sched_setaffinity(0, cores)


def count_cores(team: Team) -> Cores:
    """No rank gets more threads than it was started with, as by OMP_NUM_THREADS. Collective."""
    quota, initial_threads = cpu_quota(), current_threads()
    masks, counts = zip(*team.gather_on_node((allowed_cores(), initial_threads)), strict=True)
    of_node = frozenset().union(*masks)
    available = min(len(of_node), quota)
    own = min(len(allowed_cores()), available / len(masks), initial_threads)
    return Cores(max(1, int(own)), max(1, int(min(available, sum(counts)))), of_node)
