"""The descriptor form E x' = A x + B u, its modes, and the exact one of a polynomial model."""

from dataclasses import dataclass

import numpy as np

from pmor.model.affine import AffineSum
from pmor.model.matrix import Array
from pmor.model.system import System
from pmor.rational.modes import Eigensolver, Modes
from pmor.rational.polynomial import companion_pencil

# Rounding turns an infinite eigenvalue into a finite one of at least this size, relative to the data.
_INFINITE = 1e9


@dataclass(frozen=True, eq=False)
class FirstOrder:
    """E x' = A x + B u, y = C x + D u."""

    E: Array
    A: Array
    B: Array
    C: Array
    D: Array
    error: float
    """The peak error in the band against the structured model; 0 if the form is exact, and NaN if not measured."""

    @staticmethod
    def without_feedthrough(E: Array, A: Array, B: Array, C: Array) -> "FirstOrder":
        return FirstOrder(E, A, B, C, np.zeros((len(C), B.shape[1])), np.nan)

    @property
    def order(self) -> int:
        return len(self.A)

    def as_system(self, D: AffineSum | Array | None = None) -> System:
        """A given D, which may depend on s, takes the place of the form's own."""
        if D is None and self.D.any():
            D = self.D
        return System([("s", self.E), (-1, self.A)], self.B, self.C, D, symmetric=False)

    def modes(self, highest: float, eigensolver: Eigensolver) -> Modes:
        """The finite poles by modulus, without what infinite ones add to H. `highest` is the data's top frequency."""
        paired = not any(map(np.iscomplexobj, (self.E, self.A, self.B, self.C)))
        if not self.order:
            return Modes(np.zeros(0, dtype=complex), self.B, self.C.T, self.D, paired)
        poles, x, y = eigensolver(self.A, self.E)
        scale = np.einsum("ij,ij->j", y.conj(), self.E @ x)
        with np.errstate(all="ignore"):
            modes = Modes(poles, (self.B.conj().T @ y).T, (self.C @ x / scale).T, self.D, paired)
            modes = modes[(abs(poles) < _INFINITE * highest) & np.isfinite(modes.residues)]
        if paired and len(modes.poles):
            modes = modes.one_of_each_pair()
        return modes[np.argsort(abs(modes.poles), kind="stable")]


def linearised(model: System) -> FirstOrder:
    """The companion form, with states x, x', ... scaled by a typical frequency."""
    K, B, C = (terms.by_power() for terms in (model.K, model.B, model.C))
    D = np.zeros((1, model.outputs, model.inputs)) if model.D is None else model.D.by_power()
    if len(B) > 1 or len(D) > 1:
        # Derivatives of the input need the input itself among the unknowns.
        length = max(len(K), len(B), len(C), len(D))
        K, B, C, D = (_resized(P, length) for P in (K, B, C, D))
        identity = np.zeros((length, model.inputs, model.order + model.inputs))
        identity[0, :, model.order :] = np.eye(model.inputs)
        K, C = np.hstack([np.dstack([K, -B]), identity]), np.dstack([C, D])
        B, D = identity[:1].transpose(0, 2, 1), np.zeros_like(D[:1])
    output_degree = np.flatnonzero(C.any(axis=(1, 2))).max(initial=0)
    depth = max(len(K) - 1, output_degree + 1)
    sizes = np.linalg.norm(K, axis=(1, 2))
    frequency = (sizes[0] / sizes[-1]) ** (1 / (len(K) - 1)) if len(K) > 2 and sizes[0] and sizes[-1] else 1.0
    scales = (frequency ** np.arange(depth + 1))[:, None, None]
    K, C = _resized(K, depth + 1) * scales, _resized(C, depth) * scales[:-1]
    E, A = companion_pencil(K, abs(K).max())
    loads = np.pad(B[0], ((len(A) - len(B[0]), 0), (0, 0)))
    return FirstOrder(E / frequency, A, loads, np.hstack(list(C)), D[0], 0.0)


def _resized(by_power: Array, length: int) -> Array:
    """Cut, or filled up with zero matrices."""
    return np.pad(by_power, ((0, length), (0, 0), (0, 0)))[:length]
