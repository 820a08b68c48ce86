"""Where the surrogate is still wrong, and by how much.

Its error is r_left^T K^-1 r_right, with the residuals of the full model. A step of growth changes H by the
same form of the residuals that it removed. That measures the gain from residuals to error at each frequency,
and the gain times the residuals that are left is the estimate. The gain varies slowly even across a resonance,
where the residuals have the double pole of the error, so a new frequency borrows it from its neighbours.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from pmor.analysis.grid import is_clear, local_maxima
from pmor.analysis.measure import RESOLVED_POINTS, Scan, Yardstick, resolve, yardstick
from pmor.analysis.response import norms
from pmor.analysis.sweeps import Solution, Sweep
from pmor.errors import SolverError
from pmor.methods.adaptive.surrogate import Surrogate
from pmor.methods.adaptive.task import NEGLIGIBLE, Task
from pmor.model.band import Band
from pmor.model.matrix import Array

# A step that removes next to nothing measures the gain poorly, so the estimate is at most this times its change.
_LARGEST_REACH = 100.0
# An error that is unknown or larger than this says no more than that the surrogate is wrong.
_WRONG = 1e3
# The size of a residual shows as well in a few mixtures of the ports as in all.
_MIXTURES = 4
# Growth needs no more than this to find where to go. Narrow resonances are resolved at the end.
_LOGARITHMIC_POINTS, _LINEAR_POINTS = 48, 16
_REVISITED = 200
# No round numbers, where a textbook model might have a pole.
_GOLDEN_SECTIONS = np.array([0.381966, 0.618034])


@dataclass(frozen=True, eq=False)
class Readings:
    """One row for each frequency, from the surrogate that was last evaluated there."""

    omega: Array
    orders: Array
    values: Array
    sizes: Array
    right: Array
    left: Array
    """Sketches of the residuals."""
    gains: Array
    """NaN until there is a change to go by."""

    def __getitem__(self, rows: Array) -> "Readings":
        return Readings(*(getattr(self, field.name)[rows] for field in fields(self)))

    def merged(self, older: "Readings") -> "Readings":
        """In the order of frequency."""
        both = Readings(*(np.concatenate([getattr(self, f.name), getattr(older, f.name)]) for f in fields(self)))
        return both[np.unique(both.omega, return_index=True)[1]]

    @property
    def residuals(self) -> Array:
        return np.linalg.norm(self.right, axis=1) * np.linalg.norm(self.left, axis=1)


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The surrogate on a grid that resolves all its resonances, with its states there."""

    surrogate: Surrogate
    sweep: Sweep
    scan: Scan
    solution: Solution


@dataclass(frozen=True, eq=False)
class Survey:
    readings: Readings
    poles: Array
    yardstick: Yardstick
    solved: Array
    """Which readings lie at solves, where there is nothing left to gain."""
    snapshots: Snapshots | None = None
    """Of the surrogate that was last resolved, while the basis has only grown since."""

    @property
    def omega(self) -> Array:
        return self.readings.omega

    @cached_property
    def errors(self) -> Array:
        """Relative."""
        readings = self.readings
        errors = readings.gains * readings.residuals / self.yardstick.scale(self.omega, readings.sizes)
        return np.where(self.solved, 0, np.fmin(errors, _WRONG))

    @property
    def error(self) -> float:
        return float(self.errors.max())

    @cached_property
    def snapshot_error(self) -> float:
        """Snapshots stay good while later rounds only confirm them."""
        if self.snapshots is None:
            return self.error
        scan, readings = self.snapshots.scan, self.readings
        later = (readings.orders > self.snapshots.surrogate.order) & np.isin(self.omega, scan.omega)
        earlier = scan.values[np.searchsorted(scan.omega, self.omega[later])]
        drift = self.yardstick.errors(self.omega[later], readings.values[later], earlier)
        return max(self.error, float((self.errors[later] + drift).max(initial=0)))

    def within(self, part: Band | None) -> Array:
        """The errors, with zeros outside a part of the band."""
        return self.errors if part is None else self.errors * part.contains(self.omega)

    def doubts(self, above: float, solved: Array, part: Band | None = None) -> tuple[Array, Array]:
        """The maxima of the error, highest first: the highest in each gap between the solves, and the others."""
        peaks = local_maxima(errors := self.within(part))
        peaks = peaks[errors[peaks] > above]
        first_in_gap = np.zeros(len(peaks), dtype=bool)
        first_in_gap[np.unique(np.searchsorted(solved, self.omega[peaks]), return_index=True)[1]] = True
        return self.omega[peaks[first_in_gap]], self.omega[peaks[~first_in_gap]]

    def capped(self, error: float) -> "Survey":
        """With no estimate above this error."""
        readings = self.readings
        with np.errstate(all="ignore"):
            limits = error * self.yardstick.scale(self.omega, readings.sizes) / readings.residuals
        return replace(self, readings=replace(readings, gains=np.fmin(readings.gains, np.nan_to_num(limits, posinf=0))))

    def scaled(self, factor: float, lo: float = -np.inf, hi: float = np.inf) -> "Survey":
        """With the estimate multiplied by a factor, between two frequencies."""
        gains = self.readings.gains * np.where((self.omega >= lo) & (self.omega <= hi), factor, 1)
        return replace(self, readings=replace(self.readings, gains=gains))


