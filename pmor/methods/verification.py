"""The true error of reduced models, from a sweep of the full model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pmor.analysis.grid import is_clear, is_undamped, local_maxima
from pmor.analysis.measure import ErrorMeasure, reported_with
from pmor.analysis.origin import coverage
from pmor.analysis.resonances import SHARP, find_resonances
from pmor.analysis.response import Response, norms
from pmor.analysis.scan import scan
from pmor.analysis.transfer import Transfer
from pmor.backends.backend import Backend
from pmor.methods.adaptive import ErrorEvaluator, task_for
from pmor.methods.iteration import points_and_values
from pmor.methods.many_ports import accurate_reference, has_many_ports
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


@dataclass(frozen=True, eq=False)
class _Guide:
    """What a surrogate shows of where H and the errors peak."""

    omega: Array
    poles: Array
    peak: float
    curves: Callable[[Array], list[Array]]
    """The size of H and the errors of the models, at some frequencies."""


def _guide(backend: Backend, models: Sequence[System], error: str) -> _Guide:
    task = task_for(backend, Settings(tol=_GUIDE_TOLERANCE, error=error), lambda event: None)
    if has_many_ports(task):
        reference = accurate_reference(task)

        def in_subspaces(omega: Array) -> list[Array]:
            found = [reference.curve(Transfer(model, backend.band), omega).subspaces for model in models]
            measures = list(map(reference.measure_of, reported_with(error).values()))
            return [found[0].right.sizes, *(one.errors(measure) for one in found for measure in measures)]

        return _Guide(reference.omega, reference.poles, reference.measure.peak, in_subspaces)
    surrogate = ErrorEvaluator(task_for(backend, Settings(tol=_GUIDE_TOLERANCE), task.listener)).surrogate()

    def in_full(omega: Array) -> list[Array]:
        H = surrogate.response(1j * omega)
        misses = [norms(H - model.response(1j * omega)) for model in models]
        return [norms(H), *misses, *(miss / np.maximum(norms(H), 1e-300) for miss in misses)]

    scanned = scan(surrogate, backend.band)
    return _Guide(scanned.omega, scanned.poles, scanned.measure.peak, in_full)


def true_response(backend: Backend, models: Sequence[System], count: int, error: str = "peak") -> TrueResponse:
    """Solve at about `count` frequencies, half of them where the models' errors and H itself peak.

    A model cannot show the resonances that it lacks, so a surrogate is built to find them.
    """
    band, guide = backend.band, _guide(backend, models, error)
    backend.accuracy = _ACCURACY
    own_poles = [find_resonances(model, band, 400).poles for model in models]
    poles = np.concatenate([guide.poles, *own_poles])
    # The tip of an undamped resonance has no finite height, so its flanks are measured.
    flanks = poles[is_undamped(poles)].imag[:, None] * (1 + 1.01 * SHARP * np.array([-1, 1]))

    def usable(omega: Array) -> Array:
        return omega[band.contains(omega) & (omega >= guide.omega[0]) & is_clear(omega, poles, SHARP)]

    fine = usable(np.unique(np.r_[guide.omega, poles.imag, flanks.ravel()]))
    fine = fine if len(fine) else guide.omega
    curves = guide.curves(fine)
    peaks = np.unique(np.concatenate([fine[local_maxima(c)[: max(1, count // (2 * len(curves)))]] for c in curves]))
    rest = max(2, count - len(peaks))
    linear = [np.linspace(lo, hi, rest // (3 * len(band.intervals)) + 2)[1:-1] for lo, hi in band.intervals]
    even = usable(np.concatenate([band.grid(rest - sum(map(len, linear))), *linear]))
    samples = [sample for sample in backend.sample(np.union1d(peaks, even)) if sample.point.real == 0]
    points, values = points_and_values(samples)
    unbounded = coverage(band, guide.poles).lowest or band.contains(guide.poles[is_undamped(guide.poles)].imag).any()
    return TrueResponse(points.imag, values, guide.peak if unbounded else float(norms(values).max()))
