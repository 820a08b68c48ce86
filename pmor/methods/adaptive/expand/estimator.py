"""Keep the estimates of the surrogate's error up to date at a set of points, while the basis grows.

Errors fall as the basis grows, so an old estimate is kept until it comes near the largest. That fails while the
surrogate does not yet carry anything from the inputs to distant outputs: H_U and its changes are then tiny, and so are
the gains. So all estimates in the band are renewed whenever the peak of H_U has risen tenfold.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pmor.analysis.error import ErrorMeasure, Weights
from pmor.analysis.error.each_output import DEPTH
from pmor.analysis.resolvent import FEW_LOADS, Solution, Sweep
from pmor.analysis.response import Response
from pmor.analysis.scan import Scan
from pmor.backends.journal import Sample
from pmor.methods.adaptive.domain import GRID, Points
from pmor.methods.adaptive.expand.estimates import WRONG, Estimates, evaluated, following
from pmor.methods.adaptive.surrogate import Surrogate
from pmor.methods.adaptive.task import NEGLIGIBLE, SLACK, Task
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.rows import joined

# Earlier surrogates are kept at orders this far apart.
_HISTORY_RATIO = 1.5
# A residual of this part of the load is rounding.
_EXACT = 1e-12
# Away from its peak, a weak and narrow resonance shows this many times lower.
_HIDDEN = 1e6

Place = tuple[float, ...]


class Estimator:
    """Its `table` is sorted by place and frequency, so adding points renumbers the rows."""

    table: Estimates

    def __init__(self, task: Task, surrogate: Surrogate) -> None:
        self.task, self._domain = task, task.domain
        self.surrogate, self.version, self._history = surrogate, 0, [surrogate]
        self.noise_at_solves = self.noise_at_peaks = 0.0
        """The error that rounding alone causes: as last measured at the solves, and as predicted on the latest scan."""
        self.scan: Scan | None = None
        """The latest at the nominal place."""
        self._sweep: Sweep | None = None
        self._expected_points = 0
        self._peak = np.inf
        """Of H_U at the nominal place, when all its rows were last evaluated."""
        self._measures: dict[Place, ErrorMeasure] = {}
        """Fitted to the scan of a resolved place, and elsewhere to the few values that were seen."""
        self._resolved: set[Place] = set()

    def follow(self, surrogate: Surrogate) -> None:
        """Take a new surrogate, which makes all rows out of date."""
        self.surrogate, self.version, self._sweep = surrogate, self.version + 1, None
        if surrogate.order >= _HISTORY_RATIO * self._history[-1].order:
            self._history = [*self._history[-2:], surrogate]

    def start(self) -> None:
        self.table = self._from_history(self._domain.grid())
        self._set_contrast()
        self._peak = self._largest_response()
        if self._domain.ranges:
            self.add(self._domain.scattered_points())

    @property
    def error(self) -> float:
        return float(self.table.errors.max())

    @property
    def noise(self) -> float:
        return max(self.noise_at_solves, self.noise_at_peaks)

    @property
    def floor(self) -> float:
        """No step aims below this, since rounding would decide."""
        return SLACK * self.noise

    @property
    def depth(self) -> float:
        """An error below this hides no resonance that could matter, or is rounding."""
        return max((self.task.settings.tol or self.task.target_for(0.0)) / _HIDDEN, self.floor)

    @property
    def poles(self) -> Array:
        return self.scan.poles if self.scan else np.zeros(0, dtype=complex)

    def errors_within(self, window: Band | None) -> Array:
        """With zeros outside a window of the band at the nominal place."""
        if window is None:
            return self.table.errors
        points = self.table.points
        return np.where(window.contains(points.omega) & self._domain.is_nominal(points), self.table.errors, 0)

    def update(self, level: float, window: Band | None = None) -> None:
        """Evaluate the surrogate where its error may be the largest and above this level, and between new solves."""
        table, is_nominal = self.table, self._domain.is_nominal(self.table.points)
        # The passes may come to all of these, so one sweep is prepared for them.
        self._expected_points = int((self.errors_within(window) > level)[is_nominal].sum())
        self._sweep = None
        for _ in self.task.budget.steps():
            errors = self.errors_within(window)
            is_due = (table.versions != self.version) & (errors > max(level, NEGLIGIBLE * errors.max()))
            if not is_due.any():
                break
            self.refresh(np.flatnonzero(is_due), level)
        peak = self._largest_response()
        if not self.scan and NEGLIGIBLE * peak > self._peak:
            self._peak = peak
            self.refresh(np.flatnonzero((table.versions != self.version) & is_nominal), level)
        if self.scan:
            # A solve must show in the response, which a resolved surrogate is compared with.
            self.refresh(np.flatnonzero(table.versions < 0), level)
        self.add(self._domain.between(self.surrogate.samples, table.points))

    def _largest_response(self) -> float:
        sizes = self.table.response.sizes[self._domain.is_nominal(self.table.points)]
        return float(sizes[np.isfinite(sizes)].max(initial=0))

    def refresh(self, rows: Array, level: float) -> None:
        if not len(rows):
            return
        old = self.table[rows]
        with self.task.dense.threads(self.surrogate.order):
            solution = self._solution(self.surrogate, old.points, level)
            self.table[rows], has_moved = self._following(old, self.surrogate, solution, level)
        self._reweigh(self.table, rows[has_moved])
        self._set_contrast()

    def add(self, points: Points) -> None:
        """Points that share a place take their gains from a few of them, or from the nominal place's other points."""
        if not len(points):
            return
        is_nominal, parts = self._domain.is_nominal(points), [self.table]
        if is_nominal.any():
            known = np.flatnonzero(self._domain.is_nominal(self.table.points))
            parts.append(self._beside(points[is_nominal], self.table.points.omega[known], self.table.gains[known]))
        others = points[~is_nominal]
        shared, scattered = self._domain.by_place(others) if len(others) else ([], others.omega)
        for rows in shared:
            seeds = self._seeds(others.omega[rows], others.places[rows[0]])
            parts.append(self._beside(others[rows], seeds.points.omega, seeds.gains))
        if len(scattered):
            parts.append(self._from_history(others[scattered]))
        self._merge(parts)

    def _beside(self, points: Points, omega: Array, gains: Array) -> Estimates:
        """At one place, where these gains are known."""
        solution = self._solution(self.surrogate, points, self.task.target_for(0.0))
        return _with_gains_of_neighbours(self._evaluated(self.surrogate, points, solution), omega, gains)

    def _seeds(self, omega: Array, place: Array) -> Estimates:
        """With gains that are measured at a few of these frequencies."""
        few = np.unique(np.quantile(omega, np.linspace(0, 1, 1 + FEW_LOADS), method="nearest"))
        return self._from_history(self._domain.points(few, place))

    def adopt(self, scans: Sequence[tuple[Array, Scan, Array]], level: float) -> None:
        """Replace the points at some places. Each place comes with a scan of the surrogate, and the rows to take."""
        is_kept, parts = np.ones(len(self.table), dtype=bool), []
        for place, scan, rows in scans:
            self._measures[tuple(place)] = scan.measure
            self._resolved.add(tuple(place))
            is_here = (self.table.points.places == place).all(axis=1)
            is_kept &= ~is_here
            known = self._with_present_gains(np.flatnonzero(is_here), place, scan, level)
            is_whole = len(rows) == len(scan.omega)
            solution = scan.solution if scan.solution and is_whole else scan.sweep.solution(scan.omega[rows])
            response, weights = (scan.response, scan.weights) if is_whole else (scan.response[rows], scan.weights[rows])
            points = self._domain.points(scan.omega[rows], place)
            new = evaluated(self.task, self.surrogate, self.version, points, solution, response, weights)
            parts.append(_with_gains_of_neighbours(new, known.points.omega, known.gains))
            if np.array_equal(place, self._domain.nominal):
                self.scan = scan
        self._merge([self.table[np.flatnonzero(is_kept)], *parts])
        self._set_contrast()

    def _with_present_gains(self, rows: Array, place: Array, scan: Scan, level: float) -> Estimates:
        """Some of these rows of one place, evaluated again. A new place gets a few points of its scan."""
        rows = rows[scan.covers(self.table.points.omega[rows])]
        if not len(rows):
            return self._seeds(scan.omega, place)
        known = self.table[rows[:: 1 + len(rows) // (2 * GRID)]]
        stale = np.flatnonzero(known.versions != self.version)
        if len(stale):
            solution = scan.sweep.solution(known.points.omega[stale])
            known[stale], _ = self._following(known[stale], self.surrogate, solution, level)
        return known

    def correct(self, points: Points, errors: Array) -> None:
        """True solves have found these errors, by result. Raise all gains as much as the largest estimate was low."""
        self.table.gains[:] *= max(1.0, min(errors.max(), WRONG) / (self.error or 1))
        self.add(points)
        rows = self._domain.nearest(points, self.table.points)[1]
        self.refresh(rows, 0.0)
        self.calibrate(rows, errors)

    def mark_solved(self, rows: Array, *, is_complete: Array) -> None:
        """A solve is complete if the basis has got all that it showed to be missing."""
        self.table.is_solved[rows], self.table.versions[rows] = is_complete, -1

    def calibrate(self, rows: Array, errors: Array) -> None:
        """Set the gains of these rows so that they give these errors of each result."""
        with np.errstate(all="ignore"):
            self.table.gains[rows] = np.nan_to_num(errors / self.table.residuals[rows], posinf=0)

    def _merge(self, parts: list[Estimates]) -> None:
        """Of two rows at one point, the earlier stays."""
        table = joined(part for part in parts if len(part))
        keys = np.column_stack([table.points.places, table.points.omega])
        self.table = table[np.unique(keys, axis=0, return_index=True)[1]]

    def _reweigh(self, table: Estimates, moved: Array) -> None:
        """Renew the weights of rows whose H has moved. At an unresolved place, that also moves the level of H."""
        for place in dict.fromkeys(map(tuple, table.points.places[moved])):
            rows = np.flatnonzero((table.points.places == place).all(axis=1))
            if place in self._resolved:
                rows = np.intersect1d(rows, moved)
            else:
                self._measures.pop(place)
            own = table[rows]
            table[rows] = own.with_weights(self._weights_at(place, own.response))

    def _weights_at(self, place: Place, response: Response) -> Weights:
        if place not in self._measures:
            self._measures[place] = self._fitted(response)
        return self._measures[place].weights(response)

    def _fitted(self, response: Response) -> ErrorMeasure:
        return self.task.measure.of(self._domain.band, response[np.argsort(response.omega)], np.zeros(0, dtype=complex))

    def _set_contrast(self) -> None:
        """Tell the back end how far the weakest output that counts lies below the norm of a solve's value."""
        weights = self.table.weights
        if not weights.are_diagonal and self.task.has_all_loads:
            return
        with np.errstate(invalid="ignore"):
            contrasts = weights.left.bounds * weights.right.bounds * self.table.response.sizes
        largest = float(np.max(contrasts, initial=1, where=np.isfinite(contrasts)))
        # Weighted loads have made up for half of the digits. A rough surrogate may overstate the contrast.
        largest = largest if weights.are_diagonal else np.sqrt(largest)
        self.task.full.contrast = largest if self.scan else min(largest, 1 / DEPTH)

    def weights_of(self, samples: list[Sample]) -> Weights:
        """For true values of H, by the measure of the nearest place. A partial sample takes the nearest weights.

        Until a place is resolved, these values count for the level of H too. The table may still be that of a
        surrogate which has seen only a stop band, and lie any number of decades below them.
        """
        table, points = self.table, self._domain.points_of(samples)
        nearest = self._domain.nearest(points, table.points)[1]
        weights, places = table.weights[nearest], table.points.places[nearest]
        is_whole = np.array([sample.loads is None for sample in samples])
        in_band = self._domain.band.contains(points.omega) & [sample.point.real == 0 for sample in samples]
        for place in dict.fromkeys(map(tuple, places[is_whole])):
            rows = np.flatnonzero(is_whole & (places == place).all(axis=1))
            truth = Response.of(points.omega[rows], np.array([samples[row].value for row in rows]))
            measure = self._measures[place]
            if place not in self._resolved:
                measure = self._fitted(
                    table.response[(table.points.places == place).all(axis=1)] + truth[in_band[rows]]
                )
            weights[rows] = measure.weights(truth)
        return weights

    def _evaluated(self, surrogate: Surrogate, points: Points, solution: Solution) -> Estimates:
        """With no gains yet."""
        response = Response.of(points.omega.copy(), solution.values)
        places = dict.fromkeys(map(tuple, points.places))
        groups = [np.flatnonzero((points.places == place).all(axis=1)) for place in places]
        weights = joined(self._weights_at(place, response[rows]) for place, rows in zip(places, groups, strict=True))
        weights = weights[np.argsort(np.concatenate(groups))]
        return evaluated(self.task, surrogate, self.version, points, solution, response, weights)

    def _following(
        self, old: Estimates, surrogate: Surrogate, solution: Solution, level: float
    ) -> tuple[Estimates, Array]:
        response = Response.of(old.points.omega.copy(), solution.values)
        new = evaluated(self.task, surrogate, self.version, old.points, solution, response, old.weights)
        return following(old, new, level, self.noise_at_solves)

    def _solution(self, surrogate: Surrogate, points: Points, level: float) -> Solution:
        """Points of one place share a sweep. That of the present surrogate at the nominal place is kept."""
        if surrogate is not self.surrogate or (points.places != points.places[0]).any():
            return points.solution(surrogate.model, self.task.dense.solve)
        if not self._domain.is_nominal(points).all():
            model = self._domain.at(surrogate.model, points.places[0])
            return self.task.sweeper.sweep(model, level, len(points), self.poles).solution(points.omega)
        if self._sweep is None or len(points) > 2 * self._expected_points:
            model, count = self._domain.nominal_model(surrogate.model), max(len(points), self._expected_points)
            self._sweep, self._expected_points = self.task.sweeper.sweep(model, level, count, self.poles), count
        return self._sweep.solution(points.omega)

    def _from_history(self, points: Points) -> Estimates:
        """At new places, measure the gains by the change from earlier surrogates."""
        level = self.task.target_for(0.0)
        first, *later = dict.fromkeys([*self._history[:-1], self.surrogate])
        estimates = self._evaluated(first, points, self._solution(first, points, level))
        loads = np.linalg.norm(np.tensordot(points.b, first.sketch.B, 1), axis=(1, 2))
        if (np.linalg.norm(estimates.right, axis=(1, 2)) < _EXACT * loads).all():
            # The basis holds all states, so it will never grow, and no change could show a gain.
            estimates.gains[:] = 0
        for surrogate in later:
            estimates, has_moved = self._following(
                estimates, surrogate, self._solution(surrogate, points, level), level
            )
            self._reweigh(estimates, np.flatnonzero(has_moved))
        return estimates


def _with_gains_of_neighbours(new: Estimates, omega: Array, gains: Array) -> Estimates:
    """The gain varies slowly with frequency even across a resonance, since the residuals carry the pole."""
    above = np.searchsorted(omega, new.points.omega)
    return replace(new, gains=np.fmax(*gains[np.clip([above - 1, above], 0, len(omega) - 1)]))
