"""Validate: test the estimates by true solves at points that had no part in the model.

They lie where the candidate is worst, where the surrogate is least certain, and furthest from all solves. Then

    estimate = max(candidate against reference + reference against full model, largest true error of the candidate).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pmor.analysis.error import ErrorMeasure, Weights
from pmor.analysis.response import Response
from pmor.analysis.scan import ErrorCurve
from pmor.backends.journal import Question, Sample
from pmor.methods.adaptive.domain import Domain, Points
from pmor.methods.adaptive.expand import cost, vectors
from pmor.methods.adaptive.field import true_field_errors
from pmor.methods.adaptive.resolve.reference import CLIMBERS, Candidate, Reference
from pmor.methods.adaptive.samples import misses, random_mixes
from pmor.methods.adaptive.task import MOST_LOADS, Task
from pmor.methods.outcome import Assessment, FieldError
from pmor.model.matrix import Array


@dataclass(frozen=True, eq=False)
class Validation:
    points: Points
    samples: list[Sample]
    reference_errors: Array
    """With what rounding leaves open in the solves."""
    candidate_errors: Array
    """Both are points x results: H, and then each quantity."""

    @property
    def reference_error(self) -> float:
        return float(self.reference_errors.max())


def validate(reference: Reference, candidate: Candidate) -> Validation:
    """The candidate is also measured at the places of the checks."""
    task = reference.task
    earlier = list(task.earlier_checks) if task.budget.factorizations_left < 0 else []
    points = task.domain.points_of(earlier) if earlier else _points_to_check(reference, candidate)
    reference.examine(candidate, 0.0, points.places)
    questions = list(map(task.domain.question, 1j * points.omega, points.places))
    weights = None
    if not task.has_all_loads:
        truth = Response.of(points.omega, reference.response(points))
        weights = reference.weights_at(points, truth)
        differences = truth.values - points.response(candidate.model, task.dense.solve)
        questions = with_worst_loads(task, questions, weights, differences)
    of_fields: dict[Sample, Array] = {}

    def measure_fields(solved: Sequence[Sample | None]) -> None:
        others = [(candidate.model, reference.basis_of(candidate))]
        errors = true_field_errors(task, reference.surrogate, others, solved)
        of_fields.update(zip(filter(None, solved), errors, strict=True))

    samples = earlier or true_values(
        task, reference.surrogate.order, questions, measure_fields if task.quantities else None
    )
    weights = weights or reference.estimator.weights_of(samples)
    # The checks meet the models by plain solves, as users will.
    own = [miss.spread * miss.error + miss.uncertainty for miss in misses(reference.surrogate.model, samples, weights)]
    other = [miss.error for miss in misses(candidate.model, samples, weights)]
    fields = np.array([of_fields.get(sample, np.zeros((2, 0))) for sample in samples])
    return Validation(points, samples, np.column_stack([own, fields[:, 0]]), np.column_stack([other, fields[:, 1]]))


def with_worst_loads(task: Task, questions: list[Question], weights: Weights, differences: Array) -> list[Question]:
    """Ask for the load under which each difference is largest, and for random ones, which show what it cannot."""
    weighted = np.nan_to_num(weights.applied(differences), posinf=0, neginf=0)
    mixes = random_mixes(task.domain.rng, len(questions), differences.shape[2], MOST_LOADS)
    mixes[..., :1] = np.linalg.svd(weighted, full_matrices=False)[2][:, :1].conj().transpose(0, 2, 1)
    loads = weights.right.times(mixes)
    return [replace(one, right=right, is_partial=True) for one, right in zip(questions, loads, strict=True)]


def _points_to_check(reference: Reference, candidate: Candidate) -> Points:
    domain, table = reference.task.domain, reference.estimator.table
    points = reference.worst_points(candidate, 1) + table.points[table.errors.argmax(keepdims=True)]
    samples = reference.estimator.surrogate.samples
    taken = points + domain.points_of(samples) if samples else points
    points += table.points[domain.nearest(table.points, taken)[0].argmax(keepdims=True)]
    return domain.points(beside(domain, points.omega), points.places)


def beside(domain: Domain, omega: Array) -> Array:
    """A frequency may have been solved at. The error a hair beside it is the same."""
    hairs = np.finfo(float).eps ** 0.5 * (1 + domain.rng.random(len(omega))) / 2
    return omega + hairs * np.maximum(omega, domain.band.low) * np.sign(domain.band.centre - omega)


def true_values(
    task: Task, order: int, questions: list[Question], inspect: Callable[[Sequence[Sample | None]], None] | None = None
) -> list[Sample]:
    """Iterate with the factors at hand for as long as that is cheaper, and factorise where it was not enough.

    `order` is the surrogate's. If the questions are partial, all have the same number of loads.
    `inspect` is shown each batch of solves while their vectors are in the slots.
    """

    def inspected(solved: Sequence[Sample | None]) -> Sequence[Sample | None]:
        if inspect:
            inspect(solved)
        return solved

    full, loads = task.full, questions[0].loads
    width = full.system.inputs if loads is None else loads.shape[1]
    steps = cost.iteration_steps(task, order, len(questions), width)
    samples: dict[int, Sample] = {}

    def iterate_on_missing() -> list[Question]:
        """Return the questions that are still open."""
        numbers = [number for number in range(len(questions)) if number not in samples]
        # A wider block would solve no faster, and take more memory.
        for batch in [numbers] if len(numbers) * width <= MOST_LOADS else [[number] for number in numbers]:
            asked = vectors.with_nearest_factors(task, [questions[number] for number in batch])
            solved = inspected(full.iterate(asked, steps))
            samples.update((number, sample) for number, sample in zip(batch, solved, strict=True) if sample)
        return [questions[number] for number in numbers if number not in samples]

    missing = iterate_on_missing() if steps and full.held else questions
    # Real factors at the point itself cost a quarter of complex ones, and leave only the damping to iterate on.
    may_refactorize = steps and full.prices.factors.is_real and task.budget.factorizations_left >= task.groups
    if missing and may_refactorize and full.factorize_real_parts(missing[: task.groups]):
        missing = iterate_on_missing()
    solved = full.solve(
        [replace(one, right=np.eye(width), for_surrogate=True) for one in missing] if loads is None else missing
    )
    factorized = filter(None, inspected(solved))
    return [samples.get(number) or next(factorized) for number in range(len(questions))]


def assess(reference: Reference, candidate: Candidate, validation: Validation) -> Assessment:
    """Add the reference's error to the candidate's. No true error that is known may exceed the sum."""
    task, checked = reference.task, validation.candidate_errors
    own, *of_fields = np.maximum(reference.errors, validation.reference_errors.max(axis=0)).tolist()
    name, curves = task.settings.error, candidate.curves
    reported = task.measures.reported_with(name)
    estimates = {other: _in_measure(reference, candidate, kind) for other, kind in reported.items() if other != name}
    fields = {}
    if reference.field:
        largest = np.max([_of_quantities(task, curve) for curve in curves], axis=0) + of_fields
        pairs = zip(largest.tolist(), checked[:, 1:].max(axis=0).tolist(), strict=True)
        fields = dict(zip(task.quantities, (FieldError(max(pair), pair[1]) for pair in pairs), strict=True))
        curves = [curve.in_measure(task.measure).zoomed() for curve in curves]
    worst = max(curves, key=lambda curve: curve.largest)
    estimates[name] = max(
        worst.largest + own, float(np.r_[checked[:, 0], _errors_at_solves(reference, candidate)].max())
    )
    curve, nominal = (worst.omega, worst.errors + own), candidate.curves[0]
    checks = validation.samples, checked[:, 0]
    return Assessment(name, estimates, *checks, curve, fields, nominal.scan.measure, nominal.poles)


def _of_quantities(task: Task, curve: ErrorCurve) -> Array:
    """The largest error of each. The surrogate's own curve has none."""
    return curve.by_result[:, 1:].max(axis=0) if curve.of_fields else np.zeros(len(task.quantities))


