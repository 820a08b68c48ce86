"""Expand: start from the static response to all ports, and add only what the dynamics need beyond it.

A step takes a few random loads at one frequency, and adds their solves, or corrections from the factors at hand. What
these add to the basis is the dominant part of the error there, as in a randomised range finder (Halko, Martinsson and
Tropp, SIAM Review 53, 2011). After a round of steps, the error is estimated as in `adaptive.estimator`:

    error = ||change of H|| * ||l|| ||r|| / (||change of l|| ||change of r||).

The changes are those of the surrogate in that round, and r and l are its right and left residuals for further random
loads.
"""

from collections.abc import Sequence

import numpy as np

from pmor.analysis.forms.condensation import real_ports, stiffness_at
from pmor.analysis.poles.resonances import resonant
from pmor.analysis.resolvent.transfer import Transfer, summed
from pmor.backends.algebra.basis import ROUNDING
from pmor.backends.journal import Question, Sample, Saved
from pmor.backends.kept_factors import Residual
from pmor.errors import SolverError
from pmor.methods.adaptive.budget import FEW_TRIES
from pmor.methods.adaptive.expand import vectors
from pmor.methods.adaptive.surrogate import Surrogate, graded
from pmor.methods.adaptive.task import NEGLIGIBLE, SLACK, Task
from pmor.methods.many_ports.reference import Reference, follows_inverse, transfer_for
from pmor.methods.outcome import Step, StopReason
from pmor.model.coefficient import Expression
from pmor.model.matrix import Array
from pmor.model.system import System, solve_batch
from pmor.rational.dense import mixed_product

# A round has at least this many steps of this many complex loads.
_STEPS, _LOADS = 4, 6
# A round adds this many times the states that the trend of the error asks for, so that it is likely to be the last.
_OVERSHOOT = 1.25
# A rich band gets a step for this many frequencies that are still wrong.
_POINTS_A_STEP = 12
_PROBES = 4
# With resonances, the error that is found must be this many times below the target.
_DEPTH = 10
# An error that stops falling has stalled only if it is below this. Above it, modes are still missing.
_SETTLED = 1e-2
# The residuals may have changed so little that their ratio says nothing.
_LARGEST_RATIO = 10
# The search in subspaces holds about this many of the strongest directions of H.
_STRONGEST = 8
# An estimate above this says only that the surrogate is wrong.
_WRONG = 10.0


