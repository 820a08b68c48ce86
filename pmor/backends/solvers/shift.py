"""All solves at one shift, from one factorisation or one preconditioner, checked and refined."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from pmor.backends.algebra.lanczos import Found, Window, modes_in
from pmor.backends.algebra.terms import Terms, weighted, weighted_times
from pmor.backends.journal import Question
from pmor.backends.planning.resources import Stopwatch, threads
from pmor.backends.solvers import real_factors, rough_factors
from pmor.backends.solvers.base import (
    CONTRACTION,
    Choice,
    DirectSolver,
    Effort,
    Estimate,
    IterativeSolver,
    TooRough,
    Unfit,
)
from pmor.errors import SolverError
from pmor.model.matrix import Array
from pmor.rational.dense import mixed_product

_MAX_REFINEMENTS = 12
# A good guess of a pole is so much nearer to it than to the next that each iteration gains a digit.
_INVERSE_ITERATIONS = 5
_LARGEST_BACKWARD_ERROR = 1e-9
# Below this, a factorisation is too short to gain from threads.
_THREADED_OPERATIONS = 1e9
ROUGH = 0.1
"""An iteration to this relative residual is enough for a correction, and to estimate an error."""

Weights = tuple[Array, Array, Array]
"""The coefficients of K, B and C at one point."""


@dataclass(frozen=True)
class Request:
    """A question with the coefficients at its point. Only the root evaluates them, since they may be user code."""

    question: Question
    weights: Weights
    slopes: Weights | None
    """Their derivatives, if H' is wanted."""
    accuracy: float
    is_on_real_axis: bool
    """Then factors of the real part of K may serve."""

    def loads(self, terms: Terms) -> Array:
        b, mix = self.weights[1], self.question.loads
        return weighted(b, terms.B) if mix is None else weighted_times(b, terms.B, mix)


@dataclass(frozen=True)
class Answer:
    """H and H' without D."""

    value: Array
    derivative: Array | None
    uncertainty: float
    """The estimated absolute error of the value."""
    refined: bool
    """Whether working precision was not enough."""


@dataclass(frozen=True)
class Work:
    """What a group has done so far."""

    solver: str
    estimate: Estimate
    factorizations: int
    """A point that is solved by iteration counts as one."""
    solves: int
    """Right-hand sides."""
    effort: Effort
    notices: tuple[str, ...]


Starts = tuple[Array | None, Array | None]
"""Guesses of K^-1 B, and of K^-T C^T along the left directions."""


