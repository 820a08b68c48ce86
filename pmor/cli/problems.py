"""pmor run, compare and verify: the commands that work on a full model, on all ranks."""

from pathlib import Path
from typing import Any

import pmor
from pmor.backends.communication.signals import catch_stop_signals
from pmor.backends.communication.stack import whole_job
from pmor.backends.communication.team import Team
from pmor.cli.arguments import given_changes, given_settings, number, once_each
from pmor.cli.parser import Options
from pmor.cli.rom_arguments import open_rom, rom_path
from pmor.io.storage.atomic import require_writable
from pmor.io.storage.run_folder import BASIS
from pmor.jobs.comparison import destination_for
from pmor.jobs.output_folder import Outputs
from pmor.jobs.reading import is_netlist
from pmor.methods.settings import as_settings

TOLERANCE_MISSED = 3


def _read(team: Team, options: Options, **more: Any) -> pmor.Problem:
    own = {name: getattr(options, name) for name in ("ports", "subcircuit", "ground", "sources", "size")}
    return pmor.read(*options.problem, **given_changes(options) | own | more, comm=team.comm)


def run(options: Options) -> int:
    # Bad settings and a bad folder are refused before a large model is read.
    as_settings(settings := given_settings(options))
    varied = [(name, [number(f"--vary {name}", end) for end in ends]) for name, *ends in options.vary or ()]
    with whole_job() as team:
        catch_stop_signals()
        basis = options.out / BASIS if options.basis else None
        team.on_root(lambda: _require_usable(options, basis))
        problem = _read(team, options, parameters=once_each("--vary", varied))
        if options.dry_run:
            pmor.plan(problem, basis=basis, comm=team.comm, **settings)
            return 0
        settings |= {"out": options.out, "resume": options.resume, "report": not options.no_report}
        settings["force"] = options.force
        return TOLERANCE_MISSED * pmor.reduce(problem, comm=team.comm, basis=basis, **settings).missed_goal


def _require_usable(options: Options, basis: Path | None) -> None:
    require_writable(options.out)
    if not options.dry_run:
        with Outputs(options.out, basis, not options.no_report, options.force).claimed():
            pass


def compare(options: Options) -> None:
    with whole_job() as team:
        team.on_root(lambda: destination_for(options.out / "compare", force=options.force))
        own = {"methods": options.methods, "points": options.points, "out": options.out, "force": options.force}
        pmor.compare(_read(team, options), comm=team.comm, **own, **given_settings(options))


def verify(options: Options) -> int:
    as_settings(settings := given_settings(options))
    with whole_job() as team:
        model, own = team.on_root(lambda: open_rom(options))
        # A netlist has no unit of its own, so it takes that of the model.
        unit = options.unit or (own.unit if own and is_netlist(map(Path, options.problem)) else None)
        problem = _read(team, options, band=options.band or own, unit=unit, parameters=model.parameters)
        basis = rom_path(options).with_name(BASIS)
        has_basis = team.on_root(lambda: bool(model.field_errors or problem.quantities is not None) and basis.is_file())
        own_options = {"points": options.points, "basis": basis if has_basis else None, "comm": team.comm}
        return TOLERANCE_MISSED * pmor.verify(problem, model, problem.band, **own_options, **settings).missed_goal
