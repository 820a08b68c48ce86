"""A polynomial model, diagonalised once: K(s)^-1 = X diag(1 / (1 - t mu)) Y, with s = origin (1 + t)."""

from dataclasses import dataclass
from functools import lru_cache, reduce
from operator import add

import numpy as np

from pmor.analysis.poles.resonances import Resonances
from pmor.analysis.resolvent.direct import Solution, States, StoredStates, Sweep, checked, factor_of, gramian_root
from pmor.model.affine import AffineSum, combine
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.system import System, batches
from pmor.rational.dense import applied, mixed_product
from pmor.rational.polynomial import Companion, Diagonal

# Up to this many ports the states are cheap to store, and their QR keeps twice the digits of a Gramian.
# Real shapes are orthogonal, and need those digits less.
_FEW_PORTS = 12


@dataclass(frozen=True, eq=False)
class _ModalStates:
    """x_i = shapes @ diag(gains[i]) @ sum_j weights[i, j] loads[j]."""

    shapes: Array
    gains: Array
    weights: Array
    loads: Array

    def of_amplitudes(self, observer: Array, mix: Array | None = None) -> Array:
        """observer @ (the modal amplitudes) @ mix."""
        loads = self.loads if mix is None else self.loads @ mix
        modes, columns = loads.shape[1:]
        result = np.empty((len(self.gains), len(observer), columns), dtype=complex)
        for part in batches(len(self.gains), int(np.sqrt(modes * columns) / 2) + 1):
            with np.errstate(invalid="ignore"):
                amplitudes = self.gains[part, :, None] * combine(self.weights[part], loads)
                result[part] = applied(observer, amplitudes)
        return result

    def times(self, mix: Array | None) -> Array:
        return self.of_amplitudes(self.shapes, mix)

    def observed(self, observer: Array, mix: Array) -> Array:
        return self.of_amplitudes(mixed_product(observer, self.shapes), mix)

    def energies(self, K: Array, mix: Array) -> Array:
        return StoredStates(self.times(mix)).energies(K, np.eye(mix.shape[1]))

    def gramian_factor(self, weights: Array, real: bool) -> Array:
        """In modal coordinates a Gramian is a sum of Hadamard products, whatever the number of ports."""
        used = weights > 0
        spectra = [self.gains[used].T * (np.sqrt(weights[used]) * column) for column in self.weights[used].T]
        terms = list(zip(spectra, self.loads, strict=True))
        gramian = reduce(add, ((f @ g.conj().T) * (a @ b.conj().T) for f, a in terms for g, b in terms))
        if real and not np.iscomplexobj(self.shapes):
            return self.shapes @ gramian_root(gramian.real)
        factor = mixed_product(self.shapes, gramian_root(gramian))
        return factor_of(factor.T, real) if real else factor

    def cheapest(self) -> States:
        few = _FEW_PORTS if np.iscomplexobj(self.shapes) else _FEW_PORTS // 4
        return StoredStates(self.of_amplitudes(self.shapes)) if self.loads.shape[2] <= few else self


class ModalSweep(Sweep):
    def __init__(self, model: System, band: Band, form: Diagonal) -> None:
        super().__init__(model, band)
        self.form = form
        self._loads, self._observers = form.Y @ model.B.stack, model.C.stack @ form.X

    def _right(self, s: Array) -> _ModalStates:
        return _ModalStates(self.form.X, self.form.gains(s), self.model.B.weights(s), self._loads)

    def _left(self, s: Array) -> _ModalStates:
        loads = self._observers.transpose(0, 2, 1)
        return _ModalStates(self.form.Y.T, self.form.gains(s), self.model.C.weights(s), loads)

    def response(self, omega: Array) -> Array:
        model, s = self.model, 1j * omega
        right, terms = self._right(s), zip(model.C.weights(s).T, self._observers, strict=True)
        values = reduce(add, (weight[:, None, None] * right.of_amplitudes(observer) for weight, observer in terms))
        return values if model.D is None else values + model.D.at(s)

    def solution(self, omega: Array) -> Solution:
        return Solution(self.response(omega), self._right(1j * omega).cheapest(), self._left(1j * omega).cheapest())

    def resonances(self, samples: int) -> Resonances:
        if self.model.B.degree is None or self.model.C.degree is None:
            return super().resonances(samples)
        return Resonances(self.form.poles, np.zeros(0))


@lru_cache(maxsize=1)
def diagonalised(K: AffineSum, origin: float) -> Diagonal | None:
    """A model is often swept on a few points first, and then on many."""
    return Companion(K.by_power(), origin).diagonalised(symmetric=K.is_symmetric)


def modal_sweep(model: System, band: Band, accuracy: float) -> ModalSweep | None:
    """None if the eigenvectors are too ill-conditioned for this relative accuracy, as plain solves show."""
    form = diagonalised(model.K, band.centre)
    return checked(ModalSweep(model, band, form), form.poles, accuracy) if form else None
