"""Descriptor forms E x' = A x + B u: exact for a polynomial model, and Loewner fits of samples for the rest."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pmor.model.matrix import Array
from pmor.model.system import System
from pmor.rational import loewner

_FIT_SAMPLES = 500


@dataclass(frozen=True, eq=False)
class FirstOrder:
    """E x' = A x + B u, y = C x + D u."""

    E: Array
    A: Array
    B: Array
    C: Array
    D: Array
    error: float
    """The peak error in the band against the structured model; 0 if the form is exact."""


def linearised(model: System) -> FirstOrder:
    """The companion form, with states x, x', ... scaled by a typical frequency."""
    K, B, C = (terms.by_power() for terms in (model.K, model.B, model.C))
    D = np.zeros((1, model.outputs, model.inputs)) if model.D is None else model.D.by_power()
    if len(B) > 1 or len(D) > 1:
        # Derivatives of the input need the input itself among the unknowns.
        K, B, C, D = (np.pad(P, ((0, max(map(len, (K, B, C, D))) - len(P)), (0, 0), (0, 0))) for P in (K, B, C, D))
        identity = np.zeros((len(K), model.inputs, model.order + model.inputs))
        identity[0, :, model.order :] = np.eye(model.inputs)
        K, C = np.hstack([np.dstack([K, -B]), identity]), np.dstack([C, D])
        B, D = identity[:1].transpose(0, 2, 1), 0 * D[:1]
    C = C[: max(1, *(np.flatnonzero(C.any(axis=(1, 2))) + 1), 0)]
    depth, n = max(len(K) - 1, len(C)), K.shape[1]
    sizes = np.linalg.norm(K, axis=(1, 2))
    frequency = (sizes[0] / sizes[-1]) ** (1 / (len(K) - 1)) if len(K) > 2 and sizes[0] and sizes[-1] else 1.0
    K, C = (np.pad(P, ((0, length - len(P)), (0, 0), (0, 0))) for P, length in ((K, depth + 1), (C, depth)))
    K, C = (P * (frequency ** np.arange(len(P)))[:, None, None] for P in (K, C))
    weight = abs(K).max()
    E, A = (weight * np.eye(depth * n, k=k, dtype=K.dtype) for k in (0, n))
    E[-n:, -n:], A[-n:] = K[-1], -np.hstack(list(K[:-1]))
    return FirstOrder(E / frequency, A, np.pad(B[0], (((depth - 1) * n, 0), (0, 0))), np.hstack(list(C)), D[0], 0.0)


def loewner_fits(omega: Array, values: Array, typical: float, *, real: bool) -> Iterator[FirstOrder]:
    """Loewner models of H(i omega), truncated less and less. Their errors are not measured."""
    chosen = np.unique(np.linspace(0, len(omega) - 1, _FIT_SAMPLES).astype(int))
    chosen = chosen[(omega[chosen] > 0) & np.isfinite(values[chosen]).all(axis=(1, 2))]
    full = loewner.interpolant(1j * omega[chosen], values[chosen], real=real, rng=np.random.default_rng(0))
    full = loewner.equilibrate(full, typical)
    for tolerance in np.logspace(-6, -14, 9):
        pencil = loewner.truncate(full, typical, tolerance)
        yield FirstOrder(pencil.E, pencil.A, pencil.B, pencil.C, np.zeros(values.shape[1:]), np.nan)
