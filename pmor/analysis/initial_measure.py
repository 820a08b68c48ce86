"""The error measures for a model whose last input stands for an initial state.

That input has a unit of its own, so in one norm with the others it could drown them, or be drowned. Here the other
inputs keep their measure, and the response to the initial state counts relative to its own peak.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from pmor.analysis.measure import CoupledError, ErrorMeasure, PeakError, PointwiseError, Weights
from pmor.analysis.response import Response, norms
from pmor.analysis.sweeps import Sweep
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.system import with_channels

# A response to the initial state that lies further below H is rounding, as when no output sees that state.
_UNSEEN = 1e-8


def _columns(response: Response, columns: slice) -> Response:
    return Response.of(response.omega, response.values[:, :, columns])


@dataclass(frozen=True, eq=False)
class _WithInitialInput(ErrorMeasure):
    of_inputs: ErrorMeasure
    initial_peak: float

    kind: ClassVar[type[ErrorMeasure]]

    def __init_subclass__(cls, kind: type[ErrorMeasure]) -> None:
        cls.kind, cls.name, cls.relative_to = kind, kind.name, kind.relative_to
        cls.needs_small_values, cls.weakest_direction = kind.needs_small_values, kind.weakest_direction

    @classmethod
    def of(cls, band: Band, response: Response, poles: Array) -> Self:
        own = cls.kind.of(band, _columns(response, slice(-1)), poles)
        peak = PeakError.of(band, _columns(response, slice(-1, None)), poles).peak
        return cls(own.omega, own.sizes, own.peak, own, max(peak, _UNSEEN * own.peak))

    def weights(self, truth: Response) -> Weights:
        """R gets one more row and column. They make up for the most that L can shrink a vector."""
        own, (points, outputs, inputs) = self.of_inputs.weights(_columns(truth, slice(-1))), truth.values.shape
        right = np.zeros((points, inputs, inputs), dtype=own.right.dtype)
        right[:, :-1, :-1] = own.directions(outputs, inputs - 1)[0]
        sizes = np.fmax(np.nan_to_num(norms(truth.values[:, :, -1:]), posinf=0), self.initial_peak)
        left = np.where(own.left.any(axis=(1, 2), keepdims=True), own.left, np.eye(own.left.shape[1]))
        right[:, -1, -1] = norms(np.linalg.inv(left)) / sizes
        return Weights(own.left, right)

    @classmethod
    def refined_grid(cls, sweep: Sweep, omega: Array, known: Response | None = None) -> Array:
        model = sweep.model
        own = Sweep(with_channels(model, np.arange(model.inputs - 1), np.arange(model.outputs)), sweep.band)
        return cls.kind.refined_grid(own, omega, None if known is None else _columns(known, slice(-1)))


class _Peak(_WithInitialInput, kind=PeakError): ...


class _Pointwise(_WithInitialInput, kind=PointwiseError): ...


class _Coupled(_WithInitialInput, kind=CoupledError): ...


WITH_INITIAL_INPUT: dict[str, type[ErrorMeasure]] = {kind.name: kind for kind in (_Peak, _Pointwise, _Coupled)}
