"""The true error of reduced models, from a sweep of the full model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmor.analysis.grid import is_clear, is_undamped, local_maxima
from pmor.analysis.measure import ErrorMeasure
from pmor.analysis.origin import coverage
from pmor.analysis.resonances import SHARP, find_resonances
from pmor.analysis.response import Response, norms
from pmor.analysis.scan import scan
from pmor.backends.backend import Backend
from pmor.methods.adaptive import ErrorEvaluator, task_for
from pmor.methods.iteration import points_and_values
from pmor.methods.settings import Settings
from pmor.model.matrix import Array
from pmor.model.system import System

_GUIDE_TOLERANCE = 1e-5
_ACCURACY = 1e-11


@dataclass(frozen=True, eq=False)
class TrueResponse:
    omega: Array
    values: Array
    peak: float

    def errors(self, model: System, kind: type[ErrorMeasure]) -> Array:
        """At each frequency."""
        measure = kind(self.omega, kind.sizes_of(Response.of(self.omega, self.values)), self.peak)
        return measure.errors(self.omega, self.values, model.response(1j * self.omega))


def true_response(backend: Backend, models: Sequence[System], count: int) -> TrueResponse:
    """Solve at about `count` frequencies, half of them where the models' errors and H itself peak.

    A model cannot show the resonances that it lacks, so a surrogate is built to find them.
    """
    band = backend.band
    guide = ErrorEvaluator(task_for(backend, Settings(tol=_GUIDE_TOLERANCE), lambda event: None)).surrogate()
    backend.accuracy = _ACCURACY
    scanned = scan(guide, band)
    own_poles = [find_resonances(model, band, 400).poles for model in models]
    poles = np.concatenate([scanned.poles, *own_poles])
    # The tip of an undamped resonance has no finite height, so its flanks are measured.
    flanks = poles[is_undamped(poles)].imag[:, None] * (1 + 1.01 * SHARP * np.array([-1, 1]))

    def usable(omega: Array) -> Array:
        return omega[band.contains(omega) & (omega >= scanned.omega[0]) & is_clear(omega, poles, SHARP)]

    fine = usable(np.unique(np.r_[scanned.omega, poles.imag, flanks.ravel()]))
    fine = fine if len(fine) else scanned.omega
    H = guide.response(1j * fine)
    misses = [norms(H - model.response(1j * fine)) for model in models]
    curves = [norms(H), *misses, *(miss / np.maximum(norms(H), 1e-300) for miss in misses)]
    peaks = np.unique(np.concatenate([fine[local_maxima(c)[: max(1, count // (2 * len(curves)))]] for c in curves]))
    rest = max(2, count - len(peaks))
    linear = [np.linspace(lo, hi, rest // (3 * len(band.intervals)) + 2)[1:-1] for lo, hi in band.intervals]
    even = usable(np.concatenate([band.grid(rest - sum(map(len, linear))), *linear]))
    samples = [sample for sample in backend.sample(np.union1d(peaks, even)) if sample.point.real == 0]
    points, values = points_and_values(samples)
    unbounded = (
        coverage(band, scanned.poles).lowest or band.contains(scanned.poles[is_undamped(scanned.poles)].imag).any()
    )
    peak = scanned.measure.peak if unbounded else float(norms(values).max())
    return TrueResponse(points.imag, values, peak)
