"""Evaluate a run's small models on its band, as accurately as its measure needs and no more.

A `Sweeper` knows nothing of the full model, so any rank can be given one, and the ranks can take places at once.
"""

from dataclasses import dataclass

import numpy as np

from pmor.analysis.error import ErrorMeasure
from pmor.analysis.resolvent import (
    PLAIN_ACCURACY,
    PointSolver,
    Sweep,
    contrast,
    least_damping,
    state_accuracy,
    sweep_of,
)
from pmor.analysis.response import Response
from pmor.analysis.scan import ErrorCurve, Scan, error_curve, resolved_grid, resolved_points, scan_on
from pmor.methods.adaptive.budget import FEW_TRIES
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.system import System, solve_points

# A sweep's own error is this part of the level that it serves.
_SHARE = 1e-2
# A sweep is made again if the poles that it finds ask for states this many times more accurate.
_TOO_ROUGH = 10


@dataclass(frozen=True)
class Sweeper:
    band: Band
    measure: ErrorMeasure
    clearance: float
    solve: PointSolver = solve_points
    for_states: bool = False
    """Whether the states must be as accurate as H."""
    contrast: float = 1.0
    """The weakest output that counts lies this many times below the norm of H."""

    def direct(self, model: System) -> Sweep:
        return Sweep(model, self.band, self.solve)

    def sweep(self, model: System, level: float, points: int, poles: Array) -> Sweep:
        """For about this many points. Its own error is far below this level, also near these poles."""
        accuracy = _SHARE * level / self.contrast
        # A fast sweep is accurate only beside the norm of H.
        if self.measure.weakest_direction < 1 and (accuracy := accuracy * contrast(model, self.band)) < PLAIN_ACCURACY:
            return self.direct(model)
        damping = self._damping(poles)
        return sweep_of(
            model, self.band, accuracy, points, damping=damping, solve=self.solve, for_states=self.for_states
        )

    def _damping(self, poles: Array) -> float:
        return max(self.clearance, least_damping(poles, self.band))

    def scan(self, model: System, level: float, count: int, *, with_states: bool = False) -> Scan:
        """On a grid of `count` points, refined until it resolves every resonance."""
        poles = np.zeros(0, dtype=complex)
        for _ in range(FEW_TRIES):
            sweep = self.sweep(model, level, resolved_points(model), poles)
            omega, poles = resolved_grid(sweep, self.measure, self.clearance, count)
            if sweep.state_accuracy <= _TOO_ROUGH * state_accuracy(
                _SHARE * level / self.contrast, self._damping(poles)
            ):
                break
        return scan_on(sweep, omega, poles, self.measure, self.clearance, with_states=with_states)

    def curve(self, scan: Scan, model: System, level: float, points: int) -> ErrorCurve:
        """The error of a model against a scan. A search for its poles may take this many points."""
        return error_curve(scan, self.sweep(model, level, len(scan.omega) + points, scan.poles))

    # The two below leave out the models and the sweeps, which a rank need not send back.

    def scanned_values(self, model: System, level: float, count: int) -> tuple[Response, Array, ErrorMeasure]:
        scan = self.scan(model, level, count)
        return scan.response, scan.poles, scan.measure

    def curve_values(
        self, scan: Scan, model: System, level: float, points: int
    ) -> tuple[Array, Response, Array, Array]:
        curve = self.curve(scan, model, level, points)
        return curve.poles, curve.truth, curve.differences, curve.errors
