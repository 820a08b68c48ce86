"""Resolve: turn the surrogate into the reference that small models are measured against.

At each of some places, the surrogate's poles give a grid that resolves every resonance, so that the largest error on
the grid is the largest in the band. The largest over the box is found by a random local search: more places are
resolved beside the worst ones and at random, until the error stops rising. That is a search and not a bound.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pmor.analysis.grid import nearest_rows
from pmor.analysis.poles.resonances import resonant
from pmor.analysis.ranges import neighbours
from pmor.analysis.scan import BASE_POINTS, RESOLVED_POINTS, ErrorCurve, Scan, scan_on
from pmor.methods.adaptive.budget import PATIENCE
from pmor.methods.adaptive.domain import Points
from pmor.methods.adaptive.expand.expansion import Expansion
from pmor.methods.adaptive.resolve.field_reference import FieldReference
from pmor.methods.adaptive.surrogate import NestedModels, rounding_errors
from pmor.methods.adaptive.sweeper import Sweeper
from pmor.methods.adaptive.task import NEGLIGIBLE, SLACK, SURROGATE_SHARE
from pmor.methods.outcome import StopReason, attempt
from pmor.model.matrix import Array
from pmor.model.system import System, solve_points

# The number of places grows with the parameters, but not like a grid.
_PLACES_A_PARAMETER = 5
# Away from resonances an error has at most one maximum in a decade, so the many scans of a box can be this coarse.
_POINTS_A_DECADE, _FEWEST_POINTS = 6, 24
CLIMBERS = 4
"""The search of a box climbs from this many of its worst places."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A small model, and its errors against the reference."""

    model: System
    family: NestedModels | None
    """What it was cut from. None for the surrogate itself, and for the model of another method."""
    curves: list[ErrorCurve]
    """For the first places of the reference."""

    @property
    def error(self) -> float:
        return max(curve.largest for curve in self.curves)

    @property
    def worst_first(self) -> Array:
        """The numbers of the places."""
        return np.argsort([-curve.largest for curve in self.curves], kind="stable")


def resolve(expansion: Expansion, target: float, earlier: "Reference | None") -> "Reference":
    """Poles cost more than a round does, so an earlier reference is kept if the growth since has only confirmed it."""
    if earlier and earlier.serves(target):
        return earlier
    task = expansion.task
    expansion.regrade()
    with task.dense.threads(expansion.surrogate.order):
        if task.budget.stop_reason not in (StopReason.TOO_RICH, StopReason.FAILED):
            if reference := attempt("the pole search", task.listener, lambda: Reference(expansion, target)):
                return reference
            task.budget.stop(StopReason.FAILED)
        return Reference(expansion, target, finds_poles=False)


