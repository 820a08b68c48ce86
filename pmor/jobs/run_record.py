"""One reduction on a ready back end, and the record of how it went."""

import math
import platform
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import scipy

from pmor.analysis.error import MEASURES
from pmor.analysis.poles.stability import OPEN, Stability, stability
from pmor.backends.backend import Backend
from pmor.backends.communication.stack import find_stack
from pmor.backends.planning.groups import GroupOptions
from pmor.errors import InputError, SolverError
from pmor.io.storage.checkpoint import Checkpoint
from pmor.methods.adaptive import Task, reduce_adaptively, task_for
from pmor.methods.adaptive.modal_damping import reduce_with_modal_damping
from pmor.methods.clamped_loads import notice_loads_on_clamps
from pmor.methods.findings import findings_of
from pmor.methods.irka.driver import drive
from pmor.methods.irka.irka import Irka, require_first_order
from pmor.methods.irka.method import Method
from pmor.methods.irka.scorer import IterateScorer
from pmor.methods.irka.sptfirka import SptfIrka
from pmor.methods.irka.straika import Straika
from pmor.methods.irka.tfirka import TfIrka
from pmor.methods.outcome import Event, Listener, attempt
from pmor.methods.record import Record
from pmor.methods.settings import Settings
from pmor.model.findings import Findings
from pmor.model.modal_damping import ModalDamping
from pmor.model.parameters import NO_RANGES, Ranges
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
    # The H2 norm that the other iterations minimise is that in the user's units.
    normalises = MEASURES[settings.error].normalises_ports and settings.method in ("adaptive", "straika")
    return GroupOptions(settings.solver, settings.groups, memory, min(columns, system.order), *goal, lifts, normalises)


def require_room(backend: Backend) -> None:
    if backend.plan.shortage:
        raise SolverError(backend.plan.shortage)


def run_method(
    backend: Backend,
    settings: Settings,
    on_step: Listener,
    checkpoint: Checkpoint | None = None,
    ranges: Ranges = NO_RANGES,
    damping: ModalDamping | None = None,
) -> Record:
    """With modal `damping`, the back end holds its stand-in."""
    events: list[Event] = []

    def listener(event: Event) -> None:
        events.append(event)
        on_step(event)

    if checkpoint:
        backend.storage.journal, (backend.factorizations, backend.solves) = checkpoint, checkpoint.cost
    saved = checkpoint.saved_vectors() if checkpoint else ()
    task = replace(task_for(backend, settings, listener, ranges), quantities=tuple(backend.quantities))
    if damping:
        outcome = reduce_with_modal_damping(task, damping, saved)
    elif settings.method == "adaptive":
        outcome = reduce_adaptively(task, saved)
    else:
        method = _ITERATIONS[settings.method](backend, settings, IterateScorer(backend, settings, listener, saved))
        outcome = drive(method, listener, checkpoint)
    with backend.watch.phase("check"):
        notice_loads_on_clamps(backend)
        findings = attempt("the look beyond the band", listener, lambda: findings_of(task, outcome)) or Findings()
    verdict = outcome.stability or _stability(task, outcome.model)
    return Record(settings, outcome.in_units(backend.units), verdict, events, task.measures, findings)


def _stability(task: Task, model: System) -> Stability:
    quick = task.settings.stability != "require"
    with task.watch.phase("stability"):
        verdict = attempt("the stability test", task.listener, lambda: stability(model, task.full.band, quick=quick))
    return verdict or Stability(OPEN, "the test failed", "nowhere")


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
        "factors": {
            "operations": plan.estimate.operations,
            "entries": plan.estimate.entries,
            "roughness": plan.estimate.roughness,
        },
        "krylov": asdict(backend.effort) if backend.effort.setups else None,
        "stop_reason": outcome.stop_reason,
        "last_step": outcome.last_step,
        "converged": outcome.converged and not record.missed_goal,
        "missed_goal": bool(record.missed_goal),
        "error": {
            "measure": settings.error,
            "estimate": record.errors[settings.error],
            "checked": outcome.assessment.check_errors.max(),
            **record.errors,
            **({"inherited": record.inherited[settings.error]} if record.inherited else {}),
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
        "band": backend.band.as_asked.intervals,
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
