"""The time response of a rational model from its poles and residues, exactly for inputs that are joined by lines.

With H(s) = D + sum_j c_j b_j^T / (s - p_j), each mode obeys z' = p z + b^T u. Over a step h on which u is linear,

    z(t + h) = exp(p h) z(t) + h phi_1(p h) b^T u(t) + h phi_2(p h) b^T (u(t + h) - u(t)),

where phi_1(x) = (exp(x) - 1) / x and phi_2(x) = (phi_1(x) - 1) / x.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pmor.analysis.sweeps.modal import diagonalised
from pmor.model.matrix import Array
from pmor.model.system import System, is_polynomial
from pmor.rational.denominators import cleared
from pmor.rational.low_rank import chunks

# A pole this far above the highest frequency of a simulation is an infinite one, or acts like one.
_INSTANT = 1e8
_PROBES = 8
_SERIES = 1e-3


@dataclass(frozen=True, eq=False)
class Modes:
    """Of a real model. A complex pole stands for its conjugate too, whose part is in its output."""

    poles: Array
    outputs: Array
    """Outputs x modes."""
    inputs: Array
    direct: Array

    def response(self, s: Array) -> Array:
        def half(s: Array) -> Array:
            return (self.outputs / (s[:, None, None] - self.poles)) @ self.inputs / 2

        return self.direct + half(s) + half(s.conj()).conj()

    def differentiated(self) -> Self:
        """The modes of s (H - D), whose step response is the impulse response of H."""
        return replace(self, outputs=self.outputs * self.poles, direct=(self.outputs @ self.inputs).real)

    def within(self, size: float) -> Self:
        """Only the modes whose poles are no larger."""
        own = abs(self.poles) <= size
        return replace(self, poles=self.poles[own], outputs=self.outputs[:, own], inputs=self.inputs[own])

    def miss(self, transfer: Callable[[Array], Array], slowest: float, fastest: float) -> float:
        """Against plain solves over this range of frequencies, relative to the largest value."""
        decay = slowest + self.poles.real.max(initial=0)
        ringing = self.poles[self.poles.imag < fastest]
        strongest = np.argsort(abs(ringing.real))[:2]
        s = decay + 1j * np.r_[np.geomspace(slowest, fastest, _PROBES), ringing.imag[strongest]]
        truth = transfer(s)
        return float(abs(self.response(s) - truth).max() / (abs(truth).max() or 1.0))

    def simulate(
        self, after: Callable[[Array], Array], before: Callable[[Array], Array], times: Array, corners: Array
    ) -> Array:
        """From rest. The inputs are linear between their `corners`, at which they may jump from `before` to `after`."""
        grid = np.union1d(times, corners[corners < times[-1]])
        inputs, ends, steps = after(grid), before(grid[1:]), np.diff(grid)
        state = np.zeros((len(self.poles), inputs.shape[2]), dtype=complex)
        outputs = self.direct @ inputs
        for part in chunks(len(steps), state.size):
            # Steps that are differences of times vary in their last digits.
            _, first, kinds = np.unique(np.round(np.log(steps[part]), 10), return_index=True, return_inverse=True)
            h = steps[part][first, None]
            growth, level, slope = (factor[kinds, :, None] for factor in _step_factors(self.poles, h))
            start, end = (self.inputs @ side for side in (inputs[:-1][part], ends[part]))
            states = level * start + slope * (end - start)
            for factor, following in zip(growth, states, strict=True):
                following += factor * state
                state = following
            outputs[1:][part] += (self.outputs @ states).real
        return outputs[np.searchsorted(grid, times)]


def _step_factors(poles: Array, h: Array) -> tuple[Array, Array, Array]:
    """exp(p h), h phi_1(p h) and h phi_2(p h)."""
    x = poles * h
    with np.errstate(all="ignore"):
        second = np.where(abs(x) < _SERIES, 1 / 2 + x / 6 + x**2 / 24 + x**3 / 120, ((np.exp(x) - 1) / x - 1) / x)
    return np.exp(x), h * (1 + x * second), h * second


def modes_of(model: System, origin: float, fastest: float, direct: Array) -> Modes | None:
    """None unless the model is rational and can be diagonalised. `direct` is its limit at infinity."""
    model = cleared(model, origin) or model
    if not is_polynomial(model) or not model.K.degree or not np.isfinite(direct).all():
        return None
    if (form := diagonalised(model.K, origin)) is None:
        return None
    kept = (abs(form.inverses) * _INSTANT * fastest > origin) & (form.inverses.imag <= 0)
    poles = origin * (1 + 1 / form.inverses[kept].astype(complex))
    outputs = np.einsum("jt,toj->oj", model.C.weights(poles), model.C.stack @ form.X[:, kept])
    inputs = np.einsum("jt,tji->ji", model.B.weights(poles), form.Y[kept] @ model.B.stack)
    return Modes(poles, outputs * (origin - poles) * np.where(poles.imag > 0, 2, 1), inputs, direct)
