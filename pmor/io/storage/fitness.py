"""What a stored model is fit for. Each function refuses a use that its run has not checked, and names the remedy."""

import numpy as np

from pmor.analysis.poles.stability import UNSTABLE, stability
from pmor.choices import ACCEPTABLE_ERROR
from pmor.errors import InputError
from pmor.io.storage.romfile import Rom, coupling_error, known_errors
from pmor.model.band import Band


def require_stable(rom: Rom, band: Band) -> float:
    """Unless the full model grows too. A model without a band was never reduced, and is its own truth.

    Return the largest real part of a pole, or zero.
    """
    verdict = stability(rom.system, band)
    if verdict.verdict == UNSTABLE and rom.band and not rom.findings.full_model_grows:
        raise InputError(
            f"this model is for the frequency domain only, since it is unstable: {verdict.grounds}; "
            "use pmor sweep, or reduce again with --tol and --stability require"
        )
    return verdict.growth


def require_zero_frequency(rom: Rom, use: str) -> None:
    if (band := rom.checked_band) and band.intervals[0][0]:
        raise InputError(
            f"{use} needs the response at zero frequency, but this model was checked only from {band}; "
            f"reduce again with {band.from_zero.as_flags}"
        )


def require_rest(rom: Rom, name: str) -> None:
    """An export or an assembly holds H alone."""
    if rom.start:
        raise InputError(f"{name} has an initial state, which would be lost; give --from-rest to leave it out")


def require_no_supplies(rom: Rom) -> None:
    if rom.findings.has_supplies:
        raise InputError(
            "the netlist has sources of its own, which the export would lose; take them out of it and make their "
            "nodes ports, or give --from-rest for the small-signal model without them"
        )


def error_under_load(rom: Rom) -> float:
    """The coupled error, as the run measured it or as its other errors bound it. Infinite if nothing is known."""
    if rom.band is None:
        return 0.0
    if (error := coupling_error(rom)) is not None:
        return max(error, rom.findings.error_below_band or 0)
    known = known_errors(rom)
    return known.in_measure("coupled", rom.checked_band or rom.band) if known else np.inf


def require_small_under_load(error: float) -> None:
    if not error <= ACCEPTABLE_ERROR:
        size = f"may be {error:.1e}" if error < 1 else "is not known"
        raise InputError(
            f"this model's error under load {size}, so a series resistance or the like may be lost; "
            "reduce the full model with --error coupled and a --tol of 0.01 or less"
        )
