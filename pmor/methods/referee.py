"""A surrogate that judges the iterates of an IRKA-like method, made from the solves that they have paid for.

It first only collects their vectors. When a verdict is needed, the adaptive method's own steps close the gaps that
are left, so that the referee also knows the resonances that every iterate has missed.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pmor.analysis.grid import local_maxima
from pmor.backends.backend import Backend
from pmor.backends.journal import Saved
from pmor.methods.adaptive.candidates import Candidate, Judge
from pmor.methods.adaptive.confirm import assess, check
from pmor.methods.adaptive.progress import Progress
from pmor.methods.adaptive.refine import refine, start
from pmor.methods.adaptive.task import SLACK, Task
from pmor.methods.outcome import Assessment, Event, Listener, Mishap, attempt
from pmor.methods.settings import Settings
from pmor.model.matrix import Array
from pmor.model.system import System
from pmor.rational.shifts import Shifts, unit_rows

# The right and left vectors of two iterates. Later ones lie near the same poles, and would only take memory.
_COLLECTED_PER_STATE, _LEAST_COLLECTED = 4, 60
# Closing the gaps may take the surrogate to this order, or to this many times the iterate's.
_LARGEST_ORDER, _LARGEST_PER_STATE = 600, 6
# A direction that adds less than this to the basis changes H by its square.
_NOISE = 1e-8


class Referee:
    def __init__(self, backend: Backend, settings: Settings, listener: Listener, saved: Sequence[Saved] = ()) -> None:
        """`saved` are the vectors that it had in an interrupted run."""

        def only_mishaps(event: Event) -> None:
            if isinstance(event, Mishap):
                listener(event)

        own = Settings(method="adaptive", error=settings.error, max_factorizations=settings.max_factorizations)
        self._task = Task(backend, own, only_mishaps, one_by_one=True)
        self._progress: Progress | None = None
        self._verdicts: dict[System, Candidate] = {}
        self._collected = 0
        self._saved = saved if any(vectors.sample for vectors in saved) else ()
        for vectors in () if self._saved else saved:
            backend.restore(0, vectors)
            self._extend(1)

    def collect(self, shifts: Shifts) -> None:
        """Take the vectors of the latest solves, which are still in the back end's slots."""
        room = max(_LEAST_COLLECTED, _COLLECTED_PER_STATE * shifts.order) - self._collected
        # Each solve gives up to four real vectors.
        if not self._progress and not self._saved and (count := min(len(shifts), room // 4)) > 0:
            self._task.backend.record_slots(count)
            self._extend(count)

    def _extend(self, count: int) -> None:
        model = self._task.backend.extend([(None, None)] * count, _NOISE, keep=True)[0]
        self._collected = model.order if model else 0

    def error(self, model: System) -> float:
        """Finish the surrogate as far as it takes to judge this model, and return the model's largest error."""
        task = replace(self._task, largest_order=max(_LARGEST_ORDER, _LARGEST_PER_STATE * model.order))
        with task.backend.watch.phase("surrogate"):
            target = task.target_for(np.inf)
            progress = self._progress = self._progress or refine(task, start(task, target, self._saved), target)
            while not progress.limit and progress.survey.snapshot_error > SLACK * (
                target := task.target_for(self.verdict(model).error)
            ):
                progress = self._progress = refine(task, progress, target)
                self._verdicts.clear()
            return self.verdict(model).error

    def is_within(self, model: System, error: float) -> bool:
        """Also true if the model cannot be judged, since nothing is known against it."""
        return (attempt("the estimate of the error", self._task.listener, lambda: self.error(model)) or 0) <= error

    def known_error(self, model: System) -> float:
        """Zero if it has not been judged."""
        return self._verdicts[model].error if model in self._verdicts else 0.0

    @property
    def progress(self) -> Progress:
        if self._progress is None:
            raise TypeError("no model has been judged yet")
        return self._progress

    @property
    def judge(self) -> Judge:
        return Judge(self._task, self.progress.snapshots, 0.0, self._task.target_for(self.progress.error))

    def verdict(self, model: System) -> Candidate:
        if model not in self._verdicts:
            self._verdicts[model] = self.judge.verified(self.judge.measured(model))
        return self._verdicts[model]

    def assess(self, model: System) -> Assessment:
        """Check a model that has been judged, by true solves."""
        verdict = self.verdict(model)
        return assess(self.judge, self.progress, verdict, check(self._task, self.progress, verdict))

    def worst_points(self, model: System, count: int, above: float) -> Shifts:
        """The highest maxima of the error, with the directions in which the model is most wrong there."""
        verdict = self.verdict(model)
        peaks = local_maxima(verdict.errors)
        omega = verdict.omega[
            peaks[(verdict.omega[peaks] > 0) & (verdict.errors[peaks] >= max(above, verdict.error / 10))][:count]
        ]
        misses: Array = self.progress.snapshots.sweep.response(omega) - verdict.sweep.response(omega)
        left, _, right = np.linalg.svd(np.nan_to_num(misses))
        return Shifts(1j * omega, unit_rows(right[:, 0].conj()), unit_rows(left[..., 0]), True)
