"""What a run is asked for, and how its tolerance is shared between the surrogate and its truncation.

By the triangle inequality, the error of the result is at most that of the surrogate against the full model, which must
stay below the *target*, plus that of the result against the surrogate, which must stay below the *allowance*.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmor.analysis.error import ErrorMeasure, Measures
from pmor.analysis.resolvent import PointSolver, Sweep
from pmor.analysis.scan import clearance_for
from pmor.backends.backend import Backend
from pmor.backends.dense_work import DenseWork
from pmor.backends.journal import Sample
from pmor.backends.planning.resources import Stopwatch
from pmor.methods.adaptive.budget import Budget
from pmor.methods.adaptive.domain import Domain, Points
from pmor.methods.adaptive.sweeper import Sweeper, stride
from pmor.methods.outcome import Listener
from pmor.methods.settings import Settings
from pmor.model.matrix import Array
from pmor.model.parameters import NO_RANGES, Ranges
from pmor.model.system import System

# The surrogate's error is only an estimate, so its share is small enough to leave room for a poor one.
SURROGATE_SHARE, _TRUNCATION_SHARE = 0.03, 0.85
# With many ports its share is up to this many times larger.
_MANY_PORTS_SHARE = 4
# A rougher surrogate can overlook a narrow resonance, however loose the tolerance is.
_LARGEST_TARGET = 1e-4
# Without a tolerance, the surrogate is not driven to where rounding competes with its error.
_SMALLEST_TARGET = 1e-9
# What a solve for this many loads leaves out is found again if it matters.
MOST_LOADS = 32
_USUAL_ROUNDS = 10

DENSE_WORK = 2000
"""All dense work on a surrogate takes about this many operations, times its order cubed."""
NEGLIGIBLE = 0.1
"""One error is negligible beside another from this ratio down."""
SLACK = 3
"""An error counts as above a level only if it exceeds the level by this factor, since both are estimates."""


@dataclass(frozen=True, eq=False)
class Task:
    full: Backend
    dense: DenseWork
    watch: Stopwatch
    settings: Settings
    listener: Listener
    domain: Domain
    measures: Measures
    budget: Budget
    one_by_one: bool = False
    """One factorisation a round, whatever it costs. Then the result depends on neither the ranks nor the solver."""
    quantities: tuple[str, ...] = ()
    """The names of those that must keep the tolerance too, the state first."""
    earlier_checks: Sequence[Sample] = ()
    """Those of another model of the same run. They serve again if the budget has no room for new ones."""

    @cached_property
    def measure(self) -> ErrorMeasure:
        """The one that the run works for."""
        return self.measures.named(self.settings.error)

    @cached_property
    def groups(self) -> int:
        """Those that solve in one round. On a small model, further vectors would cost more than the rounds saved."""
        full = self.full
        ports = int(min(full.system.inputs + full.system.outputs, self.most_loads))
        rounds = _USUAL_ROUNDS * (full.prices.factorization + full.prices.solve(ports))
        affordable_order = np.cbrt(rounds / DENSE_WORK)
        return 1 if self.one_by_one else min(full.plan.groups, max(2, int(affordable_order / (2 * ports))))

    @property
    def most_loads(self) -> float:
        """Of a sample. The field of each input counts by itself, and the other methods need all of H."""
        return np.inf if self.quantities or self.settings.method != "adaptive" else MOST_LOADS

    @property
    def has_all_loads(self) -> bool:
        return self.full.system.inputs <= self.most_loads

    def target_for(self, error: float) -> float:
        """How accurate the surrogate must be to measure a model that has this error."""
        tol = self.settings.tol
        # An error in many directions is estimated more surely, and each digit of it takes more states.
        share = SURROGATE_SHARE * float(np.clip(np.sqrt(stride(self.full.system)) / 2, 1, _MANY_PORTS_SHARE))
        return min(max(share * error, share * tol if tol else _SMALLEST_TARGET), _LARGEST_TARGET)

    @property
    def first_target(self) -> float:
        """An order limit may make a rough surrogate good enough."""
        return self.target_for(np.inf if self.settings.order else 0.0)

    @property
    def solve_accuracy(self) -> float:
        """Relative to the norm of H."""
        accuracy = min(NEGLIGIBLE * self.target_for(0.0), NEGLIGIBLE**2 * _LARGEST_TARGET)
        # Weighted loads bring out the weak directions of H by themselves.
        return accuracy * self.measure.weakest_direction if self.has_all_loads else accuracy

    def allowance(self, surrogate_error: float) -> float:
        """What the truncation may lose. Zero asks for the best model of the largest order."""
        tol = self.settings.tol
        if not tol:
            return 0.0
        room = (1 - SURROGATE_SHARE) * tol - surrogate_error
        if room > NEGLIGIBLE**2 * tol:
            return min(_TRUNCATION_SHARE * tol, room)
        # The tolerance is out of reach, and following the surrogate far below its own error would only add states.
        return min(surrogate_error, 1.0) / SLACK

    @property
    def clearance(self) -> float:
        return clearance_for(self.settings.tol)

    @property
    def sweeper(self) -> Sweeper:
        """For the root. It shares many plain solves among the ranks."""
        contrast = self.full.contrast if self.measure.weakest_direction == 1 else 1.0
        return Sweeper(self.full.band, self.measure, self.clearance, self.dense.solve, bool(self.quantities), contrast)

    def response(self, model: System, points: Points, level: float, poles: Array) -> Array:
        return self._by_place(model, points, level, poles, lambda sweep, omega: sweep.response(omega), Points.response)

    def states(self, model: System, points: Points, level: float, poles: Array) -> Array:
        """K^-1 B, as points x order x inputs."""
        return self._by_place(model, points, level, poles, lambda sweep, omega: sweep.states(omega), Points.states)

    def _by_place(
        self,
        model: System,
        points: Points,
        level: float,
        poles: Array,
        by_sweep: Callable[[Sweep, Array], Array],
        one_by_one: Callable[[Points, System, PointSolver], Array],
    ) -> Array:
        """The points of one place share a sweep, and scattered ones take one LU each."""
        shared, scattered = self.domain.by_place(points)
        parts = [one_by_one(points[scattered], model, self.dense.solve)] if len(scattered) else []
        for rows in shared:
            sweep = self.sweeper.sweep(self.domain.at(model, points.places[rows[0]]), level, len(rows), poles)
            parts.append(by_sweep(sweep, points.omega[rows]))
        if len(parts) == 1:
            return parts[0]
        return np.concatenate(parts)[np.argsort(np.concatenate([scattered, *shared]))]


def measures_for(backend: Backend, settings: Settings) -> Measures:
    units, asked_from = backend.units, backend.band.asked_from
    return Measures(units, settings.goal, backend.has_initial_input, asked_from, is_equilibrated=not units.are_ones)


def task_for(backend: Backend, settings: Settings, listener: Listener, ranges: Ranges = NO_RANGES) -> Task:
    domain = Domain(backend.system, backend.band, ranges, settings.seed, backend.constraints.lifting, backend.units)
    measures, budget = measures_for(backend, settings), Budget(backend, settings.max_factorizations)
    return Task(backend, backend.dense, backend.watch, settings, listener, domain, measures, budget)
