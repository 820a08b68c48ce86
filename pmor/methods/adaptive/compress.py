"""The smallest model within a tolerance of the surrogate, or the best one of a given order."""

import numpy as np

from pmor.methods.adaptive.balancing import balance, pivot_terms, quadrature_weights
from pmor.methods.adaptive.candidates import Candidate, Judge, Truncations, truncations
from pmor.methods.outcome import Trial
from pmor.model.matrix import Array
from pmor.model.system import has_real_matrices

# A state whose singular value is this many times the tolerance can hardly be dropped.
_SURELY_NEEDED = 30
# And one this far below it would not help a model that fails without it.
_SURELY_NEEDLESS = 1e-7
# Reweighting gains a few states at any order, at a cost that grows like its cube. So rounds times order is limited.
_MOST_REWEIGHTINGS, _EFFORT = 8, 400
# But a round that cut the order to this part earns another.
_WORTHWHILE = 0.95
# A second pivot seldom wins by much, so it gets this part of the effort.
_SECOND_CHOICE = 0.2
# Reweighting ends after this many rounds without this gain.
_PATIENCE, _GAIN = 2, 0.9
# No frequency is taken to be better than this part of the worst, or it would lose all its weight.
_LEAST_ERROR = 1e-2
# New weights seldom lower the order below this part of the best so far.
_NEAR = 0.88
# A pair of poles gives two singular values about this close, and an order between them is a poor one.
_PAIRED = 0.8
# Of the candidates outside the tolerance, this many may be verified. Near rounding, all would look promising.
_FINALISTS = 3
# Symmetry and definiteness are worth this factor of order, with two more states, or this factor of error.
_STRUCTURE_ORDER, _STRUCTURE_ERROR = 1.25, 2


def compress(judge: Judge) -> Candidate:
    """Verify the most promising candidate, until that is one that is verified already."""
    surrogate = judge.snapshots.sweep.model
    largest = min(judge.task.settings.order or surrogate.order, surrogate.order)
    first, *others = _projections(judge)
    found = _search(judge, first, largest, wanted=True)
    for one_sided in others:
        orders = [_worth_structure(one.model.order) for one in found if judge.accepts(one)]
        found += _search(judge, one_sided, min([largest, *orders]), wanted=not orders)

    def rank(candidate: Candidate) -> tuple[float, float]:
        """Order counts within the tolerance, and error outside it."""
        order, error = candidate.model.order, candidate.error
        if others and candidate.family and not candidate.family.one_sided:
            return (_worth_structure(order) + 0.5 if judge.accepts(candidate) else np.inf), _STRUCTURE_ERROR * error
        return (order if judge.accepts(candidate) else np.inf), error

    finalists = sorted((one for one in found if not judge.accepts(one)), key=rank)[:_FINALISTS]
    found = [one for one in found if judge.accepts(one) or one in finalists]
    while found and not (best := min(found, key=rank)).verified:
        found.remove(best)
        found.append(checked := judge.verified(best))
        if best.family and judge.accepts(best) and not judge.accepts(checked):
            found += _lowest(judge, best.family, _next(best.model.order), largest, found)
    # The surrogate itself is the last resort.
    return best if found and (judge.accepts(best) or largest < surrogate.order) else judge.whole()


def _projections(judge: Judge) -> list[bool]:
    """Whether to project one-sidedly: the first choice, and one that is preferred if it costs little."""
    projection, surrogate, plan = judge.task.settings.projection, judge.snapshots.sweep.model, judge.task.backend.plan
    if projection != "auto" or not plan.symmetric:
        return [projection == "one-sided"]
    if plan.collocated and has_real_matrices(surrogate):
        return [True]
    is_mechanical = any(len(c.polynomial) == 3 for c, _ in surrogate.K if c.polynomial is not None)
    return [False, True] if is_mechanical else [False]


def _worth_structure(order: int) -> int:
    return int(_STRUCTURE_ORDER * order) + 2


