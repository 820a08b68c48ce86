"""pmor against Krylov at one point, the fastest of the unchecked methods.

The rival runs on pmor's own exact real factors and kernels, and projects the same terms. It gets hindsight for free:
the fewest steps that reach the error. Only pmor finds its order and checks its result.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import large
import numpy as np
from jobs import header, row
from rivals import Entry, in_own_process, timed

import pmor
from pmor import examples
from pmor.analysis.response import norms
from pmor.backends.algebra.basis import ROUNDING, GrowingBasis
from pmor.backends.algebra.terms import Terms, distribute
from pmor.backends.communication.stack import open_team
from pmor.io.problems.problem import Problem, build_problem, read_toml
from pmor.model.matrix import load_whole
from pmor.model.system import with_matrices

TOLERANCE = 1e-4
MOST_STEPS = 20
Case = tuple[Path | None, bool]
Solve = Callable[[np.ndarray], np.ndarray]


def _problem(path: Path | None, rayleigh: bool) -> Problem:
    """The first term of K is the mass. The rival is made for Rayleigh damping, which freezes the lossy layer."""
    problem = (
        build_problem("cube", read_toml(path), path.parent, None) if path else examples.built_in(*large.PLATE[::2])
    )
    if not rayleigh:
        return problem
    system, top = problem.system, problem.band.high
    mass, *others = map(load_whole, system.K.matrices)
    stiffness = sum(w * matrix for w, matrix in zip(system.K.weights(np.array(1j * top)).real[1:], others, strict=True))
    K = [(f"s**2 + {1e-3 * top}*s", mass), (f"1 + {1e-2 / top}*s", stiffness)]
    return replace(problem, system=pmor.System(K, system.B, system.C))


def _rival(case: Case, truth: pmor.System) -> tuple[Entry, float]:
    """Also return its error. The factors are of the undamped K at 0.7 times the top of the band, the best for it."""
    problem, team = _problem(*case), open_team()
    from pmor.backends.solvers.mumps.library import MumpsLibrarySolver

    start = time.perf_counter()
    weights = problem.system.K.weights(np.array(0.7j * problem.band.high)).real
    terms, *_ = distribute(team, problem.system, problem.band, abs(weights))
    solver = MumpsLibrarySolver(terms, real=True)
    solver.factorize(solver.assembly.values(weights))
    spent, s = time.perf_counter() - start, 1j * np.linspace(problem.band.low, problem.band.high, 4000)
    H = truth.response(s)
    for seconds, basis in krylov_vectors(terms, lambda block: solver.solve(block).real):
        small = basis.projection
        model = with_matrices(problem.system, small.K, small.B, small.C)
        error = norms(model.response(s) - H).max() / norms(H).max()
        entry = Entry(model, spent + seconds)
        if error <= TOLERANCE:
            break
    return entry, float(error)


def krylov_vectors(terms: Terms, solve: Solve) -> Iterator[tuple[float, GrowingBasis]]:
    """Of the undamped model. The time between two steps is not counted."""
    basis, loads, seconds = GrowingBasis(terms), terms.B[0], 0.0
    for _ in range(MOST_STEPS):
        start = time.perf_counter()
        block = solve(loads)
        basis.extend_real(np.ascontiguousarray(block / np.linalg.norm(block, axis=0)), ROUNDING)
        loads = terms.K[0].times(np.ascontiguousarray(basis.blocks[-1][:, -loads.shape[1] :]))
        seconds += time.perf_counter() - start
        yield seconds, basis


def _ours(case: Case, tol: float) -> Entry:
    return timed(_problem(*case), tol=tol)


def compare() -> None:
    """Errors are against pmor's own model for a hundredth of the tolerance."""
    header("model", "pmor's order", "pmor's seconds", "Krylov's order", "Krylov's error", "Krylov's seconds")
    with large.generated(*large.CUBE) as cube, large.generated(*large.LARGER_CUBE) as larger:
        cases = {
            "Plate, Rayleigh damping": (None, True),
            "Cube, Rayleigh damping": (cube, True),
            "Larger cube, Rayleigh damping": (larger, True),
            "Cube, lossy layer": (cube, False),
        }
        for name, case in cases.items():
            truth = in_own_process(_ours, case, TOLERANCE / 100).model
            own = in_own_process(_ours, case, TOLERANCE)
            rival, error = in_own_process(_rival, case, truth)
            row(name, own.model.order, own.seconds, rival.model.order, error, rival.seconds)
