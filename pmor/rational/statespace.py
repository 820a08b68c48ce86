"""First-order models C (sE - A)^-1 B, and their poles and residues."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from pmor.model.affine import AffineSum
from pmor.model.matrix import Array
from pmor.model.system import System
from pmor.rational.shifts import Shifts, multiplicities, unit_rows

Eigensolver = Callable[[Array, Array], tuple[Array, Array, Array]]
"""Maps (A, E) to the eigenvalues, the right eigenvectors and the left eigenvectors, as columns."""

# Rounding turns an infinite eigenvalue into a finite one of at least this size, relative to the data.
_INFINITE = 1e9
# A shift nearer to the axis than this, relative to its modulus, could sit on an undamped pole.
_CLEARANCE = 1e-6


def lapack_eigensolver(A: Array, E: Array) -> tuple[Array, Array, Array]:
    with np.errstate(all="ignore"):
        values, left, right = scipy.linalg.eig(A, E, left=True, right=True)
    return values, right, left


@dataclass(frozen=True, eq=False)
class Modes:
    """Poles lambda_j with residues c_j b_j^H; the rows of `right` are the b_j, those of `left` the c_j.

    If `paired`, a complex pole stands for itself and its conjugate, and has Im > 0.
    """

    poles: Array
    right: Array
    left: Array
    paired: bool

    def __len__(self) -> int:
        return len(self.poles)

    def __getitem__(self, which: Array) -> "Modes":
        return Modes(self.poles[which], self.right[which], self.left[which], self.paired)

    @property
    def multiplicities(self) -> Array:
        return multiplicities(self.poles, self.paired)

    @property
    def residues(self) -> Array:
        """The spectral norms of the residues."""
        return np.linalg.norm(self.right, axis=1) * np.linalg.norm(self.left, axis=1)

    @property
    def decay(self) -> Array:
        """|Re lambda|, kept clear of zero."""
        return np.maximum(abs(self.poles.real), _CLEARANCE * abs(self.poles))

    def mirrored(self) -> Shifts:
        """The shifts -conj(lambda) of the H2-optimality conditions. Unstable poles stay on the right."""
        points = self.decay + 1j * self.poles.imag
        right, left = unit_rows(self.right), unit_rows(self.left)
        if self.paired:
            on_axis = (points.imag == 0)[:, None]
            right, left = (np.where(on_axis, unit_rows(rows.real), rows) for rows in (right, left))
        return Shifts(points, right, left, self.paired).separated()


@dataclass(frozen=True, eq=False)
class StateSpace:
    E: Array
    A: Array
    B: Array
    C: Array

    @property
    def order(self) -> int:
        return len(self.A)

    def as_system(self, D: AffineSum | Array | None = None) -> System:
        return System([("s", self.E), (-1, self.A)], self.B, self.C, D, symmetric=False)

    def modes(self, highest: float, eigensolver: Eigensolver = lapack_eigensolver) -> Modes:
        """Return the finite poles and their residues, by modulus. `highest` is the data's top frequency."""
        paired = not any(map(np.iscomplexobj, (self.E, self.A, self.B, self.C)))
        if not self.order:
            return Modes(np.zeros(0, dtype=complex), self.B, self.C.T, paired)
        poles, x, y = eigensolver(self.A, self.E)
        scale = np.einsum("ij,ij->j", y.conj(), self.E @ x)
        with np.errstate(all="ignore"):
            modes = Modes(poles, (self.B.conj().T @ y).T, (self.C @ x / scale).T, paired)
            modes = modes[(abs(poles) < _INFINITE * highest) & np.isfinite(modes.residues)]
        if paired and len(modes):
            modes = _one_of_each_pair(modes)
        return modes[np.argsort(abs(modes.poles), kind="stable")]


def _one_of_each_pair(modes: Modes) -> Modes:
    """In complex arithmetic no pole is exactly real: it is one whose conjugate lies nearest to itself."""
    poles = modes.poles
    partner = abs(poles.conj()[:, None] - poles[None, :]).argmin(axis=1)
    real = (partner == np.arange(len(poles))) | (abs(poles.imag) <= 1e-8 * abs(poles))
    return replace(modes, poles=np.where(real, poles.real + 0j, poles))[real | (poles.imag > 0)]
