"""Estimate the surrogate's error at a set of points, without solving the full model.

With the right and left residuals r = B - K U x and l = C^T - K^T U y, the error is exactly

    H - H_U = l^T K^-1 r,    and it is estimated as    g ||l|| ||r||.

The norms come from random sketches (Balabanov and Nouy, arXiv:1803.02602). The *gain* g stands for K^-1.
It is measured: when the basis grows, H_U changes by the same form of the residuals that were removed, so

    g = ||change of H_U|| / (||change of l|| ||change of r||).

The error and the residuals are all taken with the weights of the error measure.

The error of a quantity of the field is of first order, Q (x - U x_U) = Q K^-1 r. It is estimated as g ||r||, with a
gain of its own that is measured in the same way. So each point has one estimate for each *result*: H, and then each
quantity.
Errors fall as the basis grows, so an old estimate is kept until it comes near the largest. That fails while the
surrogate does not yet carry anything from the inputs to distant outputs: H_U and its changes are then tiny, and so are
the gains. So all estimates in the band are renewed whenever the peak of H_U has risen tenfold.
"""

from dataclasses import dataclass, replace

import numpy as np

from pmor.analysis.error import ErrorMeasure, Weights
from pmor.analysis.error.each_output import DEPTH
from pmor.analysis.resolvent import Solution, Sweep
from pmor.analysis.response import Response
from pmor.analysis.scan import Scan
from pmor.backends.journal import Sample
from pmor.methods.adaptive.domain import GRID, Points
from pmor.methods.adaptive.field import relative, sketched_fields
from pmor.methods.adaptive.surrogate import Surrogate, mixtures
from pmor.methods.adaptive.task import NEGLIGIBLE, Task
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.rows import Rows, joined

# An estimate that is unknown, or larger than this, says only that the surrogate is wrong.
_WRONG = 1e3
# Earlier surrogates are kept at orders this far apart.
_HISTORY_RATIO = 1.5
# A residual of this part of the load is rounding.
_EXACT = 1e-12


