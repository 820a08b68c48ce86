"""True solves at fresh frequencies and values, and the verdict that they allow."""

from dataclasses import dataclass, replace

import numpy as np

from pmor.analysis.origin import coverage
from pmor.analysis.response import norms
from pmor.backends.journal import Sample
from pmor.methods.adaptive.choose import Choice
from pmor.methods.adaptive.confirm import ending, origin_warning, stop_reason
from pmor.methods.adaptive.richness import TOO_RICH
from pmor.methods.adaptive.surrogate import responses
from pmor.methods.outcome import Assessment, Outcome, RangeErrors, Trial
from pmor.methods.parametric.case import Errors
from pmor.methods.parametric.grow import Growth
from pmor.methods.parametric.points import Points
from pmor.methods.parametric.search import Candidate, Search, joined
from pmor.model.matrix import Array

# The dips of |H| are searched at this many places.
_DIPPED = 3


@dataclass(frozen=True, eq=False)
class Checks:
    rows: Array
    """Of the pool."""
    samples: list[Sample]
    errors: Array
    """Of the surrogate."""


def points_to_check(growth: Growth, search: Search, candidate: Candidate) -> Points:
    """Where the model is worst, where the surrogate is least certain, and furthest from all solves."""
    study, pool, samples = growth.study, growth.pool, growth.surrogate.samples
    worst = candidate.worst_first[0].worst_points(study, -1, 1)
    points = worst + pool.points[np.array([pool.worst(0.0) or 0])]
    places = [study.ranges.place({**study.task.backend.system.constants, **one.parameters}) for one in samples]
    taken = study.decades(np.r_[[one.point.imag for one in samples], points.omega], np.r_[places, points.places])
    points += pool.points[np.linalg.norm(pool.decades[:, None] - taken, axis=2).min(axis=1).argmax(keepdims=True)]
    # A point may have been solved at; the error a hair beside it is the same.
    hairs = 1e-8 * (1 + study.rng.random(len(points))) * np.sign(points.omega - study.task.backend.band.centre)
    return search.resolved(points.omega * (1 - hairs), points.places)


def check(growth: Growth, points: Points) -> Checks:
    growth.pool.add(points)
    rows, samples = growth.solve(np.arange(len(growth.pool.points))[-len(points) :])
    return Checks(rows, samples, growth.true_errors(rows, samples))


def doubtful_points(search: Search, candidate: Candidate | None, known: int) -> Points:
    """Where the surrogate must be right to judge: on the resonances of all but the first `known` cases, and where
    the candidate is worst."""
    worst = candidate.worst_first[:24] if candidate else []
    return joined(
        [*(case.points(0) for case in search.cases[known:]), *(e.worst_points(search.study, -1, 1) for e in worst)]
    )


def conclude(growth: Growth, search: Search, choice: Choice[Candidate], checks: Checks) -> Outcome:
    study, candidate, surrogate = growth.study, choice.candidate, search.surrogate
    task, own = study.task, max(growth.error, float(checks.errors.max()))
    assessment = _assessed(growth, search, candidate, checks, own)
    reason = stop_reason(task, growth.limit, candidate.model.order, candidate.error, assessment.estimate, own)
    converged, warnings = ending(task, reason)
    warnings += ["narrow the band or the ranges, or vary fewer parameters"] * (reason == TOO_RICH)
    band = task.backend.band
    if lowest := max(coverage(band, case.scan.poles).lowest for case in search.cases):
        warnings.append(origin_warning("K(s) is singular", lowest, band))
    return Outcome(
        model=candidate.model,
        stop_reason=reason,
        converged=converged,
        iterations=growth.rounds,
        assessment=assessment,
        samples=surrogate.samples,
        shifts=np.array([sample.point for sample in surrogate.samples]),
        recover_basis=lambda: (candidate.model, candidate.basis),
        stability=choice.stability,
        smallest=Trial(choice.smallest.model.order, choice.smallest.error + own) if choice.smallest else None,
        instabilities=choice.instabilities,
        over_ranges=RangeErrors(
            study.ranges,
            np.array([errors.place for errors in candidate.errors]),
            np.array([errors.largest for errors in candidate.errors]) + own,
        ),
        warnings=warnings,
    )


def _assessed(growth: Growth, search: Search, candidate: Candidate, checks: Checks, own: float) -> Assessment:
    measure, truth = search.study.task.settings.error, np.array([sample.value for sample in checks.samples])
    scales = np.maximum(growth.pool.scales[checks.rows], norms(truth))
    checked = norms(truth - responses(candidate.model, checks.samples)) / scales

    def largest(errors: Errors, name: str) -> float:
        return replace(errors, yardstick=replace(errors.yardstick, measure=name)).largest

    pairs = sorted(zip(search.cases, candidate.errors, strict=False), key=lambda pair: -largest(pair[1], "pointwise"))
    estimates = {
        "peak": max(largest(errors, "peak") for errors in candidate.errors) + own,
        "pointwise": max(case.pointwise_error(candidate.model, errors) for case, errors in pairs[:_DIPPED]) + own,
    }
    estimates[measure] = max(candidate.error + own, float(checked.max()))
    worst = candidate.worst_first[0]
    return Assessment(measure, estimates, checks.samples, checked, (worst.omega, worst.relative + own))
