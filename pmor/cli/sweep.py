"""pmor sweep: the frequency response of a reduced model, at one or many values of its parameters."""

from typing import Any

import numpy as np

from pmor.analysis.grid import resolving_grid
from pmor.analysis.scan import resolved_points
from pmor.analysis.sweeps import Sweep, precise_sweep
from pmor.cli import arguments, tables
from pmor.cli.arguments import AddCommand, Options
from pmor.cli.rom_arguments import Cases, add_rom, open_cases, warn_outside, working_band
from pmor.errors import InputError
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.parameters import Ranges, values_text
from pmor.model.ports import Ports
from pmor.model.system import System
from pmor.rom import ports_of

_MOST_POINTS = 10_000_000


def register(add: AddCommand) -> None:
    parser = add("sweep", "Evaluate a reduced model over frequency, and over its parameters.")
    add_rom(parser, several_values=True)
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


def sweep(options: Options) -> None:
    model, own, cases = open_cases(options)
    band, most = working_band(options, model, own), _MOST_POINTS // (len(cases.models) if cases else 1)
    if not 2 <= options.points <= most:
        raise InputError(f"--points is {options.points}; give from 2 to {most}")
    warn_outside(band, own)
    ports = ports_of(model)
    if cases:
        return _sweep_cases(options, cases, Ranges(model.parameters), ports, band)
    swept = _sweep_of(options, model, band)
    H = swept.response(omega := _grid(options, swept))

    def figure() -> Any:
        from pmor.report.plots import bode

        return bode(omega, H, ports, band, shaded=own)

    arrays = {"omega": omega, "H": H} | tables.name_arrays(ports)
    return tables.write_output(options.out, lambda: _text({}, omega, H, ports, band), arrays, figure)


def _sweep_cases(options: Options, cases: Cases, ranges: Ranges, ports: Ports, band: Band) -> None:
    """Resonances move, so each case has its own grid. The shorter ones are filled up to one length."""
    sweeps = [_sweep_of(options, model, band) for model in cases.models]
    grids = [_grid(options, one) for one in sweeps]
    longest = max(map(len, grids))
    omega = np.array([np.sort(np.r_[grid, band.spread(longest - len(grid))]) for grid in grids])
    H = np.array([one.response(grid) for one, grid in zip(sweeps, omega, strict=True)])

    def text() -> str:
        leading = dict(zip(cases.names, cases.values.repeat(longest, axis=0).T, strict=True))
        return _text(leading, omega.ravel(), np.concatenate(H), ports, band)

    def figure() -> Any:
        from pmor.report.range_plots import MOST_CURVES, colour_map, family

        if len(cases.names) == 1 and len(H) > MOST_CURVES:
            return colour_map(omega, H, ports, ranges, cases.names[0], cases.values[:, 0], band)
        return family(
            omega, H, ports, [values_text(dict(zip(cases.names, row, strict=True))) for row in cases.values], band
        )

    arrays = {"names": cases.names, "values": cases.values, "omega": omega, "H": H} | tables.name_arrays(ports)
    tables.write_output(options.out, text, arrays, figure)


def _sweep_of(options: Options, model: System, band: Band) -> Sweep:
    return precise_sweep(model, band, options.points + resolved_points(model) * (options.grid == "refined"))


def _grid(options: Options, sweep: Sweep) -> Array:
    band = sweep.band
    if options.grid == "refined":
        return resolving_grid(band, sweep.resonances(1200), options.points, 0.15)
    if options.grid == "log":
        return band.grid(options.points)
    count = max(2, options.points // len(band.intervals))
    return np.concatenate([np.linspace(lo, hi, count) for lo, hi in band.intervals])


def _text(leading: dict[str, Array], omega: Array, H: Array, ports: Ports, band: Band) -> str:
    names = [f"{part}_{name}" for name in ports.for_tables.channels for part in ("re", "im")]
    rows = np.column_stack([*leading.values(), omega / band.per_unit, H.reshape(len(H), -1).view(float)])
    return tables.csv_text([*leading, f"frequency ({band.unit})", *names], rows.tolist())
