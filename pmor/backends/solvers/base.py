"""What every direct solver offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from pmor.backends.algebra.assembly import Assembly
from pmor.model.matrix import Array


@dataclass(frozen=True)
class Estimate:
    """The cost of one factorisation, known before any is done. Zero where the solver cannot tell."""

    operations: float = 0.0
    memory: float = 0.0
    """Bytes, over all ranks of the group."""
    ordering: str = "natural"
    entries: float = 0.0
    """Of the factors."""


class Solver(ABC):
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
