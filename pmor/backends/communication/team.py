"""The ranks that work together. This base class is a team of one, which needs no MPI."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from pmor.errors import PmorError
from pmor.model.matrix import Array

T = TypeVar("T")


class Team:
    """Every method is collective."""

    rank = 0
    size = 1
    comm: Any = None
    node_size = 1
    """How many ranks of the team share this rank's node."""
    seconds_waited = 0.0
    """How long this rank has waited for the root."""

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def broadcast(self, item: T) -> T:
        return item

    def gather_all(self, item: T) -> list[T]:
        return [item]

    def gather_on_node(self, item: T) -> list[T]:
        """The items of the ranks that share this rank's node."""
        return [item]

    def sum(self, array: Array) -> Array:
        return array

    def exchange(self, outgoing: dict[int, T]) -> dict[int, T]:
        """Send each item to the rank that is its key. Return what arrives, by sender in rank order."""
        return outgoing

    def funnel(self, item: T) -> Iterator[T]:
        """On the root, yield the item of each rank in turn, so that it holds only one at a time."""
        yield item

    def deal(self, make: Callable[[int], T]) -> T:
        """The root makes an item for each rank in turn. Return this rank's."""
        return make(0)

    def split(self, colour: int) -> "Team":
        """Return the team of the ranks with this colour. The caller closes it."""
        return self

    def close(self) -> None:
        """Free the communicator."""

    @contextmanager
    def abort_on_error(self) -> Iterator[None]:
        """An exception leaves this block only if all ranks meet it. Any other ends the job, which would else hang."""
        yield

    @contextmanager
    def waiting_for_root(self) -> Iterator[None]:
        """Mark a step in which only the root has work."""
        start = time.perf_counter()
        yield
        self.seconds_waited += time.perf_counter() - start

    def on_root(self, work: Callable[[], T]) -> T:
        """Run `work` on the root alone. Every rank gets its result or its PmorError."""
        outcome: Any = None
        if self.is_root:
            try:
                outcome = work()
            except PmorError as error:
                outcome = error
        outcome = self.broadcast(outcome)
        if isinstance(outcome, PmorError):
            raise outcome
        return outcome

    @contextmanager
    def agree(self, group: "Team | None" = None) -> Iterator[None]:
        """Guard work that each rank does alone, or with its group: a PmorError in any is raised on all ranks."""
        failure: PmorError | None = None
        try:
            with (group or Team()).abort_on_error():
                yield
        except PmorError as error:
            failure = error
        for reported in self.gather_all(failure):
            if reported is not None:
                raise reported


def allowed_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))
