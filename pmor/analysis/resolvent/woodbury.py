"""A symmetric model that is diagonal except for a part of low rank, solved by Woodbury's formula.

With g = 1 / d and the loads b in modal coordinates, the modal amplitudes are g (b - U y), where

    (I + diag(w) U^T diag(g) U) y = diag(w) U^T diag(g) b.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pmor.analysis.poles.resonances import Resonances
from pmor.analysis.resolvent.direct import Solution, Sweep, checked, gramian_root
from pmor.model.affine import AffineSum, combine
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.system import System, has_real_matrices, solve_batch
from pmor.rational.dense import applied
from pmor.rational.low_rank import LowRankForm, WeightedGram, chunks, low_rank_form

InPieces = Callable[[Sweep], Sweep]
"""Cuts a sweep into pieces, in which the poles of a model that is no polynomial are searched."""


@dataclass(frozen=True, eq=False)
class _WoodburyStates:
    """The modal amplitudes at point i are g(s_i) * (columns @ mixes[i]). They are formed a few points at a time."""

    form: LowRankForm
    s: Array
    columns: Array
    mixes: Array

    def _amplitudes(self, mix: Array | None, points: Array | None = None) -> Iterator[tuple[Array, Array]]:
        points = np.arange(len(self.s)) if points is None else points
        for part in chunks(len(points), len(self.columns) * self.mixes.shape[2]):
            mixes = self.mixes[rows := points[part]]
            gains = self.form.gains(self.s[rows])[0][..., None]
            yield rows, gains * applied(self.columns, mixes if mix is None else mixes @ mix)

    def _observed(self, observer: Array, mix: Array | None) -> Array:
        return np.concatenate([applied(observer, amplitudes) for _, amplitudes in self._amplitudes(mix)])

    def times(self, mix: Array | None) -> Array:
        return self._observed(self.form.X, mix)

    def observed(self, observer: Array, mix: Array) -> Array:
        return self._observed(observer @ self.form.X, mix)

    def energies(self, K: Array, mix: Array) -> Array:
        form, parts = self.form, []
        for _, amplitudes in self._amplitudes(mix):
            own, coupled = ((abs(x) ** 2).sum(axis=2) for x in (amplitudes, applied(form.U.T, amplitudes)))
            parts.append(own @ form.diagonals.T + coupled @ form.signs.T)
        return np.concatenate(parts)

    def gramian_factor(self, weights: Array, real: bool) -> Array:
        gramian = np.zeros((len(self.columns),) * 2, dtype=float if real else complex)
        for points, amplitudes in self._amplitudes(None, np.flatnonzero(weights > 0)):
            rows = (np.sqrt(weights[points])[:, None, None] * amplitudes).transpose(0, 2, 1).reshape(-1, len(gramian))
            rows = np.vstack([rows.real, rows.imag]) if real else rows
            gramian += rows.T @ (rows if real else rows.conj())
        return self.form.X @ gramian_root(gramian)


class WoodburySweep(Sweep):
    def __init__(self, model: System, band: Band, form: LowRankForm, in_pieces: InPieces | None) -> None:
        super().__init__(model, band)
        self._in_pieces = in_pieces
        self._form, ports = form, [*model.B.stack, *model.C.stack.transpose(0, 2, 1)]
        self._columns = np.hstack([form.U, form.X.T @ np.hstack(ports).real])
        self._gram = WeightedGram(self._columns)

    @property
    def cost(self) -> float:
        """Of one point, in complex LU factorisations of the model."""
        ports = self._columns.shape[1] - self._form.U.shape[1]
        return self._form.operations(ports) / (8 / 3 * self.model.order**3)

    def response(self, omega: Array) -> Array:
        return self.solution(omega).values

    def solution(self, omega: Array) -> Solution:
        model, s, rank = self.model, 1j * omega, self._form.U.shape[1]
        # The loads and the transposed outputs, as mixes of the columns.
        mixes = np.zeros((len(s), self._columns.shape[1], model.inputs + model.outputs), dtype=complex)
        first, values = rank + len(model.B) * model.inputs, np.empty((len(s), model.outputs, model.inputs), complex)
        right, left = mixes[..., : model.inputs], mixes[..., model.inputs :]
        right[:, rank:first], left[:, first:] = (
            _selection(model.B, s, model.inputs),
            _selection(model.C, s, model.outputs),
        )
        for part in chunks(len(s), max(len(self._columns), mixes.shape[1] ** 2)):
            g, w = self._form.gains(s[part])
            with np.errstate(all="ignore"):
                gram, outputs = self._gram(g), left[part].transpose(0, 2, 1).copy()
                if rank:
                    coupling = w[..., None] * gram[:, :rank]
                    mixes[part, :rank] = -solve_batch(np.eye(rank) + coupling[..., :rank], coupling @ mixes[part])
                values[part] = outputs @ (gram @ right[part])
        values = values if model.D is None else values + model.D.at(s)
        return Solution(values, *(_WoodburyStates(self._form, s, self._columns, side) for side in (right, left)))

    def resonances(self, samples: int) -> Resonances:
        if self.model.B.degree is not None and self.model.C.degree is not None and self._form.poles is not None:
            return Resonances(self._form.poles, np.zeros(0))
        if self._in_pieces and self.model.K.degree is None:
            return self._in_pieces(self).resonances(samples)
        return super().resonances(samples)


def _selection(terms: AffineSum, s: Array, ports: int) -> Array:
    """At each point, the matrix that sums the columns of all terms with their coefficients."""
    return combine(terms.weights(s), np.eye(len(terms) * ports).reshape(-1, len(terms), ports).transpose(1, 0, 2))


@lru_cache(maxsize=1)
def _form_of(K: AffineSum, frequency: float) -> LowRankForm | None:
    """A model is often swept on a few points first, and then on many."""
    return low_rank_form(K, frequency)


def woodbury_sweep(model: System, band: Band, accuracy: float, in_pieces: InPieces | None) -> WoodburySweep | None:
    """None if the model lacks the structure, or has so many ports that they are no small part of its order."""
    ports = len(model.B) * model.inputs + len(model.C) * model.outputs
    if 4 * ports > model.order or not has_real_matrices(model) or not (form := _form_of(model.K, band.high)):
        return None
    return checked(WoodburySweep(model, band, form, in_pieces), form.roots, accuracy)
