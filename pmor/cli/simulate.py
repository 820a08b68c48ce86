"""pmor simulate: the time response of a reduced model."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pmor.analysis import time_response
from pmor.analysis.poles import pole_values
from pmor.cli import arguments, console, tables
from pmor.cli.arguments import AddCommand, Options
from pmor.cli.rom_arguments import add_rom, open_rom, working_band
from pmor.io.problems.load_table import read_loads
from pmor.model.matrix import Array
from pmor.model.ports import Ports
from pmor.rom import ports_of


def register(add: AddCommand) -> None:
    parser = add("simulate", "Compute the time response of a reduced model.")
    add_rom(parser)
    parser.add_argument(
        "--input",
        default="step",
        metavar="step|impulse|FILE",
        help="a file has a time and the inputs on each row",
    )
    parser.add_argument("--duration", type=float, metavar="SECONDS", help="(the table's, or the time to settle)")
    parser.add_argument("--points", type=int, default=1001, metavar="N", help="equally spaced output times (1001)")
    arguments.add_band(parser)
    tables.add_output(parser)
    parser.set_defaults(command=simulate)


def simulate(options: Options) -> None:
    model, own = open_rom(options)
    band = working_band(options, model, own)
    excitation: str | tuple[Array, Array] = options.input
    duration = options.duration
    if options.input not in ("step", "impulse"):
        notices: list[str] = []
        times, _ = excitation = read_loads(Path(options.input), ports_of(model).inputs, notices)
        console.notify(notices)
        duration = times[-1] if duration is None else duration
    if duration is None:
        duration = time_response.settling_time(pole_values(model, band), band.centre)
    response = time_response.simulate(model, band, duration, excitation, options.points)
    console.notify(response.warnings, "WARNING")
    outputs = response.outputs.reshape(len(response.times), -1)

    def names(ports: Ports) -> Sequence[str]:
        return ports.channels if isinstance(excitation, str) else ports.outputs.names

    def text() -> str:
        header = ["time (s)", *names(ports_of(model).for_tables)]
        return tables.csv_text(header, np.column_stack([response.times, outputs]).tolist())

    def figure() -> Any:
        from pmor.report.plots import time_series

        return time_series(response.times, outputs, names(ports_of(model)))

    tables.write_output(
        options.out, text, {"t": response.times, "y": response.outputs} | tables.name_arrays(ports_of(model)), figure
    )
