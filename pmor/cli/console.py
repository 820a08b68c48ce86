"""What the commands print."""

import sys
import time
from collections.abc import Iterable, Sequence
from typing import Any

from pmor.analysis.measure import MEASURES
from pmor.backends.backend import Backend
from pmor.backends.communication.stack import find_stack
from pmor.backends.planning.ranks import UseOfRanks
from pmor.io.problems.problem import Problem
from pmor.methods.outcome import Event, Step, Trial
from pmor.model.parameters import values_text

_BAR_DELAY = 1.0
_last_line = 0.0


def say(text: str = "") -> None:
    global _last_line
    _last_line = time.monotonic()
    print(f"{text}\n", end="", flush=True)


def last_line() -> float:
    """When `say` last spoke, by the monotonic clock."""
    return _last_line


def notify(messages: Iterable[str], label: str = "notice") -> None:
    for message in messages:
        print(f"{label}: {message}", file=sys.stderr, flush=True)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], left: int = 1) -> str:
    """Aligned columns; the first `left` of them to the left."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    aligned = (
        [c.ljust(w) if j < left else c.rjust(w) for j, (c, w) in enumerate(zip(row, widths, strict=True))]
        for row in cells
    )
    return "\n".join("  ".join(row).rstrip() for row in aligned)


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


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


def describe(problem: Problem) -> None:
    system = problem.system
    ports = f"{counted(system.inputs, 'input')}, {counted(system.outputs, 'output')}"
    say(f"problem   {problem.name}: {system.order} unknowns, {ports}, {problem.band}")
    for number, formula in enumerate(problem.formulas):
        say(f"{'' if number else 'model':10}{formula}")
    if problem.ranges:
        say(f"ranges    {problem.ranges}")
    notify(problem.notices)


def introduce(backend: Backend) -> None:
    """Print the plan, and show progress from here on."""
    plan = backend.plan
    if (found := backend.constraints).held or found.driven:
        say(f"clamped   {counted(found.held, 'unknown')} held, {found.driven} driven by an input")
    notify(backend.notices)
    kind = "LDL^T" if plan.solver in ("mumps", "pardiso") and plan.symmetric else "LU"
    direct = f"{plan.solver} {kind}, {plan.estimate.ordering} ordering"
    solver = "iterative solves" if backend.prices.iterates else direct
    say(f"back end  {plan.backend}: {counted(plan.ranks, 'rank')} in {counted(plan.groups, 'group')}, {solver}")
    if plan.backend == "scipy":
        notify([f"running on the serial SciPy fallback ({find_stack().fault})"])
    backend.on_solved = ProgressBar()
    backend.on_notice = lambda notice: notify([notice])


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


def print_summary(summary: dict[str, Any]) -> None:
    error, seconds = summary["error"], dict(summary["seconds"])
    cost = counted(summary["iterations"], "iteration")
    if outer := summary["outer_iterations"]:
        cost = f"{summary['iterations']} inner and {counted(outer, 'outer iteration')}"
    cost += f", {counted(summary['factorizations'], 'factorisation')}"
    cost += f", {counted(summary['solves'], 'solve')}"
    say(f"result    order {summary['order']} by {summary['method']}, {summary['stop_reason']}; {cost}")
    if krylov := summary["krylov"]:
        kept = f"{counted(krylov['setups'], 'set-up')} and {counted(krylov['updates'], 'update')} of the preconditioner"
        say(f"krylov    {counted(krylov['iterations'], 'iteration')}, {kept}")
    estimate, checked = _number(error["estimate"]), _number(error["checked"])
    say(f"error     {error['measure']}: estimate {estimate}, true at fresh points {checked}")
    for other in (name for name in MEASURES if name in error and name != error["measure"]):
        say(f"          {other}: estimate {_number(error[other])}")
    if "worst_at" in error:
        say(f"          largest at {values_text(error['worst_at'])}")
    say(f"stability {summary['stability']['verdict']}: {summary['stability']['grounds']}")
    if cost := summary["stability"]["cost"]:
        say(f"          {cost}")
    total = seconds.pop("total")
    phases = ", ".join(
        f"{name} {time:.2f}" for name, time in sorted(seconds.items(), key=lambda p: -p[1]) if time >= 0.005
    )
    say(f"time      {total:.2f} s: {phases}")
    if summary["ranks"] > 1:
        say(f"ranks     {UseOfRanks(summary['waiting_share'], summary['enough_ranks'])}")
    say(f"memory    {summary['peak_memory_bytes'] / 1e9:.2f} GB on the largest rank")
