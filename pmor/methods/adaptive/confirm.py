"""True solves at fresh frequencies, and the verdict that they allow."""

from dataclasses import dataclass

import numpy as np

from pmor.analysis.measure import MEASURES, Yardstick
from pmor.analysis.origin import coverage
from pmor.backends.journal import Sample
from pmor.methods.adaptive import grow
from pmor.methods.adaptive.candidates import Candidate, Judge
from pmor.methods.adaptive.choose import Choice
from pmor.methods.adaptive.progress import Progress, is_judged
from pmor.methods.adaptive.richness import TOO_RICH, advice
from pmor.methods.adaptive.rounds import tenure
from pmor.methods.adaptive.task import CHECKS, SLACK, Task
from pmor.methods.iteration import points_and_values
from pmor.methods.outcome import Assessment, Outcome, Trial
from pmor.model.band import Band
from pmor.model.matrix import Array

# An iteration needs two steps to show that it converges, and seldom more than a dozen if it does.
_FEWEST_STEPS, _MOST_STEPS = 3, 12
# Beyond this, a wider block solves no faster and only takes memory.
_MOST_COLUMNS = 32


@dataclass(frozen=True, eq=False)
class Checks:
    samples: list[Sample]
    errors: Array
    """Of the surrogate."""
    factorized: list[Sample]
    """Those whose right vectors the back end still holds."""

    @property
    def error(self) -> float:
        return float(self.errors.max())


def check(task: Task, progress: Progress, candidate: Candidate) -> Checks:
    """Iterate with the factors at hand for as long as that is cheaper, and factorise where it was not enough."""
    backend, points = task.backend, 1j * _frequencies(task, progress, candidate)
    columns = len(points) * backend.system.inputs
    steps = min(int(len(points) * backend.prices.factorization / backend.prices.solve(columns)), _MOST_STEPS)
    iterated: list[Sample | None] = [None] * len(points)
    if backend.held and not backend.prices.iterates and steps >= _FEWEST_STEPS and tenure(task, progress.surrogate):
        batches = np.array_split(points, 1 if columns <= _MOST_COLUMNS else len(points))
        iterated = [sample for batch in batches for sample in backend.iterate(batch, steps)]
    factorized = grow.solve_at(task, points[[sample is None for sample in iterated]], left=False)
    samples = [*filter(None, iterated), *factorized]
    return Checks(samples, progress.true_errors(samples), factorized)


def _frequencies(task: Task, progress: Progress, candidate: Candidate) -> Array:
    band, survey, solved = task.backend.band, progress.survey, progress.surrogate.solved_frequencies
    worst = candidate.witnesses[0]
    # The worst frequency may have been solved at; the error a hair beside it is the same.
    beside = worst * (1 - 1e-8 * np.sign(worst - band.centre))
    distances = abs(survey.omega[:, None] - solved) / (survey.omega[:, None] + solved + band.low)
    doubts = np.concatenate(survey.doubts(0.0, solved))
    wishes = [
        beside,
        *doubts[:1],
        survey.omega[distances.min(axis=1).argmax()],
        *doubts[1:CHECKS],
        *band.spread(4 * CHECKS),
    ]
    chosen: list[float] = []
    for omega in wishes:
        if not np.isclose(omega, [*solved, *chosen], rtol=1e-9, atol=0).any():
            chosen.append(omega)
    return np.array(chosen[:CHECKS])


def assess(judge: Judge, progress: Progress, candidate: Candidate, checks: Checks) -> Assessment:
    """Add the surrogate's error to the candidate's, and let every true value have its say."""
    task, survey = judge.task, progress.survey
    solves = [
        one
        for one in progress.surrogate.samples
        if one.point.real == 0 and is_judged(task, survey, np.array([one.point.imag]))
    ]
    points, truth = points_and_values(checks.samples + solves)
    # The checks meet the model by plain solves, as users will.
    count = len(checks.samples)
    values = np.concatenate([candidate.model.response(points[:count]), candidate.sweep.response(points[count:].imag)])
    errors, own = survey.yardstick.errors(points.imag, truth, values), max(progress.error, checks.error)
    measure, doubts = task.settings.error, np.maximum(survey.errors, progress.noise)
    estimates = {
        other: judge.error_in(other, candidate, survey.omega, doubts) for other in MEASURES if other != measure
    }
    estimates[measure] = max(candidate.error + own, float(errors.max()))
    curve = candidate.omega, candidate.errors + own
    return Assessment(measure, estimates, checks.samples, errors[:count], curve)


def conclude(judge: Judge, progress: Progress, choice: Choice[Candidate], checks: Checks) -> Outcome:
    task, candidate, surrogate, survey = judge.task, choice.candidate, progress.surrogate, progress.survey
    band = task.backend.band
    assessment, own = assess(judge, progress, candidate, checks), max(progress.error, checks.error)
    reason = stop_reason(task, progress.limit, candidate.model.order, candidate.error, assessment.estimate, own)
    converged, warnings = ending(task, reason)
    if reason == TOO_RICH:
        warnings.append(advice(progress, band))
    if lowest := coverage(band, survey.poles).lowest:
        cause = "H has a pole" if _rises_towards_zero(survey.yardstick) else "K(s) is singular"
        warnings.append(origin_warning(cause, lowest, band))
    return Outcome(
        model=candidate.model,
        stop_reason=reason,
        converged=converged,
        iterations=progress.rounds,
        assessment=assessment,
        samples=surrogate.samples,
        shifts=np.array([sample.point for sample in surrogate.samples]),
        recover_basis=lambda: (candidate.model, candidate.basis(progress.snapshots.surrogate)),
        stability=choice.stability,
        smallest=Trial(choice.smallest.model.order, choice.smallest.error + own) if choice.smallest else None,
        instabilities=choice.instabilities,
        warnings=warnings,
    )


def ending(task: Task, reason: str) -> tuple[bool, list[str]]:
    """Whether a run converged, and the warnings that its stop reason alone would not give."""
    converged = reason in ("order reached", "tolerance reached")
    warnings = [] if converged or task.settings.tol else [f"the surrogate was not finished ({reason})"]
    if reason == "rounding" and task.backend.prices.iterates:
        warnings.append("iteration cannot resolve outputs far below the largest state; --solver mumps may get further")
    return converged, warnings


def origin_warning(cause: str, lowest: float, band: Band) -> str:
    return f"{cause} at zero; the error holds from {lowest / band.per_unit:.3g} {band.unit} up"


def _rises_towards_zero(yardstick: Yardstick) -> bool:
    """An accelerometer, or a port that misses the rigid mode, cancels the pole. If not, |H| halves in an octave."""
    lowest, above = np.interp(yardstick.omega[0] * np.array([1, 2]), yardstick.omega, yardstick.size)
    return bool(lowest > 1.3 * above)


def stop_reason(task: Task, limit: str | None, reached: int, loss: float, estimate: float, own: float) -> str:
    """For a model of the order `reached`. `loss` is the error of its compression, and `own` the surrogate's."""
    tol, order = task.settings.tol, task.settings.order
    finished = limit in (None, "rounding")
    if tol is None:
        return "order reached" if finished else str(limit)
    if estimate <= tol and finished:
        return "tolerance reached"
    # The best order may lie a pair of poles below the limit.
    if order and limit != TOO_RICH and reached + 2 >= order and loss > SLACK * own:
        return "order limit"
    return limit or "rounding"
