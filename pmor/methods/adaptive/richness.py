"""Tell early whether a band holds too many modes for any small model.

The error of a resonant model stays near 1 until the basis has room for all its modes, so its trend says
nothing. But the solves so far cut the band into gaps that are about equally hard. A pilot finishes a few of
them, which is work that the run needs anyway, and the vectors that this takes are scaled up to all.
"""

from dataclasses import dataclass

import numpy as np

from pmor.methods.adaptive.progress import Progress
from pmor.model.band import Band

LARGEST_ORDER = 2000
"""Of the surrogate. Beyond it, one dense LU takes longer than a sparse one of most models that get there."""
EXPLAINED = 1e-2
"""Below this error the modes are found, and the rest converges fast."""

# Up to this order a run takes seconds, whatever comes of it.
_PILOT_ORDER = 400
# The pilot takes this part of the gaps: enough to average over, and cheap if the answer is no.
_PILOT_SHARE = 1 / 8
# A band that is suggested should need no more than this, since the modes may lie unevenly.
_COMFORTABLE_ORDER = 500


@dataclass(frozen=True)
class Pilot:
    part: Band
    share: float
    """Of the gaps that were still wrong."""
    first_order: int
    steps: int
    """A round of this many adds one solve to every other gap."""

    def needed_order(self, order: int) -> int:
        """For the whole band, if the part is finished at this order."""
        return self.first_order + round((order - self.first_order) / self.share)


def pilot(progress: Progress) -> Pilot | None:
    """None while the surrogate is small, or once most of its gaps are explained."""
    survey, surrogate = progress.survey, progress.surrogate
    if surrogate.order < _PILOT_ORDER:
        return None
    # One factorisation with many corrections leaves no gaps, so the survey's own steps stand in for them.
    solved = surrogate.solved_frequencies if len(surrogate.solves) * _PILOT_SHARE >= 1 else survey.omega[::4]
    ends = np.unique(np.r_[survey.omega[0], solved, survey.omega[-1]])
    wrong = np.unique(np.searchsorted(ends[1:-1], survey.omega[survey.errors > EXPLAINED]))
    if len(wrong) * _PILOT_SHARE < 1:
        return None
    count = int(len(wrong) * _PILOT_SHARE)
    chosen = wrong[(len(wrong) - count) // 2 :][:count]
    return Pilot(Band(((ends[chosen[0]], ends[chosen[-1] + 1]),)), count / len(wrong), surrogate.order, count // 2 + 1)


def advice(progress: Progress, band: Band) -> str:
    """The solves went where the model is richest, so they show how much of the band an order covers."""
    needed = max(progress.needed_order, progress.surrogate.order)
    survey, solved = progress.survey, progress.surrogate.solved_frequencies
    wrong = survey.omega[survey.errors >= min(EXPLAINED, survey.error)]
    marks = np.r_[wrong[0], solved[(solved > wrong[0]) & (solved < wrong[-1])], wrong[-1]]
    top = float(np.quantile(marks, _COMFORTABLE_ORDER / needed)) / band.per_unit
    narrower = f"--band {band.intervals[0][0] / band.per_unit:.3g} {top:.3g} --unit {band.unit}"
    return f"the band is too rich for a small model, with more than {needed} states to find; try {narrower}"
