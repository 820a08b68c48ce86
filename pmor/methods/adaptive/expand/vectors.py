"""The two kinds of vector that extend the basis.

A *solve* at s gives K(s)^-1 B(s) and K(s)^-T C(s)^T, and costs a factorisation. A *correction* at s gives
K(sigma)^-1 r(s), where r is the surrogate's residual and K(sigma) was factorised earlier. That is the step of the
nonlinear Arnoldi method (Voss, BIT 44, 2004). It needs no derivative, so it serves every structure.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pmor.analysis.error import Weights
from pmor.analysis.resolvent import FEW_LOADS, StoredStates
from pmor.analysis.response import norms
from pmor.backends.algebra.basis import ROUNDING
from pmor.backends.commands import Mixes
from pmor.backends.journal import Question, Sample, Saved
from pmor.backends.kept_factors import Residual
from pmor.errors import SolverError
from pmor.methods.adaptive.domain import Points
from pmor.methods.adaptive.field import unit_factors
from pmor.methods.adaptive.samples import Miss, misses, random_mixes, weighted_coordinates
from pmor.methods.adaptive.surrogate import Solve, Surrogate
from pmor.methods.adaptive.task import MOST_LOADS, SLACK, Task
from pmor.model.coefficient import Expression
from pmor.model.matrix import Array
from pmor.model.system import solve_points
from pmor.rational.dense import generic

# A sketch of 31 rows ranks only this many directions reliably.
_MOST_CORRECTED = 12
# Parts of an error or a residual this far below its largest are left to later steps, which may remove them anyway.
_WEAK_ERROR, _WEAK_RESIDUAL = 1e-4, 1e-3
# A part of a correction below the root of the precision changes H by its square, which is rounding.
_NOISE = float(np.finfo(float).eps) ** 0.5


def columns_per_step(task: Task, *, correcting: bool) -> int:
    """At the most."""
    right, left = task.full.system.inputs, task.full.system.outputs
    if max(right, left) > FEW_LOADS:
        right = left = min(right, left, _MOST_CORRECTED if correcting else MOST_LOADS)
    if task.quantities:
        right = min(task.full.system.inputs, _MOST_CORRECTED) if correcting else task.full.system.inputs
    return right if task.full.plan.collocated else right + left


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


def static_surrogate(task: Task) -> Surrogate:
    """The response to all ports at a real shift. There K is real, so one complex solve serves two ports.

    If one side has more ports, it gets generic mixtures. A complex K serves the pairs only roughly.
    """
    full, system = task.full, task.full.system
    shift: complex = full.plan.real_shift if full.plan.real_shift and not full.real else full.band.centre
    if not all(isinstance(coefficient, Expression) for coefficient, _ in system.K):
        # A user's callable may be defined only near the imaginary axis.
        shift *= 1j
    count = min(system.inputs, system.outputs)
    pairs = np.eye(count, count + count % 2).view(complex)
    right, left = (generic(ports, count).real @ pairs for ports in (system.inputs, system.outputs))
    question = task.domain.question(shift, task.domain.nominal)
    question = replace(question, right=right, left=None if full.plan.collocated else left)
    (sample,) = full.solve([replace(question, for_surrogate=True, is_partial=True)])
    return replace(with_slots(task, None, 1, ROUNDING), solves=(Solve(sample, np.eye(pairs.shape[1])),))


def with_loads(task: Task, questions: Sequence[Question], weights: Weights | None) -> list[Question]:
    """Ask for the vectors of all ports, or of random loads on a side that has many."""
    system, count = task.full.system, len(questions)
    weights = weights or Weights.relative_to(np.ones(count))
    sides = []
    for side, ports in ((weights.right, system.inputs), (weights.left, system.outputs)):
        mixes = random_mixes(task.domain.rng, count, ports, int(min(ports, task.most_loads)))
        sides.append(mixes if ports <= task.most_loads else side.times(mixes))
    # A question's left directions are conjugated.
    lefts = [None] * count if task.full.plan.collocated else sides[1].conj()
    return [
        replace(question, right=right, left=left, for_surrogate=True, is_partial=not task.has_all_loads)
        for question, right, left in zip(questions, sides[0], lefts, strict=True)
    ]


def with_nearest_factors(task: Task, questions: Sequence[Question]) -> list[tuple[int, Question]]:
    """Pair each question with the group that holds the nearest factors."""
    held, domain = task.full.held, task.domain
    nearest = domain.nearest(domain.points_of(questions), domain.points_of(list(held.values())))[1]
    return [(list(held)[row], question) for row, question in zip(nearest, questions, strict=True)]


def unweighted_misses(surrogate: Surrogate | None, samples: Sequence[Sample]) -> list[Miss]:
    """Relative to each sample's own size, for where no weights are known yet."""
    weights = Weights.relative_to(norms(np.array([sample.value for sample in samples])))
    return misses(surrogate.model if surrogate else None, samples, weights)


