"""StrAIKA, the structure-preserving adaptive iterative Krylov algorithm: Algorithm 3 of the paper.

Where the paper leaves a choice, or has a misprint:

- Bases are real, so one factorisation serves a conjugate pair. A complex model's samples get their conjugates.
- A pole p gives the shift |Re p| + i Im p, so that an unstable one puts no shift in the left half-plane.
- A real pole counts as lying at the frequency |p| if the iterate has it too. Others only imitate a branch cut.
- Dominance is |residue| / |Re p|, with the residue (C x)(y^H B) for y^H E x = 1. The paper's has a further factor |p|,
  which is slightly better on its heated rod, worse on the space station, and useless for real poles.
- The rank tolerance is 1e-10, because at 1e-12 rounding keeps the poles of a branch cut moving.
- The paper's count of poles ignores the ports and the modes outside the band. So fixed shifts may join them, at the
  peaks of the error.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pmor.analysis.poles.newton import refine_poles
from pmor.methods.irka.iteration import Iterate
from pmor.methods.irka.method import Method, even_points
from pmor.model.matrix import Array
from pmor.model.system import System
from pmor.rational import loewner
from pmor.rational.modes import Modes
from pmor.rational.selection import in_band, most_dominant
from pmor.rational.shifts import Shifts

_DEFAULT_ORDER_LIMIT = 300
_STARTING_ORDER = 8
_STARTING_STEPS = 2
_SAMPLES = 120
USEFUL_ERROR = 3e-3
"""Where the poles in the band give a larger error than this, further shifts join them."""


class Straika(Method):
    """Interpolate at the mirror images of the poles, in the band, of a Loewner model of the last iterate."""

    patience = 8
    optimal_when_converged = False

    @property
    def paired(self) -> bool:
        # Real bases suit complex models too, and keep their real matrices real.
        return True

    @property
    def chooses_order(self) -> bool:
        return self.settings.order is None

    @property
    def order_limit(self) -> int:
        return min(self.settings.order or _DEFAULT_ORDER_LIMIT, self.system.order)

    @property
    def starting_order(self) -> int:
        return min(self.order_limit, _STARTING_ORDER)

    def start(self) -> Shifts:
        """A first-order iterate has no poles to choose among, so they come from a model of twice the order."""
        if self.settings.shifts or not self.settings.order or self.system.K.degree != 1:
            return super().start()
        wide = min(2 * self.order_limit, self.system.order)
        if (_STARTING_STEPS + 2) * wide > (self.settings.max_factorizations or np.inf):
            return self.shifts_at(even_points(self.band, self.order_limit, True))
        shifts = self.shifts_at(even_points(self.band, wide, True))
        for order in [wide] * (_STARTING_STEPS - 1) + [self.order_limit]:
            larger, samples = self.interpolation.at(shifts)
            self.start_samples += samples
            shifts = self._filled(self.shifts_from(larger, order), order)
        return shifts

    def step(self, shifts: Shifts) -> Iterate:
        model, samples = self.interpolation.at(shifts)
        self.sampled.add(samples)
        following = self._completed(self.shifts_from(model, self.order_limit), shifts, model)
        return Iterate(shifts, model, samples, following if len(following) else shifts)

    def _completed(self, mirrored: Shifts, shifts: Shifts, model: System) -> Shifts:
        """Once the count of the poles has settled, add fixed shifts where the error peaks, and keep them.

        That count knows nothing of the ports, nor of the modes outside the band, and a first-order model has no
        more poles than states.
        """
        if self.system.K.degree == 1 and self.settings.order:
            return self._filled(mirrored, self.order_limit)
        fixed = shifts[(shifts.points.real == 0) & ~np.isin(shifts.points, self._first_points)]
        kept = mirrored.joined(fixed[: max(0, (shifts.order - mirrored.order + 1) // 2)])
        kept = kept if kept.order <= self.order_limit else kept[:-1]
        room = (self.order_limit - kept.order) // 2
        # The poles that joined last get one iteration to find their place, before their count is blamed.
        is_settled = mirrored.order <= shifts.order and (len(fixed) or model.order <= self.previous_order)
        if not is_settled or not room or not self.is_regular(model) or not self._needs_more(model):
            return kept
        peaks = self.scorer.worst_points(model, min(room, 1 + model.order // 6), USEFUL_ERROR)
        return self._filled(kept.joined(peaks), shifts.order).separated()

    def _needs_more(self, model: System) -> bool:
        # The small values of every output take so many shifts that the last step's truncation is far quicker.
        is_left_to_last_step = self.chooses_order and self.settings.error == "output"
        if is_left_to_last_step and self.settings.stability != "ignore":
            return False
        return self.scorer.error_if_known(model) > USEFUL_ERROR

    @cached_property
    def _first_points(self) -> Array:
        return Method.start(self).points

    def shifts_from(self, model: System, order: int) -> Shifts:
        modes = self._loewner_modes(model)
        chosen = in_band(modes, self.band, _genuine(model, modes))
        return most_dominant(chosen, order, self.settings.dominance).mirrored()

    def _loewner_modes(self, model: System) -> Modes:
        points = 1j * self.band.grid(self.settings.samples or max(_SAMPLES, 2 * model.order))
        values = System(model.K, model.B, model.C).response(points)
        finite = np.isfinite(values).all(axis=(1, 2))
        rng = np.random.default_rng(self.settings.seed)
        pencil = loewner.interpolant(points[finite], values[finite], real=True, rng=rng)
        if finite.sum() >= 2:
            if self.sampled.coverage(model).pole_at_origin:
                # Most samples are then so much weaker than the lowest that they would fall to the rank tolerance.
                pencil = loewner.equilibrate(pencil, self.band.centre)
            pencil = loewner.truncate(pencil, self.band.centre, self.settings.rank_tol)
        modes = pencil.modes(self.band.high, self.backend.dense.eigensolver)
        if self.backend.real:
            return modes
        # On a complex model a real shift gives two real vectors, like a pair.
        return replace(modes, poles=np.where(modes.poles.imag == 0, modes.poles * (1 - 1e-3j), modes.poles))

    def _filled(self, shifts: Shifts, order: int) -> Shifts:
        """Add fixed points across the band, up to this order."""
        missing = order - shifts.order
        return shifts.joined(self.shifts_at(even_points(self.band, missing, True))) if missing > 0 else shifts


def _genuine(model: System, modes: Modes) -> Array:
    """Which real poles are poles of the structured model too."""
    real = modes.poles.imag == 0
    if model.K.degree is not None:
        return real
    genuine = np.zeros(len(modes.poles), dtype=bool)
    genuine[real] = refine_poles(model.K, modes.poles[real], 1)[1] < 1e-2
    return genuine
