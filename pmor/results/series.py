"""Fields at several frequencies or times. Each is computed only when it is asked for, since it may be large."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pmor.analysis.time.excitation import Excitation
from pmor.choices import UNITS
from pmor.errors import InputError
from pmor.io.storage.basisfile import Basis
from pmor.io.storage.romfile import Rom
from pmor.model.band import Band, as_unit
from pmor.model.matrix import Array
from pmor.results.fields import coordinates_at, doubts_at
from pmor.results.transients import acts_in_turn, coordinates_in_time


@dataclass(frozen=True, eq=False)
class Series:
    axis: str | None
    """The word frequency or time. RMS values have no axis, and one step."""
    steps: Array
    unit: str
    cases: tuple[str, ...]
    """The names of the inputs, if each acts in turn. Empty if they act together."""
    values: Callable[[int, str], Array]
    """From the number of a step and the name of a quantity to its rows x cases, with at least one column."""
    doubts: Sequence[str] = ()


def at_frequencies(rom: Rom, basis: Basis, given: ArrayLike | None, unit: str, quantities: Sequence[str]) -> Series:
    frequencies, unit = _steps(given, "frequency"), as_unit(unit)
    s, cases = 1j * UNITS[unit] * frequencies, rom.ports.for_tables.inputs.names
    values = _reader(basis, coordinates_at(rom, basis, s))
    return Series("frequency", frequencies, unit, cases, values, doubts_at(rom, s, quantities))


def at_times(
    rom: Rom,
    basis: Basis,
    band: Band,
    given: ArrayLike,
    excitation: Excitation,
    quantities: Sequence[str],
    *,
    from_rest: bool,
) -> Series:
    if ((times := _steps(given, "time")) < 0).any():
        raise InputError(f"the time {times.min():g} lies before the start; give times from 0 on")
    coordinates, doubts = coordinates_in_time(rom, basis, band, times, excitation, quantities, from_rest=from_rest)
    cases = rom.ports.for_tables.inputs.names if acts_in_turn(excitation) else ()
    return Series("time", times, "s", cases, _reader(basis, coordinates), doubts)


def of_rms(fields: Mapping[str, Array]) -> Series:
    return Series(None, np.zeros(1), "", (), lambda step, quantity: fields[quantity][:, None])


def _reader(basis: Basis, coordinates: Array) -> Callable[[int, str], Array]:
    return lambda step, quantity: basis.values(quantity, coordinates[step])


def _steps(given: ArrayLike | None, noun: str) -> Array:
    steps = np.ravel(np.asarray(given))
    if steps.dtype.kind not in "iuf" or not steps.size or not np.isfinite(steps).all():
        raise InputError(f"the {noun} is {given!r:.60}; give a finite number, or a list of them")
    return steps.astype(float)