def with_solves(
    task: Task,
    surrogate: Surrogate | None,
    found: Sequence[Miss],
    left_loads: Sequence[Array | None],
    wanted: Sequence[bool],
    *,
    keep: bool = False,
) -> Surrogate:
    """Add those of the latest solves that are `wanted`, along the directions in which they reveal an error.

    `left_loads` are those of their questions. The vectors can be used again only with `keep`.
    """
    mixes: Mixes = []
    solves = list(surrogate.solves if surrogate else ())
    for miss, loads, is_wanted in zip(found, left_loads, wanted, strict=True):
        right, left = _error_directions(task, miss, loads)
        if is_wanted:
            solves.append(Solve(miss.sample, right))
            mixes.append((right, left))
        else:
            mixes.append((right[:, :0], None if left is None else left[:, :0]))
    return replace(_extended(task, surrogate, mixes, ROUNDING, keep=keep), solves=tuple(solves))


def adds_all(task: Task, miss: Miss) -> bool:
    """Whether `with_solves` leaves nothing above the target at this solve's point."""
    if max(miss.difference.shape) <= FEW_LOADS or task.quantities:
        return True
    sizes = np.linalg.svd(np.nan_to_num(miss.difference, posinf=0, neginf=0), compute_uv=False)
    left_out = sizes[_directions_taken(task, miss, sizes) :]
    has_seen_all = miss.sample.loads is None or len(left_out) > 0
    return has_seen_all and miss.spread * left_out.max(initial=0) <= task.target_for(0.0)


def _directions_taken(task: Task, miss: Miss, sizes: Array) -> int:
    least = max(task.target_for(0.0) / SLACK / miss.spread, _WEAK_ERROR * sizes[0])
    return int(np.clip((sizes > least).sum(), min(FEW_LOADS, len(sizes)), MOST_LOADS))


def _error_directions(task: Task, miss: Miss, left_loads: Array | None) -> tuple[Array, Array | None]:
    """Orthonormal mixes of the loads on each side, for the large singular values of L (H - Hr) R."""
    outputs, inputs = miss.difference.shape
    if max(outputs, inputs) <= FEW_LOADS:
        return np.eye(inputs), None if left_loads is None else np.eye(outputs)
    # A surrogate that is singular here is wrong in all directions.
    difference = miss.difference if np.isfinite(miss.difference).all() else miss.sample.value @ miss.mix
    left, sizes, right = np.linalg.svd(difference, full_matrices=False)
    count = _directions_taken(task, miss, sizes)
    # The field of each input counts by itself.
    right = np.eye(inputs) if task.quantities else np.linalg.qr(miss.mix @ right[:count].conj().T)[0]
    if left_loads is None:
        return right, None
    available = weighted_coordinates(miss.weights.left, left_loads.conj()).conj()
    return right, np.linalg.qr(np.linalg.lstsq(available, left[:, :count], rcond=0)[0])[0]


