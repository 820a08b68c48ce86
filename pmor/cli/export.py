"""pmor export and pmor field: a reduced model, or its full state, for other programs."""

import io
from collections.abc import Callable
from pathlib import Path

import numpy as np

from pmor.cli import arguments, console, simulators
from pmor.cli.arguments import AddCommand, Options
from pmor.cli.rom_arguments import add_rom, open_rom, rom_path, warn_outside, working_band
from pmor.cli.tables import csv_text
from pmor.errors import InputError
from pmor.io.exports import touchstone
from pmor.io.exports.fmu.binaries import PLATFORMS
from pmor.io.exports.matrices import mat_bytes, matlab_names, matrix_market_files
from pmor.io.exports.ownership import require_replaceable
from pmor.io.storage.atomic import write_together
from pmor.model.band import UNITS, Band
from pmor.model.parameters import Ranges, nominal_text
from pmor.rom import ReducedModel, ports_of

_ENDINGS = ".mat, .cir, .sp, .sNp, .ts or .fmu"


def register(add: AddCommand) -> None:
    parser = add("export", "Write a reduced model for MATLAB, SPICE, RF tools or FMI tools.")
    add_rom(parser)
    parser.add_argument(
        "--out",
        type=Path,
        metavar="PATH",
        help=f"a file that ends in {_ENDINGS}, or a folder for Matrix Market files (rom.mat beside the ROM)",
    )
    parser.add_argument(
        "--first-order", action="store_true", help="write E, A, B, C, D in place of the structured terms"
    )
    simulators.add_kind(parser)
    parser.add_argument("--fmi", type=float, choices=(2, 3), metavar="2|3", help="the version of an FMU (2)")
    purpose = f"of an FMU's binary: {', '.join(PLATFORMS)}; repeat for more (this machine's)"
    parser.add_argument("--platform", action="append", choices=list(PLATFORMS), metavar="NAME", help=purpose)
    parser.add_argument("--force", action="store_true", help="replace a file that is no earlier export")
    arguments.add_band(parser)
    parser.set_defaults(command=export)

    parser = add("field", "Recover the full state at one frequency, from a run with --basis.")
    add_rom(parser)
    parser.add_argument("--frequency", type=float, required=True, metavar="F")
    parser.add_argument("--unit", type=arguments.unit, choices=list(UNITS), help="(the model's own)")
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help="a .npy or .csv file, unknowns x inputs"
    )
    parser.set_defaults(command=field)


def export(options: Options) -> None:
    model, own = open_rom(options)
    out: Path = options.out or rom_path(options).with_suffix(".mat")
    ending = "" if out.is_dir() else out.suffix.lower()
    writer = _simulator_writer(ending)
    if not writer and ending not in ("", ".mat"):
        raise InputError(f"{out} is neither a file that ends in {_ENDINGS} nor a folder; give one of these")
    if (options.fmi or options.platform) and ending != ".fmu":
        raise InputError("--fmi and --platform are for an FMU; give an --out that ends in .fmu")
    if (options.kind or options.z0 is not None) and writer in (None, simulators.fmu_file):
        raise InputError("--as and --z0 are for SPICE and Touchstone files; leave them out")
    require_replaceable([] if options.force else [out])
    if writer:
        warn_outside(band := working_band(options, model, own), own)
        write_together({out: writer(options, out, model, band)})
    else:
        _write_matrices(options, out, model, own)
    console.say(f"wrote {out}")


def _simulator_writer(ending: str) -> Callable[[Options, Path, ReducedModel, Band], bytes] | None:
    if ending in simulators.SPICE_ENDINGS:
        return simulators.spice_file
    if touchstone.ENDING.fullmatch(ending):
        return simulators.touchstone_file
    return simulators.fmu_file if ending == ".fmu" else None


def _write_matrices(options: Options, out: Path, model: ReducedModel, own: Band | None) -> None:
    form = model.first_order(working_band(options, model, own)) if options.first_order else None
    ranges = Ranges(model.parameters)
    if form is not None:
        console.notify([f"the first-order form holds at {nominal_text(model, ranges)} only"] * bool(ranges))
        console.say(simulators.describe_form(len(form.A), form.error, not form.error))
        simulators.warn_of_error(form.error)
    if out.suffix.lower() == ".mat":
        write_together({out: mat_bytes(model, ranges, ports_of(model), form)})
        renamed = {} if form else matlab_names(model)
        console.notify(f"the constant {old} is called {new} there" for old, new in renamed.items() if old != new)
    else:
        files = matrix_market_files(out, model, own, ranges, ports_of(model), form)
        require_replaceable([] if options.force else files)
        write_together(files)


def field(options: Options) -> None:
    model, own = open_rom(options)
    basis = rom_path(options).with_name("basis.h5")
    if not basis.is_file():
        raise InputError(f"{basis} does not exist; repeat the run with --basis")
    if options.out.suffix.lower() not in (".npy", ".csv") or not np.isfinite(options.frequency):
        raise InputError("give a finite --frequency, and an --out that ends in .npy or .csv")
    omega = options.frequency * UNITS[options.unit or (own.unit if own else "rad/s")]
    warn_outside(Band(((omega, omega),)), own)
    state, stream = model.field(1j * omega, basis), io.BytesIO()
    if options.out.suffix.lower() == ".npy":
        np.save(stream, state)
    else:
        names = [f"{part}_{name}" for name in ports_of(model).for_tables.inputs.names for part in ("re", "im")]
        stream.write(csv_text(names, state.view(float).tolist()).encode())
    write_together({options.out: stream.getvalue()})
    console.say(f"wrote {options.out}")
