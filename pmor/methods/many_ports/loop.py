"""Expand, resolve, truncate and validate, for a model with many ports."""

from collections.abc import Sequence

import numpy as np

from pmor.backends.journal import Saved
from pmor.choices import MANY_PORTS
from pmor.methods.adaptive.conclusion import warnings_of
from pmor.methods.adaptive.task import SLACK, Task
from pmor.methods.many_ports.expansion import Expansion
from pmor.methods.many_ports.reference import Reference, follows_inverse
from pmor.methods.many_ports.truncation import Candidate, truncate, whole
from pmor.methods.many_ports.validation import Validation, validate
from pmor.methods.outcome import Assessment, Outcome, StopReason

# The checks overestimate an error that lies in many directions by about this factor, so the allowance leaves room.
_CAUTION = 2.5
# Each state of the surrogate is costly here, so its share of the tolerance is larger than with few ports.
_SURROGATE_SHARE = 0.13
# A rougher surrogate can overlook a narrow resonance, however loose the tolerance is.
_LOOSEST = 1e-3


def has_many_ports(task: Task) -> bool:
    """Whether this route applies. It finds a one-sided model for a tolerance on H, at one value of the parameters."""
    system, settings = task.full.system, task.settings
    is_plain = settings.tol and not (task.domain.ranges or settings.order or settings.fields or settings.shifts)
    is_plain = is_plain and not (task.quantities or task.measures.has_initial_input)
    has_inverse = task.full.plan.paired and system.D is None
    may_need_two_sides = settings.projection == "two-sided" or (settings.stability == "require" and not has_inverse)
    applies = is_plain and not may_need_two_sides and (has_inverse or not follows_inverse(task))
    # Weights that follow H^-1 take an SVD at every frequency, so this route pays sooner.
    return bool(applies) and min(system.inputs, system.outputs) >= MANY_PORTS / (2 if follows_inverse(task) else 1)


def accurate_reference(task: Task) -> Reference:
    """For measuring a model from elsewhere, to the tolerance of the task."""
    (expansion := Expansion(task)).expand(task.settings.tol or 0.0)
    return expansion.reference


def reduce_many_ports(task: Task, saved: Sequence[Saved] = ()) -> Outcome:
    """`saved` are the vectors of an interrupted run."""
    budget, phase, tol = task.budget, task.watch.phase, task.settings.tol or 0.0
    target, allowance_factor, before_repair = _SURROGATE_SHARE * min(tol, _LOOSEST), 1.0, np.inf
    with phase("surrogate"):
        expansion = Expansion(task, saved)
    while True:
        with phase("surrogate"):
            expansion.expand(target)
        with phase("compress"), task.dense.threads(expansion.surrogate.order):
            reference, allowance = expansion.reference, allowance_factor * task.allowance(_CAUTION * expansion.error)
            is_too_rich = budget.stop_reason == StopReason.TOO_RICH
            candidate = whole(reference) if is_too_rich else truncate(reference, expansion.unit_loads, allowance)
        with phase("check"):
            validation = validate(expansion, candidate)
        reference_error = max(expansion.error, validation.reference_errors.max())
        error = max(validation.shortfall * candidate.curve.largest + reference_error, validation.candidate_errors.max())
        has_failed = validation.reference_errors > SLACK * max(target, SLACK * expansion.noise.max())
        if has_failed.any() and 2 * reference_error > before_repair:
            # The solves at the checks that failed before are in the basis, and have not helped.
            budget.stop(StopReason.ROUNDING)
        truncation_is_to_blame = 2 * reference_error < tol < error and candidate.curve.largest > 0
        if has_failed.any() and budget.grants_growth():
            with phase("surrogate"):
                expansion.repair(validation.omega[has_failed])
            before_repair = reference_error if reference_error < tol else before_repair
        elif truncation_is_to_blame and budget.grants_retry():
            # Ask for less than this candidate has, by as much as it must fall to leave room for the reference's error.
            allowance_factor *= candidate.curve.largest / allowance * (tol - reference_error) / error
        else:
            return _outcome(expansion, candidate, validation, reference_error, error)


def _outcome(
    expansion: Expansion, candidate: Candidate, validation: Validation, reference_error: float, error: float
) -> Outcome:
    """Both errors are against the full model."""
    task, reference, curve = expansion.task, expansion.reference, candidate.curve
    limit, name = task.budget.stop_reason, task.settings.error
    if limit in (None, StopReason.ROUNDING, StopReason.STAGNATION) and error <= (task.settings.tol or 0):
        reason = StopReason.TOLERANCE_REACHED
    else:
        is_rounding = SLACK * expansion.noise.max() > task.target_for(0.0) and limit != StopReason.TOO_RICH
        reason = StopReason.ROUNDING if is_rounding else limit or StopReason.STAGNATION
    plain = reference.plain_errors(curve)
    # The surrogate's error is taken to grow from one measure to another as the candidate's does.
    growth = {other: max(largest / curve.largest, 1) if curve.largest else 1 for other, largest in plain.items()}
    estimates = {other: validation.shortfall * plain[other] + growth[other] * reference_error for other in plain}
    estimates[name] = error
    errors = curve.omega, validation.shortfall * curve.errors + reference_error
    return Outcome(
        model=candidate.model,
        stop_reason=reason.value,
        converged=reason.is_success,
        iterations=expansion.rounds,
        assessment=Assessment(name, estimates, validation.samples, validation.candidate_errors, errors),
        samples=expansion.samples,
        shifts=np.array([sample.point for sample in expansion.samples]),
        recover_basis=lambda: (candidate.model, candidate.basis),
        surrogate=expansion.surrogate.model,
        warnings=warnings_of(task, reason, float(expansion.noise.max()), reference.poles, reference.response),
    )
