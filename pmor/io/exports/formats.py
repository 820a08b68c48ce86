"""Pick the format of an export by the ending of its name, refuse options that do not fit it, and write it."""

from collections.abc import Callable
from pathlib import Path

from pmor import messages
from pmor.choices import PLATFORMS
from pmor.errors import InputError
from pmor.io.exports import simulators, superelements, touchstone
from pmor.io.exports.matrices import mat_bytes, mat_variables, matlab_names, matrix_market_files, matrix_market_paths
from pmor.io.exports.simulators import Request
from pmor.io.storage import fitness
from pmor.io.storage.destination import Destination
from pmor.io.storage.romfile import Rom
from pmor.model.parameters import nominal_text
from pmor.rational.realization import FirstOrder

_ENDINGS = ".mat, .cir, .sp, .sNp, .ts or .fmu"
Writer = Callable[[Request], bytes]


def simulator_writer(out: Path) -> Writer | None:
    """None for the matrices themselves, in a MAT file or a folder."""
    ending = "" if out.is_dir() else out.suffix.lower()
    if ending in simulators.SPICE_ENDINGS:
        return simulators.spice_file
    if touchstone.ENDING.fullmatch(ending):
        return simulators.touchstone_file
    if ending not in ("", ".mat", ".fmu"):
        other = ", or --superelement" * (ending in superelements.TEXT_ENDINGS)
        raise InputError(f"{out} is neither a file that ends in {_ENDINGS} nor a folder; give one of these{other}")
    return simulators.fmu_file if ending == ".fmu" else None


def check_options(
    writer: Writer | None, kind: str | None, z0: float | None, fmi: int | None, platforms: list[str]
) -> None:
    if (fmi or platforms) and writer is not simulators.fmu_file:
        raise InputError("--fmi and --platform are for an FMU; give an --out that ends in .fmu")
    if (kind or z0 is not None) and writer in (None, simulators.fmu_file):
        raise InputError("--as and --z0 are for SPICE and Touchstone files; leave them out")
    if fmi not in (None, 2, 3):
        raise InputError(f"fmi is {fmi!r}; give 2 or 3")
    if unknown := [name for name in platforms if name not in PLATFORMS]:
        raise InputError(f"the platform {unknown[0]!r} is unknown; use any of: {', '.join(PLATFORMS)}")


def require_nothing_lost(rom: Rom, writer: Writer | None) -> None:
    """An export holds H alone. Frequency data need no more, and only a simulator would miss the supplies."""
    if writer is not simulators.touchstone_file:
        fitness.require_rest(rom, "this model")
    if writer in (simulators.spice_file, simulators.fmu_file):
        fitness.require_no_supplies(rom)


def matrix_paths(rom: Rom, out: Path, *, first_order: bool) -> list[Path]:
    """Those that `matrix_files` will fill."""
    return [out] if out.suffix.lower() == ".mat" else matrix_market_paths(out, rom.system, first_order=first_order)


def remove_earlier_matrices(destination: Destination, out: Path) -> None:
    """A folder that also held the matrices of an earlier export would be read as that model."""
    for path in [*out.glob("*.mtx"), *out.glob("problem.toml")]:
        destination.remove_earlier(path)


def matrix_files(rom: Rom, out: Path, form: FirstOrder | None) -> dict[Path, bytes]:
    """The structured terms, unless there is a first-order form."""
    model, band, ranges, ports, *_ = rom
    if form is not None:
        messages.notify([f"the first-order form holds at {nominal_text(model, ranges)} only"] * bool(ranges))
        messages.say(simulators.describe_form(len(form.A), form.error, not form.error))
        simulators.require_accurate(form.error)
    if out.suffix.lower() != ".mat":
        return matrix_market_files(out, model, band, ranges, ports, form)
    renamed = {} if form else matlab_names(model)
    messages.notify(f"the constant {old} is called {new} there" for old, new in renamed.items() if old != new)
    return {out: mat_bytes(mat_variables(model, ranges, ports, form))}
