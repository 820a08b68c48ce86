"""The default output times of a transient: those of its table, and enough between them to hold every peak."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pmor.analysis.time.excitation import Excitation, Table
from pmor.analysis.time.time_response import TimeResponse
from pmor.model.matrix import Array

_FEWEST_STEPS = 1000
# The times hold a peak if they show it to this part.
_LOSS = 0.004
# A grid with this many steps in each period of the fastest resonance can lose no peak altogether.
_STEPS_A_PERIOD = 6
# Halving ends at this many times, or values of all outputs.
_MOST_TIMES, _MOST_VALUES = 1 << 18, 1 << 25
# A time this near to a point of an even grid, as a part of its step, is that point, printed with few digits.
_SAME = 0.01


def resolved_response(
    respond: Callable[[Array], TimeResponse], excitation: Excitation, duration: float, ringing: float, channels: int
) -> TimeResponse:
    """Halve the steps until that raises no peak, and return the longest steps that hold all peaks.

    `ringing` is the frequency of the fastest resonance, and `channels` the number of values at each time.
    """
    base = _base_times(excitation, duration)
    room = int(np.log2(max(min(_MOST_TIMES, _MOST_VALUES // channels) / len(base), 1)))
    needed = np.log2(max(_STEPS_A_PERIOD * np.diff(base).max() * ringing / (2 * np.pi), 2))
    for halvings in range(min(int(np.ceil(needed)), room), room + 1):
        fine = respond(_halved(base, halvings))
        for stride in 2 ** np.arange(halvings, 0, -1):
            if _holds_peaks(fine.outputs[::stride], fine.outputs):
                return replace(fine, times=fine.times[::stride], outputs=fine.outputs[::stride])
    return fine


def _base_times(excitation: Excitation, duration: float) -> Array:
    """Equally spaced if the table is."""
    even = np.linspace(0, duration, _FEWEST_STEPS + 1)
    if not isinstance(excitation, Table):
        return even
    rows = excitation.times[excitation.times <= duration]
    steps = round(duration / np.diff(excitation.times).min())
    for count in (_FEWEST_STEPS, steps * -(-_FEWEST_STEPS // max(steps, 1))):
        places = rows / duration * count
        if 0 < count <= max(len(rows), _FEWEST_STEPS) * 2 and (abs(places - places.round()) <= _SAME).all():
            return np.linspace(0, duration, count + 1)
    places = rows / duration * _FEWEST_STEPS
    is_taken = np.isin(np.arange(len(even)), places.round()[abs(places - places.round()) <= _SAME])
    is_taken[[0, -1]] = False
    return np.union1d(even[~is_taken], rows)


def _halved(times: Array, halvings: int) -> Array:
    return np.interp(np.arange((len(times) - 1) * 2**halvings + 1) / 2**halvings, np.arange(len(times)), times)


def _holds_peaks(coarse: Array, fine: Array) -> bool:
    """The highest and the lowest value of each channel."""
    losses = np.maximum(fine.max(axis=0) - coarse.max(axis=0), coarse.min(axis=0) - fine.min(axis=0))
    return bool((losses <= _LOSS * abs(fine).max(axis=0)).all())
