"""What a run says as it goes, and its summary."""

import sys
from collections.abc import Iterator
from typing import Any

from pmor.analysis.error import MEASURES
from pmor.backends.backend import Backend
from pmor.backends.communication.stack import find_stack
from pmor.backends.planning.ranks import UseOfRanks
from pmor.messages import Log, Remark, counted, notify, say
from pmor.methods.outcome import Event, Step, Trial
from pmor.model.parameters import values_text

_BAR_DELAY = 1.0


class ProgressBar:
    """Counts factorisations, on a terminal only, once a batch has taken a second."""

    def __init__(self) -> None:
        self._bar: Any = None

    def __call__(self, done: int, total: int) -> None:
        if not sys.stderr.isatty():
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(
                total=total,
                desc="solving",
                unit="point",
                leave=False,
                delay=_BAR_DELAY,
                miniters=0,
            )
        self._bar.update(done - self._bar.n)
        if done == total:
            self._bar.close()
            self._bar = None


def introduce(backend: Backend, log: Log) -> None:
    """Print the plan, and show progress from here on."""
    plan = backend.plan
    if (found := backend.constraints).held or found.driven:
        say(f"clamped   {counted(found.held, 'unknown')} held, {found.driven} driven by an input")
    notify(backend.notices)
    kind = "LDL^T" if plan.solver in ("mumps", "pardiso") and plan.symmetric else "LU"
    direct = f"{plan.solver} {kind}, {plan.estimate.ordering} ordering"
    if plan.estimate.is_real:
        direct += ", real low-rank factors" if plan.estimate.roughness else ", real factors"
    solver = "iterative solves" if backend.prices.iterates else direct
    say(f"back end  {plan.backend}: {counted(plan.ranks, 'rank')} in {counted(plan.groups, 'group')}, {solver}")
    if plan.backend == "scipy":
        notify([Remark(f"running on the serial SciPy fallback ({find_stack().fault})")])
    if log.prints:
        backend.on_solved = ProgressBar()
    backend.on_notice = lambda notice: notify([notice])


def print_estimate(backend: Backend, method: str) -> None:
    plan = backend.plan
    say(f"method    {method}")
    if backend.prices.iterates:
        say(f"estimate  {plan.estimate.memory / 1e9:.3g} GB for the preconditioner and the Krylov vectors")
    elif plan.estimate.memory:
        cost = f"{plan.estimate.operations:.2g} operations and {plan.estimate.memory / 1e9:.3g} GB"
        say(f"estimate  {cost} for one factorisation")
    else:
        say(f"estimate  {plan.solver} cannot predict the size of its factors")
    say(f"memory    {plan.memory_needed / 1e9:.3g} GB needed on each rank, {plan.memory_allowed / 1e9:.3g} GB allowed")


def print_step(event: Event) -> None:
    """A failure is told with the warnings."""
    if isinstance(event, Trial):
        say(f"compress       order {event.order:3d}  error {_number(event.error)}")
    elif isinstance(event, Step):
        change = "" if event.change is None else f"  shift change {_number(event.change)}"
        counts = f"{event.layer or 'iteration':9} {event.iteration:3d}  order {event.order:3d}"
        counts += f"  factorisations {event.factorizations:4d}"
        say(f"{counts}  solves {event.solves:5d}  error {_number(event.error)}{change}")


def _number(value: float | None) -> str:
    return f"{value:.1e}" if value is not None and value < float("inf") else "      -"


def result_lines(summary: dict[str, Any]) -> Iterator[str]:
    error = summary["error"]
    cost = counted(summary["iterations"], "iteration")
    if outer := summary["outer_iterations"]:
        cost = f"{summary['iterations']} inner and {counted(outer, 'outer iteration')}"
    cost += f", {counted(summary['factorizations'], 'factorisation')}"
    cost += f", {counted(summary['solves'], 'solve')}"
    yield f"result    order {summary['order']} by {summary['method']}, {summary['stop_reason']}; {cost}"
    if last_step := summary["last_step"]:
        yield f"          {last_step}"
    if krylov := summary["krylov"]:
        kept = f"{counted(krylov['setups'], 'set-up')} and {counted(krylov['updates'], 'update')} of the preconditioner"
        yield f"krylov    {counted(krylov['iterations'], 'iteration')}, {kept}"
    estimate, checked = _number(error["estimate"]), _number(error["checked"])
    yield f"error     {error['measure']}: estimate {estimate}, true at fresh points {checked}"
    for other in (name for name in MEASURES if name in error and name != error["measure"]):
        yield f"          {other}: estimate {_number(error[other])}"
    if "inherited" in error:
        yield f"          {_number(error['inherited']).strip()} of the estimate is the given model's own error"
    if "worst_at" in error:
        yield f"          largest at {values_text(error['worst_at'])}"
    for number, (name, own) in enumerate(error.get("field", {}).items()):
        found = f"estimate {_number(own['estimate'])}, true at fresh points {_number(own['checked'])}"
        yield f"{'' if number else 'field':10}{name}: {found}"
    yield f"stability {summary['stability']['verdict']}: {summary['stability']['grounds']}"
    if cost := summary["stability"]["cost"]:
        yield f"          {cost}"


def cost_lines(summary: dict[str, Any]) -> Iterator[str]:
    seconds = dict(summary["seconds"])
    total = seconds.pop("total")
    phases = ", ".join(
        f"{name} {time:.2f}" for name, time in sorted(seconds.items(), key=lambda p: -p[1]) if time >= 0.005
    )
    yield f"time      {total:.2f} s: {phases}"
    if summary["ranks"] > 1:
        yield f"ranks     {UseOfRanks(summary['waiting_share'], summary['enough_ranks'])}"
    yield f"memory    {summary['peak_memory_bytes'] / 1e9:.2f} GB on the largest rank"