def first_survey(task: Task, surrogate: Surrogate, target: float) -> Survey:
    band = task.backend.band
    linear = [np.linspace(lo, hi, _LINEAR_POINTS)[1:-1] for lo, hi in band.intervals]
    omega = np.unique(np.concatenate([band.grid(_LOGARITHMIC_POINTS), *linear]))
    poles = np.zeros(0, dtype=complex)
    sweep = task.sweep(surrogate.model, target, len(omega), poles)
    return _survey(task, surrogate, _read(surrogate, omega, sweep.solution(omega)), poles)


def resurvey(task: Task, surrogate: Surrogate, survey: Survey, target: float, part: Band | None = None) -> Survey:
    """Look again where the error was above the target, and between solves that have crowded the grid."""
    band, old = task.backend.band, survey.readings
    omega = np.union1d(old.omega[survey.errors > target], _between_solves(surrogate, old.omega, band))
    omega = omega if part is None else omega[part.contains(omega)]
    if not len(omega):
        return survey
    sweep = task.sweep(surrogate.model, target, len(omega), survey.poles, (omega[0], omega[-1]))
    readings = _estimated(_read(surrogate, omega, sweep.solution(omega)), survey, target)
    return replace(_survey(task, surrogate, readings.merged(old), survey.poles), snapshots=survey.snapshots)


