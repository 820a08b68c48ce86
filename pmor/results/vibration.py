"""The spectra and RMS values of a reduced model under random inputs, for its outputs and its field."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pmor import messages
from pmor.analysis.frequency_response import POLE_SEARCH_SAMPLES, frequency_response
from pmor.analysis.random_vibration import Densities, Quadrature, as_densities, quadrature
from pmor.analysis.response import norms
from pmor.analysis.stability import UNSTABLE, stability
from pmor.analysis.sweeps import precise_sweep
from pmor.analysis.unchecked import ROUNDING, error_of
from pmor.choices import UNITS
from pmor.io.storage.basisfile import Basis
from pmor.io.storage.romfile import Rom
from pmor.model.band import Band, as_band, as_unit
from pmor.model.matrix import Array
from pmor.rational.dense import triangle
from pmor.rational.low_rank import chunks
from pmor.results.advice import band_flags, noun_of, tolerance_warning
from pmor.results.fields import coordinate_system, warn_if_unchecked

_POINTS = 200


@dataclass(frozen=True, eq=False)
class RandomResponse:
    frequencies: Array
    """In Hz."""
    psd: Array
    """Per hertz, as frequencies x outputs."""
    rms: Array
    """Of each output."""
    fields: dict[str, Array]
    """The RMS of each row of the state and of each quantity. Empty without a basis."""


def densities_of(rom: Rom, given: Any, unit: str | None) -> Densities:
    """From a pair (frequencies, densities), or from the file of a table. The densities are per unit of frequency."""
    unit = unit and as_unit(unit)
    if not isinstance(given, str | os.PathLike):
        per_unit, (frequencies, values) = UNITS[unit or "Hz"], (np.asarray(part, dtype=float) for part in given)
        return as_densities(per_unit * frequencies, UNITS["Hz"] / per_unit * values, rom.system.inputs)
    from pmor.io.problems.density_table import read_densities

    notices: list[str] = []
    omega, values = read_densities(Path(given), rom.ports.inputs, unit, notices)
    messages.notify(notices)
    return as_densities(omega, values, rom.system.inputs)


def random_response(rom: Rom, densities: Densities, basis: Basis | None, derivative: int) -> RandomResponse:
    """The `derivative` is that of the outputs. The fields are never differentiated."""
    noun, model, support = noun_of(derivative), rom.system, densities.support
    _warn_of_model(rom, support)
    sweep = precise_sweep(model, support, _POINTS * model.order)
    rule = quadrature(densities, sweep.resonances(POLE_SEARCH_SAMPLES))
    psd, squares, sizes = [], [], []
    for part in chunks(len(rule.omega), (model.order + model.outputs) * model.inputs):
        H = sweep.response(rule.omega[part])
        gains = abs(H) ** 2 * rule.omega[part, None, None] ** (2 * derivative)
        psd.append(np.einsum("poi,pi->po", gains, rule.densities[part]))
        squares.append(np.einsum("poi,pi->o", gains, rule.weights[part]))
        sizes.append(norms(H))
    rms = np.sqrt(np.sum(squares, axis=0))
    share = _error_in_band(rom, rule, np.concatenate(sizes), derivative) / rms[rms >= ROUNDING * rms.max()].min()
    messages.warn(tolerance_warning(share, f"RMS {noun}"))
    fields = _of_fields(rom, basis, rule) if basis else {}
    return RandomResponse(rule.omega / UNITS["Hz"], np.concatenate(psd), rms, fields)


def _warn_of_model(rom: Rom, support: Band) -> None:
    if (verdict := stability(rom.system, rom.band or support, quick=True)).verdict == UNSTABLE:
        messages.warn([f"the model is unstable, so it has no stationary response: {verdict.grounds}"])
    if rom.band and not rom.band.covers(support):
        needed = Band(as_band([*rom.band.intervals, *support.intervals]).intervals, rom.band.unit)
        cause = f"the table reaches outside the band that the model was checked on, {rom.band}"
        messages.warn([f"{cause}, so the RMS may be wrong by any amount; reduce again with {band_flags(needed)}"])


def _error_in_band(rom: Rom, rule: Quadrature, sizes: Array, derivative: int) -> float:
    """The most that the model's error can add to the RMS of one output. `sizes` are the norms of H."""
    if not rom.band or not rom.errors:
        return 0.0
    peak = np.nanmax(norms(frequency_response(rom.system, rom.band, _POINTS, "refined").H))
    errors = error_of(rom.errors, sizes, peak) * rule.omega**derivative * rom.band.contains(rule.omega)
    return float(np.sqrt(rule.weights.max(axis=1) @ errors**2))


def _of_fields(rom: Rom, basis: Basis, rule: Quadrature) -> dict[str, Array]:
    """The mean square of q c is |q R^T|**2, where R is the triangle of all the weighted coordinates c."""
    warn_if_unchecked(rom, basis.rows)
    system, inputs = coordinate_system(rom, basis), rom.system.inputs
    R = np.zeros((0, system.outputs))
    for part in chunks(len(rule.omega), system.outputs * inputs):
        weighted = system.response(1j * rule.omega[part])[:, :, :inputs] * np.sqrt(rule.weights[part, None])
        R = triangle(np.vstack([R, *weighted.transpose(0, 2, 1)]))
    return {name: basis.row_norms(name, R.T) for name in basis.rows}