class Expansion:
    """Creating one makes the static solves and a first round, unless there are `saved` vectors."""

    reference: Reference
    estimates: Array
    """Of the surrogate's error, on the grid of the reference."""

    def __init__(self, task: Task, saved: Sequence[Saved] = ()) -> None:
        self.task, self._rng = task, task.domain.rng
        self.samples: list[Sample] = []
        self._sides = 1 if task.full.plan.collocated else 2
        self.rounds, self.noise, self._spent = 0, np.zeros(1), 0.0
        self.surrogate = self._restored(saved) if saved else self._static()
        self._history = [(min(self.surrogate.order, self._sides * task.full.system.inputs), _WRONG)]
        """The order and the error at the start, and after each round."""
        self.unit_loads, self._slack = _unit_loads(task, self.surrogate.model)
        """For the right and the left side: loads that the error measure weighs about alike, as columns."""
        # Resonances lie about evenly. The irrational factor avoids round numbers, where a textbook model may have one.
        top = task.full.band.intervals[-1]
        omega = np.r_[task.full.band.spread(_STEPS // 2), np.linspace(*top, 3 * _STEPS // 2 + 2)[1:-1] * np.tanh(np.pi)]
        self._round(omega, transfer_for(task, self.surrogate.model))

    @property
    def error(self) -> float:
        return float(max(self.estimates.max(), self.noise.max()))

    def _static(self) -> Surrogate:
        """At a real shift K is real, so the real and the imaginary part of one solve serve two ports.

        For a complex K they serve them only roughly, which the later steps make up for.
        """
        full, system = self.task.full, self.task.full.system
        shift: complex = full.band.centre
        if full.plan.real_shift and not full.real:
            # Only there will the back end solve a complex K with the factors of its real part.
            shift = full.plan.real_shift
        elif not all(isinstance(coefficient, Expression) for coefficient, _ in system.K):
            # A user's callable may be defined only near the imaginary axis.
            shift *= 1j
        left = None if full.plan.collocated else _in_pairs(system.outputs)
        self.samples += full.solve([_question(shift, _in_pairs(system.inputs), left)])
        # No mix on either side adds the vectors of the solve as they are.
        model, sketch = full.extend([(None, None)])
        if model is None:
            raise SolverError("the solves at all points are zero; check the coefficients of B and C")
        return Surrogate(model, sketch, ())

    def _restored(self, saved: Sequence[Saved]) -> Surrogate:
        for one in saved:
            self.task.full.restore(0, one)
            model, sketch = self.task.full.extend([(None, None)])
        return Surrogate(model, sketch, ()) if model else self._static()

    def expand(self, target: float) -> None:
        budget = self.task.budget
        for _ in budget.steps():
            level = max(self._level(target), SLACK * self.noise.max())
            if budget.stop_reason or self.estimates.max() <= level:
                return
            self._round(self._drawn(level), self.reference.transfer, self._growth(level))

    def _growth(self, level: float) -> float:
        """The states that the next round is to add, by the latest trend of the error.

        It may double the dynamic states, or add as many as there are ports. A small round would change too little to
        tell the error.
        """
        (first, _), (order, error) = self._history[0], self._history[-1]
        rates = [(order - earlier) / np.log(was / error) for earlier, was in self._history[-3:-1] if was > 2 * error]
        needed = _OVERSHOOT * rates[-1] * np.log(error / level) if rates else (order - first) / 2
        return float(np.clip(needed, (order - first) / 5, max(order - first, first)))

    def _level(self, target: float) -> float:
        """A model with resonances may have others, too weak and narrow to show at the target."""
        return target * min(1, self._slack / _DEPTH) if len(resonant(self.reference.poles)) else target

    def repair(self, omega: Array) -> None:
        """True solves have found the surrogate wrong at these frequencies, so factorise there."""
        self._round(np.resize(omega, max(_STEPS, len(omega))), self.reference.transfer, solves=len(omega))

    def _drawn(self, level: float) -> Array:
        """The worst frequency, and others drawn by the square of the number of digits that they lack."""
        digits = np.log(np.maximum(self.estimates / level, 1)) ** 2
        count = max(_STEPS, np.count_nonzero(digits) // _POINTS_A_STEP) - 1
        rows = np.searchsorted(np.cumsum(digits), (np.arange(count) + self._rng.random()) / count * digits.sum())
        return self.reference.omega[np.r_[self.estimates.argmax(), rows[::-1]]]

    def _round(self, omega: Array, transfer: Transfer, growth: float = 0, solves: int = 0) -> None:
        """Take a step at each frequency, by a true solve at the first few. `transfer` is the present surrogate's."""
        task, before = self.task, self.surrogate
        width = max(_LOADS, round(growth / (2 * self._sides * len(omega))))
        # For diffusion, whose poles are real, real shifts serve the band as well, and their factors are cheaper.
        is_diffusive = before.model.K.degree == 1 and task.full.plan.symmetric and task.full.real and not solves
        s = omega * (1 + 0j if is_diffusive and not len(resonant(transfer.resonances.poles)) else 1j)
        price = task.full.prices.solve(width) + task.full.prices.extension(width, before.order)
        if price >= task.full.prices.factorization and task.budget.factorizations_left >= len(s) and not s.imag.any():
            # Each step is worth its own factors, and one wide block is the quickest to add.
            self._step(s, width, must_solve=True)
        else:
            for first in range(0, len(s), task.groups):
                self._spent += price
                self._step(s[first : first + task.groups], width, must_solve=first < solves)
        self.rounds += 1
        self._estimate(before, transfer)
        self._history.append((self.surrogate.order, self.error))
        task.listener(Step(self.rounds, self.surrogate.order, *task.full.cost, self.error))
        errors = [error for _, error in self._history]
        recent, earlier = errors[-FEW_TRIES:], errors[:-FEW_TRIES]
        if earlier and max(recent) < _SETTLED and 2 * min(recent) > earlier[-1]:
            task.budget.stop(StopReason.STAGNATION)
        if self.surrogate.order > task.budget.largest_order:
            task.budget.stop(StopReason.TOO_RICH)

    def _step(self, s: Array, width: int, *, must_solve: bool) -> None:
        """One point for each group. New factors are made once the steps on the old ones have cost a few of them."""
        task, full, before = self.task, self.task.full, self.surrogate
        is_due = must_solve or len(full.held) < len(s) or self._spent >= SLACK * full.prices.factorization
        questions = [_question(own, self._random_loads(False, width), self._random_loads(True, width)) for own in s]
        if is_due and task.budget.factorizations_left >= len(s):
            self._spent = 0.0
            # Corrections need only the real part of a lightly damped K, at a quarter of the cost.
            if (
                must_solve
                or not s.imag.any()
                or not full.prices.factors.is_real
                or not self._with_real_parts(questions)
            ):
                self.samples += full.solve(questions)
                self.surrogate = vectors.with_slots(task, before, len(s), ROUNDING)
                return
        if not full.held:
            task.budget.stop(StopReason.FACTORIZATION_BUDGET)
            return
        transfer, residuals = Transfer(before.model, full.band, len(s)), {}
        for group, question in zip(full.held, questions, strict=False):
            operator, sides = transfer.at(np.array([-1j * question.point])), []
            for left, loads in ((False, question.right), (True, question.left)):
                loads = np.zeros((before.model.outputs, 0), dtype=complex) if loads is None else loads
                sides.append(Residual(loads, before.in_basis(np.nan_to_num(operator.states(loads, left=left)[0]))))
            residuals[group] = question, sides[0], sides[1]
        full.correct(residuals)
        self.surrogate = vectors.with_slots(task, before, len(residuals))

    def _with_real_parts(self, questions: list[Question]) -> bool:
        """A failure may have cost factorisations, so the true solves must still fit the budget."""
        return self.task.budget.factorizations_left >= 2 * len(questions) and self.task.full.factorize_real_parts(
            questions
        )

    def _random_loads(self, left: bool, count: int) -> Array | None:
        """Complex, so that the real and the imaginary part of a solve differ. None are needed on a collocated left."""
        return None if left and self.task.full.plan.collocated else self._mixed(self.unit_loads[left], count)

    def _mixed(self, loads: Array, count: int) -> Array:
        return mixed_product(loads, self._rng.standard_normal((len(loads), 2 * min(count, len(loads)))).view(complex))

    def _estimate(self, before: Surrogate, earlier: Transfer) -> None:
        """Resolve the present surrogate, and estimate its error. If rounding counts, its basis is first `graded`."""
        task = self.task
        self.reference = reference = Reference(task, self.surrogate, earlier, self._slack)
        self.noise = np.fmin(reference.rounding_errors(), 1)
        # An early surrogate has spurious resonances, at which rounding does not matter.
        unsettled = _SETTLED * min(reference.change.largest, _WRONG)
        is_noisy = self.noise.max() > NEGLIGIBLE * max(task.target_for(0.0), unsettled)
        if is_noisy and self.surrogate.scaling is None:
            self.surrogate = graded(
                task.full, self.surrogate, reference.omega[self.noise.argmax()] or task.full.band.low
            )
            if self.surrogate is not reference.surrogate:
                return self._estimate(before, earlier)
        ratios = []
        for left in (False, True)[: self._sides]:
            loads, pairs = (
                self._mixed(self.unit_loads[left], _PROBES),
                ((before, earlier), (self.surrogate, reference.transfer)),
            )
            old, new = (_residuals(*pair, reference.omega, loads, left=left) for pair in pairs)
            remaining, removed = (np.linalg.norm(block, axis=(1, 2)) for block in (new, old - new))
            with np.errstate(all="ignore"):
                ratios.append(np.fmin(remaining / removed, _LARGEST_RATIO))
        self.estimates = np.fmin(self._slack * reference.change.errors * ratios[0] * ratios[-1], _WRONG)
        return None


def _question(s: complex, right: Array | None, left: Array | None) -> Question:
    return Question(s, right, left, for_surrogate=True, is_partial=True)


def _in_pairs(ports: int) -> Array:
    """The columns e_1 + i e_2, e_3 + i e_4, and so on."""
    return np.eye(ports, ports + ports % 2).view(complex)


def _unit_loads(task: Task, model: System) -> tuple[tuple[Array, Array], float]:
    """|H|^-1/2 at a real s if the weights follow H^-1, and else the ports themselves. Also return the slack.

    The slack of the search grows with the spread of the singular values of H that it does not hold. The cube root of
    that spread covers what solids and networks have shown, with their ports scaled at random.
    """
    if not follows_inverse(task):
        return (np.eye(model.inputs), np.eye(model.outputs)), 1.0
    B = real_ports(model).T
    stiffness = stiffness_at(model, task.full.band.centre)
    flexibility = B.T @ np.nan_to_num(solve_batch(stiffness[None], B[None])[0]).real
    values, directions = np.linalg.eigh(flexibility + flexibility.T)
    sizes = np.maximum(abs(values) / (abs(values).max() or 1), task.measure.weakest_direction)
    loads, spread = directions / np.sqrt(sizes), np.sort(sizes)[-1 - _STRONGEST] / sizes.min()
    return (loads, loads), max(SLACK, spread ** (1 / 3))


def _residuals(surrogate: Surrogate, transfer: Transfer, omega: Array, loads: Array, *, left: bool) -> Array:
    """Sketches of the full model's."""
    model, s = surrogate.model, 1j * omega
    K, ports = (surrogate.sketch.Kt, surrogate.sketch.Ct) if left else (surrogate.sketch.K, surrogate.sketch.B)
    forces = summed((model.C if left else model.B).weights(s), ports, loads)
    return forces - summed(model.K.weights(s), K, transfer.states(omega, loads, left=left))
