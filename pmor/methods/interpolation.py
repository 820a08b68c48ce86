"""Tangential interpolation by projection, which the IRKA-like methods share.

With V spanning K(s_i)^-1 B(s_i) b_i and W spanning K(s_i)^-H C(s_i)^H c_i, the projected model matches H(s_i) b_i,
c_i^H H(s_i) and c_i^H H'(s_i) b_i (Beattie and Gugercin, Systems & Control Letters 58, 2009).
"""

from collections.abc import Callable

from pmor.backends.backend import Backend
from pmor.backends.journal import Question, Sample
from pmor.model.system import System
from pmor.rational.shifts import Shifts


def questions_at(shifts: Shifts, *, one_sided: bool = False, derivative: bool = False) -> list[Question]:
    return [
        Question(point, b[:, None], None if one_sided else c[:, None], derivative)
        for point, b, c in zip(shifts.points, shifts.right, shifts.left, strict=True)
    ]


def interpolate(
    backend: Backend,
    shifts: Shifts,
    *,
    one_sided: bool = False,
    on_vectors: Callable[[Shifts], None] = lambda shifts: None,
) -> tuple[System, list[Sample]]:
    """Project on the tangential solves at the shifts. The bases are real if the shifts are paired."""
    samples = backend.solve(questions_at(shifts, one_sided=one_sided))
    on_vectors(shifts)
    return backend.project(shifts.order, real=shifts.paired, one_sided=one_sided), samples
