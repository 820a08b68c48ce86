"""pmor poles: the poles of a reduced model in its band, and a stability verdict."""

from pmor.cli import arguments, console
from pmor.cli.arguments import AddCommand, Options
from pmor.cli.sweep import warn_outside


def register(add: AddCommand) -> None:
    parser = add("poles", "List the poles of a reduced model, and judge its stability.")
    arguments.add_rom(parser)
    arguments.add_band(parser)
    parser.set_defaults(command=poles)


def poles(options: Options) -> None:
    model, own = arguments.open_rom(options)
    band = arguments.working_band(options, model, own)
    warn_outside(band, own)
    found, verdict = model.poles(band), model.stability(band)
    columns = zip(found.values, found.frequencies / band.per_unit, found.damping_ratios, found.residuals, strict=True)
    rows = [(f"{p.real:.8g}", f"{p.imag:.8g}", f"{f:.8g}", f"{zeta + 0:.3e}", f"{r:.0e}") for p, f, zeta, r in columns]
    header = "Re (rad/s)", "Im (rad/s)", f"frequency ({band.unit})", "damping ratio", "residual"
    console.say(f"{console.counted(len(rows), 'pole')} in {band}")
    console.say(console.table(header, rows, left=0))
    console.say(f"stability: {verdict.verdict}\ngrounds:   {verdict.grounds}\nsearched:  {verdict.region}")
