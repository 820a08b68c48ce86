"""The exports for simulators: SPICE, Touchstone and FMU, each with what it cost in accuracy."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pmor import messages
from pmor.analysis.forms import passivity, repair, scattering
from pmor.analysis.forms.state_space import block_form, fit_error, fresh_frequencies, measured, require_real
from pmor.analysis.grid import resolving_grid
from pmor.analysis.poles.resonances import Resonances
from pmor.analysis.poles.search import pole_values
from pmor.analysis.resolvent import precise_sweep
from pmor.analysis.scan import Scan, scan
from pmor.analysis.time.time_response import settling_time
from pmor.choices import ACCEPTABLE_ERROR
from pmor.errors import InputError, SolverError, optional
from pmor.io.exports import ORIGIN, touchstone
from pmor.io.exports.fmu.archive import fmu_bytes
from pmor.io.exports.fmu.description import Header
from pmor.io.exports.fmu.equations import Equations, fixed_equations, parametric_equations
from pmor.io.exports.spice import subcircuit, subcircuit_name
from pmor.io.storage import fitness
from pmor.io.storage.romfile import Rom, known_errors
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
# A model that is passive by structure keeps that form, unless rounding gives the form a larger error than this.
_DOUBTFUL = 1e-4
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
    rom, model, out = request.rom, request.rom.system, request.out
    kind, z0 = checked_kind(model, rom.ports, request.kind, request.z0)
    band = _band_for_simulator(request)
    bound = _scattering_bound(rom, kind, z0)
    # A passive load cannot magnify the error of S by more than its reflections do.
    fitness.require_small_under_load(bound if kind == "S" else fitness.error_under_load(rom))
    scanned = scan(model, band)
    form, state = _passive_form(model, band, kind, scanned) or _repaired_form(model, band, kind, scanned)
    messages.say(f"the subcircuit is {state}")
    omega = fresh_frequencies(band, scanned, np.zeros(0))
    H, exported = (precise_sweep(one, band, len(omega)).response(omega) for one in (model, form.as_system()))
    notes = [_origin(rom, band), f"{kind} between each pin and the last" + f", for {z0:g} ohm" * (kind == "S")]
    notes += [f"error against that model {scanned.measure.errors(omega, H, exported).max():.1e}", state]
    notes += [_scattering_error(bound, kind, z0, H, exported)]
    name, pins = subcircuit_name(out.stem), listed(rom.ports.pins, 12)
    messages.say(f"the subcircuit is called {name}, and its pins are {pins}, and last the reference")
    return subcircuit(form, band, kind, z0, name, rom.ports.pins, notes)


def _band_for_simulator(request: Request) -> Band:
    """A simulator starts at the operating point, and follows any pole that grows. Refuse a model that is unfit."""
    rom, band = request.rom, request.band
    require_real(rom.system, band)
    _require_checked(rom, band)
    fitness.require_stable(rom, band)
    fitness.require_zero_frequency(rom, "a simulator")
    return band.from_zero if rom.band else band


def _require_checked(rom: Rom, band: Band) -> None:
    if (checked := rom.checked_band) and not checked.covers(band):
        raise InputError(f"the model was checked only from {checked}; keep within that, or reduce with {band.as_flags}")
    if np.inf in (rom.errors.get("peak"), rom.errors.get("coupled")):
        raise InputError("the model's error is not known here; keep within its ranges, or reduce again for wider ones")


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
        return from_blocks(mended, band), _repaired(measured(mended, model, band, scanned).error)
    return from_blocks(form, band), _left_active(verdict, band)


def _scattering_bound(rom: Rom, kind: str, z0: float) -> float:
    """Against the full model. One without a band was never reduced, and is its own truth."""
    if rom.band is None:
        return 0.0
    known = known_errors(rom)
    return scattering.error_bound(kind, known, z0) if known else np.inf


def _scattering_error(bound: float, kind: str, z0: float, H: Array, exported: Array) -> str:
    """Tell the user what is known of it, and return that as a note for the file."""
    error = bound + scattering.largest_difference(kind, H, exported, z0)
    note = f"the scattering parameters for {z0:g} ohm have an error of at most about {error:.1e} against the full model"
    messages.say(note)
    return note


def touchstone_file(request: Request) -> bytes:
    rom, model, out, band = request.rom, request.rom.system, request.out, request.band
    optional("skrf", "touchstone")
    kind, z0 = checked_kind(model, rom.ports, request.kind, request.z0)
    touchstone.require_ending(out, model.inputs)
    _require_checked(rom, band)
    bound = _scattering_bound(rom, kind, z0)
    if bound > ACCEPTABLE_ERROR:
        fitness.require_small_under_load(min(bound, fitness.error_under_load(rom)) if kind != "S" else bound)
    scanned = scan(model, band)
    omega = resolving_grid(band, Resonances(scanned.poles, scanned.omega), _POINTS, _FINENESS)
    # Readers refuse frequencies that they cannot tell apart. The later of two stays, since it may be an end.
    omega = omega[np.r_[np.diff(omega) > 1e-11 * omega[1:], True]]
    H = precise_sweep(model, band, len(omega)).response(omega)
    omega, H = (part[np.isfinite(H).all(axis=(1, 2))] for part in (omega, H))
    verdict = passivity.sampled_passivity(kind, omega, H, scanned.measure.peak, band)
    state, exact = "passive", H
    if verdict.depth > repair.LARGEST_CHANGE:
        state = _left_active(verdict, band)
    elif verdict.violations:
        H = repair.clipped(kind, H)
        state = _repaired(scanned.measure.errors(omega, exact, H).max())
    messages.say(f"the {len(omega)} points are {state}")
    notes = [_origin(rom, band), state, _scattering_error(bound, kind, z0, exact, H)]
    return touchstone.touchstone(out, omega, H, kind, z0, rom.ports.pins, notes)


def fmu_file(request: Request) -> bytes:
    rom, model, out, band = request.rom, request.rom.system, request.out, _band_for_simulator(request)
    ranges, notices = rom.ranges, []
    equations = parametric_equations(model, ranges, band) if ranges else ""
    if isinstance(equations, Equations):
        summary = _origin(rom, band, f"for {ranges}")
        messages.say(f"{describe_form(equations.order, 0, True)}, for {ranges}")
    else:
        notices += [f"the FMU cannot keep the parameters, since {equations}"] * bool(equations)
        form = _form(model, band)
        summary, equations = f"{_origin(rom, band)}; error against it {form.error:.1e}", fixed_equations(form)
    duration = settling_time(pole_values(model, band), request.band.centre)
    header = Header(identifier(out.stem), summary, request.fmi or 2, duration)
    content = fmu_bytes(header, equations, rom.ports, request.platforms, notices)
    messages.notify(notices)
    return content


def _form(model: System, band: Band, scanned: Scan | None = None) -> BlockForm:
    form = block_form(model, band, scanned)
    require_accurate(form.error)
    messages.say(describe_form(form.order, form.error, is_polynomial(model)))
    return form


def describe_form(order: int, error: float, is_exact: bool) -> str:
    quality = f"{'exact, up to' if is_exact else 'a fit with'} a peak error of {error:.1e} in the band"
    return f"the first-order form has {order} states and is {quality if error else 'exact'}"


def require_accurate(error: float) -> None:
    if not error <= ACCEPTABLE_ERROR:
        raise SolverError(f"no first-order form follows this model (error {error:.1e}); give a narrower --band")


def _repaired(error: float) -> str:
    return f"passive after a repair, which adds an error of {error:.1e}"


def _left_active(verdict: passivity.Passivity, band: Band) -> str:
    """Within the band, the full model gives out energy too. Elsewhere, the reduction may be at fault."""
    is_checked = any(lo < stop and start < hi for lo, hi in verdict.violations for start, stop in band.intervals)
    if verdict.violations and not is_checked:
        remedy = "if the full model is passive, reduce it with --projection one-sided, and else with a wider band"
        raise InputError(f"the export would be active, and cannot be repaired: {verdict.grounds}; {remedy}")
    messages.notify([f"the model is active, as an amplifier is: {verdict.grounds}"])
    return "active"


def _origin(rom: Rom, band: Band, values: str = "") -> str:
    if rom.ranges and not values:
        values = f"at {nominal_text(rom.system, rom.ranges)}"
        messages.notify([f"the export holds {values} only; --set gives other values"])
    return f"{ORIGIN} {__version__}, valid from {band} {values}".rstrip()
