"""pmor couple and export: the commands that turn reduced models into other files."""

import pmor
from pmor import messages
from pmor.cli.parser import Options
from pmor.cli.rom_arguments import open_rom, rom_path, working_band
from pmor.errors import InputError
from pmor.io.storage import hdf5
from pmor.io.storage.destination import Destination, identities
from pmor.io.storage.romfile import rom_bytes, rom_file
from pmor.rom import SAVED_MODEL, rom_of


def couple(options: Options) -> None:
    out, parts = options.out, list(map(rom_file, options.roms))
    if out.suffix.lower() not in hdf5.ENDINGS:
        raise InputError(f"the assembly is a ROM file; give an --out that ends in .h5, and not {out}")
    destination = Destination(SAVED_MODEL, [out], force=options.force, inputs=identities(*parts))
    assembly = pmor.couple(*parts, keep=options.keep or (), from_rest=options.from_rest)
    destination.write({out: rom_bytes(rom_of(assembly))})
    messages.say(f"wrote {out}")


def export(options: Options) -> None:
    model, own = open_rom(options)
    model.export(
        options.out or rom_path(options).with_suffix(".mat"),
        band=working_band(options, model, own) if options.band else None,
        fmi=options.fmi and int(options.fmi),
        platforms=options.platform or (),
        **{name: getattr(options, name) for name in ("unit", "kind", "z0", "first_order", "force", "from_rest")},
        superelement=options.superelement,
        first_point=options.first_point,
    )
