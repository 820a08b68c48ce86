"""The adaptive method: grow a surrogate where it is wrong, compress it, and confirm the result."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pmor.backends.backend import Backend
from pmor.backends.journal import Saved
from pmor.methods.adaptive import grow
from pmor.methods.adaptive.candidates import Candidate, Judge
from pmor.methods.adaptive.choose import Choice, choose, smallest
from pmor.methods.adaptive.confirm import Checks, check, conclude
from pmor.methods.adaptive.progress import Progress
from pmor.methods.adaptive.refine import limit_of, refine, start, surveyed, with_poles
from pmor.methods.adaptive.richness import TOO_RICH
from pmor.methods.adaptive.rounds import absorbed
from pmor.methods.adaptive.surrogate import graded
from pmor.methods.adaptive.task import NEGLIGIBLE, SLACK, Task
from pmor.methods.outcome import FAILED, Listener, Outcome, attempt
from pmor.methods.settings import Settings
from pmor.model.system import System

# A compression that the checks blame is repeated to this much less of the tolerance, twice at the most.
_MORE_CAUTION = 4.0


def reduce_adaptively(backend: Backend, settings: Settings, listener: Listener, saved: Sequence[Saved] = ()) -> Outcome:
    """`saved` are the vectors of an interrupted run."""
    task, phase = prepared(backend, settings, listener), backend.watch.phase
    target = task.first_target
    with phase("surrogate"):
        progress = start(task, target, saved)
    while True:
        with phase("surrogate"):
            progress = refine(task, progress, target)
        with phase("compress"), backend.dense_work(progress.surrogate.order):
            progress, judge, first = _compressed(task, progress, target)
            needed = task.target_for(first.error)
            if not progress.limit and progress.survey.snapshot_error > SLACK * needed:
                # The error of a model of a given order falls with the surrogate's, so it is approached in steps.
                target = max(needed, 1e-3 * target)
                continue
            choice = _chosen(judge, first, progress)
        with phase("check"):
            checks = check(task, progress, choice.candidate)
            if not progress.limit and checks.error > SLACK * needed:
                target, progress = min(target, needed), replace(progress, limit=_limit_after_checks(task, progress))
                if not progress.limit:
                    progress = _corrected_by(task, progress, checks, target)
                    continue
            outcome = conclude(judge, progress, choice, checks)
        if not _blames_compression(judge, choice.candidate, outcome, max(progress.error, checks.error)):
            return outcome
        task = replace(task, caution=task.caution * _MORE_CAUTION)


def explore(backend: Backend, settings: Settings) -> System:
    """Return the surrogate itself, uncompressed and unchecked."""
    task = prepared(backend, settings, lambda step: None)
    return refine(task, start(task, task.first_target, ()), task.first_target).surrogate.model


def prepared(backend: Backend, settings: Settings, listener: Listener) -> Task:
    task = Task(backend, settings, listener)
    backend.accuracy = min(NEGLIGIBLE * task.target_for(0.0), 1e-6)
    return task


def _compressed(task: Task, progress: Progress, target: float) -> tuple[Progress, Judge, Candidate]:
    tol, tolerance = task.settings.tol, task.tolerance_beside(progress.error) if progress.limit else task.tolerance
    judge = Judge(task, progress.snapshots, tolerance, target)
    if progress.limit == TOO_RICH and progress.surrogate.order <= (task.settings.order or np.inf):
        return progress, judge, judge.whole()
    if not (candidate := attempt("the compression", task.listener, lambda: smallest(judge))):
        return replace(progress, limit=progress.limit or FAILED), judge, judge.whole()
    if tol and candidate.family is None and progress.surrogate.scaling is None:
        # No truncation was good enough, which rounding in the small products can cause.
        surrogate = graded(task.backend, progress.surrogate)
        return _compressed(task, with_poles(task, replace(progress, surrogate=surrogate), target), target)
    return progress, judge, candidate


def _chosen(judge: Judge, first: Candidate, progress: Progress) -> Choice[Candidate]:
    if progress.limit in (TOO_RICH, FAILED):
        return Choice(first)
    return attempt(
        "the search for a stable model", judge.task.listener, lambda: choose(judge, first, progress)
    ) or Choice(first)


def _limit_after_checks(task: Task, progress: Progress) -> str | None:
    return "factorization budget" if task.factorizations_left < 1 else limit_of(task, progress)


def _blames_compression(judge: Judge, candidate: Candidate, outcome: Outcome, own: float) -> bool:
    """Whether a model that passed against a sound surrogate has failed against the truth, and may try again."""
    task, tol = judge.task, judge.task.settings.tol or np.inf
    has_failed = judge.accepts(candidate) and own < tol / 2 and outcome.estimate > tol
    return has_failed and bool(candidate.family) and task.caution < _MORE_CAUTION**2 and task.factorizations_left >= 0


def _corrected_by(task: Task, progress: Progress, checks: Checks, target: float) -> Progress:
    """The estimate was too low: raise it everywhere, and add the solve that showed it."""
    progress = replace(progress, survey=progress.survey.scaled(checks.error / (progress.survey.error or 1)))
    worst = checks.samples[checks.errors.argmax()]
    samples = checks.factorized
    if worst not in samples:
        samples = grow.solve_at(task, np.array([worst.point]), left=False)
    progress = replace(progress, survey=replace(progress.survey, snapshots=None))
    return surveyed(task, absorbed(task, progress, samples, target, left=False), target)