class ShiftSolver:
    """Owns a group's solver, and replaces it if it proves unfit. Every method is collective over the group."""

    def __init__(self, terms: Terms, choice: Choice, watch: Stopwatch, cores: int) -> None:
        self.terms, self.solver = terms, choice.solver
        self._successor, self._watch, self._cores = choice.successor, watch, cores
        self._solves = self._points = 0
        self._effort, self._size = Effort(), 0.0
        self._notices: tuple[str, ...] = ()
        self._iterated_weights: Array | None = None
        """Those of the present K, if its factors are rough or of its real part alone, so that true solves iterate."""

    @property
    def iterates(self) -> bool:
        return isinstance(self.solver, IterativeSolver)

    @property
    def work(self) -> Work:
        solver = self.solver
        effort = solver.effort if isinstance(solver, IterativeSolver) else self._effort
        points = self._points + (solver.factorizations if isinstance(solver, DirectSolver) else 0)
        return Work(solver.name, solver.estimate, points, self._solves, effort, self._notices)

    def answer(self, request: Request, starts: Starts = (None, None)) -> tuple[Answer, Array, Array] | None:
        """Return the answer and the right and left vectors, or None if K is singular."""
        k = request.weights[0]
        if not self._move_to(k, real_part_serves=request.is_on_real_axis and self._suits_real_factors(k)):
            return None
        self._points += self.iterates
        try:
            with self._watch.phase("refine"), np.errstate(invalid="ignore", over="ignore"):
                return self._answer(request, starts)
        except Unfit as cause:
            self._switch_solver(cause)
        return self.answer(request)

    def approximate(self, weights: Array, right_sides: Array, transposed: bool) -> Array:
        """Nearly solve at a point: roughly by iteration, or with the factors of another point."""
        if isinstance(self.solver, IterativeSolver):
            self.solver.move_to(weights)
            try:
                return self._solve(right_sides, transposed)
            except Unfit as cause:
                self._switch_solver(cause)
            if not self._move_to(weights):
                raise SolverError("K(s) is singular where the direct solver took over; use --solver mumps")
        return self._solve(right_sides, transposed)

    def factorize_real_part(self, weights: Array) -> bool:
        """For corrections alone. False if that would not serve, or has left the group without factors."""
        return self._suits_real_factors(weights) and self._move_to(weights, real_part_serves=True)

    def _suits_real_factors(self, weights: Array) -> bool:
        return self.solver.estimate.is_real and real_factors.is_nearly_real(self.terms, weights)

    def modes(self, window: Window, pencil: Array, accuracy: float, most: int) -> tuple[Found, Array]:
        """Of the stiffness and the mass that have these weights. Each complex column holds two real modes."""
        terms, (stiffness, mass) = self.terms, pencil

        def solve(block: Array) -> Array:
            return self._solve(np.ascontiguousarray(block).view(complex)).view(float)

        found, modes = Found(window.shift, window.shift, np.zeros(0)), np.zeros((len(terms.rows), 0))
        if self._move_to(stiffness - window.shift * mass + 0j, rough_serves=False):
            try:
                with self._watch.phase("lanczos"):
                    found, modes = modes_in(
                        terms.team, terms.rows, solve, partial(terms.apply, mass), window, accuracy, most
                    )
            except Unfit as cause:
                self._switch_solver(cause)
        return found, np.pad(modes, ((0, 0), (0, len(found.values) % 2))).view(complex)

    def steps_to_pole(self, weights: Array, slopes: Array) -> Array:
        """Successive estimates of the way from a point to the nearest pole, by inverse iteration with factors."""
        if not self._move_to(weights, rough_serves=False):
            return np.zeros(_INVERSE_ITERATIONS)
        rows, steps = self.terms.rows, []
        x = self._solve(np.exp(1j * np.arange(rows.start, rows.stop) ** 2.0)[:, None])
        with np.errstate(all="ignore"):
            for _ in range(_INVERSE_ITERATIONS):
                previous = x / self._norm(x)
                x = self._solve(self.terms.apply(slopes, previous))
                steps.append(-1 / self.terms.team.sum(np.array([np.vdot(previous, x)]))[0])
        return np.array(steps)

    def _move_to(self, weights: Array, *, real_part_serves: bool = False, rough_serves: bool = True) -> bool:
        """False if K is found singular."""
        solver = self.solver
        if isinstance(solver, IterativeSolver):
            solver.move_to(weights)
            return True
        roughness = solver.estimate.roughness
        lacks_imaginary_part = solver.estimate.is_real and (not self.terms.real or weights.imag.any())
        self._iterated_weights = weights if lacks_imaginary_part or roughness else None
        try:
            if lacks_imaginary_part and not real_part_serves:
                raise Unfit
            if roughness and not rough_serves:
                raise TooRough(0.0)
            is_regular = self._factorize(solver, weights)
            if roughness:
                rough_factors.require_convergence(self.terms, weights, self._solve, roughness)
            return is_regular
        except Unfit as cause:
            self._switch_solver(cause)
        return self._move_to(weights, real_part_serves=real_part_serves, rough_serves=rough_serves)

    def _factorize(self, solver: DirectSolver, weights: Array) -> bool:
        with self._watch.phase("assemble"):
            values = solver.assembly.values(weights.real if solver.estimate.is_real and self.terms.real else weights)
        self._size = max(self.terms.team.gather_all(abs(values).max(initial=0))) if self._successor else 0.0
        cores = self._cores if solver.estimate.operations > _THREADED_OPERATIONS else 1
        with self._watch.phase("factorize"), threads(cores):
            return solver.factorize(values)

    def _switch_solver(self, cause: Unfit) -> None:
        if self._successor is None:
            raise SolverError(str(cause))
        with self._watch.phase("factorize"):
            choice = self._successor(cause)
        done = self.work
        self.solver.close()
        self.solver, self._successor, self._notices = choice.solver, choice.successor, done.notices + choice.notices
        self._points, self._effort = done.factorizations, done.effort

    def _answer(self, request: Request, starts: Starts) -> tuple[Answer, Array, Array] | None:
        terms, (k, _, c), accuracy = self.terms, request.weights, request.accuracy
        question = request.question
        # A partial solve has far more outputs than loads, so a complex copy of C would cost more than the solve.
        B, Ct = request.loads(terms), weighted(c.real if question.is_partial and not c.imag.any() else c, terms.Ct)
        X = self._solve(B, False, accuracy, starts[0])
        if not np.isfinite(self._norm(X)):
            return None
        error, uncertainty = self._probe(k, B, Ct, X)
        if (self.iterates or self._iterated_weights is not None) and accuracy < error < 1:
            # The iteration ended too soon for the output, which need not be the fault of rounding.
            X = self._solve(B, False, ROUGH * accuracy**2 / error, X)
            error, uncertainty = self._probe(k, B, Ct, X)
        refined = error > accuracy
        if refined:
            uncertainty = self._refine(k, B, Ct, X, accuracy, False)
        value, derivative = terms.team.sum(mixed_product(Ct.T, X)), None

        def solve(right_sides: Array, transposed: bool, residual: float = accuracy) -> Array:
            solution = self._solve(right_sides, transposed, residual, starts[1] if transposed else None)
            if refined:
                self._refine(k, right_sides, None, solution, accuracy, transposed)
            return solution

        if request.slopes is not None:
            dk, db, dc = request.slopes
            dX = solve(weighted(db, terms.B) - terms.apply(dk, X, precise=refined), False)
            derivative = terms.team.sum(Ct.T @ dX + weighted(dc, terms.Ct).T @ X)
        right = X[:, :0] if question.right is None else X if question.is_partial else X @ question.right
        residual = math.sqrt(accuracy) if question.for_surrogate else accuracy
        left = (
            X[:, :0]
            if question.left is None
            else solve(mixed_product(Ct, question.left.conj() + 0j), True, residual).conj()
        )
        return Answer(value, derivative, uncertainty, refined), right, left

    def _solve(
        self, right_sides: Array, transposed: bool = False, residual: float = ROUGH, start: Array | None = None
    ) -> Array:
        """Apply the factors of K with no check. Without such factors, iterate to this relative residual."""
        k = self._iterated_weights
        if k is None or residual >= ROUGH:
            return self._call_solver(right_sides, transposed, residual, start)

        def step_for(x: Array) -> Array:
            return self._solve(right_sides - self.terms.apply(k, x, transposed=transposed), transposed)

        x = self._solve(right_sides, transposed) if start is None else start
        real_factors.converge(self.terms, step_for, x, ROUGH * residual)
        return x

    def _call_solver(self, right_sides: Array, transposed: bool, residual: float, start: Array | None) -> Array:
        self._solves += right_sides.shape[1]
        with self._watch.phase("solve"):
            if isinstance(self.solver, IterativeSolver):
                return self.solver.converge(right_sides, start, residual, transposed=transposed)
            return np.ascontiguousarray(self.solver.solve(right_sides, transposed=transposed))

    def _norm(self, x: Array) -> float:
        return math.sqrt(self.terms.team.sum(np.array([np.vdot(x, x).real]))[0])

    def _change(self, Ct: Array | None, x: Array, step: Array) -> tuple[float, float]:
        """How much a step changes the state or the output, relatively, and the output, absolutely."""
        relative = self._norm(step) / (self._norm(x) or 1.0)
        if Ct is None:
            return relative, 0.0
        output, change = (float(np.linalg.norm(self.terms.team.sum(mixed_product(Ct.T, z)))) for z in (x, step))
        return max(relative, change / (output or math.inf)), change

    def _probe(self, k: Array, B: Array, Ct: Array, X: Array) -> tuple[float, float]:
        """Estimate the error of a solve from one correction of one mix of its columns."""
        mix = np.exp(2j * np.arange(B.shape[1]) ** 2)[:, None]
        x, b = X @ mix, B @ mix
        residual = b - self.terms.apply(k, x)
        is_direct = self._iterated_weights is None
        if is_direct and self._size and self._norm(residual) > _LARGEST_BACKWARD_ERROR * self._size * self._norm(x):
            raise Unfit(f"the {self.solver.name} solver left a large residual")
        return self._change(Ct, x, self._solve(residual))

    def _refine(self, k: Array, B: Array, Ct: Array | None, X: Array, accuracy: float, transposed: bool) -> float:
        """Improve X in place with extended-precision residuals. Return the error left in the output."""
        previous, change = 1.0, 0.0
        for count in range(_MAX_REFINEMENTS):
            residual = self.terms.apply(k, X, transposed=transposed, precise=True)
            step = self._solve(np.subtract(B, residual, out=residual), transposed, ROUGH**3)
            relative, change = self._change(Ct, X, step)
            rate = relative / previous
            if count and not rate < CONTRACTION:
                break
            X += step
            if relative * min(10 * rate, 1) <= accuracy:
                return change * min(10 * rate, 1)
            previous = relative
        return change if math.isfinite(change) else math.inf