@dataclass(frozen=True, eq=False)
class Estimates(Rows):
    """One row for each point, from the surrogate that was last evaluated there."""

    points: Points
    response: Response
    weights: Weights
    right: Array
    left: Array
    """Sketches of the residuals, with a column for each port or, where that suffices, for a few mixtures of them."""
    fields: Array
    """Sketches of the quantities, as points x quantities x rows x inputs."""
    field_sizes: Array
    """What their errors are relative to, as points x quantities x inputs."""
    versions: Array
    """The number of that surrogate, or -1 if the row must be evaluated again."""
    gains: Array
    """Points x results. NaN until a change has been seen."""
    is_solved: Array
    """Nothing more can be gained where the full model has been solved."""

    def weighed_residuals(self, left: Array, right: Array) -> Array:
        """What the gains multiply, for these residuals. Points x results."""
        of_fields = self._relative(np.linalg.norm(right, axis=1)[:, None])
        return np.column_stack([self.weights.of_residuals(left, right), of_fields])

    def weighed_differences(self, values: Array, fields: Array) -> Array:
        """The errors that these differences of H and of the sketches amount to. Points x results."""
        return np.column_stack([self.weights.errors(values), self._relative(np.linalg.norm(fields, axis=2))])

    def _relative(self, norms: Array) -> Array:
        return relative(norms, self.field_sizes).max(axis=2) if self.fields.shape[1] else self.field_sizes[..., 0]

    @property
    def residuals(self) -> Array:
        return self.weighed_residuals(self.left, self.right)

    @property
    def by_result(self) -> Array:
        with np.errstate(all="ignore"):
            return np.fmin(self.gains * self.residuals, _WRONG) * ~self.is_solved[:, None]

    @property
    def errors(self) -> Array:
        return self.by_result.max(axis=1)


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
        self._measures: dict[tuple[float, ...], ErrorMeasure] = {}

    def follow(self, surrogate: Surrogate) -> None:
        """Take a new surrogate, which makes all rows out of date."""
        self.surrogate, self.version, self._sweep = surrogate, self.version + 1, None
        if surrogate.order >= _HISTORY_RATIO * self._history[-1].order:
            self._history = [*self._history[-2:], surrogate]

    def start(self) -> None:
        self.table = self._from_history(self._domain.grid())
        self._weigh_table(np.arange(len(self.table)))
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
    def poles(self) -> Array:
        return self.scan.poles if self.scan else np.zeros(0, dtype=complex)

    def errors_within(self, window: Band | None) -> Array:
        """With zeros outside a window of the band at the nominal place."""
        points = self.table.points
        return self.table.errors * (window is None or window.contains(points.omega) & self._domain.is_nominal(points))

    def update(self, level: float, window: Band | None = None) -> None:
        """Evaluate the surrogate where its error may be the largest and above this level, and between new solves."""
        is_wrong = (self.errors_within(window) > level) & self._domain.is_nominal(self.table.points)
        # The passes may come to all of these, so one sweep is prepared for them.
        self._expected_points, self._sweep = int(is_wrong.sum()), None
        for _ in self.task.budget.steps():
            errors = self.errors_within(window)
            stale = (self.table.versions != self.version) & (errors > max(level, NEGLIGIBLE * errors.max()))
            if not stale.any():
                break
            self.refresh(np.flatnonzero(stale), level)
        if not self.scan and (peak := self._largest_response()) > self._peak / NEGLIGIBLE:
            self._peak, is_stale = peak, self.table.versions != self.version
            if len(rows := np.flatnonzero(is_stale & self._domain.is_nominal(self.table.points))):
                self.refresh(rows, level)
        # A solve must show in the response, which a resolved surrogate is compared with.
        if self.scan and len(solved := np.flatnonzero(self.table.is_solved & (self.table.versions < 0))):
            self.refresh(solved, level)
        self.add(self._domain.between(self.surrogate.samples, self.table.points))

    def _largest_response(self) -> float:
        sizes = self.table.response.sizes[self._domain.is_nominal(self.table.points)]
        return float(sizes[np.isfinite(sizes)].max(initial=0))

    def refresh(self, rows: Array, level: float, solution: Solution | None = None) -> None:
        old = self.table[rows]
        self.table[rows] = self._following(old, self._evaluated(self.surrogate, old.points, level, solution), level)
        self._weigh_table(rows)

    def add(self, points: Points, measures: dict[tuple[float, ...], ErrorMeasure] | None = None) -> None:
        """`measures` are those of resolved places, which know the level of H better than a few points do."""
        self._measures |= measures or {}
        is_nominal = self._domain.is_nominal(points)
        if is_nominal.any():
            new = self._evaluated(self.surrogate, points[is_nominal], self.task.target_for(0.0))
            self._merge(self.table, self._with_gains_of_neighbours(new))
        if not is_nominal.all():
            self._merge(self.table, self._from_history(points[~is_nominal]))

    def adopt(self, scan: Scan, level: float) -> None:
        """Replace the grid at the nominal place by that of a scan of the surrogate."""
        self.scan, self._measures[tuple(self._domain.nominal)] = scan, scan.measure
        is_nominal = self._domain.is_nominal(self.table.points)
        # Some earlier points are evaluated again first, since the gains may have changed.
        earlier = np.flatnonzero(is_nominal & scan.covers(self.table.points.omega))
        if len(earlier := earlier[:: 1 + len(earlier) // (2 * GRID)]):
            self.refresh(earlier, level, scan.sweep.solution(self.table.points.omega[earlier]))
        points = self._domain.points(scan.omega, self._domain.nominal)
        new = self._evaluated(self.surrogate, points, level, scan.solution)
        self._merge(self.table[np.union1d(earlier, np.flatnonzero(~is_nominal))], self._with_gains_of_neighbours(new))

    def correct(self, points: Points, errors: Array) -> None:
        """True solves have found these errors, by result. Raise all gains as much as the largest estimate was low."""
        self.table.gains[:] *= max(1.0, min(errors.max(), _WRONG) / (self.error or 1))
        self.add(points)
        rows = self._domain.nearest(points, self.table.points)[1]
        self.refresh(rows, 0.0)
        self.calibrate(rows, errors)

    def mark_solved(self, rows: Array) -> None:
        self.table.is_solved[rows], self.table.versions[rows] = True, -1

    def calibrate(self, rows: Array, errors: Array) -> None:
        """Set the gains of these rows so that they give these errors of each result."""
        with np.errstate(all="ignore"):
            gains = errors / self.table[rows].residuals
        self.table.gains[rows] = np.nan_to_num(gains, posinf=0)

    def _merge(self, old: Estimates, new: Estimates) -> None:
        both = old + new
        rows = np.unique(np.column_stack([both.points.places, both.points.omega]), axis=0, return_index=True)[1]
        self.table = both[rows]
        self._weigh_table(np.flatnonzero(rows >= len(old)))

    def _weigh(self, table: Estimates, changed: Array) -> None:
        """Renew the weights at the places of these rows. An unresolved place has only the values seen there."""
        for place in {tuple(place) for place in table.points.places[changed]}:
            rows = np.flatnonzero((table.points.places == place).all(axis=1))
            response = table.response[rows]
            table.weights[rows] = (self._measures.get(place) or self._measure_of(response)).weights(response)

    def _weigh_table(self, changed: Array) -> None:
        self._weigh(self.table, changed)
        if self.table.weights.are_diagonal:
            self.task.full.contrast = self._contrast()

    def _contrast(self) -> float:
        """How far the weakest output that counts lies below the norm of H. A rough surrogate may overstate that."""
        with np.errstate(invalid="ignore"):
            contrasts = self.table.weights.norms * self.table.response.sizes
        largest = float(np.max(contrasts, initial=1, where=np.isfinite(contrasts)))
        return largest if self.scan else min(largest, 1 / DEPTH)

    def _measure_of(self, response: Response) -> ErrorMeasure:
        return self.task.measure.of(self._domain.band, response, np.zeros(0, dtype=complex))

    def weights_of(self, samples: list[Sample]) -> Weights:
        """For true values of H, by the measure of the nearest place.

        Until that is resolved, these values count for the level of H too. The table may still be that of a surrogate
        which has seen only a stop band, and lie any number of decades below them.
        """
        points, truth = self._domain.points_of(samples), np.array([sample.value for sample in samples])
        response, table, parts = Response.of(points.omega, truth), self.table, []
        places = table.points.places[self._domain.nearest(points, table.points)[1]]
        in_band = self._domain.band.contains(points.omega) & [sample.point.real == 0 for sample in samples]
        for row, place in enumerate(places):
            measure = self._measures.get(tuple(place))
            if measure is None:
                known = table.response[(table.points.places == place).all(axis=1)]
                known += response[in_band & (places == place).all(axis=1)]
                measure = self._measure_of(known[np.argsort(known.omega)])
            parts.append(measure.weights(response[np.array([row])]))
        return joined(parts)

    def _evaluated(
        self, surrogate: Surrogate, points: Points, level: float, known: Solution | None = None
    ) -> Estimates:
        """With no gains yet, and weights that do not know the level of H."""
        model, count = surrogate.model, len(points)
        solution = known or self._solution(surrogate, points, level)
        response = Response.of(points.omega.copy(), solution.values)
        weights = self._measure_of(response).weights(response)
        mixes = [mixtures(ports) if weights.are_diagonal else np.eye(ports) for ports in (model.inputs, model.outputs)]
        if self.task.quantities:
            mixes[0] = np.eye(model.inputs)
        sides = zip((solution.right, solution.left), (points.b, points.c), mixes, (False, True), strict=True)
        right, left = (
            surrogate.residuals(points.k, ports, states, mix, left=is_left) for states, ports, mix, is_left in sides
        )
        fields, sizes = sketched_fields(self.task, surrogate, points, solution.right)
        gains = np.full((count, 1 + fields.shape[1]), np.nan)
        unknown = np.full(count, self.version), gains, np.zeros(count, dtype=bool)
        return Estimates(points, response, weights, right, left, fields, sizes, *unknown)

    def _solution(self, surrogate: Surrogate, points: Points, level: float) -> Solution:
        """Points at the nominal place share one sweep of the present surrogate. Others take one LU each."""
        if surrogate is not self.surrogate or not self._domain.is_nominal(points).all():
            return points.solution(surrogate.model, self.task.dense.solve)
        if self._sweep is None or len(points) > 2 * self._expected_points:
            model, count = self._domain.nominal_model(surrogate.model), max(len(points), self._expected_points)
            self._sweep, self._expected_points = self.task.sweeper.sweep(model, level, count, self.poles), count
        return self._sweep.solution(points.omega)

    def _following(self, old: Estimates, new: Estimates, level: float) -> Estimates:
        """The new rows, with the gains that the change from the old ones shows.

        A higher gain is taken at once. A lower one is trusted only as far as the residuals were removed, since a step
        that leaves them as they were says little about K^-1.
        """
        with np.errstate(all="ignore"):
            residuals, sizes = old.residuals, old.weighed_differences(new.response.values, new.fields)
            change = old.weighed_differences(new.response.values - old.response.values, new.fields - old.fields)
            noise = np.maximum(NEGLIGIBLE**2 * level * sizes, self.noise_at_solves)
            removed = old.weighed_residuals(old.left - new.left, old.right - new.right)
            # Without a gain, assume that the old surrogate had no digit right.
            before = np.where(np.isnan(old.gains), 1 / residuals, old.gains)
            remaining = old.weighed_residuals(new.left, new.right)
            measured = np.maximum(change, noise) / np.maximum(removed, NEGLIGIBLE**2 * remaining)
            # A change that is lost in the noise gives only an upper limit.
            measured = np.where(change > noise, measured, np.minimum(measured, before))
            evidence = np.fmin(removed / residuals, 1)
            gains = np.nan_to_num(np.maximum(measured, measured**evidence * before ** (1 - evidence)), posinf=0)
        return replace(new, gains=np.where(np.isfinite(change), gains, np.nan), is_solved=old.is_solved)

    def _from_history(self, points: Points) -> Estimates:
        """At a new place, measure the gains by the change from earlier surrogates."""
        level = self.task.target_for(0.0)
        first, *later = dict.fromkeys([*self._history[:-1], self.surrogate])
        estimates = self._evaluated(first, points, level)
        loads = np.linalg.norm(np.tensordot(points.b, first.sketch.B, 1), axis=(1, 2))
        if (np.linalg.norm(estimates.right, axis=(1, 2)) < _EXACT * loads).all():
            # The basis holds all states, so it will never grow, and no change could show a gain.
            estimates.gains[:] = 0
        for surrogate in later:
            self._weigh(estimates, np.arange(len(points)))
            estimates = self._following(estimates, self._evaluated(surrogate, points, level), level)
        return estimates

    def _with_gains_of_neighbours(self, new: Estimates) -> Estimates:
        """The gain varies slowly with frequency even across a resonance, since the residuals carry the pole."""
        known = np.flatnonzero(self._domain.is_nominal(self.table.points))
        above = np.searchsorted(self.table.points.omega[known], new.points.omega)
        return replace(new, gains=np.fmax(*self.table.gains[known[np.clip([above - 1, above], 0, len(known) - 1)]]))
