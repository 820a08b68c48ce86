"""The smallest model within a tolerance of the surrogate, or the best one of a given order."""

import numpy as np

from pmor.methods.adaptive.balancing import pivot_terms
from pmor.methods.adaptive.candidates import Candidate, Judge
from pmor.methods.adaptive.families import Projector, Truncations
from pmor.methods.outcome import Trial
from pmor.model.matrix import Array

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
# In hundredths of the order. An error that is far too large says little about how far there is to go.
_LONGEST_STRIDE = 6


def compress(judge: Judge, projector: Projector, largest: int, *, wanted: bool = True) -> Candidate | None:
    """The best verified candidate. Unless one is `wanted` in any case, it must be within the tolerance."""

    def rank(candidate: Candidate) -> tuple[float, float]:
        """Order counts within the tolerance, and error outside it."""
        return (candidate.model.order if judge.accepts(candidate) else np.inf), candidate.error

    found = _search(judge, projector, largest, wanted)
    finalists = sorted((one for one in found if wanted and not judge.accepts(one)), key=rank)[:_FINALISTS]
    found = [one for one in found if judge.accepts(one) or one in finalists]
    while found and not (best := min(found, key=rank)).verified:
        found.remove(best)
        found.append(checked := judge.verified(best))
        if best.family and judge.accepts(best) and not judge.accepts(checked):
            found += _lowest(judge, best.family, _next(best.model.order), largest, found)
    return best if found and (wanted or judge.accepts(best)) else None


def _search(judge: Judge, projector: Projector, largest: int, wanted: bool) -> list[Candidate]:
    found: list[Candidate] = []
    for term, effort in zip(pivot_terms(judge.snapshots), (_EFFORT, _SECOND_CHOICE * _EFFORT), strict=False):
        # The two terms of a first-order model give nearly the same bases, which is worth a try only if it is cheap.
        is_spare = judge.snapshots.sweep.model.K.degree == 1
        if is_spare and any(judge.accepts(one) and one.model.order > effort for one in found):
            break
        found += _reweighted(judge, projector, term, largest, found, effort, wanted)
    return found


def _reweighted(
    judge: Judge, projector: Projector, term: int, largest: int, earlier: list[Candidate], effort: float, wanted: bool
) -> list[Candidate]:
    """Balance against a term, and shift weight to where the error is largest, as in Lawson's iteration."""
    omega, found = judge.snapshots.scan.omega, list(earlier)
    emphasis, stale, lowest_error = np.ones(len(omega)), 0, np.inf
    for count in range(1, _MOST_REWEIGHTINGS + 1):
        family = projector.truncations(term, emphasis, _SURELY_NEEDLESS * judge.tolerance, largest)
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
            found.append(failing := judge.measured(family.at(goal), family))
        stale = 0 if goal < before or failing.error < _GAIN * lowest_error else stale + 1
        lowest_error = failing.error if goal < before else min(lowest_error, failing.error)
        is_hopeless = (has_result or not wanted) and failing.error > _SURELY_NEEDED * judge.tolerance > 0
        if stale == _PATIENCE or is_hopeless or is_spent:
            break
        emphasis = emphasis * _emphasis(omega, failing, boldness=min(1, 0.5 + 1.5 * goal / _EFFORT))
    return found[len(earlier) :]


def _emphasis(omega: Array, failing: Candidate, boldness: float) -> Array:
    """Square roots of the errors converge steadily. Where there is time for few rounds, they must be bolder."""
    errors = np.interp(omega, failing.omega, np.minimum(failing.errors, 1e300))
    return np.maximum(errors / (errors.max() or 1.0), _LEAST_ERROR) ** boldness


def _order_to_beat(judge: Judge, found: list[Candidate], largest: int) -> int:
    """The largest order that would be an improvement."""
    return min([largest, *(one.model.order - 1 for one in found if judge.accepts(one))])


def _contenders(judge: Judge, family: Truncations, goal: int, earlier: list[Candidate]) -> list[Candidate]:
    sizes = family.sizes
    if not judge.tolerance:
        splits_pair = 1 < goal < len(sizes) and sizes[goal] > _PAIRED * sizes[goal - 1]
        return [judge.measured(family.at(order), family) for order in [goal, goal - 1][: 1 + splits_pair]]
    lowest = (sizes > _SURELY_NEEDED * judge.tolerance).sum()
    if any(map(judge.accepts, earlier)):
        lowest = max(lowest, int(_NEAR * goal) - 2)
    return _lowest(judge, family, np.clip(lowest, 1, goal), goal, earlier)


def _lowest(judge: Judge, family: Truncations, order: int, largest: int, earlier: list[Candidate]) -> list[Candidate]:
    """Go up from an order until one keeps the tolerance. Return all that were swept on the way.

    An order is swept only if it passes at the few frequencies where the latest candidates failed.
    """
    swept: list[Candidate] = []
    excess = judge.screen(earlier)
    while order <= (top := min(largest, family.whole.order)):
        if (ratio := excess(family.at(order))) <= 1:
            swept.append(judge.measured(family.at(order), family))
            if judge.accepts(swept[-1]):
                break
            excess = judge.screen(earlier + swept)
        order = min(_next(order, ratio), max(top, order + 1))
    return swept


def _next(order: int, excess: float = 1.0) -> int:
    """The error does not fall steadily with the order, so none is skipped until one more matters little.

    Then each doubling of the error over the tolerance is worth another hundredth of the order.
    """
    return order + 1 + order // 100 * int(np.fmin(np.log2(2 * excess), _LONGEST_STRIDE))
