"""pmor export and pmor field: a reduced model, or its full state, for other programs."""

import io
from pathlib import Path

import numpy as np

from pmor.cli import arguments, console
from pmor.cli.arguments import AddCommand, Options
from pmor.cli.rom_arguments import add_rom, open_rom, rom_path, warn_outside, working_band
from pmor.cli.tables import csv_text
from pmor.errors import InputError
from pmor.io.atomic import write_together
from pmor.io.export import mat_bytes, matlab_names, matrix_market_files
from pmor.model.band import UNITS, Band
from pmor.model.parameters import Ranges, nominal_text


def register(add: AddCommand) -> None:
    parser = add("export", "Write a reduced model for MATLAB, or as Matrix Market files.")
    add_rom(parser)
    parser.add_argument(
        "--out",
        type=Path,
        metavar="PATH",
        help="a .mat file, or a folder for Matrix Market files (rom.mat beside the ROM)",
    )
    parser.add_argument(
        "--first-order", action="store_true", help="write E, A, B, C, D in place of the structured terms"
    )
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
    if out.suffix.lower() != ".mat" and out.suffix and not out.is_dir():
        raise InputError(f"{out} is neither a .mat file nor a folder; give one of these")
    form = model.first_order(working_band(options, model, own)) if options.first_order else None
    ranges = Ranges(model.parameters)
    if form is not None:
        console.notify([f"the first-order form holds at {nominal_text(model, ranges)} only"] * bool(ranges))
        quality = f"a Loewner fit with a peak error of {form.error:.1e} in the band" if form.error else "exact"
        console.say(f"the first-order form has {len(form.A)} states and is {quality}")
    if out.suffix.lower() == ".mat":
        write_together({out: mat_bytes(model, ranges, form)})
        renamed = {} if form else matlab_names(model)
        console.notify(f"the constant {old} is called {new} there" for old, new in renamed.items() if old != new)
    else:
        files = matrix_market_files(out, model, own, ranges, form)
        if (out / "problem.toml") in files and (out / "problem.toml").exists() and not (out / "K1.mtx").exists():
            raise InputError(f"{out / 'problem.toml'} exists and is no earlier export; choose another folder")
        write_together(files)
    console.say(f"wrote {out}")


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
        names = [f"{part}_u{j + 1}" for j in range(model.inputs) for part in ("re", "im")]
        stream.write(csv_text(names, state.view(float).tolist()).encode())
    write_together({options.out: stream.getvalue()})
    console.say(f"wrote {options.out}")
