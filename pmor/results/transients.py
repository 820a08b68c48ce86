"""Outputs and fields in time, with a warning where the input reaches frequencies that were not checked.

A transient is a sum of *parts*, each a system with an excitation of its own: the response to the inputs, and that to
the initial input of `model.initial`. The constant that the initial state adds comes on top.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from pathlib import Path
from typing import Any

import numpy as np

from pmor import messages
from pmor.analysis.excitation import KINDS, Excitation, Table, as_table
from pmor.analysis.time_response import TimeResponse, even_times, simulate
from pmor.analysis.unchecked import ROUNDING, WARNING_LEVEL, OctaveErrors, Sizes, octave_errors
from pmor.errors import InputError
from pmor.io.storage.basisfile import Basis
from pmor.io.storage.romfile import Rom
from pmor.model.band import Band
from pmor.model.field import STATE
from pmor.model.initial import Start
from pmor.model.matrix import Array
from pmor.model.system import System, with_channels
from pmor.rational.dense import applied
from pmor.results.advice import band_flags, noun_of, share_text, tolerance_warning
from pmor.results.fields import coordinate_system

# A field's error is relative to its peak, which is sought at this many times.
_TIMES_FOR_A_PEAK = 201

_Part = tuple[System, Excitation]


def excitation_of(rom: Rom, given: Any) -> Excitation:
    """From one of `KINDS`, a pair (times, values), or the file of a table."""
    if not isinstance(given, str | os.PathLike):
        return as_table(given[0], given[1], rom.system.inputs)
    if isinstance(given, str) and given in KINDS:
        return given
    if isinstance(given, str) and not (Path(given).suffix or Path(given).exists()):
        raise InputError(f"the input {given!r} is unknown; give {', '.join(map(repr, KINDS))}, a table or its file")
    from pmor.io.problems.load_table import read_loads

    notices: list[str] = []
    times, values = read_loads(Path(given), rom.ports.inputs, notices)
    messages.notify(notices)
    return as_table(times, values, rom.system.inputs)


def acts_in_turn(excitation: Excitation) -> bool:
    """Whether each input is a case of its own."""
    return excitation in ("step", "impulse")


def outputs_in_time(
    rom: Rom, band: Band, times: Array, excitation: Excitation, derivative: int, *, from_rest: bool
) -> TimeResponse:
    """The time steps resolve the resonances in `band`, which a user may choose. The warnings go by `rom.band`."""
    noun, start = noun_of(derivative), None if from_rest else rom.start
    parts = _parts(start.system if start else rom.system, rom.system.inputs, start, excitation, times[-1])
    response = _summed(parts, band, times, derivative)
    at_rest = start.offset[:, None] if start and not derivative else np.zeros((1, 1))
    if rom.band:
        errors = {**rom.errors, **{name: error for name, error in rom.field_errors.items() if name == STATE}}
        peaks = abs(response.outputs).max(axis=0)
        peaks = np.maximum(peaks, ROUNDING * np.maximum(abs(at_rest), peaks.max(axis=0)))
        estimate = _estimate(parts, rom.band, errors, times[-1], derivative, abs).relative_to(peaks)
        warnings = (*response.warnings, *_warnings(estimate, rom.band, noun))
        response = replace(response, warnings=warnings, outside=estimate.shares[0])
    messages.warn(response.warnings)
    outputs = response.outputs + at_rest
    return replace(response, outputs=outputs if acts_in_turn(excitation) else outputs[..., 0])


def coordinates_in_time(
    rom: Rom, basis: Basis, band: Band, times: Array, excitation: Excitation, names: Sequence[str], *, from_rest: bool
) -> Array:
    """Times x coordinates x cases, at any times from zero on. The warnings are for the quantities of these names."""
    start, duration = None if from_rest else rom.start, float(times.max()) or 1 / band.high
    parts = _parts(coordinate_system(rom, basis), rom.system.inputs, start, excitation, duration)
    grid = np.union1d(even_times(duration, _TIMES_FOR_A_PEAK), times)
    response = _summed(parts, band, grid, 0)
    messages.warn(response.warnings)
    for name in names if times.any() else ():
        _warn_of_field(rom, basis, name, parts, response)
    coordinates = response.outputs[np.searchsorted(grid, times)]
    # The first coordinate is the weight of the initial state x0.
    coordinates[:, 0] = bool(start)
    return coordinates


def _warn_of_field(rom: Rom, basis: Basis, name: str, parts: list[_Part], response: TimeResponse) -> None:
    if not rom.band:
        return
    factor = basis.factor(name)

    def sizes(coordinates: Array) -> Array:
        return np.linalg.norm(applied(factor, coordinates), axis=1, keepdims=True)

    errors = {"pointwise": rom.field_errors[name]} if name in rom.field_errors else {}
    # The first column of the factor stands for the initial state x0.
    peaks = np.maximum(sizes(response.outputs).max(axis=0), ROUNDING * np.linalg.norm(factor[:, 0]))
    estimate = _estimate(parts, rom.band, errors, response.times[-1], 0, sizes).relative_to(peaks)
    messages.warn(_warnings(estimate, rom.band, name))


def _parts(system: System, inputs: int, start: Start | None, excitation: Excitation, duration: float) -> list[_Part]:
    """The first `inputs` of the system are the model's own, and an initial input may follow them."""
    if excitation == "none" and not start:
        raise InputError("without an input and an initial state, the model stays at rest; give an input, or [initial]")
    own = with_channels(system, np.arange(inputs), np.arange(system.outputs))
    if not start:
        return [(own, excitation)]
    jumps = np.r_[np.zeros(inputs), start.heights]
    if isinstance(excitation, Table) and excitation.times[0] == 0:
        # A preload cancels the initial input. In one part with it, their estimated errors cancel too.
        jumps[:inputs] = excitation.values[0]
        excitation = Table(excitation.times, excitation.values - excitation.values[0])
    at_start = _with_inputs(system, jumps[:, None]), Table(np.array([0, duration]), np.ones((2, 1)), is_initial=True)
    return [at_start] if excitation == "none" else [(own, excitation), at_start]


def _with_inputs(system: System, mix: Array) -> System:
    """H(s) times a matrix."""
    B, D = (terms and terms.with_matrices(terms.stack @ mix) for terms in (system.B, system.D))
    return System(system.K, B, system.C, D, constants=system.constants)


def _summed(parts: list[_Part], band: Band, times: Array, derivative: int) -> TimeResponse:
    responses = [simulate(system, band, times, excitation, derivative) for system, excitation in parts]
    outputs = reduce(add, (one.outputs for one in responses))
    warnings = dict.fromkeys(text for one in responses for text in one.warnings)
    return TimeResponse(times, outputs, max(one.error for one in responses), tuple(warnings))


def _estimate(
    parts: list[_Part], band: Band, errors: Mapping[str, float], duration: float, derivative: int, sizes: Sizes
) -> OctaveErrors:
    return reduce(add, (octave_errors(system, band, errors, own, duration, derivative, sizes) for system, own in parts))


def _warnings(estimate: OctaveErrors, band: Band, noun: str) -> list[str]:
    (outside, inside), warnings = estimate.shares, []
    if outside > WARNING_LEVEL:
        needed = estimate.needed_band(band)
        remedy = f"reduce again with {band_flags(needed)}" if needed else "no band covers so abrupt an input; smooth it"
        cause = "the input reaches outside the band that the model was checked on"
        warnings.append(f"{cause}, so the {noun} may be wrong by {share_text(outside)}; {remedy}")
    return warnings + tolerance_warning(inside, noun)
