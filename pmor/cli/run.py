"""pmor run: reduce a model, and write the output folder."""

import json
import shlex
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from pmor import run_record
from pmor.backends.backend import Backend
from pmor.backends.communication.signals import catch_stop_signals
from pmor.backends.communication.stack import whole_job
from pmor.backends.launch import lead
from pmor.backends.planning.resources import Stopwatch
from pmor.cli import arguments, console
from pmor.cli.arguments import AddCommand, Options
from pmor.cli.supervision import narrated, stoppable
from pmor.errors import Interrupted
from pmor.io.problems.problem import Problem
from pmor.io.storage import checkpoint as checkpoints
from pmor.io.storage.atomic import replacing, require_writable, write_together
from pmor.io.storage.romfile import rom_bytes
from pmor.methods.record import Record
from pmor.methods.settings import Settings, as_settings

TOLERANCE_MISSED = 3


def register(add: AddCommand) -> None:
    parser = add("run", "Reduce a model.")
    arguments.add_problem(parser, "*")
    arguments.add_vary(parser)
    arguments.add_settings(parser)
    parser.add_argument("--out", type=Path, default=Path("pmor-out"), metavar="DIR", help="output folder (pmor-out)")
    parser.add_argument("--resume", action="store_true", help="go on from the checkpoint in the output folder")
    parser.add_argument("--dry-run", action="store_true", help="print the plan and the estimate, and stop")
    parser.add_argument("--basis", action="store_true", help="also store the basis, for pmor field")
    parser.add_argument("--no-report", action="store_true", help="do not write report.html")
    parser.set_defaults(command=run)


def run(options: Options) -> int:
    catch_stop_signals()
    as_settings(arguments.given_settings(options))
    with whole_job() as team, ExitStack() as narration:
        catch_stop_signals()
        watch = Stopwatch()
        if team.is_root:
            narration.enter_context(narrated(watch))
        team.on_root(lambda: require_writable(options.out))
        with watch.phase("read"):
            problem = arguments.open_problem(team, options, varied=arguments.given_ranges(options))
        settings = arguments.settings_for(options, problem)
        grouping = run_record.prepare(problem.system, settings, keep_basis=options.basis)
        if options.resume:
            grouping = team.on_root(lambda: checkpoints.continued(options.out / "checkpoint", grouping))
        return lead(team, problem.system, problem.band, grouping, watch, lambda b: _work(b, problem, settings, options))


def _work(backend: Backend, problem: Problem, settings: Settings, options: Options) -> int:
    console.introduce(backend)
    if options.dry_run:
        _print_estimate(backend, settings)
    run_record.require_room(backend)
    if options.dry_run:
        return 0
    with backend.watch.phase("checkpoint"):
        checkpoint = checkpoints.Checkpoint(
            options.out / "checkpoint", backend, settings, problem.ranges, resume=options.resume
        )
    console.notify(checkpoint.notices)
    with stoppable(backend), nullcontext() if options.no_report else _importing("pmor.report.page"):
        record = run_record.run_method(backend, settings, console.print_step, checkpoint, problem.ranges)
    _write(backend, problem, record, options)
    checkpoints.discard(checkpoint.folder)
    console.notify(record.warnings, "WARNING")
    return TOLERANCE_MISSED if record.missed_goal else 0


@contextmanager
def _importing(module: str) -> Iterator[None]:
    """Import while Python waits for the solver. A failure shows when the module is needed."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(import_module, module)
        yield


def _print_estimate(backend: Backend, settings: Settings) -> None:
    plan = backend.plan
    console.say(f"method    {settings.method}")
    if backend.prices.iterates:
        console.say(f"estimate  {plan.estimate.memory / 1e9:.3g} GB for the preconditioner and the Krylov vectors")
    elif plan.estimate.memory:
        cost = f"{plan.estimate.operations:.2g} operations and {plan.estimate.memory / 1e9:.3g} GB"
        console.say(f"estimate  {cost} for one factorisation")
    else:
        console.say(f"estimate  {plan.solver} cannot predict the size of its factors")
    console.say(
        f"memory    {plan.memory_needed / 1e9:.3g} GB needed on each rank, {plan.memory_allowed / 1e9:.3g} GB allowed"
    )


def _write(backend: Backend, problem: Problem, record: Record, options: Options) -> None:
    """Nothing in the folder is replaced until every new file is complete."""
    out: Path = options.out
    with ExitStack() as pending:
        if options.basis:
            model = run_record.write_basis(backend, record.outcome, pending.enter_context(replacing(out / "basis.h5")))
            record = replace(record, outcome=replace(record.outcome, model=model))
        outcome = record.outcome
        rom = rom_bytes(outcome.model, problem.band, outcome.ranges, problem.ports, outcome.assessment.estimates)
        files = {out / "rom.h5": rom}
        if not options.no_report:
            with backend.watch.phase("report"), stoppable(backend):
                files |= _report(backend, problem, record, out / "report.html")
        summary = {
            "problem": problem.name,
            **run_record.summary(backend, record),
        }
        summary["notices"] = problem.notices + summary["notices"]
        summary["formulas"] = problem.formulas
        files[out / "summary.json"] = (json.dumps(summary, indent=2) + "\n").encode()
        write_together(files)
    written = [path.name for path in files] + ["basis.h5"] * options.basis
    for stale in {"report.html", "basis.h5"}.difference(written):
        (out / stale).unlink(missing_ok=True)
    console.print_summary(summary)
    console.say(f"wrote     {out}: {', '.join(written)}")


def _report(backend: Backend, problem: Problem, record: Record, path: Path) -> dict[Path, bytes]:
    from pmor.report.page import render

    words = sys.argv[2:] if sys.argv[1:2] == ["run"] else sys.argv[1:]
    try:
        page = render(problem, record, run_record.summary(backend, record), shlex.join(["pmor", "run", *words]))
    except Interrupted:
        console.notify(["a signal came after the model was finished, so only the report is left out"])
        return {}
    except Exception as error:
        # A plot is never worth the model.
        console.notify([f"the report could not be drawn ({error!r})"], "WARNING")
        return {}
    return {path: page.encode(errors="replace")}
