"""Truncate: select the smallest model within the allowance, and then a stable one if it is not."""

from dataclasses import dataclass

from pmor.analysis.stability import Stability
from pmor.methods.adaptive.reference import Candidate, Reference
from pmor.methods.adaptive.smallest import Smallest
from pmor.methods.adaptive.stabilization import Stabilization
from pmor.methods.outcome import StopReason, attempt


@dataclass(frozen=True, eq=False)
class Choice:
    candidate: Candidate
    stability: Stability | None = None
    smallest: Candidate | None = None
    """If it was passed over because it may be unstable."""
    instabilities: tuple[complex, ...] = ()
    """Growing poles of the full model."""


def truncate(reference: Reference, allowance: float) -> Choice:
    """The surrogate itself is the last resort."""
    task, order = reference.task, reference.surrogate.order
    if task.budget.stop_reason == StopReason.TOO_RICH and order <= (task.settings.order or order):
        return Choice(reference.whole())
    with task.dense.threads(order):
        if not (smallest := attempt("the compression", task.listener, lambda: Smallest(reference, allowance))):
            task.budget.stop(StopReason.FAILED)
            return Choice(reference.whole())
        if not reference.finds_poles:
            return Choice(smallest.candidate)
        stable = attempt("the search for a stable model", task.listener, lambda: _stabilized(smallest))
    return stable or Choice(smallest.candidate)


def _stabilized(smallest: Smallest) -> Choice:
    search, first = Stabilization(smallest), smallest.candidate
    chosen = search.replacement() or first
    has_a_price = chosen is not first and search.is_in_doubt and chosen.model.order >= first.model.order
    poles = tuple(one.in_full_model for one in smallest.instabilities)
    return Choice(chosen, search.verdicts.of(chosen).stability, first if has_a_price else None, poles)
