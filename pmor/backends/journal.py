"""A true value of H, and the interface of the store that keeps finished solves across runs."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

from pmor.backends.communication.shared_files import StoredArray
from pmor.model.matrix import Array
from pmor.model.parameters import Values
from pmor.model.port_scales import PortScales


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
    parameters: Values = field(default_factory=dict)
    """Of the parameters, where they are not the nominal ones."""
    loads: Array | None = None
    """If only these combinations of the inputs were solved for, the value is H times them."""

    def in_units(self, units: PortScales) -> "Sample":
        if self.loads is not None:
            return replace(self, value=units.outputs[:, None] * self.value, loads=self.loads / units.inputs[:, None])
        derivative = None if self.derivative is None else units.of_values(self.derivative)
        return replace(self, value=units.of_values(self.value), derivative=derivative)


@dataclass(frozen=True, eq=False)
class Question:
    """Asks for H at a point, and for K^-1 B right and K^-H C^H left unless these directions are None."""

    point: complex
    right: Array | None = None
    left: Array | None = None
    derivative: bool = False
    for_surrogate: bool = False
    """Then the solve outlives the iterates of a run, and an iteration need not finish its left vectors."""
    parameters: Values = field(default_factory=dict)
    is_partial: bool = False
    """Then B right takes the place of B, also in H."""

    @property
    def loads(self) -> Array | None:
        return self.right if self.is_partial else None


class Cost(NamedTuple):
    """The work on the full model so far."""

    factorizations: int = 0
    solves: int = 0
    """Right-hand sides."""


@dataclass(frozen=True, eq=False)
class Saved:
    """The vectors of an earlier run: a solve with its sample, or a correction without one."""

    sample: Sample | None
    right: StoredArray
    left: StoredArray


Reserve = Callable[[list[Array]], list[StoredArray]]
"""Makes room in a file for all rows of arrays with these columns and types."""
Stream = Callable[[Reserve], None]
"""Lets the ranks write their rows there."""


class Journal(Protocol):
    """Used on the root alone."""

    def recall(self, question: Question) -> Saved | None:
        """Return a solve that was finished earlier."""

    def record(self, question: Question, sample: Sample, cost: Cost, stream: Stream) -> None: ...

    def record_correction(self, slot: int, cost: Cost, stream: Stream) -> None: ...
