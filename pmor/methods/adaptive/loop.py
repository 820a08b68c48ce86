"""The adaptive method: grow a surrogate where it is wrong, compress it, and confirm the result."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pmor.backends.backend import Backend
from pmor.backends.journal import Saved
from pmor.methods.adaptive import grow
from pmor.methods.adaptive.candidates import Candidate, Judge
from pmor.methods.adaptive.compress import compress
from pmor.methods.adaptive.confirm import Checks, check, conclude
from pmor.methods.adaptive.estimate import resolved
from pmor.methods.adaptive.progress import Progress
from pmor.methods.adaptive.refine import limit_of, refine, start, surveyed
from pmor.methods.adaptive.richness import TOO_RICH
from pmor.methods.adaptive.rounds import absorbed
from pmor.methods.adaptive.surrogate import graded
from pmor.methods.adaptive.task import NEGLIGIBLE, SLACK, Task
from pmor.methods.outcome import Listener, Outcome
from pmor.methods.settings import Settings
from pmor.model.system import System


def reduce_adaptively(backend: Backend, settings: Settings, listener: Listener, saved: Sequence[Saved] = ()) -> Outcome:
    """`saved` are the vectors of an interrupted run."""
    task, phase = _prepared(backend, settings, listener), backend.watch.phase
    target = task.first_target
    with phase("surrogate"):
        progress = start(task, target, saved)
    while True:
        with phase("surrogate"):
            progress = refine(task, progress, target)
        with phase("compress"), backend.dense_work(progress.surrogate.order):
            progress, candidate = _compressed(task, progress, target)
        needed = task.target_for(candidate.error)
        if not progress.limit and progress.survey.snapshot_error > SLACK * needed:
            # The error of a model of a given order falls with the surrogate's, so it is approached in steps.
            target = max(needed, 1e-3 * target)
            continue
        with phase("check"):
            checks = check(task, progress, candidate)
            if progress.limit or checks.error <= SLACK * needed:
                return conclude(task, progress, candidate, checks)
            target = min(target, needed)
            if limit := "factorization budget" if task.factorizations_left < 1 else limit_of(task, progress):
                return conclude(task, replace(progress, limit=limit), candidate, checks)
            progress = _corrected_by(task, progress, checks, target)


def explore(backend: Backend, settings: Settings) -> System:
    """Return the surrogate itself, uncompressed and unchecked."""
    task = _prepared(backend, settings, lambda step: None)
    return refine(task, start(task, task.first_target, ()), task.first_target).surrogate.model


def _prepared(backend: Backend, settings: Settings, listener: Listener) -> Task:
    task = Task(backend, settings, listener)
    backend.accuracy = min(NEGLIGIBLE * task.target_for(0.0), 1e-6)
    return task


def _compressed(task: Task, progress: Progress, target: float) -> tuple[Progress, Candidate]:
    tol, tolerance = task.settings.tol, task.tolerance
    if progress.limit and tol:
        # Following a surrogate more closely than it follows the truth would only add states.
        # While there is room, the two errors share the tolerance, with a twentieth to spare.
        own = progress.error
        tolerance = min(tolerance, 0.95 * tol - own) if own < 0.8 * tol else min(own, 1.0) / 3
    judge = Judge(task, progress.snapshots, tolerance, target)
    if progress.limit == TOO_RICH and progress.surrogate.order <= (task.settings.order or np.inf):
        return progress, judge.whole()
    candidate = compress(judge)
    if tol and candidate.family is None and progress.surrogate.scaling is None:
        # No truncation was good enough, which rounding in the small products can cause.
        surrogate = graded(task.backend, progress.surrogate)
        survey = resolved(task, surrogate, progress.survey, target)
        return _compressed(task, replace(progress, surrogate=surrogate, survey=survey), target)
    return progress, candidate


def _corrected_by(task: Task, progress: Progress, checks: Checks, target: float) -> Progress:
    """The estimate was too low: raise it everywhere, and add the solve that showed it."""
    progress = replace(progress, survey=progress.survey.scaled(checks.error / (progress.survey.error or 1)))
    worst = checks.samples[checks.errors.argmax()]
    samples = checks.factorized
    if worst not in samples:
        samples = grow.solve_at(task, np.array([worst.point]), left=False)
    progress = replace(progress, survey=replace(progress.survey, snapshots=None))
    return surveyed(task, absorbed(task, progress, samples, target, left=False), target)
