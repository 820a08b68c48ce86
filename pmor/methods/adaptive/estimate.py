"""Where the surrogate is still wrong, and by how much.

Its error is r_left^T K^-1 r_right, with the residuals of the full model. A step of growth changes H by the
same form of the residuals that it removed. That measures the gain from residuals to error at each frequency,
and the gain times the residuals that are left is the estimate. The gain varies slowly even across a resonance,
where the residuals have the double pole of the error, so a new frequency borrows it from its neighbours.
"""

from dataclasses import replace

import numpy as np

from pmor.analysis.grid import is_clear
from pmor.analysis.measure import RESOLVED_POINTS, Scan, resolve, yardstick
from pmor.analysis.response import norms
from pmor.analysis.sweeps import Solution, States, Sweep
from pmor.errors import SolverError
from pmor.methods.adaptive.surrogate import Surrogate
from pmor.methods.adaptive.survey import Readings, Snapshots, Survey
from pmor.methods.adaptive.task import NEGLIGIBLE, Task
from pmor.model.band import Band
from pmor.model.matrix import Array

# A step that removes next to nothing measures the gain poorly, so the estimate is at most this times its change.
_LARGEST_REACH = 100.0
# The size of a residual shows as well in a few mixtures of the ports as in all.
_MIXTURES = 4
# Growth needs no more than this to find where to go. Narrow resonances are resolved at the end.
_LOGARITHMIC_POINTS, _LINEAR_POINTS = 48, 16
# A resolved survey looks again at up to this many earlier frequencies, to see what has changed since.
_REVISITED = 200
# No round numbers, where a textbook model might have a pole.
_GOLDEN_SECTIONS = np.array([0.381966, 0.618034])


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
    scan = Scan(omega, solution.values, poles, new.yardstick)
    return replace(new, snapshots=Snapshots(surrogate, sweep, scan, solution))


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
    right = _sketched(surrogate, omega, solution.right, left=False)
    left = _sketched(surrogate, omega, solution.left, left=True)
    sizes, count = norms(solution.values), len(omega)
    if not np.isfinite(sizes).any():
        raise SolverError("the projected K(s) is singular at every frequency; try --method straika")
    readings = Readings(
        omega, np.full(count, surrogate.order), solution.values, sizes, right, left, np.full(count, np.nan)
    )
    return readings[np.isfinite(sizes)]


def _sketched(surrogate: Surrogate, omega: Array, states: States, *, left: bool) -> Array:
    ports = surrogate.model.outputs if left else surrogate.model.inputs
    mix = mixtures(ports)
    with np.errstate(invalid="ignore"):
        return surrogate.residuals(1j * omega, states.times(mix), mix, left=left).reshape(len(omega), -1)


def mixtures(ports: int) -> Array:
    phases = np.outer(np.arange(ports) ** 2, 1 + np.arange(_MIXTURES))
    return np.eye(ports) if ports <= _MIXTURES else np.exp(1j * phases)


def _estimated(new: Readings, survey: Survey, target: float) -> Readings:
    old, gains = survey.readings, new.gains.copy()
    _, here, there = np.intersect1d(new.omega, old.omega, assume_unique=True, return_indices=True)
    measured = measured_gains(new[here], old[there], NEGLIGIBLE**2 * target * new.sizes[here])
    gains[here] = np.where(survey.solved[there] | (new.orders[here] == old.orders[there]), old.gains[there], measured)
    known = replace(new, gains=gains)[here].merged(old)
    known = known[~np.isnan(known.gains)]
    if len(known.omega):
        fresh = np.setdiff1d(np.arange(len(gains)), here)
        above = np.searchsorted(known.omega, new.omega[fresh])
        gains[fresh] = known.gains[np.clip([above - 1, above], 0, len(known.omega) - 1)].max(axis=0)
    return replace(new, gains=gains)


def measured_gains(new: Readings, old: Readings, noise: Array) -> Array:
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