class Reference:
    """The first of its `places` is the nominal one. Each has a scan, and the estimator learns of its resonances."""

    def __init__(self, expansion: Expansion, target: float, *, finds_poles: bool = True) -> None:
        self.task, self.estimator, self._expansion = expansion.task, expansion.estimator, expansion
        self.target, self.finds_poles, domain = target, finds_poles, self.task.domain
        self._count = _PLACES_A_PARAMETER * (1 + len(domain.ranges))
        scan = self._nominal_scan()
        self.places, self.scans = [domain.nominal], [scan]
        self.field = FieldReference(self.task, self.surrogate, scan) if self.task.quantities else None
        if finds_poles:
            self.estimator.adopt(scan, target)
        if finds_poles and domain.ranges:
            self._add_places(domain.places(self._count))

    def _nominal_scan(self) -> Scan:
        """Rounding is largest at the tips of resonances, where no solve may lie. If it counts, grade and scan anew."""
        self.surrogate, self._version = self._expansion.surrogate, self.estimator.version
        scan = self._resolved_scan() if self.finds_poles else self._rough_scan()
        if self.finds_poles:
            omega, errors = rounding_errors(self.surrogate, scan)
            if errors.max() > NEGLIGIBLE * self.target and self.surrogate.scaling is None:
                self._expansion.grade(omega[errors.argmax()])
                if self._expansion.surrogate is not self.surrogate:
                    return self._nominal_scan()
            self.estimator.noise_at_peaks = min(float(errors.max()), 1.0)
        return scan

    @property
    def _grid_points(self) -> int:
        decades = sum(np.log10(hi / lo) for lo, hi in self.task.full.band.positive_intervals)
        return max(round(_POINTS_A_DECADE * decades), _FEWEST_POINTS) if self.task.domain.ranges else BASE_POINTS

    def _resolved_scan(self) -> Scan:
        model = self.task.domain.nominal_model(self.surrogate.model)
        return self.task.sweeper.scan(model, self.target, self._grid_points, with_states=True)

    def _rough_scan(self) -> Scan:
        task, omega, poles = self.task, self.task.domain.grid().omega, np.zeros(0, dtype=complex)
        sweep = task.sweeper.sweep(task.domain.nominal_model(self.surrogate.model), self.target, len(omega), poles)
        return scan_on(sweep, omega, poles, task.measure, task.clearance)

    @property
    def _for_any_rank(self) -> Sweeper:
        return replace(self.task.sweeper, solve=solve_points)

    def _add_places(self, places: Iterable[Array]) -> None:
        """Their scans keep no fast sweeps, which would take too much memory at hundreds of places."""
        task, known = self.task, {tuple(place) for place in self.places}
        if not (new := [np.array(place) for place in dict.fromkeys(map(tuple, places)) if place not in known]):
            return
        models, sweeper = [task.domain.at(self.surrogate.model, place) for place in new], self._for_any_rank
        scanned = task.dense.map(partial(sweeper.scanned_values, level=self.target, count=self._grid_points), models)
        self.places += new
        for model, values in zip(models, scanned, strict=True):
            self.scans.append(Scan(sweeper.direct(model), *values, task.clearance, None))
        numbers = range(len(known), len(self.places))
        measures = {tuple(self.places[number]): self.scans[number].measure for number in numbers}
        self.estimator.add(self.points({number: self.landmarks(number) for number in numbers}), measures)

    def landmarks(self, number: int) -> Array:
        """The rows of a scan at the ends of the band and at the tip of each resonance."""
        omega, poles = self.scans[number].omega, resonant(self.scans[number].poles)
        tips = nearest_rows(omega, poles.imag[self.task.full.band.contains(poles.imag)])
        return np.unique(np.r_[0, tips, len(omega) - 1])

    def points(self, rows: dict[int, Array]) -> Points:
        """For the numbers of some places, these rows of their scans."""
        omega = [self.scans[number].omega[own] for number, own in rows.items()]
        places = np.array([self.places[number] for number in rows]).repeat([len(own) for own in omega], axis=0)
        return self.task.domain.points(np.concatenate(omega), places)

    @property
    def error(self) -> float:
        """Against the full model: the present surrogate's, plus how far that has moved from this one."""
        estimator, table = self.estimator, self.estimator.table
        if not len(newer := table[table.versions > self._version]):
            return max(estimator.error, estimator.noise)
        if self.task.domain.ranges:
            values = newer.points.response(self.surrogate.model, self.task.dense.solve)
        else:
            values = self.scans[0].sweep.response(newer.points.omega)
        fields = self.field.sketches(newer.points) if self.field else newer.fields
        moved = newer.by_result + newer.weighed_differences(newer.response.values - values, newer.fields - fields)
        return max(estimator.error, estimator.noise, float(moved.max()))

    @property
    def attainable_error(self) -> float:
        """Where rounding has stopped the run, estimates above its floor are false alarms."""
        is_rounded = self.task.budget.stop_reason == StopReason.ROUNDING
        return min(self.error, self._expansion.floor) if is_rounded else self.error

    def meets(self, target: float) -> bool:
        """As far as rounding allows."""
        return self.error <= SLACK * max(target, self._expansion.floor)

    def serves(self, target: float) -> bool:
        """Whether resolving the present surrogate would gain nothing."""
        present = self.estimator.surrogate
        is_usable = NEGLIGIBLE * self.target <= target and self.surrogate.rotations == present.rotations
        return is_usable and (self.surrogate is present or self.meets(target))

    def worst_points(self, candidate: Candidate, places: int = 2 * CLIMBERS) -> Points:
        """The frequency of its largest error at each of its worst places."""
        numbers = candidate.worst_first[:places]
        omega = [candidate.curves[number].omega[candidate.curves[number].errors.argmax()] for number in numbers]
        return self.task.domain.points(np.array(omega), np.array(self.places)[numbers])

    def whole(self) -> Candidate:
        """The surrogate itself."""
        return Candidate(self.surrogate.model, None, [ErrorCurve.exact(scan) for scan in self.scans])

    def basis_of(self, candidate: Candidate) -> Array:
        return self.basis_for(candidate.model, candidate.family)

    def basis_for(self, model: System, family: NestedModels | None) -> Array:
        """The right basis of one of a family or else of the surrogate, in terms of the back end's."""
        return family.basis[:, : model.order] if family else self.surrogate.in_basis(np.eye(model.order))

    def measured(self, model: System, family: NestedModels | None, level: float, allowed: float = np.inf) -> Candidate:
        """With errors that are accurate at this level. The search of the box ends early above what is `allowed`."""
        task, candidate, quiet = self.task, Candidate(model, family, []), 0
        self.examine(candidate, level)
        for _ in task.budget.steps(PATIENCE) if task.domain.ranges and self.finds_poles else ():
            if quiet == 2 or (before := candidate.error) > allowed:
                break
            hardest = [self.places[number] for number in candidate.worst_first[:CLIMBERS]]
            beside = [
                near
                for place in hardest
                for near in neighbours(place, 1 + self._count // (2 * CLIMBERS), task.domain.rng)
            ]
            self.examine(candidate, level, [*beside, *task.domain.places(self._count // 2)])
            quiet = quiet + 1 if candidate.error <= (1 + SURROGATE_SHARE) * before else 0
        for number in candidate.worst_first[:CLIMBERS]:
            candidate.curves[number] = candidate.curves[number].zoomed()
        return candidate

    def examine(self, candidate: Candidate, level: float, places: Iterable[Array] = ()) -> None:
        """Resolve these places too, and give the candidate the curves that it lacks."""
        self._add_places(places)
        task, curves, level = self.task, candidate.curves, max(level, self.target)
        if candidate.model is self.surrogate.model:
            curves += map(ErrorCurve.exact, self.scans[len(curves) :])
            return
        points, sweeper = RESOLVED_POINTS // (1 + len(task.domain.ranges)), self._for_any_rank
        known = len(curves)
        if not curves:
            curves.append(task.sweeper.curve(self.scans[0], task.domain.nominal_model(candidate.model), level, points))
        scans = self.scans[len(curves) :]
        models = [task.domain.at(candidate.model, place) for place in self.places[len(curves) :]]
        found = task.dense.map(partial(sweeper.curve_values, level=level, points=points), scans, models)
        for scan, model, values in zip(scans, models, found, strict=True):
            curves.append(ErrorCurve(scan, sweeper.direct(model), *values))
        if self.field:
            curves[known:] = self.field.added_to(curves[known:], self.places[known:], self.basis_of(candidate))
