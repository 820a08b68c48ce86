"""The full model as methods see it. It lives on the root, and the other ranks follow its commands."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from pmor.backends.algebra.basis import ROUNDING, Projection, Sketch
from pmor.backends.algebra.fields import Split
from pmor.backends.algebra.lanczos import Found, Window
from pmor.backends.commands import Commands, Mixes
from pmor.backends.dense_work import DenseWork
from pmor.backends.journal import Cost, Question, Sample, Saved
from pmor.backends.kept_factors import Correction, Residual
from pmor.backends.planning.cores import Cores
from pmor.backends.planning.prices import Prices
from pmor.backends.planning.ranks import UseOfRanks, use_of_ranks
from pmor.backends.prepare.fingerprint import Fingerprint
from pmor.backends.solvers.base import Effort, IterativeSolver
from pmor.backends.solvers.shift import Answer, Request, Weights
from pmor.backends.storage import Storage
from pmor.errors import Interrupted, SolverError
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.parameters import Values, system_at, values_text
from pmor.model.system import System, has_real_coefficients, with_matrices

_STEPS_ASIDE = (0.0, 1e-7, 1e-4, 1e-2)
_ACCURACY, _ITERATION_NOISE = 1e-7, 0.1


def beside(points: Any, frequency: float) -> list[Any]:
    """The points themselves, and then ever further to their right, for where K is singular. `frequency` is typical."""
    return [points + step * np.maximum(abs(points), frequency) for step in _STEPS_ASIDE]


class Backend:
    """Solves at shifts, extends a basis and projects, on PETSc, SciPy or dense matrices alike."""

    def __init__(self, system: System, band: Band, commands: Commands, fingerprint: Fingerprint, cores: Cores) -> None:
        self.given, self.band, self.fingerprint, self.constraints = system, band, fingerprint, commands.constraints
        self.units = commands.terms.units
        """All values and projections are of a model with normalised ports. These take them to the user's units."""
        self.system = self.units.inverse.of_feedthrough(self.constraints.lifting.applied(system))
        """The `given` one, with further terms in B and D if inputs drive unknowns. Reduced models have its terms."""
        self.plan, self.watch = commands.groups.plan, commands.watch
        self.real = commands.terms.real and has_real_coefficients(system, band.centre)
        """Whether H(conj s) = conj H(s), so that one factorisation serves a conjugate pair."""
        self.quantities = commands.quantities.sizes if commands.quantities else {}
        """The number of rows of each quantity of the field that it can measure."""
        self.has_initial_input = False
        """Whether the last input stands for an initial state, as in `model.initial`."""
        self.notices = [*self.constraints.notices, *self.plan.notices]
        self.solver_name = self.plan.solver
        self.factorizations = self.solves = 0
        self.effort = Effort()
        self.held: dict[int, Question] = {}
        """Where each group holds factors; if it iterates, where it last made a true solve."""
        self.prices = Prices(
            system.order, self.plan.term_entries, self.plan.estimate, self.plan.solver == IterativeSolver.name
        )
        self.accuracy = _ACCURACY
        """Solves with a larger relative error are refined."""
        self.contrast = 1.0
        """The weakest output that counts lies this many times below the norm of H, and must have that accuracy too."""
        self.extended_precision = False
        """Becomes true, for all later projections, once a solve needed refinement."""
        self.storage, self.dense = Storage(commands), DenseWork(commands, self.plan, cores)
        self.on_solved: Callable[[int, int], None] = lambda done, total: None
        self.on_notice: Callable[[str], None] = lambda notice: None
        # These commands need no work on the root, so methods call them as they are.
        self.field_factors = commands.field_factors
        self.field_peaks = commands.field_peaks
        self.field_rows = commands.field_rows
        self.field_distances = commands.field_distances
        self.field_values = commands.field_values
        self.peak_memory = commands.peak_memory
        self._commands = commands
        self._booked = Cost()

    @property
    def cost(self) -> Cost:
        return Cost(self.factorizations, self.solves)

    @property
    def _accuracy_of_norm(self) -> float:
        return self.accuracy / self.contrast

    def reset(self) -> None:
        """Forget what an earlier method left, and its cost."""
        self.factorizations, self.solves, self.held = 0, 0, {}
        self.accuracy, self.contrast, self.extended_precision = _ACCURACY, 1.0, False
        self._commands.reset()

    def _book_work(self) -> None:
        """After a command for the groups' solvers, book what it cost, and whether one of them was replaced."""
        groups = self._commands.work()
        total = Cost(sum(work.factorizations for work in groups), sum(work.solves for work in groups))
        self.factorizations += total.factorizations - self._booked.factorizations
        self.solves += total.solves - self._booked.solves
        self._booked = total
        self.effort = Effort(*map(sum, zip(*(astuple(work.effort) for work in groups), strict=True)))
        latest = next((work for work in groups if work.notices), groups[0])
        self.solver_name = latest.solver
        iterates = any(work.solver == IterativeSolver.name for work in groups)
        self.prices = replace(self.prices, factors=latest.estimate, iterates=iterates)
        for notice in latest.notices:
            self.notify(notice)

    def notify(self, notice: str) -> None:
        if notice not in self.notices:
            self.notices.append(notice)
            self.on_notice(notice)

    def stop_if_asked(self) -> None:
        """Between commands, the journal holds all that was finished."""
        if self.storage.journal and self._commands.stop_requested():
            raise Interrupted("stopped by a signal; the checkpoint is complete, go on with --resume")

    def solve(self, questions: Sequence[Question]) -> list[Sample]:
        """Make a true solve at each point. The vectors of question i stay in slot i until the next call."""
        self._commands.forget()
        samples: dict[int, Sample] = {}
        for slot, question in enumerate(questions):
            if (saved := self.storage.recall(question)) and saved.sample:
                samples[slot] = saved.sample
                self.restore(slot, saved)
        waiting = [(slot, 0) for slot in range(len(questions)) if slot not in samples]
        while waiting:
            self.stop_if_asked()
            self.on_solved(len(samples), len(questions))
            turn, waiting = dict(waiting[: self.plan.groups]), waiting[self.plan.groups :]
            solved = self._round(questions, turn)
            samples |= solved
            waiting += [(slot, attempt + 1) for slot, attempt in turn.items() if slot not in solved]
        self.on_solved(len(samples), len(questions))
        self.extended_precision |= any(sample.refined for sample in samples.values())
        return [samples[slot] for slot in range(len(questions))]

    def restore(self, slot: int, saved: Saved) -> None:
        """Fill a slot with the vectors of an earlier run."""
        self.extended_precision |= bool(saved.sample and saved.sample.refined)
        self.storage.restore(slot, saved)

    def recheck(self, saved: Saved, sample: Sample) -> tuple[float, Array]:
        """The backward error of stored states for all inputs, in this model, and the H that they give."""
        self.storage.restore(0, saved)
        error, value = self._commands.recheck(self._weights(sample.point, sample.parameters))
        return error, self._sample(sample.point, Answer(value, None, 0.0, False), sample.parameters).value

    def _round(self, questions: Sequence[Question], attempts: dict[int, int]) -> dict[int, Sample]:
        """One factorisation on each group."""
        points = {slot: self._aside(questions[slot], attempt) for slot, attempt in attempts.items()}
        requests = {slot: self._request(questions[slot], s) for slot, s in points.items()}
        outcomes = self._commands.solve(requests, self.prices.iterates)
        self._book_work()
        samples = {}
        for group, ((slot, point), outcome) in enumerate(zip(points.items(), outcomes, strict=True)):
            self.held.pop(group, None)
            if isinstance(outcome, Answer):
                self.held[group] = question = questions[slot]
                samples[slot] = self._sample(point, outcome, question.parameters, question.loads)
                self.storage.record_solve(slot, question, samples[slot], self.cost)
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome
        return samples

    def correct(self, residuals: dict[int, list[tuple[Question, Residual, Residual]]]) -> None:
        """Let each group nearly solve for the right and left residuals at its points, into slots 0, 1, ..."""
        self.stop_if_asked()
        asked: dict[int, Sequence[Correction]] = {
            group: [Correction(self._weights(at.point, at.parameters), right, left) for at, right, left in own]
            for group, own in residuals.items()
        }
        self._commands.correct(asked, self.prices.factors.is_real)
        self._book_work()
        self.storage.record_slots(len(asked), self.cost)

    def factorize_real_parts(self, questions: Sequence[Question]) -> bool:
        """Give each group real factors for corrections near one point. False unless all of them get such factors."""
        self.stop_if_asked()
        are_held = self._commands.factorize_real_parts([self._weights(q.point, q.parameters)[0] for q in questions])
        self._book_work()
        for group, question in enumerate(questions):
            self.held.pop(group, None)
            if are_held[group]:
                self.held[group] = question
        return all(are_held)

    def modes(self, windows: list[Window], pencil: Array, accuracy: float, most: int) -> list[Found]:
        """Let each group find the modes of one window, into slots 0, 1, ..., with at most `most` Lanczos vectors.

        `pencil` has the weights of the terms in the stiffness and in the mass. The groups lose their factors.
        """
        self.stop_if_asked()
        found = self._commands.modes(windows, pencil, accuracy, most)
        self._book_work()
        self.held = {group: question for group, question in self.held.items() if group >= len(windows)}
        self.storage.record_slots(len(windows), self.cost)
        return found

    def iterate(self, questions: Sequence[tuple[int, Question]], steps: int) -> list[Sample | None]:
        """True values from at most `steps` solves with the factors of the given groups. None where that fails."""
        self.stop_if_asked()
        answers = self._commands.iterate(self._requests(questions), steps)
        self._book_work()
        return [
            None if answer is None else self._sample(at.point, answer, at.parameters, at.loads)
            for (_, at), answer in zip(questions, answers, strict=True)
        ]

    def iterate_along(self, questions: Sequence[tuple[int, Question]], steps: int) -> list[bool]:
        """Likewise for the vectors along the questions' directions. Those that succeed fill slots 0, 1, ..."""
        self.stop_if_asked()
        are_solved = self._commands.iterate_along(self._requests(questions), steps)
        self._book_work()
        return are_solved

    def _aside(self, question: Question, attempt: int) -> complex:
        point, system = question.point, system_at(self.system, question.parameters)
        for moved in map(complex, beside(point, self.band.centre)[attempt:]):
            if all(np.isfinite(terms.weights(np.array(moved))).all() for terms in system.sums.values()):
                return moved
        where = f", with {values_text(question.parameters)}," if question.parameters else ""
        raise SolverError(
            f"K(s) is singular or not finite at s = {point:.6g}{where} and beside it; check for unknowns "
            "that no term constrains, and for a missing term"
        )

    def _request(self, question: Question, point: complex) -> Request:
        s, K, B, C = np.array(point), self.system.K, self.system.B, self.system.C
        slopes = (K.slopes(s), B.slopes(s), C.slopes(s)) if question.derivative else None
        weights = self._weights(point, question.parameters)
        return Request(question, weights, slopes, self._accuracy_of_norm, point.imag == 0)

    def _requests(self, questions: Sequence[tuple[int, Question]]) -> list[tuple[int, Request]]:
        return [(group, self._request(question, question.point)) for group, question in questions]

    def _weights(self, point: complex, parameters: Values) -> Weights:
        s, system = np.array(point), system_at(self.system, parameters)
        return system.K.weights(s), system.B.weights(s), system.C.weights(s)

    def _sample(self, point: complex, answer: Answer, parameters: Values, loads: Array | None = None) -> Sample:
        value, derivative, D = answer.value, answer.derivative, system_at(self.system, parameters).D
        if D is not None:
            value = value + (D.at(np.array(point)) if loads is None else D.at(np.array(point)) @ loads)
            derivative = None if derivative is None else derivative + D.derivative_at(np.array(point))
        return Sample(point, value, derivative, answer.uncertainty, answer.refined, parameters, loads)

    def _as_system(self, projection: Projection) -> System:
        return with_matrices(self.system, projection.K, projection.B, projection.C)

    def sample(self, omega: Array) -> list[Sample]:
        """The true H at these frequencies."""
        return self.solve([Question(1j * w) for w in omega])

    def project(self, order: int, *, real: bool, one_sided: bool) -> System:
        """Project on bases of at most this order, made from the vectors in all slots."""
        reduced = self._commands.project(order, real, one_sided, self.extended_precision)
        if not reduced.K.shape[1]:
            raise SolverError("the solves at all shifts are zero; check the coefficients of B and C")
        return self._as_system(reduced)

    def extend(self, mixes: Mixes, noise: float = ROUNDING, *, keep: bool = False) -> tuple[System | None, Sketch]:
        """Add the slots' vectors to the growing basis, except directions below `noise`. Return the projection."""
        # What an iteration left open is no direction of the model.
        noise = max(noise, _ITERATION_NOISE * self._accuracy_of_norm * self.prices.iterates)
        reduced, sketch = self._commands.extend(mixes, noise, self.extended_precision, keep)
        empty = not reduced.K.shape[1]
        return None if empty else self._as_system(reduced), sketch

    def rotate(self, rotation: Array) -> tuple[System, Sketch]:
        """Multiply the growing basis by orthonormal columns, and project on it anew in extended precision."""
        self.extended_precision = True
        reduced, sketch = self._commands.rotate(rotation)
        return self._as_system(reduced), sketch

    def split(self, sizes: Sequence[int] | None) -> tuple[System, Split] | None:
        """The projection on the growing basis split by field; None if there is one field. `sizes` state them."""
        made = self._commands.split(sizes, self.system.K.weights(np.array(self.band.centre + 0j)))
        return None if made is None else (self._as_system(made.projection), made)

    def surrogate_and_free_loads(self) -> tuple[System, Array] | None:
        """The projection on the growing basis, and that of the constraints' free loads. None without a basis."""
        made = self._commands.project_free_loads()
        return made and (self._as_system(made[0]), made[1])

    def nearest_pole(self, guess: Question) -> tuple[complex, float]:
        """The pole of the full model that is nearest to a good guess, and its uncertainty. Takes a factorisation."""
        self.stop_if_asked()
        s, K = np.array(guess.point), system_at(self.system, guess.parameters).K
        self.held.pop(0, None)
        steps = self._commands.nearest_pole(K.weights(s), K.slopes(s))
        self._book_work()
        return guess.point + complex(steps[-1]), float(abs(steps[-1] - steps[-2]))

    def use_of_ranks(self) -> UseOfRanks:
        """So far."""
        return use_of_ranks(self.plan.ranks, self._commands.seconds_waited() / self.watch.seconds()["total"])
