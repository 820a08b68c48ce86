"""Tangential interpolation by projection, which the IRKA-like methods share.

With V spanning K(s_i)^-1 B(s_i) b_i and W spanning K(s_i)^-H C(s_i)^H c_i, the projected model matches H(s_i) b_i,
c_i^H H(s_i) and c_i^H H'(s_i) b_i (Beattie and Gugercin, Systems & Control Letters 58, 2009).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pmor.backends.backend import Backend
from pmor.backends.journal import Question, Sample
from pmor.model.matrix import Array
from pmor.model.system import System
from pmor.rational.shifts import Shifts


def questions_at(shifts: Shifts, *, one_sided: bool = False, derivative: bool = False) -> list[Question]:
    return [
        Question(point, b[:, None], None if one_sided else c[:, None], derivative)
        for point, b, c in zip(shifts.points, shifts.right, shifts.left, strict=True)
    ]


class Interpolation(Protocol):
    def at(self, shifts: Shifts) -> tuple[System, list[Sample]]:
        """The projection, and the values at the shifts of the model that was projected. Paired shifts make it real."""

    def with_basis(self, shifts: Shifts) -> tuple[System, Array]:
        """An iterate's model, and the matrix that turns the back end's right basis into that of the model."""


@dataclass(frozen=True)
class FullInterpolation:
    """Solves the full model at every shift."""

    backend: Backend
    one_sided: bool
    on_vectors: Callable[[Shifts], None] = lambda shifts: None
    """Called while the solutions are in the back end's slots."""

    def at(self, shifts: Shifts) -> tuple[System, list[Sample]]:
        samples = self.backend.solve(questions_at(shifts, one_sided=self.one_sided))
        self.on_vectors(shifts)
        return self.backend.project(shifts.order, real=shifts.paired, one_sided=self.one_sided), samples

    def with_basis(self, shifts: Shifts) -> tuple[System, Array]:
        # Keeping the basis of every iterate would cost more than solving again for the best.
        model, _ = FullInterpolation(self.backend, self.one_sided).at(shifts)
        return model, np.eye(model.order)