def _search(judge: Judge, one_sided: bool, largest: int, *, wanted: bool) -> list[Candidate]:
    """Unless a result is `wanted` in any case, a search that is far from the tolerance is given up."""
    found: list[Candidate] = []
    for term, effort in zip(pivot_terms(judge.snapshots), (_EFFORT, _SECOND_CHOICE * _EFFORT), strict=False):
        # The two terms of a first-order model give nearly the same bases, which is worth a try only if it is cheap.
        if judge.snapshots.sweep.model.K.degree == 1 and any(
            judge.accepts(c) and c.model.order > effort for c in found
        ):
            break
        found += _reweighted(judge, term, one_sided, largest, found, effort, wanted)
    return found


def _reweighted(
    judge: Judge, term: int, one_sided: bool, largest: int, earlier: list[Candidate], effort: float, wanted: bool
) -> list[Candidate]:
    """Balance against a term, and shift weight to where the error is largest, as in Lawson's iteration."""
    snapshots, found = judge.snapshots, list(earlier)
    weights, stale, lowest_error = quadrature_weights(snapshots, term), 0, np.inf
    for count in range(1, _MOST_REWEIGHTINGS + 1):
        bases = balance(snapshots, term, weights, _SURELY_NEEDLESS * judge.tolerance, one_sided=one_sided)
        family = truncations(snapshots.sweep.model, bases, largest)
        if not (before := _order_to_beat(judge, found, family.whole.order)):
            break
        found += (tried := _contenders(judge, family, before, found))
        goal = _order_to_beat(judge, found, before)
        if goal < before:
            judge.task.listener(Trial(tried[-1].model.order, tried[-1].error))
        has_result = any(map(judge.accepts, found)) or (bool(found) and not judge.tolerance)
        is_spent = count * goal > effort and goal > _WORTHWHILE * before
        if not goal or (has_result and (is_spent or count == _MOST_REWEIGHTINGS)):
            break
        if not (failing := next((one for one in tried if one.model.order == goal), None)):
            found.append(failing := judge.measured(family, goal))
        stale = 0 if goal < before or failing.error < _GAIN * lowest_error else stale + 1
        lowest_error = failing.error if goal < before else min(lowest_error, failing.error)
        is_hopeless = (has_result or not wanted) and failing.error > _SURELY_NEEDED * judge.tolerance > 0
        if stale == _PATIENCE or is_hopeless or is_spent:
            break
        weights = weights * _emphasis(snapshots.scan.omega, failing, boldness=min(1, 0.5 + 1.5 * goal / _EFFORT))
    return found[len(earlier) :]


def _emphasis(omega: Array, failing: Candidate, boldness: float) -> Array:
    """Square roots of the errors converge steadily. Where there is time for few rounds, they must be bolder."""
    errors = np.interp(omega, failing.omega, np.minimum(failing.errors, 1e300))
    return np.maximum(errors / (errors.max() or 1.0), _LEAST_ERROR) ** boldness


def _order_to_beat(judge: Judge, found: list[Candidate], largest: int) -> int:
    """The largest order that would be an improvement."""
    return min([largest, *(one.model.order - 1 for one in found if judge.accepts(one))])


def _contenders(judge: Judge, family: Truncations, goal: int, earlier: list[Candidate]) -> list[Candidate]:
    sizes = family.bases.sizes
    if not judge.tolerance:
        splits_pair = 1 < goal < len(sizes) and sizes[goal] > _PAIRED * sizes[goal - 1]
        return [judge.measured(family, order) for order in [goal, goal - 1][: 1 + splits_pair]]
    lowest = (sizes > _SURELY_NEEDED * judge.tolerance).sum()
    if any(map(judge.accepts, earlier)):
        lowest = max(lowest, int(_NEAR * goal) - 2)
    return _lowest(judge, family, np.clip(lowest, 1, goal), goal, earlier)


def _lowest(judge: Judge, family: Truncations, order: int, largest: int, earlier: list[Candidate]) -> list[Candidate]:
    """Go up from an order until one keeps the tolerance. Return all that were swept on the way.

    An order is swept only if it passes at the few frequencies where the latest candidates failed.
    """
    swept: list[Candidate] = []
    passes = judge.screen(earlier)
    while order <= min(largest, family.whole.order):
        if passes(family.at(order)):
            swept.append(judge.measured(family, order))
            if judge.accepts(swept[-1]):
                break
            passes = judge.screen(earlier + swept)
        order = _next(order)
    return swept


def _next(order: int) -> int:
    """The error does not fall steadily with the order, so none is skipped until one more matters little."""
    return order + 1 + order // 100