def with_corrections(
    task: Task, surrogate: Surrogate, groups: list[int], points: Points, weights: Weights
) -> Surrogate:
    """Correct each point with the factors of its group. A group takes all its points in one solve."""
    residuals = defaultdict(list)
    for number, group in enumerate(groups):
        row = np.array([number])
        question = task.domain.question(1j * points.omega[number], points.places[number])
        residuals[group].append((question, *_largest_residuals(task, surrogate, points[row], weights[row])))
    task.full.correct(residuals)
    return with_slots(task, surrogate, len(residuals))


def with_slots(task: Task, surrogate: Surrogate | None, count: int, noise: float = _NOISE) -> Surrogate:
    """Add the vectors of the first slots as they are."""
    return _extended(task, surrogate, [(None, None)] * count, noise)


def _extended(task: Task, surrogate: Surrogate | None, mixes: Mixes, noise: float, *, keep: bool = False) -> Surrogate:
    model, sketch = task.full.extend(mixes, noise, keep=keep)
    if model is None:
        raise SolverError("the solves at all points are zero; check the coefficients of B and C")
    return (
        Surrogate(model, sketch, surrogate.solves, surrogate.rotations) if surrogate else Surrogate(model, sketch, ())
    )


def _largest_residuals(task: Task, surrogate: Surrogate, point: Points, weights: Weights) -> tuple[Residual, Residual]:
    """At one point, on the right and on the left."""
    model, rng = surrogate.model, task.domain.rng
    right, left = (
        side.times(random_mixes(rng, 1, ports, int(min(ports, task.most_loads))))[0]
        for side, ports in ((weights.right, model.inputs), (weights.left, model.outputs))
    )
    if task.quantities:
        right = np.eye(model.inputs)
    if task.full.plan.collocated:
        left = left[:, :0]
    _, B, C = point.matrices(model)
    forces, flipped = np.dstack([B @ right, C.transpose(0, 2, 1) @ left]), left.shape[1]
    x, y = np.dsplit(np.nan_to_num(solve_points(model.K.stack, point.k, forces, flipped)), [right.shape[1]])
    most = min(model.inputs, model.outputs, _MOST_CORRECTED) if max(model.inputs, model.outputs) > FEW_LOADS else None
    most_right = most
    if task.quantities:
        # The field of each input counts relative to its own size.
        factors, most_right = unit_factors(x), _MOST_CORRECTED
        right, x = right * factors[0], x * factors
    return (
        _strongest_part(surrogate, point, right, x, most_right, left=False),
        _strongest_part(surrogate, point, left, y, most, left=True),
    )


def _strongest_part(
    surrogate: Surrogate, point: Points, loads: Array, states: Array, most: int | None, *, left: bool
) -> Residual:
    """The combinations of these loads whose residuals are largest. `states` are the surrogate's, for the loads."""
    if not loads.shape[1]:
        return Residual(loads + 0j, states[0])
    (sketch,) = surrogate.residuals(point.k, point.c if left else point.b, StoredStates(states), loads, left=left)
    _, sizes, directions = np.linalg.svd(sketch, full_matrices=False)
    mix = directions[sizes >= _WEAK_RESIDUAL * sizes[0]][:most].conj().T
    return Residual(loads @ mix, surrogate.in_basis(states[0] @ mix))


def with_saved(task: Task, surrogate: Surrogate | None, saved: Saved) -> Surrogate:
    """Add a solve or a correction of an earlier run."""
    task.full.restore(0, saved)
    outputs = task.full.system.outputs
    if saved.sample is None or saved.left.columns not in (0, outputs):
        return with_slots(task, surrogate, 1)
    left_loads = np.eye(outputs) if saved.left.columns else None
    return with_solves(task, surrogate, unweighted_misses(surrogate, [saved.sample]), [left_loads], [True])
