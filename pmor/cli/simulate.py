"""pmor simulate: the time response of a reduced model."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pmor.cli import output
from pmor.cli.parser import Options
from pmor.cli.rom_arguments import open_rom, working_band
from pmor.io.exports.tables import csv_text
from pmor.model.ports import Ports
from pmor.rom import rom_of


def simulate(options: Options) -> None:
    model, own = open_rom(options)
    ports, is_table = rom_of(model).ports, options.input not in ("step", "impulse")
    given, band = Path(options.input) if is_table else options.input, working_band(options, model, own)
    response = model.simulate(options.duration, given, points=options.points, band=band)
    outputs = response.outputs.reshape(len(response.times), -1)

    def names(ports: Ports) -> Sequence[str]:
        return ports.outputs.names if is_table else ports.channels

    def text() -> str:
        return csv_text(["time (s)", *names(ports.for_tables)], np.column_stack([response.times, outputs]).tolist())

    def figure() -> Any:
        from pmor.report.plots import time_series

        return time_series(response.times, outputs, names(ports))

    arrays = {"t": response.times, "y": response.outputs} | output.name_arrays(ports)
    output.write_output(options.out, text, arrays, figure)