def _errors_at_solves(reference: Reference, candidate: Candidate) -> Array:
    """At the nominal place."""
    domain, curve, samples = reference.task.domain, candidate.curves[0], reference.samples
    if not samples:
        return np.zeros(0)
    points = domain.points_of(samples)
    counts = domain.is_nominal(points) & curve.scan.covers(points.omega) & [one.point.real == 0 for one in samples]
    if not counts.any():
        return np.zeros(0)
    omega, truth = points.omega[counts], np.array([sample.value for sample in samples])[counts]
    return curve.scan.measure.errors(omega, truth, curve.sweep.response(omega))


def _in_measure(reference: Reference, candidate: Candidate, kind: ErrorMeasure) -> float:
    """The candidate's largest error in a measure that the run did not work for, plus the reference's."""
    curves, estimator = [curve.in_measure(kind) for curve in candidate.curves], reference.estimator
    nominal = estimator.table[reference.task.domain.is_nominal(estimator.table.points)]
    converted = nominal.weights.largest_in(curves[0].scan.measure.weights(nominal.response))
    own = np.nanmax(np.maximum(nominal.by_result[:, 0], estimator.noise) * converted, initial=0)
    worst = sorted(curves, key=lambda curve: -curve.largest)[:CLIMBERS]
    return max(curve.largest and curve.refined().largest for curve in worst) + own
