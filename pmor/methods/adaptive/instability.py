"""Tell the growing poles of the full model from those that only a projection has.

To first order, a pole of the surrogate is wrong by r_left^T K^-1 r_right / (y^T K' x), with the residuals of
its modes x and y. That is the form which the survey has measured for H. A pole that is wrong by much less than
it grows is a suspect, and inverse iteration on the full model settles the matter.
"""

from dataclasses import dataclass

import numpy as np

from pmor.analysis.poles import null_vectors, refined_poles
from pmor.analysis.stability import growing_among
from pmor.methods.adaptive.progress import Progress
from pmor.methods.adaptive.survey import Snapshots
from pmor.methods.adaptive.task import Task
from pmor.model.matrix import Array

# Each trial takes a factorisation.
_MOST_TRIALS = 3
# A pole counts if it grows by this many times its uncertainty. The estimate alone can be a hundred times too low.
_CERTAIN, _CAUTION = 10, 1e3
# Rounding brings the infinite poles of an algebraic equation no nearer than this many times the band.
_FARTHEST = 1e6

NO_POLES = np.zeros(0, dtype=complex)


@dataclass(frozen=True, eq=False)
class Instabilities:
    """One of each conjugate pair, the fastest first."""

    in_surrogate: Array
    in_full_model: Array

    def explain(self, poles: Array) -> Array:
        """For each of the poles and each instability, whether they are the same."""
        own = self.in_surrogate
        return abs(poles[:, None] - own) <= np.maximum(own.real / 2, 1e-3 * abs(own))


def instabilities(task: Task, progress: Progress) -> Instabilities:
    backend, poles = task.backend, _growing(task, progress.snapshots)
    doubts = _errors(progress, poles) / poles.real if len(poles) else np.zeros(0)
    found: list[tuple[complex, complex]] = []
    for trial, j in enumerate(np.argsort(doubts)[: (doubts < 1 / _CERTAIN).sum()]):
        pole, uncertainty = poles[j], _CAUTION * doubts[j] * poles[j].real
        if trial < _MOST_TRIALS and task.factorizations_left >= 1 and not backend.prices.iterates:
            pole, uncertainty = backend.nearest_pole(poles[j])
        if pole.real > _CERTAIN * uncertainty and abs(pole - poles[j]) < poles[j].real / 3:
            found.append((poles[j], pole if poles[j].imag or not backend.real else pole.real))
    return Instabilities(*np.array(sorted(found, key=lambda pair: -pair[1].real), dtype=complex).reshape(-1, 2).T)


def _growing(task: Task, snapshots: Snapshots) -> Array:
    model, band = snapshots.sweep.model, task.backend.band
    poles = growing_among(model.K, band, snapshots.scan.poles)
    if model.K.degree is None:
        # A fit imitates a branch cut by poles that K does not have. Off the axis, a complex coefficient means nothing.
        poles = growing_among(model.K, band, refined_poles(model, band, poles if task.backend.real else NO_POLES))
    return poles[abs(poles) < _FARTHEST * band.high]


def _errors(progress: Progress, poles: Array) -> Array:
    surrogate, readings = progress.snapshots.surrogate, progress.survey.readings
    model = surrogate.model
    x, y = null_vectors(model.K, poles)
    right, left = (
        np.linalg.norm(surrogate.residuals(poles, modes.T[..., None], np.zeros((ports, 1)), left=side), axis=(1, 2))
        for modes, ports, side in ((x, model.inputs, False), (y, model.outputs, True))
    )
    slopes = np.sum(model.K.slopes(poles).T * np.sum(y * (model.K.stack @ x), axis=1), axis=0)
    gains = np.interp(abs(poles), readings.omega, np.nan_to_num(readings.gains))
    with np.errstate(all="ignore"):
        return np.nan_to_num(gains * right * left / abs(slopes), nan=np.inf)
