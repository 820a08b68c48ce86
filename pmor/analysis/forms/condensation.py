"""A model in the coordinates of a superelement: its ports, and an interior that leaves the ports at rest.

With paired ports, B = C^T, write the state as x = S y + Q z, where C S = I and C Q = 0. Then y is the output, the
inputs act on the equations of y alone, and eliminating z gives the dynamic stiffness

    H^-1 = K_yy - K_yz K_zz^-1 K_zy.

So the zeros of H are the poles of the interior. S holds the static shapes, for which one chosen K_zy vanishes (Craig
and Bampton, AIAA J. 6, 1968).
"""

from dataclasses import dataclass

import numpy as np

from pmor.model.affine import combine
from pmor.model.matrix import Array
from pmor.model.system import System, solve_batch

# Ports whose rows of C are dependent to this part count as the same port.
_DEPENDENT = 1e-10


@dataclass(frozen=True, eq=False)
class Condensation:
    shapes: Array
    """A basis of the static shapes. It has fewer columns than there are ports if some of those are dependent."""
    amplitudes: Array
    """S = shapes @ amplitudes."""
    interior: Array
    """Q, with orthonormal columns."""
    coordinates: Array
    """It takes a state to its z."""

    def inverse(self, model: System) -> System:
        """The model whose response is H^-1, up to the scalar factors of B and C."""
        S, Q, K = self.shapes @ self.amplitudes, self.interior, model.K.stack
        KS, KQ = K @ S, K @ Q
        blocks: list[Array] = [Q.T @ KQ, Q.T @ KS, -S.T @ KQ, S.T @ KS]
        if not Q.shape[1]:
            # A system needs a state. This one is neither driven nor seen.
            none = np.zeros((len(K), 1, S.shape[1]))
            blocks[:3] = np.ones((len(K), 1, 1)), none, none.transpose(0, 2, 1)
        elif model.K.is_symmetric:
            blocks[0] = (blocks[0] + blocks[0].transpose(0, 2, 1)) / 2
        return System(*map(model.K.with_matrices, blocks))


def on_real_axis(model: System, omega: Array) -> Array:
    """The coefficients of K at s = omega, where the K of a dissipative model is definite."""
    k = model.K.weights(omega + 0j).real
    return np.where(np.isfinite(k), k, abs(model.K.weights(1j * omega)))


def stiffness_at(model: System, omega: float) -> Array:
    """The real K at s = omega."""
    return combine(on_real_axis(model, np.array(omega)), model.K.stack).real


def real_ports(model: System) -> Array:
    """C without a complex factor. Each row is turned so that its largest entry is real."""
    C = model.C.stack[0]
    if not np.iscomplexobj(C):
        return C
    return (C * np.exp(-1j * np.angle(np.take_along_axis(C, abs(C).argmax(axis=1)[:, None], axis=1)))).real


def condensation(C: Array, stiffness: Array) -> Condensation:
    """For real outputs C, and the matrix with respect to which the shapes are static."""
    lengths = np.linalg.norm(C, axis=1)
    lengths[lengths == 0] = 1
    left, sizes, right = np.linalg.svd(C / lengths[:, None])
    rank = int((sizes > _DEPENDENT * sizes[0]).sum())
    Y, Q = right[:rank].T, right[rank:].T
    rows = Q.T @ stiffness
    following = np.nan_to_num(solve_batch((rows @ Q)[None], (rows @ Y)[None])[0]).real
    amplitudes = (left[:, :rank] / sizes[:rank]).T / lengths
    return Condensation(Y - Q @ following, amplitudes, Q, Q.T + following @ Y.T)
