"""The two kinds of vector that extend the basis.

A *solve* at s gives K(s)^-1 B(s) and K(s)^-T C(s)^T, and costs a factorisation. A *correction* at s gives
K(sigma)^-1 r(s), where r is the surrogate's residual and K(sigma) was factorised earlier. That is the step of the
nonlinear Arnoldi method (Voss, BIT 44, 2004). It needs no derivative, so it serves every structure.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pmor.analysis.error import Weights
from pmor.analysis.resolvent import StoredStates
from pmor.analysis.response import norms
from pmor.backends.commands import Mixes
from pmor.backends.journal import Question, Sample, Saved
from pmor.backends.kept_factors import Residual
from pmor.errors import SolverError
from pmor.methods.adaptive.domain import Points
from pmor.methods.adaptive.field import unit_factors
from pmor.methods.adaptive.surrogate import FEW_PORTS, Solve, Surrogate, responses
from pmor.methods.adaptive.task import SLACK, Task
from pmor.model.matrix import Array

# What a step leaves out is found again if it matters. A sketch of 31 rows ranks only the smaller number reliably.
MOST_SOLVED, _MOST_CORRECTED = 32, 12
# A correction only approximates the error, so parts of a residual this far below its largest are of no use.
_WEAK_RESIDUAL = 1e-3
# A part of a correction below the root of the precision changes H by its square, which is rounding.
_NOISE = float(np.finfo(float).eps) ** 0.5


def columns_per_step(task: Task, *, correcting: bool) -> int:
    """At the most."""
    right, left = task.full.system.inputs, task.full.system.outputs
    if max(right, left) > FEW_PORTS:
        right = left = min(right, left, _MOST_CORRECTED if correcting else MOST_SOLVED)
    if task.quantities:
        right = min(task.full.system.inputs, _MOST_CORRECTED) if correcting else task.full.system.inputs
    return right + left * (not task.full.plan.collocated)


def first_questions(task: Task, *, keeps_factors: bool) -> list[Question]:
    """One for each group. One shift reaches furthest from the middle of the band in omega**2."""
    domain, band = task.domain, task.full.band
    # Irrational factors avoid round numbers, where a textbook model might have a pole.
    others = band.spread(int(min(task.groups, task.budget.factorizations_left)) - 1) * np.tanh(np.pi)
    real = task.full.plan.real_shift if keeps_factors else None
    first = real or 1j * np.linalg.norm(band.intervals[-1]) / np.sqrt(2)
    shifts = task.settings.shifts or np.r_[first, 1j * others]
    places = [domain.nominal, *domain.rng.random((len(shifts) - 1, len(domain.ranges)))]
    return [domain.question(s, place) for s, place in zip(shifts, places, strict=True)]


def solve(task: Task, questions: Sequence[Question], *, left: bool = True) -> list[Sample]:
    """Factorise at each point, and leave the vectors ready for `with_solves`."""
    system = task.full.system
    inputs, outputs = np.eye(system.inputs), np.eye(system.outputs) if left and not task.full.plan.collocated else None
    return task.full.solve([replace(one, right=inputs, left=outputs, for_surrogate=True) for one in questions])


def with_nearest_factors(task: Task, questions: Sequence[Question]) -> list[tuple[int, Question]]:
    """Pair each question with the group that holds the nearest factors."""
    held, domain = task.full.held, task.domain
    nearest = domain.nearest(domain.points_of(questions), domain.points_of(list(held.values())))[1]
    return [(list(held)[row], question) for row, question in zip(nearest, questions, strict=True)]


def differences(surrogate: Surrogate | None, samples: Sequence[Sample]) -> Array:
    """H - H_U at these solves. A surrogate counts as zero where it is singular."""
    values = np.array([sample.value for sample in samples])
    return values - np.nan_to_num(responses(surrogate.model, samples), posinf=0, neginf=0) if surrogate else values


def with_solves(
    task: Task,
    surrogate: Surrogate | None,
    samples: Sequence[Sample],
    differences: Array,
    weights: Weights | None = None,
    wanted: Sequence[bool] = (),
    *,
    left: bool = True,
    keep: bool = False,
) -> Surrogate:
    """Add the latest solves, or the `wanted` ones, along the directions in which they reveal an error.

    Their vectors can be used again only with `keep`.
    """
    if weights is None:
        weights = Weights.relative_to(norms(np.array([sample.value for sample in samples])))
    mixes: Mixes = []
    solves = list(surrogate.solves if surrogate else ())
    for number, (sample, is_wanted) in enumerate(zip(samples, wanted or [True] * len(samples), strict=True)):
        inputs, outputs = _error_directions(task, differences[[number]], weights[np.array([number])])
        if is_wanted:
            solves.append(Solve(sample, inputs))
        else:
            inputs, outputs = inputs[:, :0], outputs[:, :0]
        mixes.append((inputs, outputs if left and not task.full.plan.collocated else None))
    model, sketch = task.full.extend(mixes, keep=keep)
    if model is None:
        raise SolverError("the solves at all points are zero; check the coefficients of B and C")
    return Surrogate(model, sketch, tuple(solves), surrogate.rotations if surrogate else 0)


def _error_directions(task: Task, difference: Array, weights: Weights) -> tuple[Array, Array]:
    """The inputs and outputs that belong to the large singular values of L (H - Hr) R, as orthonormal columns."""
    outputs, inputs = difference.shape[1:]
    if max(outputs, inputs) <= FEW_PORTS:
        return np.eye(inputs), np.eye(outputs)
    left, sizes, right = np.linalg.svd(np.nan_to_num(weights.applied(difference)[0]), full_matrices=False)
    count = np.clip((sizes > task.target_for(0.0) / SLACK).sum(), 1, MOST_SOLVED)
    (R,), (Lt,) = weights.directions(outputs, inputs)
    # The field of each input counts by itself.
    loads = np.eye(inputs) if task.quantities else np.linalg.qr(R @ right[:count].conj().T)[0]
    return loads, np.linalg.qr(Lt.conj() @ left[:, :count])[0]


def with_corrections(
    task: Task, surrogate: Surrogate, groups: list[int], points: Points, weights: Weights
) -> Surrogate:
    """Let each of these groups correct one point."""
    residuals = {}
    for number, group in enumerate(groups):
        row = np.array([number])
        question = task.domain.question(1j * points.omega[number], points.places[number])
        residuals[group] = question, *_largest_residuals(task, surrogate, points[row], weights[row])
    task.full.correct(residuals)
    return with_slots(task, surrogate, len(groups))


def with_slots(task: Task, surrogate: Surrogate, count: int, noise: float = _NOISE) -> Surrogate:
    model, sketch = task.full.extend([(None, None)] * count, noise)
    return Surrogate(model or surrogate.model, sketch, surrogate.solves, surrogate.rotations)


def _largest_residuals(task: Task, surrogate: Surrogate, point: Points, weights: Weights) -> tuple[Residual, Residual]:
    """At one point, on the right and on the left."""
    model, solution = surrogate.model, point.solution(surrogate.model, task.dense.solve)
    most = None if max(model.inputs, model.outputs) <= FEW_PORTS else min(model.inputs, model.outputs, _MOST_CORRECTED)
    (R,), (Lt,) = weights.directions(model.outputs, model.inputs)
    sides, most_right = [], most
    if task.quantities:
        # The field of each input counts relative to its own size.
        R, most_right = np.diag(unit_factors(solution.right.times(None))[0, 0]), _MOST_CORRECTED
    for left, states, ports, loads in ((False, solution.right, point.b, R), (True, solution.left, point.c, Lt)):
        x = np.nan_to_num(states.times(None))
        _, sizes, directions = np.linalg.svd(
            surrogate.residuals(point.k, ports, StoredStates(x), loads, left=left)[0], False
        )
        wanted = (sizes >= _WEAK_RESIDUAL * sizes[0]) & (not (left and task.full.plan.collocated))
        mix = np.linalg.qr(loads @ directions[wanted][: most if left else most_right].conj().T)[0]
        sides.append(Residual(mix, surrogate.in_basis(x[0] @ mix)))
    return sides[0], sides[1]


def with_saved(task: Task, surrogate: Surrogate | None, saved: Saved) -> Surrogate:
    """Add a solve or a correction of an earlier run. The first must be a solve."""
    task.full.restore(0, saved)
    if saved.sample is None and surrogate:
        return with_slots(task, surrogate, 1)
    samples = [saved.sample] if saved.sample else []
    return with_solves(task, surrogate, samples, differences(surrogate, samples), left=saved.left.columns > 0)
