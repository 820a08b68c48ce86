"""All solves at one shift, from one factorisation, checked and refined."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pmor.backends.algebra.terms import Terms, weighted
from pmor.backends.planning.resources import Stopwatch, threads
from pmor.backends.solvers.base import Solver
from pmor.model.matrix import Array

CONTRACTION = 0.7
"""A refinement whose steps shrink by less than this has failed, or has met rounding."""
_MAX_REFINEMENTS = 12
# A good guess of a pole is so much nearer to it than to the next that each iteration gains a digit.
_INVERSE_ITERATIONS = 5
_LARGEST_BACKWARD_ERROR = 1e-9
# Below this, a factorisation is too short to gain from threads.
_THREADED_OPERATIONS = 1e9

Weights = tuple[Array, Array, Array]
"""The coefficients of K, B and C at one point."""


@dataclass(frozen=True)
class Request:
    """Asks for H, and for K^-1 B right and K^-H C^H left unless the directions are None."""

    weights: Weights
    slopes: Weights | None
    right: Array | None
    left: Array | None
    accuracy: float


@dataclass(frozen=True)
class Answer:
    """H and H' without D."""

    value: Array
    derivative: Array | None
    uncertainty: float
    """The estimated absolute error of the value."""
    refined: bool
    """Whether working precision was not enough."""


class _UnstableFactorization(Exception):
    pass


class ShiftSolver:
    """Owns a group's solver. `spare` makes the one that takes over if this one fails its residual check."""

    def __init__(
        self, terms: Terms, solver: Solver, spare: Callable[[], Solver] | None, watch: Stopwatch, cores: int
    ) -> None:
        self.terms, self.solver = terms, solver
        self.solves = 0
        """Right-hand sides so far."""
        self._spare, self._watch = spare, watch
        self._threads = cores if solver.estimate.operations > _THREADED_OPERATIONS else 1

    def answer(self, request: Request) -> tuple[Answer, Array, Array] | None:
        """Return the answer and the right and left vectors, or None if K is singular. Collective."""
        with self._watch.phase("assemble"):
            values = self.solver.assembly.values(request.weights[0])
        with self._watch.phase("factorize"), threads(self._threads):
            if not self.solver.factorize(values):
                return None
        self._size = max(self.terms.team.gather_all(abs(values).max(initial=0))) if self._spare else 0.0
        del values
        try:
            with self._watch.phase("refine"), np.errstate(invalid="ignore", over="ignore"):
                return self._answer(request)
        except _UnstableFactorization:
            self._switch_solver()
            return self.answer(request)

    def steps_to_pole(self, weights: Array, slopes: Array) -> Array:
        """Successive estimates of the way from a point to the nearest pole, by inverse iteration. Collective."""
        with self._watch.phase("factorize"), threads(self._threads):
            if not self.solver.factorize(self.solver.assembly.values(weights)):
                return np.zeros(_INVERSE_ITERATIONS)
        rows, steps = self.terms.rows, []
        x = self.solve(np.exp(1j * np.arange(rows.start, rows.stop) ** 2.0)[:, None])
        with np.errstate(all="ignore"):
            for _ in range(_INVERSE_ITERATIONS):
                previous = x / self._norm(x)
                x = self.solve(self.terms.apply(slopes, previous))
                steps.append(-1 / self.terms.team.sum(np.array([np.vdot(previous, x)]))[0])
        return np.array(steps)

    def _switch_solver(self) -> None:
        if self._spare is not None:
            done = self.solver.factorizations
            self.solver.close()
            with self._watch.phase("factorize"):
                self.solver, self._spare = self._spare(), None
            self.solver.factorizations = done

    def _answer(self, request: Request) -> tuple[Answer, Array, Array] | None:
        terms, (k, b, c) = self.terms, request.weights
        B, Ct = weighted(b, terms.B), weighted(c, terms.Ct)
        X = self.solve(B)
        if not np.isfinite(self._norm(X)):
            return None
        error, uncertainty = self._probe(k, B, Ct, X)
        refined = error > request.accuracy
        if refined:
            uncertainty = self._refine(k, B, Ct, X, request.accuracy, False)
        value, derivative = terms.team.sum(Ct.T @ X), None

        def solve(right_sides: Array, transposed: bool) -> Array:
            solution = self.solve(right_sides, transposed)
            if refined:
                self._refine(k, right_sides, None, solution, request.accuracy, transposed)
            return solution

        if request.slopes is not None:
            dk, db, dc = request.slopes
            dX = solve(weighted(db, terms.B) - terms.apply(dk, X, precise=refined), False)
            derivative = terms.team.sum(Ct.T @ dX + weighted(dc, terms.Ct).T @ X)
        right = X[:, :0] if request.right is None else X @ request.right
        left = X[:, :0] if request.left is None else solve(Ct @ request.left.conj(), True).conj()
        return Answer(value, derivative, uncertainty, refined), right, left

    def solve(self, right_sides: Array, transposed: bool = False) -> Array:
        """Apply the latest factors, with no check. Collective."""
        self.solves += right_sides.shape[1]
        with self._watch.phase("solve"):
            return np.ascontiguousarray(self.solver.solve(right_sides, transposed=transposed))

    def _norm(self, x: Array) -> float:
        return math.sqrt(self.terms.team.sum(np.array([np.vdot(x, x).real]))[0])

    def _change(self, Ct: Array | None, x: Array, step: Array) -> tuple[float, float]:
        """How much a step changes the state or the output, relatively, and the output, absolutely."""
        relative = self._norm(step) / (self._norm(x) or 1.0)
        if Ct is None:
            return relative, 0.0
        output, change = (float(np.linalg.norm(self.terms.team.sum(Ct.T @ z))) for z in (x, step))
        return max(relative, change / (output or math.inf)), change

    def _probe(self, k: Array, B: Array, Ct: Array, X: Array) -> tuple[float, float]:
        """Estimate the error of a solve from one correction of one mix of its columns."""
        mix = np.exp(2j * np.arange(B.shape[1]) ** 2)[:, None]
        x, b = X @ mix, B @ mix
        residual = b - self.terms.apply(k, x)
        if self._spare and self._norm(residual) > _LARGEST_BACKWARD_ERROR * self._size * self._norm(x):
            raise _UnstableFactorization
        return self._change(Ct, x, self.solve(residual))

    def _refine(self, k: Array, B: Array, Ct: Array | None, X: Array, accuracy: float, transposed: bool) -> float:
        """Improve X in place with extended-precision residuals. Return the error left in the output."""
        previous, change = 1.0, 0.0
        for count in range(_MAX_REFINEMENTS):
            residual = self.terms.apply(k, X, transposed=transposed, precise=True)
            step = self.solve(np.subtract(B, residual, out=residual), transposed)
            relative, change = self._change(Ct, X, step)
            rate = relative / previous
            if count and not rate < CONTRACTION:
                break
            X += step
            if relative * min(10 * rate, 1) <= accuracy:
                return change * min(10 * rate, 1)
            previous = relative
        return change if math.isfinite(change) else math.inf
