"""pmor poles: the poles of a reduced model in its band with a stability verdict, or their paths along a parameter."""

from typing import Any

import numpy as np

from pmor.analysis.paths import pole_paths
from pmor.analysis.poles import Poles
from pmor.analysis.stability import growing_among
from pmor.cli import arguments, console, simulators, tables
from pmor.cli.arguments import AddCommand, Options
from pmor.cli.rom_arguments import Cases, add_rom, open_cases, warn_outside, working_band
from pmor.errors import InputError
from pmor.model.band import Band
from pmor.model.parameters import Ranges, values_text
from pmor.rom import ReducedModel, ports_of


def register(add: AddCommand) -> None:
    parser = add("poles", "List the poles of a reduced model, and judge its stability and passivity.")
    add_rom(parser, several_values=True)
    simulators.add_kind(parser)
    arguments.add_band(parser)
    tables.add_output(parser)
    parser.set_defaults(command=poles)


def poles(options: Options) -> None:
    model, own, cases = open_cases(options)
    band = working_band(options, model, own)
    warn_outside(band, own)
    kind = simulators.given_kind(options, model)[0] if options.kind or options.z0 is not None else ports_of(model).kind
    if cases and options.kind:
        raise InputError("--as judges the model at one value of each parameter; give one with --set")
    if cases:
        _write_paths(options, model, cases, band)
    elif options.out:
        raise InputError("--out is for poles along a parameter; name one with --along")
    else:
        _print_poles(model, band)
        if kind:
            verdict = model.passivity(kind, band)
            console.say(f"passivity: {verdict.verdict}, as {kind}\ngrounds:   {verdict.grounds}")


def _header(band: Band) -> list[str]:
    return ["Re (rad/s)", "Im (rad/s)", f"frequency ({band.unit})", "damping ratio"]


def _print_poles(model: ReducedModel, band: Band) -> None:
    found, verdict = model.poles(band), model.stability(band)
    columns = zip(found.values, found.frequencies / band.per_unit, found.damping_ratios, found.residuals, strict=True)
    rows = [(f"{p.real:.8g}", f"{p.imag:.8g}", f"{f:.8g}", f"{zeta + 0:.3e}", f"{r:.0e}") for p, f, zeta, r in columns]
    console.say(f"{console.counted(len(rows), 'pole')} in {band}")
    console.say(console.table([*_header(band), "residual"], rows, left=0))
    console.say(f"stability: {verdict.verdict}\ngrounds:   {verdict.grounds}\nsearched:  {verdict.region}")


def _write_paths(options: Options, model: ReducedModel, cases: Cases, band: Band) -> None:
    if len(cases.names) > 1:
        raise InputError(
            f"poles are followed along one parameter, not {' and '.join(cases.names)}; give the others one value"
        )
    name, values = cases.names[0], cases.values[:, 0]
    paths = pole_paths(model, band, name, values)
    found = Poles(paths, np.zeros(paths.shape))
    for value, there, row in zip(values, cases.models, paths, strict=True):
        if len(growing_among(there.K, band, row[np.isfinite(row)])):
            console.notify([f"a pole grows, first at {values_text({name: value})}"], "WARNING")
            break

    def text() -> str:
        columns = np.dstack([paths.real, paths.imag, found.frequencies / band.per_unit, found.damping_ratios])
        rows = ([values[k], j + 1, *columns[k, j]] for k, j in np.argwhere(np.isfinite(paths)))
        return tables.csv_text([name, "branch", *_header(band)], rows)

    def figure() -> Any:
        from pmor.report.range_plots import campbell

        return campbell(Ranges(model.parameters), name, values, found.frequencies, found.damping_ratios, band)

    tables.write_output(options.out, text, {"names": [name], "values": cases.values, "poles": paths}, figure)
