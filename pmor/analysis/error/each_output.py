"""The default measure, in which each output counts on its own.

First every input j gets a scale c_j, which is 1 unless the input is far weaker than the others. Then R = diag(1 / c),
and L = diag(1 / a), where a_i is what the error of output i is relative to:

    a_i = the norm of row i of H R at that frequency,
          at most the peak of that output's weakest channel (its response to one input),
          and at least `DEPTH` times the peak of the row.

The upper limit makes the result the same in all units of the inputs: whichever input dominates in the user's units,
the output keeps the tolerance relative to that channel's peak.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pmor.analysis.error.measure import FLAT, ErrorMeasure, Evaluate, nearest_to_origin
from pmor.analysis.error.weights import TINY, Weights
from pmor.analysis.grid import pole_distance
from pmor.analysis.resonances import SHARP
from pmor.analysis.response import Response
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.port_scales import PortScales

DEPTH = 1e-3
"""An output keeps the tolerance relative to its own size down to this part of its peak."""
# An input that has less than this part of the effect of the strongest is raised to it. The others count as they are.
_WEAK_INPUT = 0.03
# Each sweep halves the error of the logarithms of the scales, which may start at 30 decades.
_SWEEPS = 16
# The secant method finds the bottom of a dip in about this many steps.
_SECANT_STEPS = 6


def channel_peaks(response: Response, counts: Array) -> Array:
    """The largest size of each entry of H, among the values that `counts` marks."""
    sizes = abs(response.values)
    return sizes[counts].max(axis=0) if counts.any() else sizes.min(axis=0, initial=1 / TINY)


def levelling_scales(peaks: Array) -> PortScales:
    """Dividing the peaks by these leaves a largest entry of 1 in every row and every column.

    The largest scale of an input is 1. This is the iteration of Ruiz (Report RAL-TR-2001-034), which keeps symmetry.
    """
    peaks = np.maximum(peaks, max(np.finfo(float).eps ** 2 * peaks.max(), TINY))
    scales = PortScales.ones(*peaks.shape)
    for _ in range(_SWEEPS):
        levelled = scales.inverse.of_values(peaks)
        scales = scales.times(PortScales(np.sqrt(levelled.max(axis=1)), np.sqrt(levelled.max(axis=0))))
    largest = scales.inputs.max()
    return PortScales(scales.outputs * largest, scales.inputs / largest)


@dataclass(frozen=True, eq=False, kw_only=True)
class EachOutputError(ErrorMeasure):
    resolution: float
    """No channel's error is relative to less than this part of the norm of H, since rounding would then decide."""
    input_scales: Array = field(default_factory=lambda: np.ones(1))
    row_peaks: Array = field(default_factory=lambda: np.ones(1))
    weakest_channels: Array = field(default_factory=lambda: np.ones(1))
    """The peak of each output's weakest channel, as a part of the peak of its row."""
    poles: Array = field(default_factory=lambda: np.zeros(0, dtype=complex))

    has_dips = True

    def fitted(self, response: Response, counts: Array, poles: Array) -> Self:
        peaks = channel_peaks(response, counts)
        scales = np.clip(levelling_scales(peaks).inputs / _WEAK_INPUT, self.resolution, 1)
        rows = np.linalg.norm(response.values / scales, axis=2)
        row_peaks = rows[counts].max(axis=0) if counts.any() else rows.min(axis=0, initial=1 / TINY)
        row_peaks = np.maximum(row_peaks, TINY)
        # A channel that symmetry makes zero has nothing to keep.
        is_seen = peaks > self.resolution * peaks.max()
        weakest = np.min(peaks / scales / row_peaks[:, None], axis=1, where=is_seen, initial=1)
        return replace(self, input_scales=scales, row_peaks=row_peaks, weakest_channels=weakest, poles=poles)

    def _levels(self, rows: Array) -> Array:
        """From the norms of the rows of H R to a, both as points x outputs."""
        shares = np.nan_to_num(rows / self.row_peaks, posinf=1)
        # Above the peak, which leaves out the tips of sharp resonances, the limit rises with H.
        limits = self.weakest_channels * np.maximum(shares, 1)
        return self.row_peaks * np.maximum(np.minimum(shares, limits), DEPTH)

    def _floors(self, truth: Response) -> Array:
        """At the tip of a sharp resonance, rounding grows as the pole comes nearer."""
        growth = np.maximum(SHARP * truth.omega / np.maximum(pole_distance(truth.omega, self.poles), TINY), 1)
        return np.minimum(self.resolution * growth, 1) * np.nan_to_num(truth.sizes, posinf=0)

    def weights(self, truth: Response) -> Weights:
        with np.errstate(invalid="ignore", over="ignore"):
            rows = np.linalg.norm(truth.values / self.input_scales, axis=2)
        floors = self._floors(truth)[:, None]
        outputs = np.maximum(self._levels(rows), floors)
        # If the weakest output and the weakest input together fall below the floor, the input gives way.
        inputs = np.maximum(self.input_scales, floors / outputs.min(axis=1, keepdims=True))
        return Weights(1 / outputs[:, None], 1 / inputs[:, None])

    def refined_grid(self, band: Band, known: Response, evaluate: Evaluate) -> Array:
        """Add the bottom of every dip of every output, by the secant method."""
        omega, values = known.omega, known.values / self.input_scales
        is_new = np.ones(len(omega), dtype=bool)
        for _ in range(_SECANT_STEPS):
            shares, nearest = nearest_to_origin(values)
            rows = np.linalg.norm(values, axis=2)
            at_ends = self._levels(np.minimum(rows[:-1], rows[1:]))
            is_dip = np.isfinite(nearest) & (self._levels(nearest) < FLAT * at_ends)
            steps, outputs = np.nonzero(is_dip & (is_new[:-1] | is_new[1:])[:, None])
            dips = np.setdiff1d(omega[steps] + shares[steps, outputs] * np.diff(omega)[steps], omega)
            dips = dips[band.contains(dips)]
            if not len(dips):
                break
            order = np.argsort(np.r_[omega, dips])
            values = np.concatenate([values, evaluate(dips) / self.input_scales])[order]
            omega, is_new = np.r_[omega, dips][order], order >= len(omega)
        return omega
