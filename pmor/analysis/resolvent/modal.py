"""A model in modal coordinates, where a frequency costs no factorisation of its order.

A `LowRankForm` writes K(s)^-1 = X (diag(1 / g(s)) + U diag(w(s)) U^T)^-1 Y. A `Diagonal` form is the same without U.
With the modal forces b = Y B, Woodbury's formula gives the *amplitudes* z = g (b - U y), and the states X z, where

    (I + diag(w) U^T diag(g) U) y = diag(w) U^T diag(g) b.

The *reactions* y have one entry for each column of U, so they are cheap to keep. Amplitudes are formed when needed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from operator import add

import numpy as np

from pmor.analysis.poles.resonances import Resonances
from pmor.analysis.resolvent.direct import Solution, States, StoredStates, Sweep, gramian_root
from pmor.model.affine import AffineSum, combine
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.system import System, solve_batch
from pmor.rational.dense import ENTRIES_A_THREAD, applied, chunks, mixed_product
from pmor.rational.low_rank import LowRankForm, WeightedGram, low_rank_form
from pmor.rational.polynomial import Companion, Diagonal
from pmor.spare_cores import parallel_map

InPieces = Callable[[Sweep], Sweep]
"""Cuts a sweep into pieces, in which the poles of a model that is no polynomial are searched."""


@dataclass(frozen=True, eq=False)
class _ModalStates:
    form: LowRankForm | Diagonal
    s: Array
    shapes: Array
    """X, or Y^T for left states."""
    forces: Array
    """The terms of b, as terms x modes x ports."""
    coefficients: Array
    """Of those terms, at each point."""
    reactions: Array
    loads: Array | None = None
    """At each point, if they are not the ports themselves."""

    def _parts(self) -> Iterator[slice]:
        return chunks(len(self.s), self.shapes.shape[1] * self.reactions.shape[2], at_once=ENTRIES_A_THREAD)

    def _amplitudes(self, part: slice) -> Array:
        if self.loads is None:
            forces = combine(self.coefficients[part], self.forces)
        else:
            terms = zip(self.coefficients[part].T, self.forces, strict=True)
            forces = reduce(add, (applied(term, k[:, None, None] * self.loads[part]) for k, term in terms))
        with np.errstate(invalid="ignore"):
            if isinstance(self.form, LowRankForm) and self.form.U.size:
                forces -= applied(self.form.U, self.reactions[part])
            forces *= self.form.gains(self.s[part])[..., None]
        return forces

    def _times_amplitudes(self, matrix: Array) -> Array:
        products = np.empty((len(self.s), len(matrix), self.reactions.shape[2]), dtype=complex)
        with np.errstate(invalid="ignore"):
            for part, product in parallel_map(lambda part: applied(matrix, self._amplitudes(part)), self._parts()):
                products[part] = product
        return products

    @property
    def x(self) -> Array:
        return self._times_amplitudes(self.shapes)

    @cached_property
    def _stored(self) -> StoredStates:
        return StoredStates(self.x)

    def __getitem__(self, rows: Array) -> States:
        loads = None if self.loads is None else self.loads[rows]
        return replace(
            self, s=self.s[rows], coefficients=self.coefficients[rows], reactions=self.reactions[rows], loads=loads
        )

    def along(self, loads: Array) -> States:
        combined = (
            np.broadcast_to(loads, (len(self.s), *loads.shape[-2:])) if self.loads is None else self.loads @ loads
        )
        with np.errstate(invalid="ignore"):
            return replace(self, reactions=self.reactions @ loads, loads=combined)

    def observed(self, observer: Array) -> Array:
        return self._times_amplitudes(mixed_product(observer, self.shapes))

    def energies(self, K: Array) -> Array:
        if not isinstance(self.form, LowRankForm):
            return StoredStates(self.x).energies(K)
        form = self.form

        def of_part(part: slice) -> Array:
            amplitudes = self._amplitudes(part)
            own, coupled = ((abs(z) ** 2).sum(axis=2) for z in (amplitudes, applied(form.U.T, amplitudes)))
            return own @ form.diagonals.T + coupled @ form.signs.T

        return np.concatenate([energies for _, energies in parallel_map(of_part, self._parts())])

    def gramian_factor(self, weights: Array, real: bool) -> Array:
        """By a QR of the states, which keeps twice the digits that forming the Gramian would.

        If the states are too many to hold at once and the modes are real, the Gramian is summed in modal coordinates.
        Those are well conditioned, so little is lost.
        """
        modes = self.shapes.shape[1]
        parts = list(chunks(len(self.s), modes * self.reactions.shape[2]))
        if len(parts) == 1 or np.iscomplexobj(self.shapes):
            return self._stored.gramian_factor(weights, real)

        def of_part(part: slice) -> Array:
            used = weights[part] > 0
            scaled = np.sqrt(weights[part][used])[:, None, None] * self._amplitudes(part)[used]
            rows = scaled.transpose(0, 2, 1).reshape(-1, modes)
            rows = np.vstack([rows.real, rows.imag]) if real else rows
            return rows.T @ (rows if real else rows.conj())

        gramian = reduce(add, (summand for _, summand in parallel_map(of_part, parts)))
        return self.shapes @ gramian_root(gramian)


class ModalSweep(Sweep):
    def __init__(self, model: System, band: Band, form: LowRankForm | Diagonal, in_pieces: InPieces | None) -> None:
        super().__init__(model, band)
        self.form, self._in_pieces = form, in_pieces
        self._forces, self._observers = form.Y @ model.B.stack, (model.C.stack @ form.X).transpose(0, 2, 1)
        self._U = form.U if isinstance(form, LowRankForm) else form.X.T[:, :0].real

    @cached_property
    def _gram(self) -> WeightedGram:
        return WeightedGram(self._U)

    def with_ports(self, B: Array, C: Array) -> Sweep:
        return ModalSweep(System(self.model.K, B, C), self.band, self.form, None)

    def response(self, omega: Array) -> Array:
        return self._solved(1j * omega, with_left=False)[0]

    def states(self, omega: Array) -> Array:
        return self._right(1j * omega, self._solved(1j * omega, with_left=False)[1]).x

    def solution(self, omega: Array) -> Solution:
        model, s = self.model, 1j * omega
        values, reactions = self._solved(s, with_left=True)
        right, left = np.dsplit(reactions, [model.inputs])
        shapes, coefficients = self.form.Y.T, model.C.weights(s)
        return Solution(
            values, self._right(s, right), _ModalStates(self.form, s, shapes, self._observers, coefficients, left)
        )

    def _right(self, s: Array, reactions: Array) -> _ModalStates:
        return _ModalStates(self.form, s, self.form.X, self._forces, self.model.B.weights(s), reactions)

    def _solved(self, s: Array, *, with_left: bool) -> tuple[Array, Array]:
        """H, and the reactions to the inputs. Those to the outputs follow them, if they are wanted."""
        model, (modes, rank) = self.model, self._U.shape
        values = np.empty((len(s), model.outputs, model.inputs), dtype=complex)
        reactions = np.empty((len(s), rank, model.inputs + (model.outputs if with_left else 0)), dtype=complex)
        parts = chunks(len(s), max(modes * min(model.inputs, model.outputs), rank**2), at_once=ENTRIES_A_THREAD)
        with np.errstate(all="ignore"):
            for part, solved in parallel_map(lambda part: self._solved_at_once(s[part], with_left), parts):
                values[part], reactions[part] = solved
        return values if model.D is None else values + model.D.at(s), reactions

    def _solved_at_once(self, s: Array, with_left: bool) -> tuple[Array, Array]:
        model, form, rank = self.model, self.form, self._U.shape[1]
        gains, b, c = form.gains(s), model.B.weights(s), model.C.weights(s)
        terms = zip(c.T, self._observers, strict=True)
        values = reduce(add, (_summed(term, k[:, None] * gains, b, self._forces) for k, term in terms))
        if not rank or not isinstance(form, LowRankForm):
            return values, np.zeros((len(s), 0, 1))
        right, left = _summed(form.U, gains, b, self._forces), _summed(form.U, gains, c, self._observers)
        w = form.couplings(s)[..., None]
        loads = np.dstack([right, left]) if with_left else right
        reactions = solve_batch(np.eye(rank) + w * self._gram(gains), w * loads)
        return values - left.transpose(0, 2, 1) @ reactions[:, :, : model.inputs], reactions

    def resonances(self, samples: int) -> Resonances:
        if self.model.B.degree is not None and self.model.C.degree is not None and self.form.poles is not None:
            return Resonances(self.form.poles, np.zeros(0))
        if self._in_pieces and self.model.K.degree is None:
            return self._in_pieces(self).resonances(samples)
        return super().resonances(samples)


def _summed(left: Array, gains: Array, coefficients: Array, terms: Array) -> Array:
    """left^T diag(gains[i]) sum_j coefficients[i, j] terms[j], at each point i."""
    pairs = zip(coefficients.T, terms, strict=True)
    return reduce(add, (_weighted_products(left, k[:, None] * gains, term) for k, term in pairs))


def _weighted_products(left: Array, gains: Array, right: Array) -> Array:
    """left^T diag(gains[i]) right. Of the three factors, the two with the fewest products are multiplied first."""
    (points, modes), rows, columns = gains.shape, left.shape[1], right.shape[1]
    if max(rows, columns) < points:
        residues = (left[:, :, None] * right[:, None]).reshape(modes, -1)
        return mixed_product(residues.T, gains.T).T.reshape(points, rows, columns)
    if rows < columns:
        return _weighted_products(right, gains, left).transpose(0, 2, 1)
    scaled = (gains.T[:, :, None] * right[:, None]).reshape(modes, -1)
    return mixed_product(left.T, scaled).reshape(rows, points, columns).transpose(1, 0, 2)


# A model is often swept on a few points first, and then on many. So the latest form of each kind is kept.


@lru_cache(maxsize=1)
def diagonalised(K: AffineSum, origin: float, power: int) -> Diagonal | None:
    return Companion(K.by_power(), origin, power).diagonalised(symmetric=K.is_symmetric)


with_low_rank = lru_cache(maxsize=1)(low_rank_form)
