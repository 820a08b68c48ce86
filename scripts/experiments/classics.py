"""What engineers use in place of pmor: modal superposition with static correction, and Krylov at one point.

Both run on pmor's own real factors and kernels, and project the same terms. Both get hindsight for free: the fewest
modes or steps that reach the error. Only pmor finds its order and checks its result.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import large
import numpy as np
from jobs import header, row
from rivals import Entry, in_own_process, timed
from scipy.sparse.linalg import LinearOperator, eigsh

import pmor
from pmor import examples
from pmor.analysis.response import norms
from pmor.backends.algebra.basis import ROUNDING, GrowingBasis
from pmor.backends.algebra.terms import Terms, distribute
from pmor.backends.communication.stack import open_team
from pmor.backends.planning.resources import peak_memory
from pmor.io.problems.problem import Problem, build_problem, read_toml
from pmor.model.matrix import load_whole
from pmor.model.system import with_matrices

TOLERANCE = 1e-4
MODE_COUNTS, MOST_STEPS = (16, 25, 40), 20
Case = tuple[Path | None, bool]
Solve = Callable[[np.ndarray], np.ndarray]


def _problem(path: Path | None, rayleigh: bool) -> Problem:
    """The first term of K is the mass. The rivals are made for Rayleigh damping, which freezes the lossy layer."""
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


def _rival(case: Case, find_vectors: Callable[..., Iterator], truth: pmor.System) -> Entry:
    """The factors are of the undamped K at 0.7 times the top of the band, which suits both best."""
    problem, team = _problem(*case), open_team()
    from pmor.backends.solvers.mumps.library import MumpsLibrarySolver

    start = time.perf_counter()
    weights = problem.system.K.weights(np.array(0.7j * problem.band.high)).real
    terms, *_ = distribute(team, problem.system, problem.band, abs(weights))
    solver = MumpsLibrarySolver(terms, real=True)
    solver.factorize(solver.assembly.values(weights))
    spent, s = time.perf_counter() - start, 1j * np.linspace(problem.band.low, problem.band.high, 4000)
    H = truth.response(s)
    for seconds, basis in find_vectors(terms, lambda block: solver.solve(block).real):
        small = basis.projection
        model = with_matrices(problem.system, small.K, small.B, small.C)
        error = norms(model.response(s) - H).max() / norms(H).max()
        entry = Entry(model, spent + seconds, 1, peak_memory(), f"{error:.1e}")
        if error <= TOLERANCE:
            break
    return entry


def _extend(basis: GrowingBasis, block: np.ndarray) -> None:
    basis.extend_real(np.ascontiguousarray(block / np.linalg.norm(block, axis=0)), ROUNDING)


def modes_and_static_shapes(terms: Terms, solve: Solve) -> Iterator[tuple[float, GrowingBasis]]:
    """Each attempt is timed alone. Shift-invert Lanczos needs the stiffness and the shift only within `solve`."""
    mass = terms.K[0].local
    inverse = LinearOperator(mass.shape, lambda x: solve(x.reshape(-1, 1)), dtype=float)
    for count in MODE_COUNTS:
        start, basis = time.perf_counter(), GrowingBasis(terms)
        modes = eigsh(mass, count, mass, sigma=0, OPinv=inverse, tol=1e-6)[1]
        _extend(basis, np.hstack([modes, solve(terms.B[0])]))
        yield time.perf_counter() - start, basis


def krylov_vectors(terms: Terms, solve: Solve) -> Iterator[tuple[float, GrowingBasis]]:
    """Of the undamped model. The time between two steps is not counted."""
    basis, loads, seconds = GrowingBasis(terms), terms.B[0], 0.0
    for _ in range(MOST_STEPS):
        start = time.perf_counter()
        _extend(basis, solve(loads))
        loads = terms.K[0].times(np.ascontiguousarray(basis.blocks[-1][:, -loads.shape[1] :]))
        seconds += time.perf_counter() - start
        yield seconds, basis


def _ours(case: Case, tol: float) -> Entry:
    return timed(_problem(*case), tol=tol)


def compare() -> None:
    """Errors are against pmor's own model for a hundredth of the tolerance."""
    header("model", "method", "order", "error", "seconds", "over pmor's")
    with large.cube() as cube:
        for case in product((None, cube), (True, False)):
            name = ("cube" if case[0] else "plate") + (", Rayleigh damping" if case[1] else ", lossy layer")
            truth = in_own_process(_ours, case, TOLERANCE / 100).model
            own = in_own_process(_ours, case, TOLERANCE)
            row(name, "pmor", own.model.order, f"below {TOLERANCE:.0e}", own.seconds, 1.0)
            for method, find in (("Lanczos modes", modes_and_static_shapes), ("Krylov at one point", krylov_vectors)):
                rival = in_own_process(_rival, case, find, truth)
                row("", method, rival.model.order, rival.phases, rival.seconds, rival.seconds / own.seconds)
