"""All that the adaptive method may ask of the full model. `Backend` implements it."""

from collections.abc import Sequence
from typing import Protocol

from pmor.backends.algebra.basis import Sketch
from pmor.backends.algebra.fields import Split
from pmor.backends.algebra.lanczos import Found, Window
from pmor.backends.commands import Mixes
from pmor.backends.journal import Cost, Question, Sample, Saved
from pmor.backends.kept_factors import Residual
from pmor.backends.planning.groups import Plan
from pmor.backends.planning.prices import Prices
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.system import System


class FullModel(Protocol):
    """Solves leave their vectors in numbered slots, from which `extend` takes them into one growing real basis."""

    system: System
    band: Band
    plan: Plan
    prices: Prices
    real: bool
    """Whether H(conj s) = conj H(s)."""
    accuracy: float
    """Solves with a larger relative error are refined."""
    contrast: float
    """The weakest output that counts lies this many times below the norm of H, and must have that accuracy too."""
    held: dict[int, Question]
    """Where each group holds factors; if it iterates, where it last made a true solve."""

    @property
    def cost(self) -> Cost: ...

    def solve(self, questions: Sequence[Question]) -> list[Sample]:
        """Make a true solve at each point. The vectors of question i stay in slot i until the next call."""

    def correct(self, residuals: dict[int, tuple[Question, Residual, Residual]]) -> None:
        """Let each group apply its factors to a right and a left residual at a point, into slots 0, 1, ..."""

    def factorize_real_parts(self, questions: Sequence[Question]) -> bool:
        """Give each group real factors for corrections near one point. False unless all of them get such factors."""

    def modes(self, windows: list[Window], pencil: Array, accuracy: float, most: int) -> list[Found]:
        """Let each group find the modes of one window, into slots 0, 1, ..., with at most `most` Lanczos vectors.

        `pencil` has the weights of the terms in the stiffness and in the mass. The groups lose their factors.
        """

    def notify(self, notice: str) -> None: ...

    def iterate(self, questions: Sequence[tuple[int, Question]], steps: int) -> list[Sample | None]:
        """True values from at most `steps` solves with the factors of the given groups. None where that fails."""

    def iterate_along(self, questions: Sequence[tuple[int, Question]], steps: int) -> list[bool]:
        """Likewise for the vectors along the questions' directions. Those that succeed fill slots 0, 1, ..."""

    def restore(self, slot: int, saved: Saved) -> None:
        """Fill a slot with the vectors of an earlier run."""

    def extend(self, mixes: Mixes, noise: float = ..., *, keep: bool = ...) -> tuple[System | None, Sketch]:
        """Add the slots' vectors to the basis, except directions below `noise`. Return the projection, if any."""

    def rotate(self, rotation: Array) -> tuple[System, Sketch]:
        """Multiply the basis by orthonormal columns, and project on it anew in extended precision."""

    def split(self, sizes: Sequence[int] | None) -> tuple[System, Split] | None:
        """The projection on the basis split by field; None if there is one field. `sizes` state the fields."""

    def field_factors(self) -> list[Array]:
        """For each quantity, a small matrix that keeps its 2-norm. The coordinates are those of `Quantities`."""

    def field_peaks(self, coordinates: Array) -> list[Array]:
        """For each quantity, the numbers of the rows in which it is largest, for some column of the coordinates."""

    def field_rows(self, numbers: list[Array]) -> list[Array]:
        """For each quantity, the matrix that takes coordinates to its rows of these rising numbers."""

    def field_distances(self, slot: int, coordinates: list[Array]) -> list[Array]:
        """From the solve in a slot to the state at each of these coordinates, as quantities x 2 norms x inputs."""

    def nearest_pole(self, guess: Question) -> tuple[complex, float]:
        """The pole that is nearest to a good guess, and its uncertainty. Takes a factorisation."""
