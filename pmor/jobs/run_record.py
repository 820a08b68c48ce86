"""One reduction on a ready back end, and the record of how it went."""

import math
import platform
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import scipy

from pmor.analysis.measure import MEASURES
from pmor.analysis.stability import OPEN, Stability, stability
from pmor.backends.backend import Backend
from pmor.backends.communication.stack import find_stack
from pmor.backends.planning.groups import GroupOptions
from pmor.errors import InputError, SolverError
from pmor.io.storage.checkpoint import Checkpoint
from pmor.methods.adaptive import reduce_adaptively, task_for
from pmor.methods.clamped_loads import notice_loads_on_clamps
from pmor.methods.driver import drive
from pmor.methods.irka import Irka, require_first_order
from pmor.methods.many_ports import has_many_ports, reduce_many_ports
from pmor.methods.method import Method
from pmor.methods.outcome import Event, Listener, attempt
from pmor.methods.record import Record
from pmor.methods.scorer import IterateScorer
from pmor.methods.settings import Settings
from pmor.methods.sptfirka import SptfIrka
from pmor.methods.straika import Straika
from pmor.methods.tfirka import TfIrka
from pmor.model.parameters import NO_RANGES, Ranges, nominal_text
from pmor.model.system import System
from pmor.version import __version__

_ITERATIONS: dict[str, type[Method]] = {
    "straika": Straika,
    "tfirka": TfIrka,
    "sptfirka": SptfIrka,
    "irka": Irka,
}


def prepare(system: System, settings: Settings, *, keep_basis: bool = False) -> GroupOptions:
    """Refuse what cannot run, before any large work. Return what the back end should be planned for."""
    if settings.method == "irka":
        require_first_order(system)
    settings.require_complete()
    if keep_basis and settings.method == "tfirka":
        raise InputError("the method tfirka has no basis to store; use another method")
    if settings.fields and system.order % sum(settings.fields):
        raise InputError(
            f"fields has {sum(settings.fields)} unknowns in all, but the model has {system.order}; "
            "give the size of each block, or of a pattern that repeats"
        )
    ports = min(system.inputs, 12) + min(system.outputs, 12)
    has_surrogate = settings.method == "adaptive" or settings.has_two_layers
    columns = 16 * ports * has_surrogate + 6 * (settings.order or 30) * (settings.method != "adaptive")
    memory = None if settings.memory is None else 1e9 * settings.memory
    goal = has_surrogate, MEASURES[settings.error].needs_small_values
    # These two promise a model with a constant B, and gain nothing from symmetry.
    lifts = settings.method not in ("irka", "tfirka")
    return GroupOptions(settings.solver, settings.groups, memory, min(columns, system.order), *goal, lifts=lifts)


def require_room(backend: Backend) -> None:
    if backend.plan.shortage:
        raise SolverError(backend.plan.shortage)


def run_method(
    backend: Backend,
    settings: Settings,
    on_step: Listener,
    checkpoint: Checkpoint | None = None,
    ranges: Ranges = NO_RANGES,
) -> Record:
    events: list[Event] = []

    def listener(event: Event) -> None:
        events.append(event)
        on_step(event)

    if checkpoint:
        backend.storage.journal, (backend.factorizations, backend.solves) = checkpoint, checkpoint.cost
    saved = checkpoint.saved_vectors() if checkpoint else ()
    if settings.method == "adaptive":
        task = replace(task_for(backend, settings, listener, ranges), quantities=tuple(backend.quantities))
        outcome = reduce_many_ports(task, saved) if has_many_ports(task) else reduce_adaptively(task, saved)
    else:
        method = _ITERATIONS[settings.method](backend, settings, IterateScorer(backend, settings, listener, saved))
        outcome = drive(method, listener, checkpoint)
        if backend.quantities:
            outcome.warnings.append(
                f"the method {settings.method} does not check the field; give a tolerance, for the method adaptive"
            )
        if ranges:
            nominal = nominal_text(backend.system, ranges)
            outcome.warnings.append(
                f"the method {settings.method} works at the nominal values only ({nominal}); "
                "give a tolerance for a model that holds over the ranges"
            )
    with backend.watch.phase("check"):
        notice_loads_on_clamps(backend)
    with backend.watch.phase("stability"):
        quick = settings.stability != "require"
        verdict = outcome.stability or attempt(
            "the stability test", listener, lambda: stability(outcome.model, backend.band, quick=quick)
        )
    return Record(settings, outcome, verdict or Stability(OPEN, "the test failed", "nowhere"), events)


def versions() -> dict[str, str]:
    own = {
        "pmor": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }
    return own | ({} if find_stack().fault else find_stack().versions)


def summary(backend: Backend, record: Record) -> dict[str, Any]:
    """The content of summary.json."""
    outcome, settings, plan, system = record.outcome, record.settings, backend.plan, backend.system
    over, fields, inputs = outcome.over_ranges, outcome.assessment.fields, system.inputs - backend.has_initial_input
    content = {
        "method": settings.method,
        "order": outcome.model.order,
        "iterations": outcome.iterations,
        "outer_iterations": outcome.outer_iterations,
        "factorizations": backend.factorizations,
        "solves": backend.solves,
        "factors": {"operations": plan.estimate.operations, "entries": plan.estimate.entries},
        "krylov": asdict(backend.effort) if backend.effort.setups else None,
        "stop_reason": outcome.stop_reason,
        "converged": outcome.converged and not record.missed_goal,
        "missed_goal": bool(record.missed_goal),
        "error": {
            "measure": settings.error,
            "estimate": outcome.estimate,
            "checked": outcome.assessment.check_errors.max(),
            **outcome.assessment.estimates,
            **({"worst_at": over.worst_values} if over else {}),
            **({"field": {name: asdict(error) for name, error in fields.items()}} if fields else {}),
        },
        "stability": {
            "verdict": record.stability.verdict,
            "grounds": record.stability.grounds,
            "region": record.stability.region,
            "cost": record.cost_of_stability,
            "smallest_order": (outcome.smallest or outcome.model).order,
            "full_model_poles": [[pole.real, pole.imag] for pole in outcome.instabilities],
        },
        "warnings": record.warnings,
        "notices": backend.notices,
        "backend": plan.backend,
        "solver": backend.solver_name,
        "ranks": plan.ranks,
        "groups": plan.groups,
        **asdict(backend.use_of_ranks()),
        "extended_precision": backend.extended_precision,
        "full_model": {"order": system.order, "inputs": inputs, "outputs": system.outputs},
        "constraints": {"held": backend.constraints.held, "driven": backend.constraints.driven},
        "band": backend.band.intervals,
        "parameters": dict(outcome.ranges.ends),
        "settings": {name: value for name, value in asdict(settings).items() if value is not None},
        "versions": versions(),
        "peak_memory_bytes": backend.peak_memory(),
        "seconds": backend.watch.seconds(),
    }
    return _plain(content)


def _plain(value: Any) -> Any:
    """Only what strict JSON holds: a number that is not finite becomes None."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return str(value) if isinstance(value, complex) else value
