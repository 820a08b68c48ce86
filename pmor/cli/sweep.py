"""pmor sweep: the frequency response of a reduced model."""

from typing import Any

import numpy as np

from pmor.analysis.grid import resolving_grid
from pmor.analysis.resonances import find_resonances
from pmor.cli import arguments, console, tables
from pmor.cli.arguments import AddCommand, Options
from pmor.errors import InputError
from pmor.model.band import Band

_MOST_POINTS = 10_000_000


def register(add: AddCommand) -> None:
    parser = add("sweep", "Evaluate a reduced model over frequency.")
    arguments.add_rom(parser)
    arguments.add_band(parser)
    parser.add_argument("--points", type=int, default=400, metavar="N", help="before any refinement (400)")
    parser.add_argument(
        "--grid",
        choices=["refined", "log", "linear"],
        default="refined",
        help="refined resolves each resonance",
    )
    tables.add_output(parser)
    parser.set_defaults(command=sweep)


def warn_outside(band: Band, built_for: Band | None) -> None:
    if built_for and not built_for.covers(band):
        console.notify([f"this reaches outside the band that the model was built for, {built_for}"], "WARNING")


def sweep(options: Options) -> None:
    model, own = arguments.open_rom(options)
    band = arguments.working_band(options, model, own)
    if not 2 <= options.points <= _MOST_POINTS:
        raise InputError(f"--points is {options.points}; give from 2 to {_MOST_POINTS}")
    warn_outside(band, own)
    if options.grid == "refined":
        omega = resolving_grid(band, find_resonances(model, band, 1200), options.points, 0.15)
    elif options.grid == "log":
        omega = band.grid(options.points)
    else:
        count = max(2, options.points // len(band.intervals))
        omega = np.concatenate([np.linspace(lo, hi, count) for lo, hi in band.intervals])
    H, frequency = model.response(1j * omega), omega / band.per_unit

    def text() -> str:
        names = [f"{part}_{name}" for name in tables.channel_names(*H.shape[1:]) for part in ("re", "im")]
        rows = np.column_stack([frequency, H.reshape(len(H), -1).view(float)])
        return tables.csv_text([f"frequency ({band.unit})", *names], rows.tolist())

    def figure() -> Any:
        from pmor.report.plots import bode

        return bode(omega, H, band, shaded=own)

    tables.write_output(options.out, text, {"omega": omega, "H": H}, figure)
