"""The budget of a run. Every loop draws its steps from it, so every run ends, and the budget knows why."""

from collections.abc import Iterator
from itertools import count
from math import inf

from pmor.backends.full_model import FullModel
from pmor.methods.outcome import StopReason

CHECKS = 3
"""The number of true solves that validate a result."""
FEW_TRIES, PATIENCE = 3, 12
"""How often a loop takes a step that is costly or seldom helps, and one that usually succeeds in the end."""
# Beyond this order, one dense LU takes longer than a sparse one of most models that get there.
_LARGEST_ORDER = 2000
# Growing to the largest order one correction at a time takes about a third of this.
_MOST_STEPS = 20_000


class Budget:
    def __init__(self, full: FullModel, max_factorizations: int | None) -> None:
        self._full, self._max_factorizations = full, max_factorizations or inf
        self.largest_order, self.most_steps = _LARGEST_ORDER, _MOST_STEPS
        self.kept_back = CHECKS
        """Factorisations that the surrogate may not use."""
        self.steps_taken = self._retries = self._stalls = self._stalls_in_a_row = 0
        self.stop_reason: StopReason | None = None
        """The first limit that was met. From then on the basis grows no more."""

    def stop(self, reason: StopReason) -> None:
        self.stop_reason = self.stop_reason or reason

    def steps(self, most: float = inf) -> Iterator[int]:
        """Count 0, 1, ... for one loop. The first step is always granted, so that the loop has a result."""
        for step in count():
            self.steps_taken += 1
            yield step
            if step + 1 >= most:
                return
            if self.steps_taken >= self.most_steps:
                self.stop(StopReason.STEP_LIMIT)
                return

    @property
    def factorizations_left(self) -> float:
        return self._max_factorizations - self.kept_back - self._full.cost.factorizations

    def grants_retry(self) -> bool:
        """Charge one more pass through the main loop, which must be able to pay for its checks."""
        self._retries += 1
        self.steps_taken += 1
        if self.factorizations_left < 0:
            self.stop(StopReason.FACTORIZATION_BUDGET)
        elif self._retries > 2 * PATIENCE or self.steps_taken >= self.most_steps:
            self.stop(StopReason.STEP_LIMIT)
        else:
            return True
        return False

    def grants_growth(self) -> bool:
        """Likewise, for a pass that must expand the basis."""
        return not self.stop_reason and self.grants_retry()

    def record_progress(self) -> None:
        self._stalls_in_a_row = 0

    def record_stall(self, reason: StopReason, *, is_hopeless: bool) -> None:
        """Charge solves that found no error to remove. A run that can still meet its goal gets more of them."""
        self._stalls += 1
        self._stalls_in_a_row += 1
        if self._stalls >= FEW_TRIES * PATIENCE or (is_hopeless and self._stalls_in_a_row >= FEW_TRIES):
            self.stop(reason)
