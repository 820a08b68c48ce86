"""Grow a surrogate that is right on the whole box, compress it against its worst cases, and confirm the result."""

from collections.abc import Sequence

from pmor.backends.backend import Backend
from pmor.backends.journal import Saved
from pmor.methods.adaptive.choose import Choice
from pmor.methods.adaptive.loop import prepared
from pmor.methods.adaptive.task import SLACK
from pmor.methods.outcome import FAILED, Listener, Outcome, attempt
from pmor.methods.parametric.choose import choose
from pmor.methods.parametric.confirm import check, conclude, doubtful_points, points_to_check
from pmor.methods.parametric.grow import Growth
from pmor.methods.parametric.search import Candidate, Search
from pmor.methods.parametric.study import Study
from pmor.methods.settings import Settings
from pmor.model.matrix import Array
from pmor.model.parameters import Ranges

_HARD_PLACES = 12
# The place of a check can be worse than all that the hunt found. It joins the next search, this many times.
_SURPRISES = 3


def reduce_over_ranges(
    backend: Backend, settings: Settings, ranges: Ranges, listener: Listener, saved: Sequence[Saved] = ()
) -> Outcome:
    """`saved` are the vectors of an interrupted run."""
    task, phase = prepared(backend, settings, listener), backend.watch.phase
    study, target = Study(task, ranges), task.first_target
    hard: list[Array] = []
    surprises = 0
    with phase("surrogate"):
        growth = Growth(study, saved)
    while True:
        with phase("surrogate"):
            growth.settle(target)
            search = Search(study, growth.surrogate, target, growth.pool.sample(), hard)
            growth.pool.add(doubtful_points(search, None, 0))
            if not growth.limit and growth.error > SLACK * target:
                continue
        with phase("compress"), backend.dense_work(search.surrogate.order):
            known, choice = len(search.cases), _chosen(growth, search)
        with phase("check"):
            candidate, points = choice.candidate, points_to_check(growth, search, choice.candidate)
            was_within = candidate.error <= task.tolerance
            search.examine(candidate, points.places)
            needed, hard = task.target_for(candidate.error), candidate.hardest(_HARD_PLACES)
            growth.pool.add(doubtful_points(search, candidate, known))
            if not growth.limit and growth.error > SLACK * needed:
                target = max(min(needed, target), 1e-3 * target)
                continue
            if was_within and candidate.error > task.tolerance and (surprises := surprises + 1) <= _SURPRISES:
                continue
            checks = check(growth, points)
            if not growth.limit and checks.errors.max() > SLACK * needed:
                if task.factorizations_left >= 0:
                    growth.absorb(checks.rows, checks.samples, target := min(target, needed))
                    continue
                growth.limit = "factorization budget"
            return conclude(growth, search, choice, checks)


def _chosen(growth: Growth, search: Search) -> Choice[Candidate]:
    task, earlier = growth.study.task, growth.history[max(0, len(growth.history) - 2)]
    tolerance = task.tolerance_beside(growth.error) if growth.limit else task.tolerance
    if choice := attempt("the compression", task.listener, lambda: choose(search, earlier, tolerance)):
        return choice
    growth.limit = growth.limit or FAILED
    return Choice(search.whole())
