"""pmor compare: the paper's table and plots for several methods at one order."""

from dataclasses import fields, replace
from pathlib import Path

from pmor import run_record
from pmor.backends.backend import Backend
from pmor.backends.communication.stack import whole_job
from pmor.backends.launch import lead
from pmor.backends.planning.resources import Stopwatch
from pmor.cli import arguments, console
from pmor.cli.arguments import AddCommand, Options
from pmor.cli.tables import csv_text
from pmor.comparison import HEADER, MethodRun, timed_run
from pmor.errors import SolverError
from pmor.io.storage.atomic import require_writable, write_together
from pmor.methods.irka import is_first_order
from pmor.methods.settings import METHODS, Settings
from pmor.methods.verification import true_response


def register(add: AddCommand) -> None:
    parser = add("compare", "Run several methods at one order, and measure each against the full model.")
    arguments.add_problem(parser, "+")
    parser.add_argument("--methods", nargs="+", choices=METHODS, help="(all that apply)")
    arguments.add_settings(parser, {option.name for option in fields(Settings)} - {"method", "tol"})
    arguments.add_points(parser, 300)
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("pmor-out"),
        metavar="DIR",
        help="for compare.csv and compare.png (pmor-out)",
    )
    parser.set_defaults(command=compare)


def compare(options: Options) -> None:
    with whole_job() as team:
        team.on_root(lambda: require_writable(options.out))
        problem = arguments.open_problem(team, options)
        usable = [method for method in METHODS if method != "irka" or is_first_order(problem.system)]
        methods = list(dict.fromkeys(options.methods or usable))
        settings = arguments.settings_for(options, problem, tol=None, method="straika")
        grouping = [
            run_record.prepare(problem.system, replace(settings, method=m, order=settings.order or 1)) for m in methods
        ]

        def work(backend: Backend) -> None:
            console.introduce(backend)
            console.notify(["the methods are compared at the nominal values only"] * bool(problem.ranges))
            run_record.require_room(backend)
            field, order = [], settings.order
            if order is None:
                field.append(timed_run(backend, settings, console.say))
                if field[0].outcome is None:
                    raise SolverError(f"straika could not choose an order ({field[0].failure}); give --order")
                order = field[0].outcome.model.order
                console.say(f"order     {order}, as straika chose it")
            done = [entry.method for entry in field]
            field += [
                timed_run(backend, replace(settings, method=m, order=order), console.say)
                for m in methods
                if m not in done
            ]
            publish(
                backend,
                [one for one in field if one.method in methods],
                options.points,
                options.out / "compare",
            )

        widest = replace(max(grouping, key=lambda one: one.basis_columns), lifts=all(one.lifts for one in grouping))
        lead(team, problem.system, problem.band, widest, Stopwatch(), work)


def publish(backend: Backend, field: list[MethodRun], points: int, stem: Path) -> None:
    """Sweep the full model once, print the table, and write it and the plots as stem.csv and stem.png."""
    from pmor.report.axes import image_bytes
    from pmor.report.plots import comparison

    models = {one.method: one.outcome.model for one in field if one.outcome}
    if not models:
        raise SolverError(f"every method failed: {field[0].failure}")
    backend.reset()
    truth = true_response(backend, list(models.values()), points)
    rows = [one.row(truth) for one in field]
    console.say(console.table(HEADER, rows))
    table, picture = stem.with_suffix(".csv"), stem.with_suffix(".png")
    write_together(
        {
            table: csv_text(HEADER, rows).encode(),
            picture: image_bytes(comparison(truth, models, backend.band)),
        }
    )
    console.say(f"wrote     {table}, {picture}")
