"""The pole-residue form H(s) = D + sum_j c_j b_j^H / (s - lambda_j)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from pmor.model.matrix import Array
from pmor.rational.shifts import Shifts, multiplicities, unit_rows

Eigensolver = Callable[[Array, Array], tuple[Array, Array, Array]]
"""Maps (A, E) to the eigenvalues, the right eigenvectors and the left eigenvectors, as columns."""

# A shift nearer to the axis than this, relative to its modulus, could sit on an undamped pole.
_CLEARANCE = 1e-6


def lapack_eigensolver(A: Array, E: Array) -> tuple[Array, Array, Array]:
    with np.errstate(all="ignore"):
        values, left, right = scipy.linalg.eig(A, E, left=True, right=True)
    return values, right, left


@dataclass(frozen=True, eq=False)
class Modes:
    """The rows of `right` are the b_j, those of `left` the c_j, and `direct` is D.

    If `paired`, the model is real: a complex pole stands for itself and its conjugate, and has Im > 0.
    """

    poles: Array
    right: Array
    left: Array
    direct: Array
    paired: bool

    def __getitem__(self, which: Array) -> "Modes":
        return replace(self, poles=self.poles[which], right=self.right[which], left=self.left[which])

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

    def response(self, s: Array) -> Array:
        def terms(modes: Modes, s: Array) -> Array:
            return (modes.left.T / (s[:, None, None] - modes.poles)) @ modes.right.conj()

        pairs = self[self.multiplicities == 2]
        return self.direct + terms(self, s) + terms(pairs, s.conj()).conj()

    def mirrored(self) -> Shifts:
        """The shifts -conj(lambda) of the H2-optimality conditions. Unstable poles stay on the right."""
        points = self.decay + 1j * self.poles.imag
        right, left = unit_rows(self.right), unit_rows(self.left)
        if self.paired:
            on_axis = (points.imag == 0)[:, None]
            right, left = (np.where(on_axis, unit_rows(rows.real), rows) for rows in (right, left))
        return Shifts(points, right, left, self.paired).separated()

    def one_of_each_pair(self) -> "Modes":
        """In complex arithmetic no pole is exactly real: it is one whose conjugate lies nearest to itself."""
        poles = self.poles
        partner = abs(poles.conj()[:, None] - poles[None, :]).argmin(axis=1)
        real = (partner == np.arange(len(poles))) | (abs(poles.imag) <= 1e-8 * abs(poles))
        return replace(self, poles=np.where(real, poles.real + 0j, poles))[real | (poles.imag > 0)]
