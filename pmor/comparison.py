"""Several methods on one model, each measured against one sweep of the full model."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pmor.analysis.measure import PeakError
from pmor.backends.backend import Backend
from pmor.errors import SolverError
from pmor.methods.outcome import Outcome
from pmor.methods.settings import Settings
from pmor.methods.verification import TrueResponse
from pmor.run_record import run_method

HEADER = "method", "order", "error", "iterations", "factorizations", "seconds", "converged", "stop_reason"


@dataclass(frozen=True, eq=False)
class MethodRun:
    method: str
    outcome: Outcome | None
    factorizations: int
    seconds: float
    failure: str = ""

    def row(self, truth: TrueResponse) -> Sequence[str]:
        cost = str(self.factorizations), f"{self.seconds:.2f}"
        if self.outcome is None:
            return self.method, "", "", "", *cost, "no", f"failed: {self.failure}"
        outcome, error = self.outcome, truth.errors(self.outcome.model, PeakError).max()
        verdict = "yes" if outcome.converged else "no", outcome.stop_reason
        return self.method, str(outcome.model.order), f"{error:.2e}", str(outcome.iterations), *cost, *verdict


def timed_run(backend: Backend, settings: Settings, announce: Callable[[str], None]) -> MethodRun:
    """Run one method from a clean state. Its failure is a result too."""
    announce(f"running   {settings.method}")
    backend.reset()
    start = time.perf_counter()
    try:
        outcome = run_method(backend, settings, lambda step: None).outcome
    except SolverError as error:
        return MethodRun(settings.method, None, backend.factorizations, time.perf_counter() - start, str(error))
    return MethodRun(settings.method, outcome, backend.factorizations, time.perf_counter() - start)
