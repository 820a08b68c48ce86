"""Work on small dense matrices, with the threads and the ranks that the job has to spare."""

import pickle
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pmor.backends.commands import Commands
from pmor.backends.communication.stack import find_stack
from pmor.backends.planning.cores import Cores
from pmor.backends.planning.groups import Plan
from pmor.backends.planning.resources import threads
from pmor.model.matrix import Array
from pmor.model.system import solve_points
from pmor.rational.modes import Eigensolver, lapack_eigensolver
from pmor.spare_cores import using_map

T = TypeVar("T")

# Small solves are shared among ranks from this many operations on. An LU has the overhead of this many more rows.
_WORTH_SHARING, _OVERHEAD = 3e7, 50
# Below this order, waking threads costs what they save.
_WORTH_THREADS = 1000


@dataclass(frozen=True)
class DenseWork:
    _commands: Commands
    plan: Plan
    cores: Cores

    def map(self, function: Callable[..., T], *arguments: Sequence[Any]) -> list[T]:
        """Like the built-in map, with the calls dealt out among the ranks. They must not use the back end.

        All calls travel in one message, so matrices that they share are sent once. What cannot travel, such as a
        user's lambda, is done here. So is a call that failed elsewhere, so that its exception is raised here.
        """
        calls, done = list(zip(*arguments, strict=True)), dict[int, T]()
        if self.plan.ranks > 1 and len(calls) > 1 and (message := _pickled((function, calls))):
            # The other ranks need their cores back.
            with threads(1), using_map(map):
                done = self._commands.map(message)
        return [done[number] if number in done else function(*call) for number, call in enumerate(calls)]

    def solve(self, K: Array, weights: Array, right_sides: Array, flipped: int) -> Array:
        """Like `solve_points`, on all ranks if that is worth the messages."""
        operations = len(weights) * K.shape[1] ** 2 * (K.shape[1] + _OVERHEAD)
        if (parts := min(self.plan.ranks, len(weights))) == 1 or operations < _WORTH_SHARING:
            return solve_points(K, weights, right_sides, flipped)
        shares = np.array_split(weights, parts), np.array_split(right_sides, parts)
        return np.concatenate(self.map(partial(solve_points, K, flipped=flipped), *shares))

    def threads(self, order: int) -> AbstractContextManager[None]:
        """Give work of a large order the cores of all ranks on the root's node. Those sleep meanwhile."""
        return self.cores.lent_to_blas() if order >= _WORTH_THREADS and self.cores.pooled > 1 else nullcontext()

    @property
    def eigensolver(self) -> Eigensolver:
        if self.plan.backend != "petsc" or not find_stack().is_complex:
            return lapack_eigensolver
        from pmor.backends.solvers.slepc import slepc_eigensolver

        return slepc_eigensolver


def _pickled(item: object) -> bytes | None:
    try:
        return pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
    except Exception:
        return None
