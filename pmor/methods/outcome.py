"""What a method reports as it goes, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field

from pmor.backends.journal import Sample
from pmor.model.matrix import Array
from pmor.model.system import System


@dataclass(frozen=True)
class Step:
    """One line of the log."""

    iteration: int
    order: int
    factorizations: int
    solves: int
    error: float
    """The estimated error of this iterate, or of the adaptive method's surrogate; NaN if unknown."""
    change: float | None = None
    """The relative change of the shifts."""


@dataclass(frozen=True)
class Trial:
    """A line of the compression: the best candidate so far, and its error against the surrogate."""

    order: int
    error: float


Listener = Callable[[Step | Trial], None]


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    model: System
    stop_reason: str
    converged: bool
    iterations: int
    estimate: float
    checks: list[Sample]
    """True values at points that did not shape the model."""
    check_errors: Array
    samples: list[Sample]
    """All other true values."""
    shifts: Array
    curve: tuple[Array, Array] | None = None
    """Frequencies, and the estimated error there."""
    recover_basis: Callable[[], tuple[System, Array]] | None = None
    """Returns the model, and the matrix that turns the back end's right basis into the model's."""
    warnings: list[str] = field(default_factory=list)
