"""pmor verify: the true error of a reduced model."""

from pmor import run_record
from pmor.analysis.measure import reported_with
from pmor.backends.backend import Backend
from pmor.backends.communication.stack import whole_job
from pmor.backends.launch import lead
from pmor.backends.planning.resources import Stopwatch
from pmor.cli import arguments, console
from pmor.cli.arguments import AddCommand, Options
from pmor.cli.rom_arguments import add_rom, open_rom
from pmor.cli.run import TOLERANCE_MISSED
from pmor.errors import InputError
from pmor.methods.settings import as_settings
from pmor.methods.verification import true_response
from pmor.model.parameters import Ranges, system_at, values_text


def register(add: AddCommand) -> None:
    parser = add("verify", "Measure the true error of a reduced model against full-order solves.")
    arguments.add_problem(parser, "+")
    add_rom(parser)
    arguments.add_points(parser, 100)
    arguments.add_settings(parser, ("tol", "error", *arguments.SOLVER_SETTINGS))
    parser.set_defaults(command=verify)


def verify(options: Options) -> int:
    settings = as_settings(arguments.given_settings(options) | {"method": "adaptive", "order": 1})
    with whole_job() as team:
        model, band = team.on_root(lambda: open_rom(options))
        problem = arguments.open_problem(team, options, band, Ranges(model.parameters))
        values = {name: model.constants.get(name, problem.system.constants[name]).real for name in problem.ranges.ends}
        system = system_at(problem.system, values)
        if (model.outputs, model.inputs) != (system.outputs, system.inputs):
            raise InputError(
                f"{options.rom} has {model.inputs} inputs and {model.outputs} outputs, but {problem.name} has "
                f"{system.inputs} and {system.outputs}; give the problem that it was made from"
            )

        def work(backend: Backend) -> int:
            console.introduce(backend)
            run_record.require_room(backend)
            truth = true_response(backend, [model], options.points)
            kinds = reported_with(settings.error) | reported_with(problem.defaults.get("error", settings.error))
            errors = {name: truth.errors(model, kind) for name, kind in kinds.items()}
            where = f" at {values_text(values)}" * bool(values)
            console.say(f"order {model.order}, against {len(truth.omega)} full-order solves{where}")
            for name, curve in errors.items():
                worst = truth.omega[curve.argmax()] / problem.band.per_unit
                console.say(f"{name:9} error {curve.max():.3e} at {worst:.6g} {problem.band.unit}")
            missed = settings.tol is not None and not errors[settings.error].max() <= settings.tol
            console.notify([f"the {settings.error} error is above {settings.tol}"] * missed, "WARNING")
            return TOLERANCE_MISSED * missed

        return lead(team, system, problem.band, run_record.prepare(system, settings), Stopwatch(), work)
