"""The wording of warnings about a result that was not checked."""

from pmor import messages
from pmor.analysis.unchecked import WARNING_LEVEL
from pmor.errors import InputError
from pmor.model.band import Band

_NOUNS = {0: "output", 1: "velocity", 2: "acceleration"}


def noun_of(derivative: int) -> str:
    if derivative not in _NOUNS:
        raise InputError(f"derivative is {derivative!r}; give 0, 1 for velocities or 2 for accelerations")
    return _NOUNS[derivative]


def share_text(share: float) -> str:
    return "100% or more" if not share < 0.995 else f"{100 * share:.2g}%" if share >= 1e-4 else "less than 0.01%"


def band_flags(band: Band) -> str:
    spans = (f"--band {lo / band.per_unit:.10g} {hi / band.per_unit:.10g}" for lo, hi in band.intervals)
    return f"{' '.join(spans)} --unit {band.unit}"


def tolerance_warning(share: float, noun: str) -> list[str]:
    """For a result of which this part may be the model's own error within its band."""
    cause = f"the model's error is large beside this {noun}, which may be wrong by {share_text(share)}"
    remedy = "reduce again with --error pointwise, or with a smaller --tol"
    return [f"{cause}; {remedy}"] if share > WARNING_LEVEL else []


def warn_outside(band: Band, built_for: Band | None) -> None:
    if built_for and not built_for.covers(band):
        messages.warn([f"this reaches outside the band that the model was built for, {built_for}"])
