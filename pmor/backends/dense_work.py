"""Work on small dense matrices, with the threads and the ranks that the job has to spare."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from pmor.backends.commands import Send
from pmor.backends.communication.stack import find_stack
from pmor.backends.planning.groups import Plan
from pmor.backends.planning.resources import threads
from pmor.model.matrix import Array
from pmor.model.system import solve_points
from pmor.rational.statespace import Eigensolver, lapack_eigensolver

# Small solves are shared among ranks from this many operations on.
_WORTH_SHARING = 2e8
# Below this order, waking threads costs what they save.
_WORTH_THREADS = 500


@dataclass(frozen=True)
class DenseWork:
    send: Send
    plan: Plan
    cores: int
    """That the root may use."""

    def solve(self, K: Array, weights: Array, right_sides: Array, flipped: int) -> Array:
        """Solve a small affine system at many points, on all ranks if that is worth the messages."""
        if self.plan.ranks > 1 and len(weights) * K.shape[1] ** 3 > _WORTH_SHARING:
            return self.send("solve_small", K, weights, right_sides, flipped)
        return solve_points(K, weights, right_sides, flipped)

    def threads(self, order: int) -> AbstractContextManager[None]:
        """Give work of a large order all the root's cores. The other ranks sleep meanwhile."""
        return threads(self.cores) if order >= _WORTH_THREADS and self.cores > 1 else nullcontext()

    @property
    def eigensolver(self) -> Eigensolver:
        if self.plan.backend != "petsc" or not find_stack().is_complex:
            return lapack_eigensolver
        from pmor.backends.solvers.slepc import slepc_eigensolver

        return slepc_eigensolver
