"""The exports for simulators: SPICE, Touchstone and FMU, each with what it cost in accuracy."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pmor import messages
from pmor.analysis import passivity, repair, scattering
from pmor.analysis.grid import resolving_grid
from pmor.analysis.measure import CoupledError
from pmor.analysis.poles import pole_values
from pmor.analysis.resonances import Resonances
from pmor.analysis.scan import Scan, scan
from pmor.analysis.stability import pole_text, stability
from pmor.analysis.state_space import block_form, fit_error, fresh_frequencies, measured
from pmor.analysis.sweeps import precise_sweep
from pmor.analysis.time_response import settling_time
from pmor.errors import InputError, SolverError, optional
from pmor.io.exports import touchstone
from pmor.io.exports.fmu.archive import fmu_bytes
from pmor.io.exports.fmu.description import Header
from pmor.io.exports.fmu.equations import Equations, fixed_equations, parametric_equations
from pmor.io.exports.ownership import ORIGIN
from pmor.io.exports.spice import subcircuit, subcircuit_name
from pmor.io.storage.romfile import Rom
from pmor.messages import listed
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.parameters import nominal_text
from pmor.model.ports import Ports, identifier
from pmor.model.system import System, is_polynomial
from pmor.rational.blocks import BlockForm
from pmor.rational.nodal_form import NodalForm, from_blocks, port_hamiltonian
from pmor.version import __version__

SPICE_ENDINGS = (".cir", ".sp")
_Z0 = 50.0
# A form with a larger error gets a warning, and one above the second is not written.
_DOUBTFUL, _USELESS = 1e-4, 0.1
# Scattering parameters that may be wrong by more than this get a warning.
_ROUGH = 1e-2
# The port-Hamiltonian form has an element for each pair of states, so above this order a sparser one is sought.
_LARGEST_DENSE = 64
# As in pmor sweep. Straight lines between the points are then within about 1% of a peak.
_POINTS, _FINENESS = 400, 0.15


@dataclass(frozen=True)
class Request:
    """One export of a reduced model."""

    rom: Rom
    out: Path
    band: Band
    kind: str | None = None
    z0: float | None = None
    fmi: int | None = None
    platforms: Sequence[str] = ()


def checked_kind(model: System, ports: Ports, kind: str | None, z0: float | None) -> tuple[str, float]:
    """What H is, and the reference resistance."""
    kind, z0 = kind or ports.kind, _Z0 if z0 is None else z0
    checked = passivity.as_kind(kind or "S", model)
    if kind is None:
        raise InputError("say what H is: --as Z for an impedance, --as Y for an admittance, or --as S for scattering")
    if not 0 < z0 < np.inf:
        raise InputError(f"--z0 is {z0:g}; give a positive resistance")
    if ports.kind not in (None, checked):
        raise InputError(f"this model came from a netlist, so H is {ports.kind} and not {checked}; leave out --as")
    return checked, z0


def spice_file(request: Request) -> bytes:
    rom, model, out, band = request.rom, request.rom.system, request.out, request.band
    kind, z0 = checked_kind(model, rom.ports, request.kind, request.z0)
    scanned = scan(model, band)
    form, state = _passive_form(model, band, kind, scanned) or _repaired_form(model, band, kind, scanned)
    messages.say(f"the subcircuit is {state}")
    omega = fresh_frequencies(band, scanned, np.zeros(0))
    H, exported = (precise_sweep(one, band, len(omega)).response(omega) for one in (model, form.as_system()))
    notes = [_origin(rom, band), f"{kind} between each pin and the last" + f", for {z0:g} ohm" * (kind == "S")]
    notes += [f"error against that model {scanned.measure.errors(omega, H, exported).max():.1e}", state]
    notes += [_scattering_error(rom, kind, z0, scanned, H, exported)]
    name, pins = subcircuit_name(out.stem), listed(rom.ports.pins, 12)
    messages.say(f"the subcircuit is called {name}, and its pins are {pins}, and last the reference")
    return subcircuit(form, band, kind, z0, name, rom.ports.pins, notes)


def _passive_form(model: System, band: Band, kind: str, scanned: Scan) -> tuple[NodalForm, str] | None:
    """For a model that is passive by its structure. Poles and residues are taken only if they stay clearly passive."""
    if kind == "S" or not (form := port_hamiltonian(model, band)):
        return None
    if np.count_nonzero(form.A) > _LARGEST_DENSE**2:
        blocks = block_form(model, band, scanned)
        verdict = passivity.passivity_of_form(blocks, band, kind, scanned.response.sizes.min())
        if verdict.verdict == passivity.PASSIVE and blocks.error <= _DOUBTFUL**2:
            messages.say(describe_form(blocks.order, blocks.error, True))
            return from_blocks(blocks, band), f"passive: {verdict.grounds}"
    sweep = precise_sweep(form.as_system(), band, len(scanned.omega))
    if (error := fit_error(model, band, scanned, lambda s: sweep.response(s.imag), np.zeros(0))) > _DOUBTFUL:
        return None
    messages.say(describe_form(form.order, error, True))
    return form, "passive: by structure, since its equations are port-Hamiltonian"


def _repaired_form(model: System, band: Band, kind: str, scanned: Scan) -> tuple[NodalForm, str]:
    form = _form(model, band, scanned)
    verdict = passivity.passivity_of_form(form, band, kind, scanned.measure.peak)
    if verdict.verdict != passivity.ACTIVE:
        return from_blocks(form, band), f"passive: {verdict.grounds}"
    if mended := repair.repaired(form, band, kind, scanned):
        return from_blocks(mended, band), _repaired(measured(mended, model, band, scanned).error, verdict)
    return from_blocks(form, band), _left_active(verdict)


def _scattering_error(rom: Rom, kind: str, z0: float, scanned: Scan, H: Array, exported: Array) -> str:
    """Tell the user what is known of it, and return that as a note for the file."""
    errors = rom.errors if rom.band and rom.band.covers(scanned.sweep.band) else {}
    added, subject = scattering.largest_difference(kind, H, exported, z0), f"the scattering parameters for {z0:g} ohm"
    bound = scattering.error_bound(kind, scanned, z0, errors)
    if bound < _USELESS:
        messages.say(note := f"{subject} have an error of at most about {bound + added:.1e} against the full model")
    else:
        note = f"{subject} were not checked against the full model; the export adds an error of {added:.1e} to them"
        messages.notify([note])
    if errors and kind != "S" and CoupledError.name not in errors and bound > _ROUGH:
        remedy = "a weak direction of H, like a series resistance, may be lost; reduce with --error coupled"
        messages.warn([f"the run allows the scattering parameters an error of {min(bound, 2):.1e}: {remedy}"])
    return note


def touchstone_file(request: Request) -> bytes:
    rom, model, out, band = request.rom, request.rom.system, request.out, request.band
    optional("skrf", "touchstone")
    kind, z0 = checked_kind(model, rom.ports, request.kind, request.z0)
    touchstone.require_ending(out, model.inputs)
    scanned = scan(model, band)
    omega = resolving_grid(band, Resonances(scanned.poles, scanned.omega), _POINTS, _FINENESS)
    # Readers refuse frequencies that they cannot tell apart. The later of two stays, since it may be an end.
    omega = omega[np.r_[np.diff(omega) > 1e-11 * omega[1:], True]]
    H = precise_sweep(model, band, len(omega)).response(omega)
    omega, H = (part[np.isfinite(H).all(axis=(1, 2))] for part in (omega, H))
    verdict = passivity.sampled_passivity(kind, omega, H, scanned.measure.peak, band)
    state, exact = "passive", H
    if verdict.depth > repair.LARGEST_CHANGE:
        state = _left_active(verdict)
    elif verdict.violations:
        H = repair.clipped(kind, H)
        state = _repaired(scanned.measure.errors(omega, exact, H).max(), verdict)
    messages.say(f"the {len(omega)} points are {state}")
    notes = [_origin(rom, band), state, _scattering_error(rom, kind, z0, scanned, exact, H)]
    return touchstone.touchstone(out, omega, H, kind, z0, rom.ports.pins, notes)


def fmu_file(request: Request) -> bytes:
    rom, model, out, band = request.rom, request.rom.system, request.out, request.band
    ranges, notices = rom.ranges, []
    equations = parametric_equations(model, ranges, band) if ranges else ""
    if isinstance(equations, Equations):
        summary = _origin(rom, band, f"for {ranges}")
        messages.say(f"{describe_form(equations.order, 0, True)}, for {ranges}")
        if growing := stability(model, band).growing:
            _warn_of_growth(np.array(growing))
    else:
        notices += [f"the FMU cannot keep the parameters, since {equations}"] * bool(equations)
        form = _form(model, band)
        summary, equations = f"{_origin(rom, band)}; error against it {form.error:.1e}", fixed_equations(form)
    duration = settling_time(pole_values(model, band), band.centre)
    header = Header(identifier(out.stem), summary, request.fmi or 2, duration)
    content = fmu_bytes(header, equations, rom.ports, request.platforms, notices)
    messages.notify(notices)
    return content


def _form(model: System, band: Band, scanned: Scan | None = None) -> BlockForm:
    form = block_form(model, band, scanned)
    if not form.error < _USELESS:
        raise SolverError(f"no first-order form follows this model (error {form.error:.1e}); give a narrower --band")
    messages.say(describe_form(form.order, form.error, is_polynomial(model)))
    warn_of_error(form.error)
    _warn_of_growth(form.poles[form.poles.real > 0])
    return form


def describe_form(order: int, error: float, is_exact: bool) -> str:
    quality = f"{'exact, up to' if is_exact else 'a fit with'} a peak error of {error:.1e} in the band"
    return f"the first-order form has {order} states and is {quality if error else 'exact'}"


def warn_of_error(error: float) -> None:
    if error > _DOUBTFUL:
        messages.warn([f"the first-order form adds an error of {error:.1e}; a narrower --band may help"])


def _warn_of_growth(poles: Array) -> None:
    if len(poles):
        remedy = "unless the full model is too, reduce it again with --tol and --stability require"
        messages.warn([f"the export is unstable, with a pole at {pole_text(poles[poles.real.argmax()])}; {remedy}"])


def _repaired(error: float, verdict: passivity.Passivity) -> str:
    if error > _DOUBTFUL:
        messages.warn([f"making the model passive adds an error of {error:.1e}: {verdict.grounds}"])
    return f"passive after a repair, which adds an error of {error:.1e}"


def _left_active(verdict: passivity.Passivity) -> str:
    messages.warn([f"the model is active, and is written as it is: {verdict.grounds}"])
    return "active"


def _origin(rom: Rom, band: Band, values: str = "") -> str:
    if rom.ranges and not values:
        values = f"at {nominal_text(rom.system, rom.ranges)}"
        messages.notify([f"the export holds {values} only; --set gives other values"])
    return f"{ORIGIN} {__version__}, valid from {band} {values}".rstrip()
