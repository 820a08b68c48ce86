"""Order the surrogate's states by importance, by square-root balancing.

Take factors of the Gramians of `training`, P = F F^H and Q = G G^H, and the SVD G^H E F = Y Sigma Z^H. The right basis
is F Z and the left one G Y, and their leading r columns give the model of order r (Tombs and Postlethwaite, Int. J.
Control 46, 1987). A one-sided projection uses a factor of P + Q on both sides.
"""

from dataclasses import dataclass

import numpy as np

from pmor.analysis.poles.search import null_vectors
from pmor.backends.algebra.fields import Split
from pmor.methods.adaptive.surrogate import NestedModels
from pmor.methods.adaptive.task import NEGLIGIBLE
from pmor.methods.adaptive.truncate.training import TrainingSet
from pmor.model.affine import AffineSum, combine
from pmor.model.matrix import Array
from pmor.model.system import System, has_real_matrices, project, with_matrices
from pmor.rational.dense import svd, triangle


@dataclass(frozen=True, eq=False)
class Projection:
    one_sided: bool
    kept: tuple[AffineSum, Array] | None = None
    """The surrogate's K at some place, and poles there whose modes must stay, however weak they are on the band."""
    fields: tuple[System, Split] | None = None
    """To keep each state within one physical field: the projection on the basis that was split by field."""

    def nested_models(self, training: TrainingSet, emphasis: Array, largest: int) -> NestedModels:
        surrogate = training.reference.surrogate
        real = self.one_sided or has_real_matrices(surrogate.model)
        F, G, coefficients = training.gramians(emphasis, real=real, one_sided=self.one_sided)
        if self.fields:
            return _by_field(*self.fields, surrogate.in_basis(F), surrogate.in_basis(G), coefficients, largest)
        E = combine(coefficients, surrogate.model.K.stack)
        if self.kept:
            F, G = _with_modes(F, G, E, *null_vectors(*self.kept), real=real)
        W, V, _ = balance(F, G, E, largest, one_sided=self.one_sided)
        return NestedModels(projected(surrogate.model, W, V), surrogate.in_basis(V))


def balance(F: Array, G: Array, E: Array, largest: int, *, one_sided: bool) -> tuple[Array, Array, Array]:
    """Orthonormal left and right bases of at most this order, and the singular values. One side needs real factors."""
    if one_sided:
        E = max(E.real, E.imag, key=lambda part: abs(part).max())
        if not np.array_equal(F, G):
            right, left = (np.linalg.norm(side.T @ E @ side) ** 0.5 or 1.0 for side in (F, G))
            F = G = triangle(np.hstack([F / right, G / left]).T).T * np.sqrt(right * left)
    Y, sizes, Zh = svd(G.conj().T @ E @ F, hermitian=one_sided and abs(E - E.T).max() <= 1e-14 * abs(E).max())
    V = np.linalg.qr(F @ Zh[:largest].conj().T)[0]
    return V if one_sided else np.linalg.qr(G @ Y[:, :largest])[0], V, sizes[:largest]


def _with_modes(F: Array, G: Array, E: Array, x: Array, y: Array, *, real: bool) -> tuple[Array, Array]:
    """Add right and left modes to the factors, with singular values above all others."""
    couplings = np.maximum(abs(np.sum(y * (E @ x), axis=0)), np.finfo(float).eps ** 0.5 * abs(E).max())
    weights = np.sqrt(np.linalg.norm(G.conj().T @ E @ F) / NEGLIGIBLE / couplings)
    tilt = np.sqrt(np.linalg.norm(F) / np.linalg.norm(G))
    F, G = (
        np.hstack([factor, *([modes.real, modes.imag] if real else [modes])])
        for factor, modes in ((F, x * weights * tilt), (G, y.conj() * weights / tilt))
    )
    return F, G


def _by_field(model: System, split: Split, F: Array, G: Array, coefficients: Array, largest: int) -> NestedModels:
    """Balance each field alone. That keeps the blocks of the terms, and their signs."""
    E, columns, sizes = combine(coefficients, model.K.stack), [], []
    for own in split.members:
        coordinates = split.coordinates[own, : len(F)]
        _, V, values = balance(coordinates @ F, coordinates @ G, E[own[:, None], own], largest, one_sided=True)
        columns.append(np.eye(model.order)[:, own] @ V)
        sizes.append(values)
    V = np.hstack(columns)[:, np.argsort(-np.concatenate(sizes), kind="stable")[:largest]]
    # The back end holds the split basis after the other.
    return NestedModels(projected(model, V, V), np.pad(V, ((split.coordinates.shape[1], 0), (0, 0))))


def projected(model: System, W: Array, V: Array) -> System:
    """Exactly symmetric, if the model is symmetric and the bases are the same."""
    whole = project(model, W, V)
    if W is not V or not model.K.is_symmetric:
        return whole
    K = whole.K.stack
    return with_matrices(whole, (K + K.transpose(0, 2, 1)) / 2, whole.B.stack, whole.C.stack)
