"""What every solver offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pmor.backends.algebra.assembly import Assembly
from pmor.model.matrix import Array

CONTRACTION = 0.7
"""A refinement whose steps shrink by less than this has failed, or has met rounding."""


@dataclass(frozen=True)
class Estimate:
    """The cost of one factorisation, known before any is done. Zero where the solver cannot tell."""

    operations: float = 0.0
    memory: float = 0.0
    """Bytes, over all ranks of the group."""
    ordering: str = "natural"
    entries: float = 0.0
    """Of the factors."""
    is_real: bool = False
    """Whether only the real part of a matrix is factorised."""
    roughness: float = 0.0
    """The relative error that the factors may have. Zero for exact ones."""


@dataclass(frozen=True)
class Effort:
    """What an iterative solver has done so far."""

    iterations: int = 0
    setups: int = 0
    updates: int = 0
    """Of the preconditioner's values, with its coarse spaces kept."""


class Unfit(Exception):
    """A solver cannot solve this matrix, though another might. The message says why, if users must know."""


class TooRough(Unfit):
    """Rough factors cannot solve this matrix, though those of this roughness might."""

    def __init__(self, roughness: float) -> None:
        self.roughness = roughness


class Unavailable(Exception):
    """A solver cannot be used in this installation. The message says why."""


class DirectSolver(ABC):
    """Holds one factorisation at a time. Every method is collective over the group."""

    name: str
    assembly: Assembly
    estimate = Estimate()
    factorizations = 0
    """Numeric factorisations so far, failed ones included."""

    @abstractmethod
    def factorize(self, values: Array) -> bool:
        """Factorise the matrix with these entries on the assembly's pattern. False if it is singular."""

    @abstractmethod
    def solve(self, right_sides: Array, *, transposed: bool = False) -> Array:
        """Solve with the matrix or its plain transpose, for a block of local rows."""

    def close(self) -> None:  # noqa: B027
        """Free what the garbage collector must not."""


class IterativeSolver(ABC):
    """Holds one preconditioner, and keeps what it can of it from point to point. Collective likewise."""

    name = "iterative"
    estimate: Estimate
    effort = Effort()

    @abstractmethod
    def move_to(self, weights: Array) -> None:
        """Take the matrix with these coefficients."""

    @abstractmethod
    def converge(self, right_sides: Array, start: Array | None, tolerance: float, *, transposed: bool = False) -> Array:
        """Solve until the true residual of each column is this part of it, or rounding. Else raise Unfit."""

    @abstractmethod
    def close(self) -> None: ...


Solver = DirectSolver | IterativeSolver


@dataclass(frozen=True)
class Choice:
    solver: Solver
    successor: Callable[[Unfit], "Choice"] | None = None
    """Makes the one that takes over if this one proves unfit."""
    notices: tuple[str, ...] = ()


def in_blocks(solve: Callable[[Array], Array], right_sides: Array, width: int) -> Array:
    """For a `solve` that takes at most this many columns."""
    if right_sides.shape[1] <= width:
        return solve(right_sides)
    solution = np.empty(right_sides.shape, dtype=complex)
    for first in range(0, right_sides.shape[1], width):
        solution[:, first : first + width] = solve(right_sides[:, first : first + width])
    return solution
