"""The exports for simulators: SPICE, Touchstone and FMU, each with what it cost in accuracy."""

import argparse
from pathlib import Path

import numpy as np

from pmor.analysis import passivity, repair
from pmor.analysis.grid import resolving_grid
from pmor.analysis.resonances import Resonances
from pmor.analysis.scan import Scan, scan
from pmor.analysis.stability import pole_text
from pmor.analysis.state_space import block_form, measured
from pmor.analysis.time_response import settling_time
from pmor.cli import console
from pmor.cli.arguments import Options
from pmor.errors import InputError, SolverError, optional
from pmor.io.exports import touchstone
from pmor.io.exports.fmu.archive import fmu_bytes
from pmor.io.exports.fmu.description import Header
from pmor.io.exports.fmu.equations import Equations, fixed_equations, parametric_equations
from pmor.io.exports.spice import subcircuit
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.parameters import Ranges, nominal_text
from pmor.model.ports import identifier
from pmor.model.system import is_polynomial
from pmor.rational.blocks import BlockForm
from pmor.rom import ReducedModel, ports_of
from pmor.version import __version__

SPICE_ENDINGS = (".cir", ".sp")
_Z0 = 50.0
# A form with a larger error gets a warning, and one above the second is not written.
_DOUBTFUL, _USELESS = 1e-4, 0.1
# As in pmor sweep. Straight lines between the points are then within about 1% of a peak.
_POINTS, _FINENESS = 400, 0.15


def add_kind(parser: argparse.ArgumentParser) -> None:
    purpose = "H is an impedance, an admittance or a scattering matrix"
    parser.add_argument("--as", dest="kind", type=str.upper, choices=passivity.KINDS, help=purpose)
    parser.add_argument("--z0", type=float, metavar="OHM", help=f"the reference of scattering parameters ({_Z0:g})")


def given_kind(options: Options, model: ReducedModel) -> tuple[str, float]:
    kind, z0 = options.kind or ports_of(model).kind, _Z0 if options.z0 is None else options.z0
    passivity.as_kind(kind or "S", model)
    if kind is None:
        raise InputError("say what H is: --as Z for an impedance, --as Y for an admittance, or --as S for scattering")
    if not 0 < z0 < np.inf:
        raise InputError(f"--z0 is {z0:g}; give a positive resistance")
    if (known := ports_of(model).kind) not in (None, kind):
        raise InputError(f"this model came from a netlist, so H is {known} and not {kind}; leave out --as")
    return passivity.as_kind(kind, model), z0


def spice_file(options: Options, out: Path, model: ReducedModel, band: Band) -> bytes:
    kind, z0 = given_kind(options, model)
    scanned = scan(model, band)
    form = _form(model, band, scanned)
    verdict = passivity.passivity_of_form(form, band, kind, scanned.measure.peak)
    state = f"passive: {verdict.grounds}"
    if verdict.verdict == passivity.ACTIVE:
        if mended := repair.repaired(form, band, kind, scanned):
            form = measured(mended, model, band, scanned)
            state = _repaired(form.error, verdict)
        else:
            state = _left_active(verdict)
    console.say(f"the subcircuit is {state}")
    meaning = f"{kind} between each pin and the last" + f", for {z0:g} ohm" * (kind == "S")
    notes = [_origin(model, band), meaning, f"error against that model {form.error:.1e}", state]
    return subcircuit(form, band, kind, z0, out.stem, ports_of(model).pins, notes)


def touchstone_file(options: Options, out: Path, model: ReducedModel, band: Band) -> bytes:
    optional("skrf", "touchstone")
    kind, z0 = given_kind(options, model)
    touchstone.require_ending(out, model.inputs)
    scanned = scan(model, band)
    omega = resolving_grid(band, Resonances(scanned.poles, scanned.omega), _POINTS, _FINENESS)
    # Readers refuse frequencies that they cannot tell apart. The later of two stays, since it may be an end.
    omega = omega[np.r_[np.diff(omega) > 1e-11 * omega[1:], True]]
    H = model.response(1j * omega)
    omega, H = (part[np.isfinite(H).all(axis=(1, 2))] for part in (omega, H))
    verdict = passivity.sampled_passivity(kind, omega, H, scanned.measure.peak, band)
    state = "passive"
    if verdict.depth > repair.LARGEST_CHANGE:
        state = _left_active(verdict)
    elif verdict.violations:
        H, before = repair.clipped(kind, H), H
        state = _repaired(scanned.measure.errors(omega, before, H).max(), verdict)
    console.say(f"the {len(omega)} points are {state}")
    return touchstone.touchstone(out, omega, H, kind, z0, ports_of(model).pins, [_origin(model, band), state])


def fmu_file(options: Options, out: Path, model: ReducedModel, band: Band) -> bytes:
    ranges, notices = Ranges(model.parameters), []
    equations = parametric_equations(model, ranges, band) if ranges else ""
    if isinstance(equations, Equations):
        summary = _origin(model, band, f"for {ranges}")
        console.say(f"{describe_form(equations.order, 0, True)}, for {ranges}")
        if growing := model.stability(band).growing:
            _warn_of_growth(np.array(growing))
    else:
        notices += [f"the FMU cannot keep the parameters, since {equations}"] * bool(equations)
        form = _form(model, band)
        summary, equations = f"{_origin(model, band)}; error against it {form.error:.1e}", fixed_equations(form)
    duration = settling_time(model.poles(band).values, band.centre)
    header = Header(identifier(out.stem), summary, int(options.fmi or 2), duration)
    content = fmu_bytes(header, equations, ports_of(model), notices)
    console.notify(notices)
    return content


def _form(model: ReducedModel, band: Band, scanned: Scan | None = None) -> BlockForm:
    form = block_form(model, band, scanned)
    if not form.error < _USELESS:
        raise SolverError(f"no first-order form follows this model (error {form.error:.1e}); give a narrower --band")
    console.say(describe_form(form.order, form.error, is_polynomial(model)))
    warn_of_error(form.error)
    _warn_of_growth(form.poles[form.poles.real > 0])
    return form


def describe_form(order: int, error: float, is_exact: bool) -> str:
    quality = f"{'exact, up to' if is_exact else 'a fit with'} a peak error of {error:.1e} in the band"
    return f"the first-order form has {order} states and is {quality if error else 'exact'}"


def warn_of_error(error: float) -> None:
    if error > _DOUBTFUL:
        console.notify([f"the first-order form adds an error of {error:.1e}; a narrower --band may help"], "WARNING")


def _warn_of_growth(poles: Array) -> None:
    if len(poles):
        remedy = "unless the full model is too, reduce it again with --tol and --stability require"
        console.notify(
            [f"the export is unstable, with a pole at {pole_text(poles[poles.real.argmax()])}; {remedy}"], "WARNING"
        )


def _repaired(error: float, verdict: passivity.Passivity) -> str:
    if error > _DOUBTFUL:
        console.notify([f"making the model passive adds an error of {error:.1e}: {verdict.grounds}"], "WARNING")
    return f"passive after a repair, which adds an error of {error:.1e}"


def _left_active(verdict: passivity.Passivity) -> str:
    console.notify([f"the model is active, and is written as it is: {verdict.grounds}"], "WARNING")
    return "active"


def _origin(model: ReducedModel, band: Band, values: str = "") -> str:
    if model.parameters and not values:
        values = f"at {nominal_text(model, Ranges(model.parameters))}"
        console.notify([f"the export holds {values} only; --set gives other values"])
    return f"A reduced model by pmor {__version__}, valid from {band} {values}".rstrip()
