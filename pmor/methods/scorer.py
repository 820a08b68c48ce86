"""Score the iterates of an IRKA-like method against a surrogate, made from the solves that they have paid for.

At first it only collects their vectors. When a score is needed, the adaptive method closes the gaps that are left.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pmor.backends.backend import Backend
from pmor.backends.journal import Saved
from pmor.methods.adaptive import ErrorEvaluator, task_for
from pmor.methods.outcome import Assessment, Event, Failure, Listener, StopReason, attempt
from pmor.methods.settings import Settings
from pmor.model.system import System
from pmor.rational.shifts import Shifts, unit_rows

# The right and left vectors of two iterates. Later ones lie near the same poles, and would only take memory.
_COLLECTED_PER_STATE, _LEAST_COLLECTED = 4, 60
# Closing the gaps may take the surrogate to this order, or to this many times the iterate's.
_LARGEST_ORDER, _LARGEST_PER_STATE = 600, 6
# A direction that adds less than this to the basis changes H by its square.
_NOISE = 1e-8


class IterateScorer:
    def __init__(self, backend: Backend, settings: Settings, listener: Listener, saved: Sequence[Saved] = ()) -> None:
        """`saved` are the vectors that it had in an interrupted run."""

        def only_failures(event: Event) -> None:
            if isinstance(event, Failure):
                listener(event)

        own = Settings(method="adaptive", error=settings.error, max_factorizations=settings.max_factorizations)
        self._backend, self._task = backend, replace(task_for(backend, own, only_failures), one_by_one=True)
        self._evaluator: ErrorEvaluator | None = None
        self._collected = 0
        self._saved = saved if any(vectors.sample for vectors in saved) else ()
        for vectors in () if self._saved else saved:
            backend.restore(0, vectors)
            self._extend(1)

    def collect(self, shifts: Shifts) -> None:
        """Take the vectors of the latest solves, which are still in the back end's slots."""
        room = max(_LEAST_COLLECTED, _COLLECTED_PER_STATE * shifts.order) - self._collected
        # Each solve gives up to four real vectors.
        if not self._evaluator and not self._saved and (count := min(len(shifts), room // 4)) > 0:
            self._backend.storage.record_slots(count, self._backend.cost)
            self._extend(count)

    def _extend(self, count: int) -> None:
        model = self._backend.extend([(None, None)] * count, _NOISE, keep=True)[0]
        self._collected = model.order if model else 0

    def _evaluator_for(self, model: System) -> ErrorEvaluator:
        self._task.budget.largest_order = max(_LARGEST_ORDER, _LARGEST_PER_STATE * model.order)
        self._evaluator = self._evaluator or ErrorEvaluator(self._task, self._saved)
        return self._evaluator

    def error(self, model: System) -> float:
        """Finish the surrogate as far as it takes to measure this model, and return the model's largest error."""
        with self._backend.watch.phase("surrogate"):
            return self._evaluator_for(model).curve(model).largest

    def is_within(self, model: System, error: float) -> bool:
        """Also true if the model cannot be measured, since nothing is known against it."""
        return (attempt("the estimate of the error", self._task.listener, lambda: self.error(model)) or 0) <= error

    def known_error(self, model: System) -> float:
        """Zero if it has not been measured."""
        return self._evaluator.known_error(model) if self._evaluator else 0.0

    @property
    def stop_reason(self) -> StopReason | None:
        """Why the surrogate could not be finished."""
        return self._task.budget.stop_reason

    def assess(self, model: System) -> Assessment:
        """Check a model by true solves."""
        return self._evaluator_for(model).assess(model)

    def worst_points(self, model: System, count: int, above: float) -> Shifts:
        """The highest maxima of the error, with the directions in which the model is most wrong there."""
        curve = self._evaluator_for(model).curve(model)
        peaks = curve.peaks()
        peaks = peaks[(curve.omega[peaks] > 0) & (curve.errors[peaks] >= max(above, curve.largest / 10))][:count]
        left, _, right = np.linalg.svd(np.nan_to_num(curve.differences[peaks]))
        return Shifts(1j * curve.omega[peaks], unit_rows(right[:, 0].conj()), unit_rows(left[..., 0]), True)
