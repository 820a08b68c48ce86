"""The commands that all ranks carry out together, at the root's word."""

import pickle
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from pmor.backends.algebra import basis, fields
from pmor.backends.algebra.basis import GrowingBasis, Projection, Sketch
from pmor.backends.algebra.lanczos import Found, Window
from pmor.backends.algebra.quantities import Quantities
from pmor.backends.algebra.terms import Terms, weighted
from pmor.backends.communication import signals
from pmor.backends.communication.commanding import Commanded, command
from pmor.backends.communication.layout import Layout, join_rows, send_rows
from pmor.backends.communication.shared_files import StoredArray, read_rows, write_rows
from pmor.backends.kept_factors import Correction, KeptFactors
from pmor.backends.planning.groups import Groups
from pmor.backends.planning.resources import Stopwatch, peak_memory, release_memory
from pmor.backends.prepare.constraints import Constraints
from pmor.backends.solvers.shift import Answer, Request, Starts, Weights, Work
from pmor.errors import InputError, PmorError
from pmor.model.matrix import Array

Mixes = list[tuple[Array | None, Array | None]]
"""For each slot, the combinations of its right and left vectors; None takes them as they are."""


class Commands(Commanded):
    """Holds the distributed vectors. Solves leave them in numbered slots, from which the bases take them."""

    def __init__(
        self, terms: Terms, constraints: Constraints, groups: Groups, watch: Stopwatch, quantities: Quantities | None
    ) -> None:
        self.terms, self.constraints, self.groups, self.watch = terms, constraints, groups, watch
        self.team, self.quantities = terms.team, quantities
        self._vectors: dict[int, tuple[Array, Array]] = {}
        self._right_basis: list[Array] = []
        self._staged: tuple[Layout, list[Array]] = terms.layout, []

    @cached_property
    def _growing(self) -> GrowingBasis:
        return GrowingBasis(self.terms, self.quantities)

    def close(self) -> None:
        self.groups.solver.solver.close()
        if self.groups.solver.terms is not self.terms:
            self.groups.solver.terms.team.close()

    @command
    def reset(self) -> None:
        self._vectors, self._right_basis = {}, []
        self.__dict__.pop("_growing", None)

    @command
    def forget(self) -> None:
        self._vectors.clear()

    @command
    def work(self) -> list[Work]:
        """By group."""
        reports = self.team.gather_all(self.groups.solver.work if self.groups.solver.terms.team.is_root else None)
        return [report for report in reports if report]

    @command
    def solve(self, requests: dict[int, Request], guided: bool) -> list[Answer | PmorError | None]:
        """Give each group one request, and keep the vectors of each in its slot, spread over all ranks.

        If `guided`, an iteration starts from the surrogate's solution. An outcome is None where K is singular.
        """
        team, worker, asked = self.team, self.groups.solver, list(requests.values())
        outcome: Answer | PmorError | None = None
        starts: Starts = None, None
        vectors = None
        if guided and self._growing.blocks:
            with self.watch.phase("residual"):
                release_memory()
                starts = self._kept_factors().starts(asked)
        if self.groups.own < len(asked):
            try:
                with worker.terms.team.abort_on_error():
                    if solved := worker.answer(asked[self.groups.own], starts):
                        outcome, vectors = solved[0], solved[1:]
            except PmorError as error:
                outcome = error
        with self.watch.phase("exchange"):
            outcomes = team.gather_all(outcome if worker.terms.team.is_root else None)
            right, left = (
                send_rows(team, vectors and vectors[side], worker.terms.rows.start, self.terms.layout)
                for side in (0, 1)
            )
            for (slot, request), ranks in zip(requests.items(), self.groups.members, strict=False):
                question = request.question
                self._vectors[slot] = _join(right, ranks, question.right), _join(left, ranks, question.left)
        return [outcomes[ranks.start] for ranks in self.groups.members[: len(asked)]]

    @command
    def project(self, order: int, real: bool, one_sided: bool, precise: bool) -> Projection:
        """Project on orthonormal bases of the right and the left vectors in all slots."""
        team = self.team
        with self.watch.phase("orthogonalize"):
            bases = []
            for side in (0,) if one_sided else (0, 1):
                vectors = np.hstack([self._vectors[slot][side] for slot in sorted(self._vectors)])
                bases.append(basis.orthonormalize(team, basis.unit_columns(team, vectors, real=real), []))
            self._vectors.clear()
            rank = min(order, *(block.shape[1] for block in bases))
            V, W = (np.ascontiguousarray(block[:, :rank]) for block in (bases[0], bases[-1]))
            self._right_basis = [V]
        with self.watch.phase("project"):
            return basis.project(self.terms, W, V, precise=precise)

    @command
    def correct(self, asked: dict[int, Sequence[Correction]], real: bool) -> None:
        """Let groups solve for residuals as they best can without a factorisation, into slots 0, 1, ..."""
        with self.watch.phase("residual"):
            self._vectors = dict(enumerate(self._kept_factors().corrections(asked, real=real)))

    @command
    def factorize_real_parts(self, weights: list[Array]) -> list[bool]:
        """Let the first groups each take one point. Returns for each whether it holds factors there."""
        own, is_held = self.groups.own, False
        with self.team.agree(self.groups.solver.terms.team):
            is_held = own < len(weights) and self.groups.solver.factorize_real_part(weights[own])
        answers = self.team.gather_all(is_held)
        return [answers[ranks.start] for ranks in self.groups.members[: len(weights)]]

    @command
    def modes(self, windows: list[Window], pencil: Array, accuracy: float, most: int) -> list[Found]:
        """Let the first groups each find the modes of one window, into slots 0, 1, ..."""
        team, worker, members = self.team, self.groups.solver, self.groups.members[: len(windows)]
        found: Any = None
        vectors = None
        with team.agree(worker.terms.team):
            if self.groups.own < len(windows):
                found, vectors = worker.modes(windows[self.groups.own], pencil, accuracy, most)
        with self.watch.phase("exchange"):
            answers = team.gather_all(found)
            found = [answers[ranks.start] for ranks in members]
            pieces = send_rows(team, vectors, worker.terms.rows.start, self.terms.layout)
            blocks = [
                _join(pieces, ranks, np.zeros((0, (len(one.values) + 1) // 2)))
                for ranks, one in zip(members, found, strict=True)
            ]
            self._vectors = {slot: (block, block[:, :0]) for slot, block in enumerate(blocks)}
        return found

    @command
    def iterate(self, requests: list[tuple[int, Request]], steps: int) -> list[Answer | None]:
        """Answer each (group, request) without a factorisation. With quantities, the states stay in its slot."""
        with self.watch.phase("residual"), np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            found = self._kept_factors().answers(requests, steps, for_states=bool(self.quantities))
        if self.quantities:
            self._vectors = {slot: (one[1], one[1][:, :0]) for slot, one in enumerate(found) if one}
        return [one and one[0] for one in found]

    @command
    def iterate_along(self, requests: list[tuple[int, Request]], steps: int) -> list[bool]:
        """Find the vectors of each (group, request) without a factorisation. Returns which succeeded."""
        with self.watch.phase("residual"), np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            found = self._kept_factors().vectors(requests, steps)
        self._vectors = dict(enumerate(filter(None, found)))
        return [vectors is not None for vectors in found]

    def _kept_factors(self) -> KeptFactors:
        return KeptFactors(self.terms, self.groups, self._growing, self.watch)

    @command
    def extend(self, mixes: Mixes, noise: float, precise: bool, keep: bool) -> tuple[Projection, Sketch]:
        """Add combinations of the slots' vectors to the growing basis. The slots are emptied, unless kept."""
        growing = self._growing
        with self.watch.phase("project"):
            if precise > growing.precise:
                growing.reproject()
            vectors = np.hstack(
                [
                    block if mix is None else block @ mix
                    for slot, sides in enumerate(mixes)
                    for block, mix in zip(self._vectors[slot] if keep else self._vectors.pop(slot), sides, strict=True)
                ]
            )
            growing.extend(vectors, noise)
        self._right_basis = growing.blocks
        return growing.projection, growing.sketch

    @command
    def rotate(self, rotation: Array) -> tuple[Projection, Sketch]:
        """Multiply the growing basis by orthonormal columns, and project again in extended precision."""
        with self.watch.phase("project"):
            self._growing.rotate(rotation)
        return self._growing.projection, self._growing.sketch

    @command
    def split(self, sizes: Sequence[int] | None, weights: Array) -> fields.Split | None:
        """Project on the growing basis split by field. Its vectors then follow the others in the right basis."""
        with self.watch.phase("project"):
            own = fields.stated_fields(self.terms, sizes) if sizes else fields.found_fields(self.terms, weights)
            self._right_basis = self._growing.blocks
            if (made := fields.split(self._growing, own)) is None:
                return None
        self._right_basis = self._growing.blocks + made[0].blocks
        return made[1]

    @command
    def project_free_loads(self) -> tuple[Projection, Array] | None:
        """The projection on the growing basis, and that of the constraints' free loads. None without a basis."""
        if not self._growing.blocks:
            return None
        loads = (self.terms.scaling.rows[:, None] * block for block in self.constraints.free_loads)
        return self._growing.projection, np.array([self._growing.inner(block) for block in loads])

    @property
    def _field(self) -> Quantities:
        if self.quantities is None:
            raise TypeError("this run has no quantities")
        return self.quantities

    def _in_right_basis(self, mix: Array) -> Array:
        """The leading columns of the right basis times `mix`, without the scaling."""
        mix = np.pad(mix, ((0, sum(block.shape[1] for block in self._right_basis) - len(mix)), (0, 0)))
        return self.terms.scaling.columns[:, None] * basis.expand(self._right_basis, mix)

    def _states_at(self, coordinates: Array) -> Array:
        """[G, U] coordinates, for the prescribed values G and the right basis U."""
        G = self._field.prescribed
        return G @ coordinates[: G.shape[1]] + self._in_right_basis(coordinates[G.shape[1] :])

    @command
    def field_factors(self) -> list[Array]:
        """For each quantity, a small matrix that keeps its 2-norm. The coordinates are those of `Quantities`."""
        with self.watch.phase("project"):
            return self._field.factors(self._right_basis)

    @command
    def field_peaks(self, coordinates: Array) -> list[Array]:
        """For each quantity, the numbers of the rows in which it is largest, for some column of the coordinates."""
        with self.watch.phase("project"):
            parts = np.array_split(coordinates, -(-coordinates.shape[1] // basis.COLUMNS_AT_ONCE), axis=1)
            found = [self._field.peaks(self._states_at(part)) for part in parts]
        return [np.unique(np.concatenate(numbers)) for numbers in zip(*found, strict=True)]

    @command
    def field_rows(self, numbers: list[Array]) -> list[Array]:
        """For each quantity, the matrix that takes coordinates to its rows of these rising numbers."""
        with self.watch.phase("project"):
            return self._field.rows(self._right_basis, numbers)

    @command
    def field_distances(self, slot: int, coordinates: list[Array]) -> list[Array]:
        """From the solve in a slot to the state at each of these coordinates, as quantities x 2 norms x inputs."""
        solved = self._field.unscaled(self._vectors[slot][0])
        with np.errstate(invalid="ignore", over="ignore"):
            return [self._field.norms(solved - self._states_at(one)) for one in coordinates]

    @command
    def field_values(self, slot: int, amplitudes: Array) -> list[Array]:
        """Each quantity of the solve in a slot, whole. `amplitudes` are those of the prescribed values."""
        field = self._field
        states = field.unscaled(self._vectors[slot][0]) + field.prescribed @ amplitudes
        return [np.concatenate([own[:0], *self.team.funnel(own)]) for own in field.of(states)]

    @command
    def nearest_pole(self, weights: Array, slopes: Array) -> Array:
        """Let the first group factorise at a point and iterate. Returns its steps."""
        steps = np.zeros(0)
        with self.team.agree(self.groups.solver.terms.team):
            if self.groups.own == 0:
                steps = self.groups.solver.steps_to_pole(weights, slopes)
        return steps

    @command
    def stop_requested(self) -> bool:
        """Whether any rank got a signal."""
        return any(self.team.gather_all(signals.stop_requested.is_set()))

    @command
    def map(self, message: bytes) -> dict[int, Any]:
        """Take turns at the calls of `DenseWork.map`. On the root, return the results by number."""
        team, done = self.team, {}
        # The root repeats a call that failed or whose result cannot travel, and then raises any exception itself.
        with suppress(Exception):
            function, calls = pickle.loads(message)
            for number in range(team.rank, len(calls), team.size):
                result = function(*calls[number])
                done[number] = result if team.is_root else pickle.dumps(result, pickle.HIGHEST_PROTOCOL)
        for share in list(team.funnel({} if team.is_root else done)):
            done |= {number: pickle.loads(packed) for number, packed in share.items()}
        return done

    @command
    def stage_vectors(self, slot: int) -> list[Array]:
        """Get a slot's vectors, without the scaling, ready to be written. Returns them without any row."""
        (right, left), scaling = self._vectors[slot], self.terms.scaling
        return self._stage(self.terms.layout, [scaling.columns[:, None] * right, scaling.rows[:, None] * left])

    @command
    def stage_basis(self, mix: Array) -> list[Array]:
        """Likewise for V, the leading columns of the right basis times `mix`."""
        return self._stage(self.terms.layout, [self._in_right_basis(mix)])

    @command
    def stage_quantity(self, number: int, mix: Array, initial: Array) -> list[Array]:
        """Likewise for Q [initial, G, V], with the matrix Q of one quantity. `initial` has all rows."""
        field, rows = self._field, self.terms.rows
        states = np.hstack([initial[rows.start : rows.stop], field.prescribed, self._in_right_basis(mix)])
        return self._stage(field.layouts[number], [field.one_of(number, states)])

    def _stage(self, layout: Layout, blocks: list[Array]) -> list[Array]:
        self._staged = layout, blocks
        return [block[:0].copy() for block in blocks]

    @command
    def write_staged(self, arrays: Sequence[StoredArray]) -> OSError | None:
        (layout, blocks), self._staged = self._staged, (self.terms.layout, [])
        return write_rows(self.team, layout, arrays, blocks)

    @command
    def restore_vectors(self, slot: int, arrays: Sequence[StoredArray]) -> None:
        blocks, scaling = read_rows(self.team, self.terms.layout, arrays), self.terms.scaling
        if isinstance(blocks, OSError):
            raise InputError(f"cannot read {arrays[0].path} ({blocks}); resume again, or leave out --resume")
        self._vectors[slot] = blocks[0] / scaling.columns[:, None], blocks[1] / scaling.rows[:, None]

    @command
    def recheck(self, weights: Weights) -> tuple[float, Array]:
        """For the right vectors x of slot 0: max |B - K x| / (max |K| max |x|) of the worst column, and C x."""
        terms, (k, b, c), x = self.terms, weights, self._vectors.pop(0)[0]
        residual = weighted(b, terms.B) - terms.apply(k, x)
        own = abs(residual), abs(x), abs(k * terms.diagonals().T)
        misses, lengths, sizes = (np.max(terms.team.gather_all(one.max(axis=0, initial=0)), axis=0) for one in own)
        errors = misses / (sizes.sum() * lengths).clip(np.finfo(float).tiny)
        return float(errors.max()), terms.team.sum(weighted(c, terms.Ct).T @ x)

    @command
    def seconds_waited(self) -> float:
        """For the root, as the mean over the other ranks."""
        others = self.team.gather_all(self.team.seconds_waited)[1:]
        return sum(others) / max(len(others), 1)

    @command
    def peak_memory(self) -> int:
        """Bytes, on the largest rank."""
        return max(self.team.gather_all(peak_memory()))


def _join(pieces: dict[int, tuple[int, Any]], senders: range, directions: Array | None) -> Array:
    empty = np.zeros((0, 0 if directions is None else directions.shape[1]), dtype=complex)
    return join_rows([piece for sender, piece in pieces.items() if sender in senders], empty)
