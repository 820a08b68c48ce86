"""All that the steps of the adaptive method hand to one another."""

from dataclasses import dataclass, replace

import numpy as np

from pmor.analysis.grid import is_clear
from pmor.analysis.response import norms
from pmor.backends.journal import Sample
from pmor.methods.adaptive.surrogate import Surrogate, graded, interpolation
from pmor.methods.adaptive.survey import Snapshots, Survey
from pmor.methods.adaptive.task import NEGLIGIBLE, Task
from pmor.methods.iteration import points_and_values
from pmor.model.matrix import Array


@dataclass(frozen=True, eq=False)
class Progress:
    surrogate: Surrogate
    survey: Survey
    noise: float = 0.0
    """How far rounding keeps the solves from the truth, and the surrogate from interpolating them."""
    excess: float = 0.0
    """The rounding error of the projection that the last grading left."""
    rounds: int = 1
    steps: int = 0
    rounds_at_floor: int = 0
    corrected: tuple[float, ...] = ()
    """The estimated error before each correction with the present factors."""
    has_dug: bool = False
    needed_order: int = 0
    """What a pilot found that the surrogate will need, if there was one."""
    limit: str | None = None
    """The stop reason, once the surrogate can grow no more."""

    @property
    def error(self) -> float:
        return max(self.survey.snapshot_error, self.noise)

    @property
    def snapshots(self) -> Snapshots:
        if self.survey.snapshots is None:
            raise TypeError("the survey is not resolved")
        return self.survey.snapshots

    def true_errors(self, samples: list[Sample]) -> Array:
        """What rounding leaves open in a solve counts against the surrogate."""
        (points, truth), yardstick = points_and_values(samples), self.survey.yardstick
        doubts = np.array([sample.uncertainty for sample in samples]) / yardstick.scale(points.imag, norms(truth))
        return yardstick.errors(points.imag, truth, self.surrogate.model.response(points)) + doubts


def with_surrogate(task: Task, progress: Progress, surrogate: Surrogate) -> Progress:
    """Take a grown surrogate, graded if rounding calls for that."""
    own, excess, survey = interpolation(surrogate), progress.excess, progress.survey
    # Grading projects anew, so it is repeated only once the rounding has grown well above what it left.
    if own.excess > max(NEGLIGIBLE * task.target_for(0.0), 10 * excess):
        surrogate, survey = graded(task.backend, surrogate), replace(survey, snapshots=None)
        own = interpolation(surrogate)
        excess = own.excess
    relative = (own.misses + own.uncertainties) / survey.yardstick.scale(own.omega, own.sizes)
    noise = float(np.nan_to_num(relative, nan=1.0)[is_judged(task, survey, own.omega)].max(initial=0))
    return replace(progress, surrogate=surrogate, survey=survey, noise=noise, excess=excess, rounds=progress.rounds + 1)


def is_judged(task: Task, survey: Survey, omega: Array) -> Array:
    """Where the error counts: not outside the band, nor too near an undamped pole."""
    covered = task.backend.band.contains(omega) & (omega >= survey.omega[0])
    return covered & is_clear(omega, survey.poles, 0.99 * task.clearance)
