"""Solve at other points with what the groups and the basis hold already. Everything here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmor.backends.algebra.anderson import Anderson
from pmor.backends.algebra.basis import GrowingBasis, independent_directions
from pmor.backends.algebra.terms import Terms, weighted, weighted_times
from pmor.backends.communication.layout import even_layout, join_rows, move_rows, send_rows
from pmor.backends.planning.groups import Groups
from pmor.backends.planning.resources import Stopwatch
from pmor.backends.solvers.base import CONTRACTION
from pmor.backends.solvers.shift import Answer, Request, Starts, Weights
from pmor.model.affine import combine
from pmor.model.matrix import Array
from pmor.model.system import solve_batch
from pmor.rational.dense import mixed_product

# Steps this far below the accuracy asked for are rounding, and need not shrink any more.
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Residual:
    """B(s) ports - K(s) U states, or its transposed counterpart, for the growing basis U."""

    ports: Array
    states: Array


@dataclass(frozen=True)
class Correction:
    """The residuals at one point, which has these coefficients."""

    weights: Weights
    right: Residual
    left: Residual


@dataclass(frozen=True)
class KeptFactors:
    terms: Terms
    groups: Groups
    basis: GrowingBasis
    watch: Stopwatch

    def corrections(self, asked: dict[int, Sequence[Correction]], *, real: bool) -> list[tuple[Array, Array]]:
        """The right and left vectors of each group's corrections. `real` says that the factors are."""
        terms, own = self.terms, asked.get(self.groups.own)
        weights = own[0].weights[0] if own else None
        right, left = {}, {}
        for group, corrections in asked.items():
            sides = [self._residuals(corrections, transposed=transposed) for transposed in (False, True)]
            if terms.symmetric and sides[1].shape[1]:
                sides = [np.hstack(sides), sides[1][:, :0]]
            right[group], left[group] = (independent_directions(terms.team, side, real=real) for side in sides)
        right = self._inverse(right, weights, False)
        if not terms.symmetric:
            left = self._inverse(left, weights, True)
        return [(right[group], left[group]) for group in asked]

    def _residuals(self, corrections: Sequence[Correction], *, transposed: bool) -> Array:
        """Side by side, so that they share one pass over the basis and over each term."""
        loads, states, weights = [], [], []
        for correction in corrections:
            k, b, c = correction.weights
            residual = correction.left if transposed else correction.right
            loads.append(weighted_times(*((c, self.terms.Ct) if transposed else (b, self.terms.B)), residual.ports))
            states.append(residual.states)
            weights.append(np.outer(k, np.ones(residual.states.shape[1])))
        residuals = np.hstack(loads)
        if residuals.shape[1]:
            x = self.basis.times(np.hstack(states))
            residuals -= self.terms.apply(np.hstack(weights), x, transposed=transposed, precise=self.basis.precise)
        return residuals

    def starts(self, requests: Sequence[Request]) -> Starts:
        """The surrogate's solutions for the request of each group. Returns those of this rank's."""
        right, left = {}, {}
        for group, request in enumerate(requests):
            k, _, c = request.weights
            projected = combine(k[None], self.basis.projection.K)[0]
            right[group] = self._projected(projected, request.loads(self.terms))
            directions = request.question.left
            if directions is not None:
                left[group] = self._projected(projected.T, weighted(c, self.terms.Ct) @ directions.conj())
        with self.watch.phase("exchange"):
            return self._handed_out(right), self._handed_out(left)

    def _projected(self, K: Array, loads: Array) -> Array:
        small = self.basis.inner(loads)
        return self.basis.times(self.terms.team.on_root(lambda: np.nan_to_num(solve_batch(K[None], small[None])[0])))

    def answers(
        self, requests: list[tuple[int, Request]], steps: int, *, for_states: bool
    ) -> list[tuple[Answer, Array] | None]:
        """H and the states for the loads of each (group, request). None where that fails."""
        every = np.eye(self.terms.B[0].shape[1])
        loads = [request.question.loads for _, request in requests]
        return self._iterate(requests, [every if own is None else own for own in loads], steps, for_states=for_states)

    def vectors(self, requests: list[tuple[int, Request]], steps: int) -> list[tuple[Array, Array] | None]:
        """The right and left vectors of each (group, request), as a solve would give them. None where that fails."""
        questions = [request.question for _, request in requests]
        none = np.zeros((len(self.terms.rows), 0), dtype=complex)
        rights = self._iterate(requests, [one.right for one in questions if one.right is not None], steps)
        found = [solved and (solved[1], none) for solved in rights]
        wanted = {
            number: (vectors[0], question.left.conj())
            for number, (question, vectors) in enumerate(zip(questions, found, strict=True))
            if vectors and question.left is not None
        }
        if wanted:
            directions = [left for _, left in wanted.values()]
            lefts = self._iterate([requests[number] for number in wanted], directions, steps, transposed=True)
            for (number, (right, _)), solved in zip(wanted.items(), lefts, strict=True):
                found[number] = solved and (right, solved[1].conj())
        return found

    def _iterate(
        self,
        requests: list[tuple[int, Request]],
        loads: list[Array],
        steps: int,
        *,
        transposed: bool = False,
        for_states: bool = True,
    ) -> list[tuple[Answer, Array] | None]:
        """The outputs and K^-1 B loads, or K^-T C^T loads, for loads of one width, by refinement on the full model.

        The preconditioner is the group's factors, followed by the projection, which takes the resonances.
        Anderson's acceleration makes up for factors from far away. None stands for an iteration that has failed.
        After the projection, the error of H is of second order. So unless they are needed `for_states` themselves,
        the states need only half of the digits that H does.
        """
        terms, ports, accuracy = self.terms, loads[0].shape[1], requests[0][1].accuracy
        k, b, c = map(np.array, zip(*(request.weights for _, request in requests), strict=True))
        groups, projected = np.array([group for group, _ in requests]), combine(k, self.basis.projection.K)
        B, Ct = terms.B, terms.Ct
        if transposed:
            B, Ct, b, c, projected = Ct, B, c, b, projected.transpose(0, 2, 1)

        def flat(block: Array) -> Array:
            return block.reshape(len(block), block.shape[1] * ports)

        def loads_at(which: Array) -> Array:
            return np.stack([weighted_times(b[point], B, loads[point]) for point in which], axis=1)

        def residual_of(x: Array, forces: Array, which: Array, precise: bool) -> Array:
            """forces - K x, in the place of the forces."""
            weights = k[which].repeat(ports, axis=0).T
            forces -= terms.apply(weights, flat(x), transposed=transposed, precise=precise).reshape(x.shape)
            return forces

        def by_factors(residual: Array, which: Array) -> Array:
            owners, own = groups[which], self.groups.own
            weights = k[which][owners == own][0] if own in owners else None
            if len(set(owners)) == 1:
                return self._inverse({owners[0]: flat(residual)}, weights, transposed)[owners[0]].reshape(
                    residual.shape
                )
            step, blocks = np.empty_like(residual), {g: flat(residual[:, owners == g]) for g in set(owners)}
            for group, block in self._inverse(blocks, weights, transposed).items():
                step[:, owners == group] = block.reshape(len(block), (owners == group).sum(), ports)
            return step

        def in_basis(residual: Array, which: Array) -> Array:
            small = self.basis.inner(flat(residual)).reshape(-1, len(which), ports).transpose(1, 0, 2)
            states = terms.team.on_root(lambda: solve_batch(projected[which], small))
            return self.basis.times(flat(states.transpose(1, 0, 2))).reshape(residual.shape)

        def sizes(x: Array, which: Array) -> tuple[Array, Array]:
            outputs = np.array([mixed_product(block.T, flat(x)).reshape(-1, *x.shape[1:]) for block in Ct])
            values = terms.team.sum(np.einsum("jt,tqjp->jqp", c[which], outputs))
            parts = np.ascontiguousarray(x).view(float)
            states = np.sqrt(terms.team.sum(np.einsum("ijk,ijk->j", parts, parts)))
            return values, np.array([states, np.linalg.norm(values, axis=(1, 2))])

        accuracies = np.array([[accuracy if for_states else np.sqrt(accuracy)], [accuracy]])
        answers: list[tuple[Answer, Array] | None] = [None] * len(loads)
        active, previous = np.arange(len(loads)), np.full(len(loads), np.nan)
        X, accelerators = in_basis(loads_at(active), active), [Anderson(terms.team) for _ in loads]
        precise = self.basis.precise
        for _ in range(steps):
            residual = residual_of(X, loads_at(active), active, precise)
            step = by_factors(residual, active)
            step += in_basis(residual_of(step, residual, active, False), active)
            del residual
            for j, point in enumerate(active):
                X[:, j] = accelerators[point].next(X[:, j], step[:, j])
            (values, whole), (_, change) = sizes(X, active), sizes(step, active)
            changes = change / np.maximum(whole, np.finfo(float).tiny)
            relative = changes.max(axis=0)
            rate = relative / previous
            left_over = np.fmin(rate / (1 - np.minimum(rate, CONTRACTION)), 1)
            is_accurate = (changes * left_over <= accuracies).all(axis=0)
            done = ((rate < CONTRACTION) & is_accurate) | (relative <= _ROUNDING * accuracy)
            for j in np.flatnonzero(done):
                answers[active[j]] = Answer(values[j], None, float(change[1, j] * left_over[j]), False), X[:, j].copy()
            going, has_stalled = ~done & np.isfinite(relative), ~done & (rate >= CONTRACTION)
            if has_stalled.any() and not precise:
                # Rounding in the residuals may be the cause, so go on from here in extended precision.
                precise, accelerators = True, [Anderson(terms.team) for _ in loads]
                relative[:] = np.nan
            else:
                going &= ~has_stalled
            active, previous, X = active[going], relative[going], X if going.all() else X[:, going]
            if not len(active):
                break
        return answers

    def _handed_out(self, blocks: dict[int, Array]) -> Array | None:
        """Give each block to its group. Returns this rank's rows of its own group's."""
        team, members, own = self.terms.team, self.groups.members, None
        for group in sorted(blocks):
            shares = dict(zip(members[group], even_layout(self.terms.order, len(members[group])), strict=True))
            target = [shares.get(rank, range(0)) for rank in range(team.size)]
            arrived = move_rows(team, blocks[group], self.terms.rows.start, target)
            own = arrived if group == self.groups.own else own
        return own

    def _inverse(self, blocks: dict[int, Array], weights: Array | None, transposed: bool) -> dict[int, Array]:
        """Let the groups solve at once, and spread the results over all ranks. `weights` are the own group's."""
        team, members, worker = self.terms.team, self.groups.members, self.groups.solver
        with self.watch.phase("exchange"):
            solved = self._handed_out(blocks)
            with team.agree(worker.terms.team):
                if solved is not None and weights is not None and solved.shape[1]:
                    solved = worker.approximate(weights, solved, transposed)
            pieces = send_rows(team, solved, worker.terms.rows.start, self.terms.layout)
            return {
                group: join_rows([piece for rank, piece in pieces.items() if rank in members[group]], block[:0])
                for group, block in blocks.items()
            }
