"""Grow the surrogate where it is wrong: by a correction from the factors at hand, or by a new factorisation.

A correction is K(sigma)^-1 times the surrogate's residual at a frequency. It needs no derivative, so it serves
every structure. A solve at that frequency itself is the better vector, but costs a factorisation.
"""

from collections.abc import Sequence

import numpy as np

from pmor.analysis.measure import Yardstick
from pmor.analysis.response import norms
from pmor.analysis.sweeps import Sweep
from pmor.backends.commands import Mixes
from pmor.backends.journal import Question, Sample, Saved
from pmor.backends.kept_factors import Residual
from pmor.errors import SolverError
from pmor.methods.adaptive.surrogate import Solve, Surrogate
from pmor.methods.adaptive.task import Task
from pmor.model.matrix import Array
from pmor.model.parameters import Values, system_at

# With at most this many inputs and outputs, the weakest direction of a solve is still worth its place.
_FEW_PORTS = 3
# What a step leaves out is found again if it matters. A sketch of 31 rows ranks about this many reliably.
_MOST_SOLVED, _MOST_CORRECTED = 32, 12
# A correction is itself only roughly the error, so parts far below its largest are no use.
_WEAK_RESIDUAL, _CORRECTION_NOISE = 1e-3, 1e-8
# A Krylov method on one shift reaches furthest from here, for resonances that lie evenly in frequency.
_FIRST_SHIFT = 0.7071


def first_points(task: Task) -> Array:
    """One for each group."""
    band = task.backend.band
    if task.settings.shifts:
        return np.array(task.settings.shifts)
    lo, hi = band.intervals[-1]
    others = int(min(task.groups, task.factorizations_left)) - 1
    return 1j * np.r_[lo + _FIRST_SHIFT * (hi - lo), band.spread(others) * (1 - 1e-3 / np.pi)]


def columns_per_step(task: Task, *, correcting: bool) -> int:
    """At the most."""
    system, most = task.backend.system, _MOST_CORRECTED if correcting else _MOST_SOLVED
    few = max(system.inputs, system.outputs) <= _FEW_PORTS
    right, left = (system.inputs, system.outputs) if few else (min(system.inputs, system.outputs, most),) * 2
    return right + left * (not task.backend.plan.collocated)


def solve_at(task: Task, points: Array, parameters: Sequence[Values] = (), *, left: bool = True) -> list[Sample]:
    """Factorise at each point, and keep the vectors ready for `with_solves`."""
    system = task.backend.system
    outputs = np.eye(system.outputs) if left and not task.backend.plan.collocated else None
    asked = zip(points, parameters or [{}] * len(points), strict=True)
    return task.backend.solve(
        [Question(s, np.eye(system.inputs), outputs, for_surrogate=True, parameters=values) for s, values in asked]
    )


def with_solves(
    task: Task,
    surrogate: Surrogate | None,
    samples: Sequence[Sample],
    target: float,
    yardstick: Yardstick | None = None,
    *,
    left: bool = True,
) -> Surrogate:
    """Add the latest solves, along the directions in which they reveal an error."""
    mixes: Mixes = []
    # Digging below what the task needs is no reason to add more directions.
    negligible = max(target, task.target_for(0.0)) / 3
    solves = list(surrogate.solves if surrogate else ())
    for sample in samples:
        inputs, outputs = _error_directions(surrogate, sample, negligible, yardstick)
        mixes.append((inputs, outputs if left and not task.backend.plan.collocated else None))
        solves.append(Solve(sample, np.eye(sample.value.shape[1]) if inputs is None else inputs))
    model, sketch = task.backend.extend(mixes)
    if model is None:
        raise SolverError("the solves at all points are zero; check the coefficients of B and C")
    return Surrogate(model, sketch, tuple(solves))


def _error_directions(
    surrogate: Surrogate | None, sample: Sample, negligible: float, yardstick: Yardstick | None
) -> tuple[Array | None, Array | None]:
    """None stands for all."""
    if max(sample.value.shape) <= _FEW_PORTS:
        return None, None
    error, scale = sample.value, norms(sample.value[None])
    if surrogate:
        error = error - np.nan_to_num(system_at(surrogate.model, sample.parameters).response(sample.point)[0])
    if yardstick:
        scale = yardstick.scale(np.array([sample.point.imag]), scale)
    left, sizes, right = np.linalg.svd(error, full_matrices=False)
    count = np.clip((sizes > negligible * scale).sum(), 1, _MOST_SOLVED)
    return right[:count].conj().T, left[:, :count]


def with_corrections(task: Task, surrogate: Surrogate, doubts: Array) -> Surrogate:
    """Let each group correct the first of these frequencies that is nearest to its factors."""
    backend = task.backend
    residuals: dict[int, tuple[Question, Residual, Residual]] = {}
    for omega in doubts:
        if len(residuals) < len(backend.held) and (group := backend.nearest_group(1j * omega)) not in residuals:
            residuals[group] = Question(1j * omega), *largest_residuals(task, surrogate, omega)
    backend.correct(residuals)
    return with_slots(task, surrogate, len(residuals))


def with_slots(task: Task, surrogate: Surrogate, count: int) -> Surrogate:
    model, sketch = task.backend.extend([(None, None)] * count, _CORRECTION_NOISE)
    return Surrogate(model or surrogate.model, sketch, surrogate.solves)


def largest_residuals(task: Task, surrogate: Surrogate, omega: float) -> tuple[Residual, Residual]:
    model, at = surrogate.model, np.array([omega])
    solution = Sweep(model, task.backend.band).solution(at)
    most = min(model.inputs, model.outputs, _MOST_CORRECTED) if max(model.inputs, model.outputs) > _FEW_PORTS else None
    sides = []
    for left, states, ports in ((False, solution.right, model.inputs), (True, solution.left, model.outputs)):
        x = np.nan_to_num(states.times(None))
        _, sizes, directions = np.linalg.svd(surrogate.residuals(1j * at, x, np.eye(ports), left=left)[0], False)
        wanted = (sizes >= _WEAK_RESIDUAL * sizes[0]) & (not (left and task.backend.plan.collocated))
        mix = directions[wanted][:most].conj().T
        sides.append(Residual(mix, surrogate.in_basis(x[0] @ mix)))
    return sides[0], sides[1]


def with_saved(task: Task, surrogate: Surrogate | None, saved: Saved, target: float) -> Surrogate:
    """Add a solve or a correction of an earlier run. The first must be a solve."""
    task.backend.restore(0, saved)
    if saved.sample is None and surrogate:
        return with_slots(task, surrogate, 1)
    return with_solves(task, surrogate, [saved.sample] if saved.sample else [], target, left=saved.left.columns > 0)
