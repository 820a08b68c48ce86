"""How much of a transient comes from frequencies at which the model was not checked.

The axis is cut into octaves that overlap by half. Each adds to a result at most about

    (the mean of |H| in the octave) x (the peak of the input behind a filter for the octave).

Outside the band all of that is in doubt. Above it, H is not even known. It is taken to keep the level of the band's top
two octaves, and to fall only as fast as the model does at infinity; or it is the model's own H, where that is larger.
So this is an estimate and no bound: a full model can have a resonance above the band that is stronger than all in it.

Inside the band, only the model's error is in doubt. That matters for a velocity or an acceleration, since these weigh
the high frequencies, where H lies far below the peak that its tolerance was relative to.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pmor.analysis.excitation import Excitation, filtered_peak
from pmor.analysis.response import norms, outputs
from pmor.model.band import Band
from pmor.model.field import STATE
from pmor.model.matrix import Array
from pmor.model.system import System, solve_points

MATTERS = 0.01
"""A doubt of this part of a result is worth a warning."""

# In half octaves from the top of the band: where the level is taken, how far the model is asked, and the last of all.
_TOP, _ASKED, _LAST = -4, 8, 60
# H is sampled this far to the right of the axis, relatively, so that a few points find the mean of sharp resonances.
_DAMPING, _POINTS, _POINTS_ABOVE = 0.015, 16, 3

Sizes = Callable[[Array], Array]
"""From values of H, as points x outputs x inputs, to the size of each result, as points x results x inputs."""


@dataclass(frozen=True, eq=False)
class Doubts:
    """What each octave may add to each result, as octaves x results x cases."""

    centres: Array
    outside: Array
    inside: Array

    def __add__(self, other: Self) -> Self:
        return replace(self, outside=self.outside + other.outside, inside=self.inside + other.inside)

    def relative_to(self, peaks: Array) -> Self:
        """`peaks` are results x cases. A result that is zero throughout and in no doubt stays so."""
        least = np.maximum(peaks, np.finfo(float).tiny ** 0.5)
        return replace(self, outside=self.outside / least, inside=self.inside / least)

    @property
    def shares(self) -> tuple[float, float]:
        """Outside and inside the band, each for the worst result."""
        return float(self.outside.sum(axis=0).max()), float(self.inside.sum(axis=0).max())

    def needed_band(self, band: Band) -> Band | None:
        """One that leaves half of what matters in doubt. None if no band does, as for the acceleration of a jump."""
        from_here_up = np.cumsum(self.outside[::-1], axis=0)[::-1].max(axis=(1, 2))
        is_above = self.centres >= band.high
        if not (suffices := is_above & (from_here_up <= MATTERS / 2))[:-_ASKED].any():
            return None
        is_low_enough = self.outside[~is_above].sum(axis=0).max() <= MATTERS / 10
        high = self.centres[suffices.argmax()] / band.per_unit
        digit = 10 ** np.floor(np.log10(high) - 1)
        high = band.high if high * band.per_unit == band.high else np.ceil(high / digit) * digit * band.per_unit
        return Band(((band.intervals[0][0] if is_low_enough else 0.0, float(high)),), band.unit)


def error_of(errors: Mapping[str, float], sizes: Array, peak: float) -> Array:
    """The absolute error of H where it has these norms. `errors` are the model's, by measure."""
    limits = [errors[name] * scale for name, scale in (("peak", peak), ("pointwise", sizes)) if name in errors]
    return np.min([np.broadcast_to(limit, sizes.shape) for limit in limits], axis=0) if limits else 0 * sizes


def doubts(
    model: System,
    band: Band,
    excitation: Excitation,
    duration: float,
    sizes: Sizes,
    derivative: int = 0,
    errors: Mapping[str, float] | None = None,
) -> Doubts:
    """For a model that was checked on this band. The part inside the band is zero without its `errors`.

    These are by measure, and may hold that of the state.
    """
    numbers = np.arange(min(np.ceil(-2 * np.log2(duration * band.high)), _TOP), _LAST + 1).astype(int)
    centres, levels = band.high * np.exp2(numbers / 2), _Levels(model, band, duration, sizes)
    wrong = np.zeros(len(numbers))
    if errors:
        H, x = np.array([levels.norms(number) for number in numbers[numbers <= 0]]).T
        # The outputs see at most about as much of a state's error as they see of any state.
        by_state = errors[STATE] * x * (H / x.clip(np.finfo(float).tiny)).max() if STATE in errors else np.inf
        wrong[numbers <= 0] = np.minimum(error_of(errors, H, H.max()), by_state)
    parts = []
    for number, centre, error in zip(numbers, centres, wrong, strict=True):
        # A frequency below 1 / duration cannot be told from it.
        outside = filtered_peak(excitation, duration, centre, lambda w: ~band.contains(w) & (w * duration >= 1))
        inside = filtered_peak(excitation, duration, centre, band.contains) if error else 0 * outside
        level = levels.at(number) if outside.any() else 0 * levels.top
        both = centre**derivative * np.array([level * outside, error * inside + 0 * level])
        parts.append(both if isinstance(excitation, str) else both.sum(axis=2, keepdims=True))
    return Doubts(centres, *np.array(parts).swapaxes(0, 1))


class _Levels:
    """The mean size of the results in the half octave around band.high * 2**(number / 2), as results x inputs."""

    def __init__(self, model: System, band: Band, duration: float, sizes: Sizes) -> None:
        self._model, self._high, self._duration, self._sizes = model, band.high, duration, sizes
        near, far = norms(np.nan_to_num(model.response(band.high * np.array([1e4, 1e5]))))
        self._power = float(np.clip(np.log10(far / near), -2, 2)) if near and far else -2.0
        self.top = np.mean([self._own(number) * self._trend(-number) for number in np.arange(_TOP, 0) + 1 / 2], axis=0)

    def _trend(self, half_octaves: float) -> float:
        return 2 ** (self._power * half_octaves / 2)

    def _points(self, number: float) -> Array:
        count = _POINTS if number <= 0 else _POINTS_ABOVE
        omega = self._high * np.exp2((number + (np.arange(count) + 1 / 2) / count - 1 / 2) / 2)
        return np.maximum(_DAMPING * _POINTS / count * omega, 1 / self._duration) + 1j * omega

    def _own(self, number: float) -> Array:
        return self._sizes(np.nan_to_num(self._model.response(self._points(number)))).mean(axis=0)

    def norms(self, number: int) -> Array:
        """The mean norms of H and of the state."""
        model, s = self._model, self._points(number)
        x = np.nan_to_num(solve_points(model.K.stack, model.K.weights(s), model.B.at(s)))
        return np.array([norms(outputs(model, s, x)).mean(), norms(x).mean()])

    def at(self, number: int) -> Array:
        if number < 0:
            return self._own(number)
        expected = self.top * self._trend(number)
        return np.maximum(expected, self._own(number)) if number <= _ASKED else expected
