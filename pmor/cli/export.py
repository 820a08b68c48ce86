"""pmor couple, export and field: the commands that turn reduced models into other files."""

import io
from pathlib import Path

import numpy as np

import pmor
from pmor import messages
from pmor.choices import UNITS
from pmor.cli.output import HDF5
from pmor.cli.parser import Options
from pmor.cli.rom_arguments import open_rom, rom_path, working_band
from pmor.errors import InputError
from pmor.io.exports.tables import csv_text
from pmor.io.storage.atomic import write_together
from pmor.io.storage.romfile import is_rom_file, rom_file
from pmor.model.band import Band
from pmor.rom import rom_of, warn_outside


def couple(options: Options) -> None:
    out, parts = options.out, list(map(rom_file, options.roms))
    if out.suffix.lower() not in HDF5:
        raise InputError(f"the assembly is a ROM file; give an --out that ends in .h5, and not {out}")
    if out.resolve() in map(Path.resolve, parts) or (out.is_file() and out.stat().st_size and not is_rom_file(out)):
        raise InputError(f"{out} is one of the parts, or exists and is no ROM file; choose another name")
    pmor.couple(*parts, keep=options.keep or ()).save(out)
    messages.say(f"wrote {out}")


def export(options: Options) -> None:
    model, own = open_rom(options)
    model.export(
        options.out or rom_path(options).with_suffix(".mat"),
        band=working_band(options, model, own) if options.band else None,
        fmi=options.fmi and int(options.fmi),
        platforms=options.platform or (),
        **{name: getattr(options, name) for name in ("unit", "kind", "z0", "first_order", "force")},
        superelement=options.superelement,
        first_point=options.first_point,
    )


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
        names = [f"{part}_{name}" for name in rom_of(model).ports.for_tables.inputs.names for part in ("re", "im")]
        stream.write(csv_text(names, state.view(float).tolist()).encode())
    write_together({options.out: stream.getvalue()})
    messages.say(f"wrote {options.out}")
