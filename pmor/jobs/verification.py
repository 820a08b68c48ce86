"""pmor.verify: the true error of a reduced model, from solves of the full one."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

from pmor import messages
from pmor.analysis.measure import reported_with
from pmor.backends.backend import Backend
from pmor.backends.launch import lead
from pmor.backends.planning.resources import Stopwatch
from pmor.errors import InputError
from pmor.io.problems.problem import Problem
from pmor.jobs import progress as lines
from pmor.jobs import run_record
from pmor.jobs.setup import as_problem, team_for
from pmor.methods.settings import as_settings, refuse_unknown
from pmor.methods.verification import true_response
from pmor.model.matrix import Array
from pmor.model.parameters import system_at, values_text
from pmor.model.system import System
from pmor.rom import ReducedModel, rom_of, varied_in

FEWEST_POINTS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """What `verify` returns. It prints as a short summary."""

    errors: dict[str, float]
    """The largest true error in each measure: "peak", "pointwise", and "coupled" if that was asked for."""
    omega: Array
    """The frequencies of the solves, in rad/s."""
    H: Array
    """The full model's response there, as points x outputs x inputs."""
    _text: str

    def __repr__(self) -> str:
        return self._text


def verify(
    system: System | Problem,
    model: ReducedModel,
    band: Any = None,
    *,
    unit: str | None = None,
    points: int = 100,
    comm: Any = None,
    progress: bool = False,
    **settings: Any,
) -> Verification:
    """Measure a reduced model against solves of the full one. Collective, like `reduce`.

    Up to half of the solves lie on the peaks of H and of the error. Parameters have the values of `model.constants`,
    so pass `model.at(...)` to check other ones.

    Args:
        system: The full model, as `reduce` took it.
        model: The reduced model.
        band: The default is the band that the model was built for.
        unit: That of `band`.
        points: About how many frequencies the full model is solved at.
        comm: A communicator. The default is all ranks.
        progress: Whether to print what `pmor verify` prints.
        settings: Any of error, solver, groups and memory.
    """
    if not isinstance(model, ReducedModel):
        raise InputError(
            f"verify needs a reduced model, not {type(model).__name__}; pass result.model or pmor.load(...)"
        )
    refuse_unknown(settings, ("error", "solver", "groups", "memory"), "setting")
    require_points(points)
    options = as_settings(settings | {"method": "adaptive", "order": 1})
    problem = as_problem(system, rom_of(model).band if band is None else band, unit)
    full, shown = problem.system, problem.band
    if (model.outputs, model.inputs) != (full.outputs, full.inputs):
        raise InputError(
            f"the reduced model has {model.inputs} inputs and {model.outputs} outputs, but {problem.name} has "
            f"{full.inputs} and {full.outputs}; give the problem that it was made from"
        )
    names = [name for name in full.constants if name in problem.ranges.ends or name in varied_in(model)]
    values = {name: model.constants.get(name, full.constants[name]).real for name in names}
    full = system_at(full, values)

    def work(backend: Backend) -> Verification:
        lines.introduce(backend, log)
        run_record.require_room(backend)
        kinds = reported_with(options.error) | reported_with(problem.defaults.get("error", options.error))
        truth = true_response(backend, [model], points, list(kinds)[-1])
        curves = {name: truth.errors(model, kind) for name, kind in kinds.items()}
        where = f" at {values_text(values)}" * bool(values)
        text = f"order {model.order}, against {len(truth.omega)} full-order solves{where}"
        for name, curve in curves.items():
            text += (
                f"\n{name:9} error {curve.max():.3e} at {truth.omega[curve.argmax()] / shown.per_unit:.6g} {shown.unit}"
            )
        if problem.quantities is not None or rom_of(model).start:
            text += "\nthis measures H alone, and neither the field nor the response to an initial state"
        messages.say(text)
        return Verification(
            {name: float(curve.max()) for name, curve in curves.items()}, truth.omega, truth.values, text
        )

    with messages.logged(prints=progress) as log, team_for(options, comm) as team:
        return lead(team, full, problem.band, run_record.prepare(full, options), Stopwatch(), work)


def require_points(points: int) -> None:
    if not isinstance(points, Integral) or points < FEWEST_POINTS:
        raise InputError(f"points is {points!r}; give {FEWEST_POINTS} or more")
