"""What a run of the adaptive method is asked for, and how its tolerance is shared among the steps."""

from dataclasses import dataclass

import numpy as np

from pmor.analysis.measure import clearance_for
from pmor.analysis.sweeps import Sweep, state_accuracy, sweep_of
from pmor.backends.backend import Backend
from pmor.methods.outcome import Listener
from pmor.methods.settings import Settings
from pmor.model.matrix import Array
from pmor.model.system import System

# The surrogate's error is only an estimate, so it gets a part so small that it may be five times too low.
_SURROGATE_SHARE, _COMPRESSION_SHARE = 0.03, 0.85
# A rougher surrogate can overlook a narrow resonance, however loose the tolerance is.
_LARGEST_TARGET = 1e-4
# Without a tolerance, the surrogate is not driven to where rounding competes with its error.
_SMALLEST_TARGET = 1e-9
# Whoever gives a tolerance and an order expects to reach at least this.
_MODEST_ERROR = 1e-5

NEGLIGIBLE = 0.1
"""The part of the surrogate's target that a solve, a sweep or a direction left out may be wrong by."""
SLACK = 3
"""An error may exceed the target by this factor before that is worth another round."""
CHECKS = 3
"""One where the model is worst, one where the surrogate is least certain, and one far from all solves."""


@dataclass(frozen=True)
class Task:
    backend: Backend
    settings: Settings
    listener: Listener
    caution: float = 1.0
    """Above 1 once true solves have found a compressed model worse than the surrogate did."""
    largest_order: int = 2000
    """Of the surrogate. Beyond 2000, one dense LU takes longer than a sparse one of most models that get there."""
    one_by_one: bool = False
    """One factorisation a round, whatever it costs. Then the result depends on neither the ranks nor the solver."""

    @property
    def groups(self) -> int:
        return 1 if self.one_by_one else self.backend.plan.groups

    @property
    def tolerance(self) -> float:
        """What the compression may lose. Zero asks for the best model of the largest order."""
        return _COMPRESSION_SHARE * (self.settings.tol or 0.0) / self.caution

    def tolerance_beside(self, own: float) -> float:
        """For a surrogate that is stuck at this error. Following it more closely would only add states."""
        if not (tol := self.settings.tol):
            return 0.0
        # While there is room, the two errors share the tolerance, with a twentieth to spare.
        return min(self.tolerance, 0.95 * tol - own) if own < 0.8 * tol else min(own, 1.0) / 3

    def target_for(self, error: float) -> float:
        """How accurate the surrogate must be to judge a model with this error."""
        wanted = _SURROGATE_SHARE * max(error, self.settings.tol or _SMALLEST_TARGET / _SURROGATE_SHARE)
        return min(wanted, _LARGEST_TARGET)

    @property
    def first_target(self) -> float:
        """An order limit may make a rough surrogate good enough."""
        tol, order = self.settings.tol, self.settings.order
        return self.target_for(0.0 if not order else _MODEST_ERROR if tol else np.inf)

    @property
    def clearance(self) -> float:
        return clearance_for(self.settings.tol)

    @property
    def factorizations_left(self) -> float:
        """Of the budget, with enough kept back for the checks."""
        return (self.settings.max_factorizations or np.inf) - CHECKS - self.backend.factorizations

    def sweep(
        self, model: System, target: float, points: int, poles: Array, span: tuple[float, float] = (0, np.inf)
    ) -> Sweep:
        """A sweep whose own error is negligible beside this target, also near these poles."""
        backend, accuracy = self.backend, NEGLIGIBLE**2 * target
        return sweep_of(
            model, backend.band, accuracy, points, span=span, damping=self._damping(poles), solve=backend.solve_small
        )

    def is_accurate(self, sweep: Sweep, target: float, poles: Array) -> bool:
        """Whether a sweep that was made without knowing these poles is good enough near them."""
        return NEGLIGIBLE * sweep.state_accuracy <= state_accuracy(NEGLIGIBLE**2 * target, self._damping(poles))

    def _damping(self, poles: Array) -> float:
        resonant = poles[self.backend.band.contains(poles.imag) & (poles.imag > 0)]
        return max(self.clearance, abs(resonant.real / resonant.imag).min(initial=1))
