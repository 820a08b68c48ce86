"""Find the poles that shape a small model's response on a band, however narrow their peaks are."""

import heapq
from dataclasses import dataclass
from itertools import pairwise, repeat

import numpy as np
import scipy.linalg

from pmor.analysis.newton import refine_poles
from pmor.analysis.sweep import Sweeper, norms
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.system import System
from pmor.rational import loewner
from pmor.rational.dense import svd
from pmor.rational.polynomial import Companion

SHARP = 1e-3
"""A resonance with a smaller damping ratio is sharp."""

_WINDOW_SAMPLES = 48
_WINDOW_RATIO = 100.0
_NARROW, _NARROW_WINDOW_RATIO, _MOST_NARROW_POLES = 3e-3, 1.5, 8
_RANK_TOLERANCE = 1e-12
_EXPLAINED = 1e-10


@dataclass(frozen=True)
class Resonances:
    poles: Array
    omega: Array
    """The frequencies that the search needed, which are dense where the response is intricate."""


def find_resonances(model: System, band: Band, sweeper: Sweeper, samples: int) -> Resonances:
    """Linearise a polynomial model; search any other with about `samples` solves, and more near narrow poles."""
    if model.K.degree is not None:
        companion = Companion(model.K.by_power(), band.centre)
        if companion.is_regular and model.B.degree is not None and model.C.degree is not None:
            return Resonances(companion.eigenvalues(), np.zeros(0))
    found = loewner_poles(model, band, sweeper, samples)
    poles = found.poles.copy()
    sharp = np.flatnonzero(abs(poles.real) < SHARP * abs(poles))
    on_the_right = np.maximum(poles[sharp].real, 0) + 1j * poles[sharp].imag
    refined, change = refine_poles(model.K, on_the_right, 6)
    confirmed = (change < 1e-8) & (abs(refined - poles[sharp]) < SHARP * abs(poles[sharp]))
    poles[sharp] = np.where(confirmed, refined, poles[sharp])
    return Resonances(poles, found.omega)


def loewner_poles(model: System, band: Band, sweeper: Sweeper, samples: int) -> Resonances:
    """The poles of Loewner models of windows of the band. A window that holds too many is halved."""
    queue: list[tuple[float, float, float, Array, Array]] = []

    extra_splits = repeat(True, 8 + model.order)

    def add(lo: float, hi: float) -> None:
        omega = lo * (hi / lo) ** ((np.arange(_WINDOW_SAMPLES) + 0.5) / _WINDOW_SAMPLES)
        poles, unexplained = _window(omega, sweeper.response(model, 1j * omega))
        ours = (poles.imag <= 1.02 * hi) & ((poles.imag >= 0.98 * lo) | (lo <= band.low))
        narrow = int((abs(poles[ours].real) < _NARROW * abs(poles[ours])).sum())
        # Weak, narrow poles hide behind their neighbours unless the samples are dense there.
        if narrow and (hi > _NARROW_WINDOW_RATIO * lo or narrow > _MOST_NARROW_POLES) and next(extra_splits, False):
            add(lo, np.sqrt(lo * hi))
            add(np.sqrt(lo * hi), hi)
        else:
            # Narrow poles that explain their window make a better grid than its samples do.
            needed = omega[:: 4 if narrow and not unexplained else 1]
            heapq.heappush(queue, (-unexplained, lo, hi, needed, poles[ours]))

    for lo, hi in band.positive_intervals:
        ends = np.geomspace(lo, hi, 2 + int(np.log(hi / lo) / np.log(_WINDOW_RATIO) - 1e-9))
        for start, stop in pairwise(ends):
            add(start, stop)
    for _ in range((samples // _WINDOW_SAMPLES - len(queue)) // 2):
        if not queue[0][0]:
            break
        _, lo, hi, _, _ = heapq.heappop(queue)
        add(lo, np.sqrt(lo * hi))
        add(np.sqrt(lo * hi), hi)
    return Resonances(np.concatenate([w[4] for w in queue]), np.concatenate([w[3] for w in queue]))


def _window(omega: Array, values: Array) -> tuple[Array, float]:
    """Return the poles, and the size of what the samples are too few to explain."""
    finite = np.isfinite(values).all(axis=(1, 2))
    if finite.sum() < 4 or not values[finite].any():
        return np.zeros(0, dtype=complex), 0.0
    omega, values, typical = omega[finite], values[finite], float(np.median(omega))
    full = loewner.interpolant(1j * omega, values, real=False, rng=np.random.default_rng(0))
    pencil = loewner.truncate(full, typical, _RANK_TOLERANCE)
    unexplained = 0.0
    if pencil.order > 0.8 * min(full.E.shape):
        sizes = svd(pencil.E)[1]
        tail = sizes[int(0.8 * len(sizes))] / sizes[0]
        unexplained = float(tail * np.median(norms(values))) if tail > _EXPLAINED else 0.0
    poles = scipy.linalg.eigvals(pencil.A, pencil.E) if pencil.order else np.zeros(0, dtype=complex)
    return poles[abs(poles) < 1e9 * typical], unexplained
