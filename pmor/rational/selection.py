"""Which poles become the next shifts: lines 6 to 11 of StrAIKA."""

from dataclasses import replace

import numpy as np

from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.rational.modes import Modes


def in_band(modes: Modes, band: Band, genuine: Array) -> Modes:
    """The poles whose frequency lies in the band, and the first one outside each end.

    The frequency of a complex pole is |Im|, and that of a `genuine` real pole its modulus. Other real
    poles only imitate a branch cut: they lie below every band, and the smallest stands for them all.
    """
    size = abs(modes.poles)
    frequency = np.where(modes.poles.imag != 0, abs(modes.poles.imag), np.where(genuine, size, -1.0))
    chosen = band.contains(frequency)
    for lo, hi in band.intervals:
        for gap in (lo - frequency, frequency - hi):
            outside = np.flatnonzero(gap > 0)
            if len(outside):
                chosen[outside[np.lexsort((size[outside], gap[outside]))[0]]] = True
    return modes[chosen]


def most_dominant(modes: Modes, order: int, dominance: str) -> Modes:
    """Keep the most dominant poles up to this order, and never half of a conjugate pair.

    Dominance is the height |residue| / |Re| of a pole's peak, times |pole| in the paper's measure.
    """
    if modes.multiplicities.sum() <= order:
        return modes
    score = modes.residues / np.maximum(modes.decay, np.finfo(float).tiny)
    if dominance == "paper":
        score = score * abs(modes.poles)
    ranking = np.argsort(-score, kind="stable")
    chosen, room = np.zeros(len(modes.poles), dtype=bool), order
    for j, size in zip(ranking, modes.multiplicities[ranking], strict=True):
        if size <= room:
            chosen[j], room = True, room - size
    if room:
        # One place is left and only pairs remain: a real pole of the same modulus stands in for the best.
        spare = ranking[~chosen[ranking]][0]
        modes = replace(modes, poles=np.where(np.arange(len(chosen)) == spare, -abs(modes.poles), modes.poles))
        chosen[spare] = True
    return modes[chosen]
