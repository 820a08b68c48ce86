"""A finished run: whether it met its goals, and what its user must be told."""

from dataclasses import dataclass

from pmor.analysis.stability import UNSTABLE, Stability, pole_text
from pmor.methods.outcome import Event, Failure, Layer, Outcome, Step, StopReason
from pmor.methods.settings import Settings

_LARGE_ERROR = 0.1
_REMEDIES: dict[str, str] = {
    StopReason.ROUNDING: "rounding allows no better for this model; loosen the tolerance, or narrow the band",
    StopReason.STAGNATION: "further solves did not lower the estimate; loosen the tolerance, or check with pmor verify",
    StopReason.ORDER_LIMIT: "the order limit allows no better; raise or drop it",
    StopReason.TOO_RICH: "no small model can cover this band",
    StopReason.FACTORIZATION_BUDGET: "the factorisation budget ran out; raise max_factorizations",
    StopReason.STEP_LIMIT: "the estimates and the checks did not come to agree; narrow the band or the ranges",
    StopReason.FAILED: "a step failed, so check this model with pmor verify",
}
_ITERATION_REMEDY = "the method adaptive works towards a tolerance; this one does not"


@dataclass(frozen=True, eq=False)
class Record:
    settings: Settings
    outcome: Outcome
    stability: Stability
    events: list[Event]

    @property
    def history(self) -> list[Step]:
        """The iterations of the method itself."""
        return [event for event in self.events if isinstance(event, Step) and event.layer != Layer.SURROGATE]

    @property
    def missed_tolerance(self) -> bool:
        tol, outcome = self.settings.tol, self.outcome
        unconfirmed = self.settings.method == "adaptive" and not outcome.converged
        return tol is not None and (unconfirmed or not outcome.assessment.largest <= tol)

    @property
    def missed_stability(self) -> bool:
        is_stable = self.stability.does_not_grow and not self.outcome.instabilities
        return self.settings.stability == "require" and not is_stable

    @property
    def missed_goal(self) -> bool:
        return self.missed_tolerance or self.missed_stability

    @property
    def cost_of_stability(self) -> str | None:
        if not (other := self.outcome.smallest):
            return None
        if (order := self.outcome.model.order) > other.order:
            price = f"stability cost {order - other.order} of the {order} states"
        else:
            price = (
                f"stability cost no state, and the error is {self.outcome.estimate:.1e} in place of {other.error:.1e}"
            )
        return f"{price}; --stability ignore gives order {other.order}"

    @property
    def warnings(self) -> list[str]:
        failures = dict.fromkeys(event.message for event in self.events if isinstance(event, Failure))
        return [*self._of_error(), *self.outcome.warnings, *failures, *self._of_stability()]

    def _of_error(self) -> list[str]:
        outcome, tol, error = self.outcome, self.settings.tol, self.outcome.assessment.largest
        if self.missed_tolerance:
            cause = _REMEDIES.get(outcome.stop_reason, _ITERATION_REMEDY)
            if self.settings.method != "adaptive" and outcome.stop_reason == StopReason.STAGNATION:
                cause = _ITERATION_REMEDY
            return [f"the tolerance {tol:g} was not reached: the error is about {error:.1e}; {cause}"]
        if tol is not None and self.settings.method != "adaptive":
            return ["only the method adaptive searches for the largest error; confirm this one with pmor verify"]
        if tol is None and not error <= _LARGE_ERROR:
            return [f"the error is large, about {error:.1e}; raise the order, or give a tolerance"]
        return []

    def _of_stability(self) -> list[str]:
        verdict, found = self.stability, []
        if self.outcome.instabilities:
            fact = f"the full model is unstable: it has a pole at {pole_text(self.outcome.instabilities[0])}"
            if verdict.verdict == UNSTABLE:
                found.append(f"the reduced model is unstable, and rightly so, since {fact}")
            else:
                found.append(f"{fact}, which the reduced model does not show")
        elif verdict.verdict == UNSTABLE:
            found.append(
                f"the reduced model is unstable: {verdict.grounds}; do not use it in the time domain{self._remedy()}"
            )
        if self.missed_stability:
            found.insert(
                0, "a stable model was required, and none was found" + ("" if found else f": {verdict.grounds}")
            )
        return found

    def _remedy(self) -> str:
        if self.settings.method != "adaptive":
            return "; with a tolerance, the method adaptive seeks a stable one"
        return "" if self.settings.stability == "require" else "; --stability require searches further"
