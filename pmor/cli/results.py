"""pmor simulate, field and random: the results of a reduced model in time, on the mesh, and under random inputs."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from pmor import messages
from pmor.analysis.time.excitation import KINDS
from pmor.cli import output
from pmor.cli.parser import Options
from pmor.cli.rom_arguments import open_rom, rom_path, working_band
from pmor.errors import AccuracyError, InputError
from pmor.io.exports.tables import csv_text
from pmor.io.storage import hdf5
from pmor.io.storage.destination import identities
from pmor.io.storage.run_folder import BASIS
from pmor.model.ports import Ports
from pmor.results.advice import noun_of, share_text
from pmor.results.field_files import ON_A_MESH, FieldWriter
from pmor.results.fields import open_basis
from pmor.results.series import of_rms
from pmor.rom import rom_of

T = TypeVar("T")


def _input(word: str) -> str | Path:
    return word if word in KINDS else Path(word)


def _with_doubt(compute: Callable[[], T]) -> tuple[T, AccuracyError | None]:
    """A result that may be wrong is written before the command fails."""
    try:
        return compute(), None
    except AccuracyError as error:
        return error.result, error


def simulate(options: Options) -> None:
    destination = output.destination_of(options, "time response", _input(options.input))
    model, own = open_rom(options)
    ports, band = rom_of(model).ports, working_band(options, model, own)
    how = {name: getattr(options, name) for name in ("points", "derivative", "from_rest")}
    response, doubt = _with_doubt(lambda: model.simulate(options.duration, _input(options.input), band=band, **how))
    outputs = response.outputs.reshape(len(response.times), -1)

    def names(ports: Ports) -> Sequence[str]:
        return ports.outputs.names if response.outputs.ndim == 2 else ports.channels

    def text() -> str:
        return csv_text(["time (s)", *names(ports.for_tables)], np.column_stack([response.times, outputs]).tolist())

    def figure() -> Any:
        from pmor.report.plots import time_series

        return time_series(response.times, outputs, names(ports), noun_of(options.derivative))

    if options.out and own:
        shares = f"{share_text(response.inside)} from inside {own}, and {share_text(response.outside)} from outside"
        messages.say(f"error     estimated, relative to a peak: {shares}")
    arrays = {"t": response.times, "y": response.outputs} | output.name_arrays(ports)
    output.write_output(destination, text, arrays, figure)
    if doubt:
        raise doubt


def field(options: Options) -> None:
    model, own = open_rom(options)
    if options.time is None and (options.input or options.from_rest):
        raise InputError("--input and --from-rest go with --time; leave them out, or give a time")
    model.write_field(
        options.out,
        rom_path(options).with_name(BASIS),
        unit=options.unit or (own.unit if own else None),
        input=_input(options.input or "step"),
        **{name: getattr(options, name) for name in ("frequency", "time", "quantity", "mesh", "from_rest", "force")},
    )


def random(options: Options) -> None:
    model, _ = open_rom(options)
    rom, basis, out = rom_of(model), rom_path(options).with_name(BASIS), options.out
    ending, how = out.suffix.lower() if out else "", {"unit": options.unit, "derivative": options.derivative}
    writer, destination = None, None
    if ending in ON_A_MESH:
        inputs = rom.sources | identities(options.psd)
        writer = FieldWriter(out, open_basis(rom, basis), None, options.mesh, 1, inputs=inputs, force=options.force)
    else:
        destination = output.destination_of(options, "random response", options.psd, basis)
    has_fields = writer or (ending in hdf5.ENDINGS and rom.field_errors and basis.is_file())
    response, doubt = _with_doubt(lambda: model.random(options.psd, basis if has_fields else None, **how))
    rows = [(name, f"{value:.5g}") for name, value in zip(rom.ports.outputs.names, response.rms, strict=True)]
    messages.say(messages.table((noun_of(options.derivative), "RMS"), rows))

    def text() -> str:
        header = ["frequency (Hz)", *rom.ports.for_tables.outputs.names]
        return csv_text(header, np.column_stack([response.frequencies, response.psd]).tolist())

    def figure() -> Any:
        from pmor.report.plots import spectra

        return spectra(response.frequencies, response.psd, rom.ports.outputs.names, noun_of(options.derivative))

    if writer:
        writer.write(of_rms(response.fields))
    elif destination:
        arrays = {"frequency": response.frequencies, "psd": response.psd, "rms": response.rms}
        arrays |= {f"{name}_rms": values for name, values in response.fields.items()}
        output.write_output(destination, text, arrays | output.name_arrays(rom.ports), figure)
    if doubt:
        raise doubt
