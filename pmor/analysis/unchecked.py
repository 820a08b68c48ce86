"""How much of a transient comes from frequencies at which the model was not checked.

The axis is covered by filters that are an octave wide and half an octave apart. Each adds to a result at most about

    (the mean of |H| around the filter's centre) x (the peak of the input behind the filter).

Outside the band all of that may be wrong. Above the band, the full model's H is not even known. The part that the poles
within the band give is right there too. The rest, which finite element codes call the residual flexibility, comes from
modes above the band. Its size is measured in the band's top two octaves, and is extrapolated from each of these with
the slope that the model has at infinity. Where the model's own rest is larger than that, it counts instead. So this is
an estimate and no bound: a full model can have a resonance above the band that is stronger than all in it.

Inside the band, only the model's error counts. That matters for a velocity or an acceleration, since these weigh
the high frequencies, where H lies far below the peak that its tolerance was relative to.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pmor.analysis.excitation import Excitation, filtered_peak
from pmor.analysis.modal_response import modes_of
from pmor.analysis.response import norms, outputs
from pmor.model.band import Band
from pmor.model.field import STATE
from pmor.model.matrix import Array
from pmor.model.system import System, solve_points

WARNING_LEVEL = 0.01
"""A result that may be wrong by this part of its peak gets a warning."""
ROUNDING = 1e-10
"""A result that lies this far below the largest one, or below its own value at rest, is rounding."""

# Filter number k has its centre at band.high * 2**(k / 2). The residual flexibility is measured from this number to 0.
_MEASURED_FROM = -4
# Up to this number the model is evaluated too. Beyond it, the extrapolation stands alone.
_LAST_EVALUATED = 8
# The sum ends here. A band that reaches its last few filters would seem to suffice only because it ends.
_LAST, _LAST_FEW = 28, 4
# A safety factor on the residual flexibility. That is the static part of modes, which respond more at their resonances.
_AMPLIFICATION = 10
# H is sampled this far to the right of the axis, relatively, so that a few points find the mean of sharp resonances.
_DAMPING, _POINTS, _POINTS_ABOVE = 0.015, 16, 3

Sizes = Callable[[Array], Array]
"""From values of H, as points x outputs x inputs, to the size of each result, as points x results x inputs."""


@dataclass(frozen=True, eq=False)
class OctaveErrors:
    """The error that each octave may add to each result, as octaves x results x cases."""

    centres: Array
    outside: Array
    inside: Array

    def __add__(self, other: Self) -> Self:
        return replace(self, outside=self.outside + other.outside, inside=self.inside + other.inside)

    def relative_to(self, peaks: Array) -> Self:
        """`peaks` are results x cases. A result that is zero throughout, with no error, keeps none."""
        least = np.maximum(peaks, np.finfo(float).tiny ** 0.5)
        return replace(self, outside=self.outside / least, inside=self.inside / least)

    @property
    def shares(self) -> tuple[float, float]:
        """Outside and inside the band, each for the worst result."""
        return float(self.outside.sum(axis=0).max()), float(self.inside.sum(axis=0).max())

    def needed_band(self, band: Band) -> Band | None:
        """One interval that leaves about half the `WARNING_LEVEL` outside. None if the input is too abrupt for any."""
        from_here_up = np.cumsum(self.outside[::-1], axis=0)[::-1].max(axis=(1, 2))
        is_above = self.centres >= band.high
        if not (suffices := is_above & (from_here_up <= WARNING_LEVEL / 2))[:-_LAST_FEW].any():
            return None
        is_low_enough = self.outside[~is_above].sum(axis=0).max() <= WARNING_LEVEL / 10
        high = self.centres[suffices.argmax()] / band.per_unit
        digit = 10 ** np.floor(np.log10(high) - 1)
        high = band.high if high * band.per_unit == band.high else np.ceil(high / digit) * digit * band.per_unit
        return Band(((band.intervals[0][0] if is_low_enough else 0.0, float(high)),), band.unit)


def error_of(errors: Mapping[str, float], sizes: Array, peak: float) -> Array:
    """The absolute error of H where it has these norms. `errors` are the model's, by measure."""
    limits = [errors[name] * scale for name, scale in (("peak", peak), ("pointwise", sizes)) if name in errors]
    return np.min([np.broadcast_to(limit, sizes.shape) for limit in limits], axis=0) if limits else 0 * sizes


