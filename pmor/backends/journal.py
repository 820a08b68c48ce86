"""A true value of H, and the interface of the store that keeps finished solves across runs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from pmor.backends.engine import RowSink, RowSupply
from pmor.model.matrix import Array


@dataclass(frozen=True, eq=False)
class Sample:
    """H, and perhaps H', from a full-order solve."""

    point: complex
    """Where it was solved: the point asked for, or one beside it if K is singular there."""
    value: Array
    derivative: Array | None
    uncertainty: float
    """The estimated absolute error of the value."""
    refined: bool


@dataclass(frozen=True, eq=False)
class Question:
    """A point, the directions (columns) of the vectors wanted there, and whether H' is."""

    point: complex
    right: Array | None = None
    left: Array | None = None
    derivative: bool = False


class Journal(Protocol):
    """Used on the root alone."""

    def recall(self, question: Question) -> tuple[Sample, RowSupply] | None:
        """Return the sample and the vectors of a solve that was finished earlier."""

    def record(self, question: Question, sample: Sample, count: int, stream: Callable[[RowSink], None]) -> None:
        """Store a solve, after `count` factorisations in all. `stream` feeds its vectors to a sink."""
