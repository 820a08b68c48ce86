"""Tell early whether a band holds too many modes for any small model.

The error of a resonant model stays near 1 until the basis has room for all its modes, so its trend says
nothing. A pilot finishes the middle of the band alone, which is work that the run needs anyway, and the
vectors that this takes are scaled up to the whole.
"""

from dataclasses import dataclass

import numpy as np

from pmor.methods.adaptive.progress import Progress
from pmor.methods.adaptive.survey import Survey
from pmor.model.band import Band
from pmor.model.matrix import Array

TOO_RICH = "too rich"

# Above this error, modes are still missing. Below it, the rest converges fast.
_UNEXPLAINED = 0.1
# Up to this order a run takes seconds, whatever comes of it.
_PILOT_ORDER = 400
# The pilot takes this part of the width: enough to average over, and cheap if the answer is no.
# Whether modes lie evenly or crowd upwards, as in rooms, the middle has about the mean density.
_PILOT_WIDTH = 1 / 8
# A band that is suggested should need no more than this, since the pilot gives only a lower limit.
_COMFORTABLE_ORDER = 200


@dataclass(frozen=True)
class Pilot:
    part: Band
    share: float
    """Of the work. It is the larger of the part's share of the width and of the solves, so as not to give up early."""
    first_order: int
    others: Array
    """Frequencies outside the part that were wrong."""
    error: float
    """The median there."""

    def helped_elsewhere(self, survey: Survey) -> bool:
        """Then the vectors serve the whole band, as with many ports, and must not be scaled up."""
        return bool(np.median(np.interp(self.others, survey.omega, survey.errors)) < self.error / 10)

    def needed_order(self, order: int) -> int:
        """For the whole band, if the part is finished at this order."""
        return self.first_order + round((order - self.first_order) / self.share)


def pilot(progress: Progress, target: float) -> Pilot | None:
    """None while the surrogate is small, or once it has found the modes."""
    survey, surrogate = progress.survey, progress.surrogate
    if surrogate.order < _PILOT_ORDER or survey.error < _UNEXPLAINED:
        return None
    wrong, solved = survey.omega[survey.errors > target], surrogate.solved_frequencies
    middle, reach = (wrong[0] + wrong[-1]) / 2, _PILOT_WIDTH * (wrong[-1] - wrong[0]) / 2
    part = Band(((middle - reach, middle + reach),))
    others = (survey.errors > target) & ~part.contains(survey.omega)
    if not others.any() or not part.contains(wrong).any():
        return None
    share = max(_PILOT_WIDTH, float(part.contains(solved).mean()))
    return Pilot(part, share, surrogate.order, survey.omega[others], float(np.median(survey.errors[others])))


def advice(progress: Progress, band: Band) -> str:
    """Suggest the lower end of the band, as far as a comfortable order would reach if the modes lie evenly."""
    needed, survey = max(progress.needed_order, progress.surrogate.order), progress.survey
    wrong = survey.omega[survey.errors >= 1e-3 * survey.error]
    top = (wrong[0] + (wrong[-1] - wrong[0]) * _COMFORTABLE_ORDER / needed) / band.per_unit
    narrower = f"--band {band.intervals[0][0] / band.per_unit:.3g} {top:.3g} --unit {band.unit}"
    return f"the band is too rich for a small model, with more than {needed} states to find; try {narrower}"