def resolved(task: Task, surrogate: Surrogate, survey: Survey, target: float) -> Survey:
    """Find the surrogate's poles, and survey the whole band on a grid that resolves them."""
    poles, accurate = survey.poles, False
    while not accurate:
        sweep = task.sweep(surrogate.model, target, RESOLVED_POINTS + 4 * surrogate.order, poles)
        omega, poles = resolve(sweep, task.settings.error, task.clearance)
        accurate = task.is_accurate(sweep, target, poles)
    # Frequencies that were read before show what has changed since.
    earlier = survey.omega[:: 1 + len(survey.omega) // _REVISITED]
    omega = np.union1d(omega, earlier[(earlier >= omega[0]) & is_clear(earlier, poles, task.clearance)])
    return _with_snapshots(task, surrogate, survey, target, sweep, omega, poles)


def unresolved(task: Task, surrogate: Surrogate, survey: Survey, target: float) -> Survey:
    """Snapshots on the grid as it is, for a surrogate that is too wrong to be worth its poles."""
    sweep = task.sweep(surrogate.model, target, len(survey.omega), survey.poles)
    return _with_snapshots(task, surrogate, survey, target, sweep, survey.omega, survey.poles)


def _with_snapshots(
    task: Task, surrogate: Surrogate, survey: Survey, target: float, sweep: Sweep, omega: Array, poles: Array
) -> Survey:
    solution = sweep.solution(omega)
    if not (finite := np.isfinite(solution.values).all(axis=(1, 2))).all() and finite.any():
        omega = omega[finite]
        solution = sweep.solution(omega)
    new = _survey(task, surrogate, _estimated(_read(surrogate, omega, solution), survey, target), poles)
    return replace(
        new, snapshots=Snapshots(surrogate, sweep, Scan(omega, solution.values, poles, new.yardstick), solution)
    )


def _survey(task: Task, surrogate: Surrogate, readings: Readings, poles: Array) -> Survey:
    measure = yardstick(task.settings.error, task.backend.band, readings.omega, readings.sizes, poles)
    return Survey(readings, poles, measure, surrogate.is_solved(readings.omega))


def _between_solves(surrogate: Surrogate, omega: Array, band: Band) -> Array:
    solved = surrogate.solved_frequencies
    lo, hi = solved[:-1], solved[1:]
    bare = np.searchsorted(omega, hi, "left") - np.searchsorted(omega, lo, "right") < len(_GOLDEN_SECTIONS)
    new = (lo[bare, None] + (hi - lo)[bare, None] * _GOLDEN_SECTIONS).ravel()
    return new[band.contains(new) & (new > omega[0])]


def _read(surrogate: Surrogate, omega: Array, solution: Solution) -> Readings:
    """Frequencies where the surrogate is singular are left out."""
    sides = []
    for left, states, ports in (
        (False, solution.right, surrogate.model.inputs),
        (True, solution.left, surrogate.model.outputs),
    ):
        mix = (
            np.eye(ports)
            if ports <= _MIXTURES
            else np.exp(1j * np.outer(np.arange(ports) ** 2, 1 + np.arange(_MIXTURES)))
        )
        with np.errstate(invalid="ignore"):
            sides.append(surrogate.residuals(1j * omega, states.times(mix), mix, left=left).reshape(len(omega), -1))
    sizes, count = norms(solution.values), len(omega)
    if not np.isfinite(sizes).any():
        raise SolverError("the projected K(s) is singular at every frequency; try --method straika")
    readings = Readings(
        omega, np.full(count, surrogate.order), solution.values, sizes, sides[0], sides[1], np.full(count, np.nan)
    )
    return readings[np.isfinite(sizes)]


def _estimated(new: Readings, survey: Survey, target: float) -> Readings:
    old, gains = survey.readings, new.gains.copy()
    _, here, there = np.intersect1d(new.omega, old.omega, assume_unique=True, return_indices=True)
    measured = _measured_gains(new[here], old[there], NEGLIGIBLE**2 * target * new.sizes[here])
    gains[here] = np.where(survey.solved[there] | (new.orders[here] == old.orders[there]), old.gains[there], measured)
    known = replace(new, gains=gains)[here].merged(old)
    known = known[~np.isnan(known.gains)]
    if len(known.omega):
        fresh = np.setdiff1d(np.arange(len(gains)), here)
        above = np.searchsorted(known.omega, new.omega[fresh])
        gains[fresh] = known.gains[np.clip([above - 1, above], 0, len(known.omega) - 1)].max(axis=0)
    return replace(new, gains=gains)


def _measured_gains(new: Readings, old: Readings, noise: Array) -> Array:
    """A higher gain counts at once. A lower one counts as far as the step did remove the residuals."""
    change = norms(new.values - old.values)
    removed = np.linalg.norm(old.right - new.right, axis=1) * np.linalg.norm(old.left - new.left, axis=1)
    with np.errstate(all="ignore"):
        before = np.where(np.isnan(old.gains), old.sizes.max(initial=0) / old.residuals, old.gains)
        measured = np.maximum(change, noise) / np.maximum(removed, new.residuals / _LARGEST_REACH)
        # A change that is lost in the noise gives only an upper limit.
        measured = np.where(change > noise, measured, np.minimum(measured, before))
        evidence = np.fmin(removed / old.residuals, 1)
        return np.nan_to_num(np.maximum(measured, measured**evidence * before ** (1 - evidence)), posinf=0)
