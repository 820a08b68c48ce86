"""A reduced model that is reduced again, the *parent*. Its child keeps its measure, and adds its errors."""

from dataclasses import replace

import numpy as np

from pmor.analysis.error import Measures
from pmor.analysis.error.known import units_of
from pmor.errors import InputError
from pmor.io.problems.problem import Problem
from pmor.io.storage.romfile import SUM_OF_PARTS, Rom, coupling_error, known_errors
from pmor.methods.record import Record
from pmor.methods.settings import Settings
from pmor.model.band import Band

# A parent that has used up more of the tolerance than this leaves no room that a small model could meet.
_LARGEST_SHARE = 0.99


def problem_of(name: str, rom: Rom, band: Band | None) -> Problem:
    """`band` replaces its own."""
    if (band := band or rom.band) is None:
        raise InputError("the frequency band is missing; give band=(low, high), or --band LOW HIGH")
    measure = rom.findings.measure or (None if coupling_error(rom) is None else "coupled")
    notices = []
    if rom.band and not rom.errors:
        notices.append(f"{name} is a reduced model that records no error, so that of the result is not known either")
    problem = Problem(name, rom.system, band, {"error": measure} if measure else {}, notices, ranges=rom.ranges)
    holds_at_zero = rom.findings.error_below_band is not None
    return replace(problem, named_ports=rom.ports, parent=rom, needs_zero=holds_at_zero)


def require_within_parent(problem: Problem) -> None:
    """Where the parent was not checked, nothing is known of the full model."""
    if not (parent := problem.parent) or not (checked := parent.checked_band):
        return
    if not checked.covers(problem.band):
        raise InputError(f"{problem.name} holds only on {checked}; keep within that, or reduce the full model")
    for name, ends in problem.ranges.ends.items():
        if name not in parent.ranges.ends or any(parent.ranges.excursions({name: end}) for end in ends):
            raise InputError(f"{problem.name} does not hold over that range of {name}; reduce the full model for it")


def inherited_errors(problem: Problem, settings: Settings) -> dict[str, float]:
    """Those of the parent, in each measure that the child will state."""
    if not problem.parent or not (known := known_errors(problem.parent)):
        return {}
    band = problem.working_band
    measures = Measures(units_of(known.model, known.band, known.findings), settings.tol, False, band.asked_from)
    errors = {name: known.in_measure(name, problem.band) for name in measures.for_all_runs}
    return errors | {settings.error: known.in_measure(settings.error, band, measures.in_user_units(settings.error))}


def with_room_for(inherited: dict[str, float], problem: Problem, settings: Settings) -> Settings:
    """With what the parent's error leaves of the tolerance."""
    used = 0 if _is_assembly(problem) else inherited.get(settings.error, 0)
    if settings.tol and used < _LARGEST_SHARE * settings.tol:
        return replace(settings, tol=settings.tol - used)
    return settings


def with_lineage(record: Record, problem: Problem, inherited: dict[str, float]) -> Record:
    """The run saw only the parent, so it can claim no more of the full model than the parent could."""
    own = record.findings
    if not problem.parent:
        return replace(record, findings=replace(own, has_supplies=problem.has_supplies))
    if problem.parent.band is None:
        return record
    parent, measure = problem.parent.findings, record.settings.error
    below = own.error_below_band if problem.needs_zero or not problem.parent.band.intervals[0][0] else None
    flexibilities = [one for one in (own.residual_flexibility, parent.residual_flexibility) if one is not None]
    findings = replace(
        own,
        tolerance=record.settings.goal,
        error_below_band=None if below is None else below + inherited.get(measure, 0),
        residual_flexibility=np.max(flexibilities, axis=0) if flexibilities else None,
        error_curve=None,
        full_model_grows=own.full_model_grows and parent.full_model_grows,
        has_supplies=parent.has_supplies,
    )
    return replace(record, findings=findings, inherited=inherited, inherited_counts=not _is_assembly(problem))


def stored_errors(record: Record, problem: Problem) -> dict[str, float]:
    """For the ROM file."""
    errors = {name: float(np.nan_to_num(error, nan=np.inf, posinf=np.inf)) for name, error in record.errors.items()}
    if not (parent := problem.parent) or parent.band is None:
        return errors
    if SUM_OF_PARTS in parent.errors and record.settings.error == "coupled":
        errors[SUM_OF_PARTS] = parent.errors[SUM_OF_PARTS] + record.outcome.estimate
    return errors if parent.errors else {}


def _is_assembly(problem: Problem) -> bool:
    return problem.parent is not None and SUM_OF_PARTS in problem.parent.errors
