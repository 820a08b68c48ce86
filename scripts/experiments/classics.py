"""What engineers use in place of pmor: modal superposition with static correction, and Krylov at one point.

Both run on pmor's own sparse solver, on the plate with a constant core and Rayleigh damping. Both get hindsight
for free: the fewest modes or steps that reach the error. Only pmor finds its order and checks its result.
"""

import time
from collections.abc import Callable

import numpy as np
from jobs import header, row
from rivals import Entry, in_own_process, on_backend, timed
from scipy.sparse.linalg import LinearOperator, eigsh

import pmor
from pmor import examples
from pmor.analysis.measure import PeakError
from pmor.backends.algebra.terms import distribute
from pmor.backends.communication.stack import open_team
from pmor.backends.planning.choice import Coefficients
from pmor.backends.planning.groups import GroupOptions, form_groups
from pmor.backends.planning.resources import Stopwatch, peak_memory
from pmor.io.problems.problem import Problem
from pmor.methods.verification import TrueResponse, true_response
from pmor.model.matrix import load_whole

UNKNOWNS, CORE_MODULUS, TOLERANCE = 30_000, 5e6, 1e-4
MODE_COUNTS, STEP_COUNTS = (12, 16, 20, 25, 30, 40, 50, 65, 80), range(3, 30)


def plate() -> Problem:
    viscoelastic = examples.built_in("sandwich-plate", UNKNOWNS)
    mass, faces, core = map(load_whole, viscoelastic.system.K.matrices)
    B, C = viscoelastic.system.B, viscoelastic.system.C
    system = pmor.System([("s**2 + 5*s", mass), ("1 + 2e-6*s", faces + CORE_MODULUS * core)], B, C)
    return Problem("plate", system, viscoelastic.band)


def _on_one_factorization(shift: float, find_basis: Callable[..., np.ndarray], count: int) -> Entry:
    """Project on what `find_basis` makes from M, K, B and the inverse of K - shift**2 M."""
    problem, team = plate(), open_team()
    system = problem.system
    start = time.perf_counter()
    terms, *_ = distribute(team, system, problem.band, np.array([problem.band.centre**2, 1.0]))
    weights = np.array([-(shift**2), 1.0 + 0j])
    solver = form_groups(
        terms, Coefficients(weights, weights[None]), GroupOptions("mumps"), Stopwatch(), 1
    ).solver.solver
    solver.factorize(solver.assembly.values(weights))

    def solve(block: np.ndarray) -> np.ndarray:
        """The matrix is real, so each complex right-hand side carries two."""
        block = block.reshape(len(block), -1)
        paired = np.ascontiguousarray(np.pad(block, ((0, 0), (0, block.shape[1] % 2)))).view(complex)
        return np.ascontiguousarray(solver.solve(paired)).view(float)[:, : block.shape[1]]

    (M, K), B = (term.local for term in terms.K), terms.B[0]
    V = find_basis(M, K, B, solve, shift, count)
    small = [(coefficient, V.T @ (matrix @ V)) for (coefficient, _), matrix in zip(system.K, (M, K), strict=True)]
    return Entry(pmor.System(small, V.T @ B, terms.Ct[0].T @ V), time.perf_counter() - start, 1, peak_memory())


def modes_and_static_shapes(M, K, B, solve, shift, count) -> np.ndarray:
    modes = eigsh(K, count, M, sigma=shift**2, OPinv=LinearOperator(K.shape, solve, dtype=float), tol=1e-6)[1]
    return np.linalg.qr(np.hstack([modes, solve(B)]))[0]


def krylov_vectors(M, K, B, solve, shift, count) -> np.ndarray:
    V, loads = B[:, :0], B
    for _ in range(count):
        block = solve(loads)
        for _ in range(2):
            block = np.linalg.qr(block - V @ (V.T @ block))[0]
        V, loads = np.hstack([V, block]), M @ block
    return V


def _ours(tol: float) -> Entry:
    return timed(plate(), tol=tol)


def _truth(model: pmor.System) -> TrueResponse:
    return on_backend(plate(), lambda backend: true_response(backend, [model], 40))


def compare() -> None:
    own = in_own_process(_ours, TOLERANCE)
    truth, top = in_own_process(_truth, own.model), plate().band.high
    header("method", "order", "error", "seconds", "over pmor's", "phases")
    row("pmor", own.model.order, float(truth.errors(own.model, PeakError).max()), own.seconds, 1.0, own.phases)
    for name, shift, find_basis, counts in (
        ("modes with static correction", 0.0, modes_and_static_shapes, MODE_COUNTS),
        ("Krylov at one point", 0.7 * top, krylov_vectors, STEP_COUNTS),
    ):
        for count in counts:
            rival = in_own_process(_on_one_factorization, shift, find_basis, count)
            if (error := float(truth.errors(rival.model, PeakError).max())) <= TOLERANCE:
                break
        row(name, rival.model.order, error, rival.seconds, rival.seconds / own.seconds, "")