def octave_errors(
    model: System,
    band: Band,
    errors: Mapping[str, float],
    excitation: Excitation,
    duration: float,
    derivative: int,
    sizes: Sizes,
) -> OctaveErrors:
    """For a model that was checked on this band. Its `errors` there may have the keys peak, pointwise and state."""
    numbers = np.arange(min(np.ceil(-2 * np.log2(duration * band.high)), _MEASURED_FROM), _LAST + 1).astype(int)
    centres, levels, parts = band.high * np.exp2(numbers / 2), _Levels(model, band, errors, duration, sizes), []
    for number, centre in zip(numbers, centres, strict=True):
        both = np.zeros((2, *levels.at_top.shape))
        # A frequency below 1 / duration cannot be told from it.
        if (
            peak := filtered_peak(excitation, duration, centre, lambda w: ~band.contains(w) & (w * duration >= 1))
        ).any():
            both[0] = levels.outside(number) * peak
        if derivative and errors and number <= 0:
            both[1] = levels.inside(number) * filtered_peak(excitation, duration, centre, band.contains)
        parts.append(centre**derivative * (both if isinstance(excitation, str) else both.sum(axis=2, keepdims=True)))
    return OctaveErrors(centres, *np.array(parts).swapaxes(0, 1))


class _Levels:
    """Mean sizes in the half octave around band.high * 2**(number / 2), as results x inputs."""

    def __init__(self, model: System, band: Band, errors: Mapping[str, float], duration: float, sizes: Sizes) -> None:
        self._model, self._band, self._errors, self._duration, self._sizes = model, band, errors, duration, sizes
        modes = modes_of(model, band.centre, band.high, np.zeros((model.outputs, model.inputs)))
        self._known = modes and modes.within(band.high)
        near, far = norms(np.nan_to_num(model.response(band.high * np.array([1e4, 1e5]))))
        self._power = float(np.clip(np.log10(far / near), -2, 2)) if near and far else -2.0

        tips = self._known.strongest() if self._known else np.zeros(0)
        H, x = self._norms(np.r_[tips, (_DAMPING + 1j) * band.grid(_POINTS)])
        # An error e of the state is taken to cause at most max(||C x|| / ||x||) ||e|| in H, over the states x sampled.
        self._peak, self._output_gain = float(H.max()), float((H / x.clip(np.finfo(float).tiny)).max())
        top = np.arange(_MEASURED_FROM, 0) + 1 / 2
        self.at_top = np.mean([self._unknown_part(number) * self._trend(-number) for number in top], axis=0)
        """The size of the unknown part of H, extrapolated to the top of the band."""

    def _trend(self, half_octaves: float) -> float:
        return 2 ** (self._power * half_octaves / 2)

    def _points(self, number: float) -> Array:
        count = _POINTS if number <= 0 else _POINTS_ABOVE
        omega = self._band.high * np.exp2((number + (np.arange(count) + 1 / 2) / count - 1 / 2) / 2)
        return np.maximum(_DAMPING * _POINTS / count * omega, 1 / self._duration) + 1j * omega

    def _norms(self, s: Array) -> Array:
        """The norms of H and of the state."""
        model = self._model
        x = np.nan_to_num(solve_points(model.K.stack, model.K.weights(s), model.B.at(s)))
        return np.nan_to_num([norms(outputs(model, s, x)), norms(x)], posinf=0)

    def _whole_and_rest(self, number: float) -> tuple[Array, Array]:
        """The sizes of the model's H, and of what the poles in the band leave of it."""
        H = np.nan_to_num(self._model.response(s := self._points(number)))
        rest = H - np.nan_to_num(self._known.response(s)) if self._known else H
        return self._sizes(H).mean(axis=0), self._sizes(rest).mean(axis=0)

    def _unknown_part(self, number: float) -> Array:
        """What modes above the band give within it. The model's error counts too, as it may stem from such a mode."""
        whole, rest = self._whole_and_rest(number)
        H, x = self._norms(self._points(number)).mean(axis=1)
        relative_error = self._error(H, x) / (H or 1)
        return np.minimum(whole, _AMPLIFICATION * (rest + relative_error * whole.max()))

    def inside(self, number: float) -> float:
        """The norm of the model's error, within the band."""
        return self._error(*self._norms(self._points(number)).mean(axis=1))

    def _error(self, H: Array, x: Array) -> float:
        by_state = self._errors[STATE] * self._output_gain * x if STATE in self._errors else np.inf
        return float(np.minimum(error_of(self._errors, H, self._peak), by_state))

    def outside(self, number: int) -> Array:
        """What may be wrong outside the band: all of H below its top, and the unknown part above."""
        if number < 0:
            return self._whole_and_rest(number)[0]
        expected = self.at_top * self._trend(number)
        if number > _LAST_EVALUATED:
            return expected
        whole, rest = self._whole_and_rest(number)
        return np.maximum(expected, np.minimum(whole, _AMPLIFICATION * rest))
