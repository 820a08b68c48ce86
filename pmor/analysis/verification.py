"""The true error of reduced models, from a sweep of the full model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmor.analysis.grid import is_undamped, local_maxima, pole_distance
from pmor.analysis.measure import scan, yardstick
from pmor.analysis.resonances import SHARP
from pmor.analysis.sweep import norms
from pmor.backends.backend import Backend
from pmor.model.matrix import Array
from pmor.model.system import System


@dataclass(frozen=True, eq=False)
class TrueResponse:
    omega: Array
    values: Array
    peak: float

    def errors(self, model: System) -> tuple[Array, Array]:
        """At each frequency, the error relative to the peak and relative to |H| there."""
        size, miss = norms(self.values), norms(self.values - model.response(1j * self.omega))
        return miss / np.maximum(size, self.peak), miss / np.maximum(size, 1e-12 * self.peak)


def true_response(backend: Backend, models: Sequence[System], count: int) -> TrueResponse:
    """Solve at about `count` frequencies: up to half on the models' resonances, the rest across the band."""
    band = backend.band
    scans = [scan(model, band) for model in models]
    poles = np.concatenate([survey.poles for survey in scans])
    share = count // (2 * len(scans))
    peaks = np.concatenate([s.omega[local_maxima(norms(s.values))[:share]] for s in scans])
    undamped = poles[is_undamped(poles)]
    # The tip of an undamped resonance has no finite height, so its flank is measured.
    peaks = np.where(pole_distance(peaks, undamped) < SHARP * peaks, peaks * (1 - 1.01 * SHARP), peaks)
    rest = count - len(peaks)
    linear = [np.linspace(lo, hi, rest // (3 * len(band.intervals)) + 2)[1:-1] for lo, hi in band.intervals]
    omega = np.unique(np.concatenate([peaks, band.grid(rest - sum(map(len, linear))), *linear]))
    omega = omega[band.contains(omega) & (omega >= max(survey.omega[0] for survey in scans))]
    samples = backend.sample(omega)
    omega = np.array([sample.point.imag for sample in samples if sample.point.real == 0])
    values = np.array([sample.value for sample in samples if sample.point.real == 0])
    return TrueResponse(omega, values, yardstick("peak", band, omega, norms(values), undamped).peak)
