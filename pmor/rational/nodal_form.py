"""Real models in the shape of a circuit's node equations: diag(storage) x' = A x + B u, y = C x + D0 u + D1 u' + ...

A passive model has such a form that shows its passivity, called port-Hamiltonian: no storage is negative, A + A^T is
negative semidefinite, and C = B^T (Beattie, Mehrmann, Xu and Zwart, arXiv:1705.09081). Congruences keep these
properties exactly, whereas a change to poles and residues keeps them only as far as rounding allows.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.pairing import pairing_factor
from pmor.model.system import System, is_polynomial, is_real
from pmor.rational.blocks import BlockForm

_EPS = float(np.finfo(float).eps)
# A term that lacks its symmetry or its sign by more than this part of the model is not just rounded.
_NEARLY = 1e-7
_EQUILIBRATIONS = 8


@dataclass(frozen=True, eq=False)
class NodalForm:
    """Its equations are scaled so that their largest coefficients in the band are about 1."""

    storage: Array
    A: Array
    B: Array
    C: Array
    D: Array
    """D0, D1, ... as one stack."""

    @property
    def order(self) -> int:
        return len(self.storage)

    def as_system(self) -> System:
        """A form without states gets an idle one."""
        idle = int(not self.order)
        E, A = (np.diag(self.storage), self.A) if self.order else (np.eye(1), -np.eye(1))
        B, C = np.pad(self.B, ((0, idle), (0, 0))), np.pad(self.C, ((0, 0), (0, idle)))
        return System([("s", E), (-1, A)], B, C, [(f"s**{j}", D) for j, D in enumerate(self.D)], symmetric=False)


def from_blocks(form: BlockForm, band: Band) -> NodalForm:
    """Each block is rotated so that its part of B is triangular, which saves entries."""
    Q = scipy.linalg.block_diag(np.zeros((0, 0)), *(np.linalg.qr(block.B, "complete")[0] for block in form.blocks))
    B = np.vstack([form.B[:0], *(np.linalg.qr(block.B, "complete")[1] for block in form.blocks)])
    rates = form.rates(band.low)[:, None]
    return NodalForm(1 / rates[:, 0], Q.T @ form.A @ Q / rates, B / rates, form.C @ Q, form.D)


def port_hamiltonian(model: System, band: Band) -> NodalForm | None:
    """None unless H = B^T (s E + J + F / s)^-1 B + D0 + s D1, and each of these terms takes or stores energy."""
    if not (is_polynomial(model) and is_real(model, band.centre)) or not (parts := _energy_terms(model, band.centre)):
        return None
    terms, B = parts
    D = np.zeros((1, model.inputs, model.inputs)) if model.D is None else model.D.by_power().real
    scaling = _equilibration(abs(terms).sum(axis=0))
    terms, B = terms * scaling[:, None] * scaling, B * scaling[:, None]
    (F, J, E), size = (_semidefinite(term) for term in terms), abs(terms).max()
    J, passive_D = J + _skew(terms[1]), np.array([_semidefinite(D[0]) + _skew(D[0]), *map(_semidefinite, D[1:2])])
    if abs([F, J, E] - terms).max() > _NEARLY * size or len(D) > 2:
        return None
    if (abs(passive_D - D) > _NEARLY * abs(D).max(axis=(1, 2), keepdims=True)).any():
        return None
    # F / s is the effect of further states, which store energy and are coupled without loss.
    squares, vectors = np.linalg.eigh(F)
    L = (vectors * np.sqrt(abs(squares)))[:, squares > len(F) * _EPS * size]
    E, B = scipy.linalg.block_diag(E, np.eye(L.shape[1])), np.pad(B, ((0, L.shape[1]), (0, 0)))
    J = np.block([[J, L], [-L.T, np.zeros((L.shape[1],) * 2)]])
    storage, J, B = _diagonalised(E, J, B)
    # This loss outweighs the rounding of the entries, so that the numbers as they are written are passive.
    J = J + 4 * _EPS * np.linalg.norm(J, 2) * np.eye(len(J))
    level = abs(B).max()
    return NodalForm(storage / band.centre, -J, B / level, B.T * level, passive_D)


def _energy_terms(model: System, frequency: float) -> tuple[Array, Array] | None:
    """The stack of F / frequency, J and E * frequency, and B.

    If B(s) = s^p B and C(s) = c s^q B^T, then s E + J + F / s is the model's K(s) / (c s^(p + q)).
    """
    K, B, C = (terms.by_power().real for terms in (model.K, model.B, model.C))
    powers = [np.flatnonzero(stack.any(axis=(1, 2))) for stack in (K, B, C)]
    if model.inputs != model.outputs or len(powers[1]) != 1 or len(powers[2]) != 1:
        return None
    B, Ct, shifted = B[powers[1][0]], C[powers[2][0]].T, powers[0] - powers[1] - powers[2]
    factor = pairing_factor([B], [Ct])
    if abs(shifted).max() > 1 or factor is None:
        return None
    terms = np.zeros((3, *K.shape[1:]))
    terms[shifted + 1] = K[powers[0]] * (frequency ** shifted.astype(float) / factor.real)[:, None, None]
    return terms, B


def _equilibration(sizes: Array) -> Array:
    """Powers of two for both the rows and the columns, with which the largest entry of each row is about 1."""
    scaling = np.ones(len(sizes))
    for _ in range(_EQUILIBRATIONS):
        largest = ((sizes + sizes.T) * scaling[:, None] * scaling).max(axis=1)
        scaling /= np.sqrt(np.where(largest > 0, largest, 1))
    return np.exp2(np.round(np.log2(scaling)))


def _skew(matrix: Array) -> Array:
    return (matrix - matrix.T) / 2


def _semidefinite(matrix: Array) -> Array:
    """The nearest symmetric matrix without a negative eigenvalue."""
    values, vectors = np.linalg.eigh(symmetric := (matrix + matrix.T) / 2)
    return symmetric - vectors * np.minimum(values, 0) @ vectors.T


def _diagonalised(E: Array, J: Array, B: Array) -> tuple[Array, Array, Array]:
    """The congruence that makes E diagonal. It makes a symmetric J diagonal too, as for an RC network."""
    is_symmetric = abs(_skew(J)).max() <= len(J) * _EPS * abs(J).max() and np.linalg.cond(E + J) < 1 / _NEARLY
    storage, X = scipy.linalg.eigh(E, E + J if is_symmetric else None)
    J = X.T @ J @ X
    J = np.diag(np.diagonal(J).clip(0)) if is_symmetric else _semidefinite(J) + _skew(J)
    return np.where(storage > len(J) * _EPS * storage.max(), storage, 0), J, X.T @ B
