"""Solvers, extended precision and planning, on one rank."""

import re
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from models import chain, random_model

import pmor
from pmor.backends.algebra.rowmatrix import RowMatrix
from pmor.backends.communication.stack import open_team
from pmor.backends.communication.team import Team
from pmor.backends.journal import Question
from pmor.backends.launch import lead
from pmor.backends.planning.groups import GroupOptions
from pmor.backends.planning.resources import Stopwatch
from pmor.model.band import as_band


def solve(system, points, solver="auto"):
    def work(backend):
        return backend.solve([Question(s, derivative=True) for s in points]), backend

    team = open_team()
    try:
        return lead(team, system, as_band((0.5, 3)), GroupOptions(solver), Stopwatch(), work)
    finally:
        team.close()


@pytest.mark.parametrize("solver", ["mumps", "pardiso", "banded", "superlu", "dense"])
@pytest.mark.parametrize("model", [chain(), chain(symmetric=False), random_model("complex", 0, n=40, scaled=False)])
def test_every_solver_gives_h_and_its_derivative_from_one_factorisation(solver, model, request):
    if fixture := {"mumps": "petsc", "pardiso": "mkl"}.get(solver):
        request.getfixturevalue(fixture)
    points = [0.2 + 1j, 0.5 + 2j]
    samples, backend = solve(model.system, points, solver)
    assert (backend.solver_name, backend.factorizations) == (solver, 2)
    assert np.allclose([sample.value for sample in samples], model.H(points), rtol=1e-9, atol=1e-14)
    assert np.allclose([sample.derivative for sample in samples], model.dH(points), rtol=1e-6, atol=1e-12)


def test_a_shuffled_band_matrix_is_recognised():
    model, order = chain(300), np.random.default_rng(0).permutation(300)
    K = [(text, matrix[np.ix_(order, order)]) for text, _, matrix in model.K]
    samples, backend = solve(pmor.System(K, model.B[0][2][order], model.C[0][2][:, order]), [1j])
    assert (backend.solver_name, backend.plan.symmetric) == ("banded", True)
    assert np.allclose(samples[0].value, model.H([1j])[0])


def test_the_band_solver_hands_over_when_its_pivots_grow():
    """Partial pivoting doubles the last column of this matrix at every step."""
    n = 33
    A = np.eye(n) - np.tril(np.ones((n, n)), -1) / 1.001
    A[:, -1] = 1
    weights = np.exp2(-np.round(np.log2(abs(A).sum(0) + abs(A).sum(1)) / 2))
    b = np.random.default_rng(0).standard_normal(n)
    samples, backend = solve(pmor.System(A / weights[:, None] * 1.0, b, b), [1j], "banded")
    assert backend.solver_name in ("mumps", "superlu")
    assert backend.factorizations == 2
    assert samples[0].value.item() == pytest.approx(
        b @ np.linalg.solve(np.linalg.qr(A)[1], np.linalg.qr(A)[0].T @ (weights * b))
    )


def test_precise_products_survive_cancellation():
    n = 2000
    A = sp.csr_array(sp.diags([0.1, -0.4, 0.6, -0.4, 0.1], range(-2, 3), shape=(n, n)))
    x = np.sin(np.linspace(1, 3, n))[:, None]
    exact = np.array(
        [
            float(sum(Fraction(a) * Fraction(v) for a, v in zip(A[[i]].data, x[i - 2 : i + 3, 0], strict=True)))
            for i in range(2, 50)
        ]
    )
    term = RowMatrix(Team(), [range(n)], A)
    assert abs(term.times(x)[2:50, 0] / exact - 1).max() > 1e-5
    assert abs(term.times(x * (1 + 2j), precise=True)[2:50, 0] / (exact * (1 + 2j)) - 1).max() < 1e-9


def test_refinement_recovers_what_assembly_rounds_away():
    """Beside the stiff spring, the mass term does not survive the sum s**2 M + K."""
    K = np.array([[1e13 + 1, -1e13], [-1e13, 1e13]])
    samples, _ = solve(pmor.System([("s**2", np.eye(2)), (1, K)], [1, 0], [1, 0]), [0.3j])
    assert samples[0].refined
    assert samples[0].value.item() == pytest.approx(1 / (1 - 2 * 0.09), rel=1e-7)


def test_mumps_steps_aside_from_a_singular_shift(petsc):
    system = pmor.System([("s**2", np.eye(3)), (1, np.diag([1.0, 4, 9]))], np.ones(3), np.ones(3))
    samples, backend = solve(system, [2j, 1.5j], "mumps")
    assert 0 < samples[0].point.real < 1e-5
    assert samples[1].value == pytest.approx(system.response(1.5j)[0])
    assert backend.factorizations == 3


def test_mumps_gets_more_workspace_when_pivots_are_delayed(petsc):
    n = 60
    line = sp.diags([1.0, 1.0], [-1, 1], shape=(n, n))
    K = sp.kronsum(line, 1.3 * line)
    system = pmor.System([("1e-9*s", sp.identity(n * n)), (1, K)], np.ones(n * n), np.ones(n * n))
    samples, backend = solve(system, [1j], "mumps")
    assert backend.factorizations > 1
    assert samples[0].point == 1j
    assert samples[0].value == pytest.approx(system.response(1j)[0], rel=1e-6)


def test_mumps_takes_many_columns_in_blocks(petsc):
    from pmor.backends.solvers.mumps.through_petsc import columns_at_once
    from pmor.backends.solvers.petsc import LARGEST_INDEX

    model = random_model("complex", 0, n=80, inputs=70, outputs=2, scaled=False)
    assert columns_at_once(80) < 70
    assert np.allclose(solve(model.system, [1j], "mumps")[0][0].value, model.H([1j])[0], rtol=1e-9, atol=1e-14)
    assert all(0 < columns_at_once(n) * n <= LARGEST_INDEX for n in (10**8, 10**9, 2**31 - 1))


def test_a_model_that_is_singular_everywhere_is_an_error():
    with pytest.raises(pmor.SolverError, match="singular"):
        pmor.reduce(pmor.System([("s", np.ones((2, 2)))], [1, 0], [1, 0]), (1, 2))
    with pytest.raises(pmor.InputError, match="row and column 2 of K are zero"):
        pmor.reduce(pmor.System([("s", np.diag([1, 0])), (0, np.ones((2, 2)))], [1, 0], [1, 0]), (1, 2))


@pytest.mark.parametrize("options", ["-mat_mumps_icntl_22 1", "-mat_mumps_icntl_35 2 -mat_mumps_cntl_7 1e-6"])
@pytest.mark.ci_only
def test_out_of_core_and_low_rank_factors(petsc, launch, cli, tmp_path, options):
    flags = "sandwich-plate", "--size", 2000, "--tol", 1e-4
    variables = {
        "PETSC_OPTIONS": f"{options} -mat_mumps_icntl_4 2 -mat_mumps_icntl_3 6",
        "MUMPS_OOC_TMPDIR": str(tmp_path),
    }
    log = launch(1, "-m", "pmor.run", *flags, "--no-report", **variables).succeeded().out
    number, value = re.match(r"-mat_mumps_icntl_(\d+) (\d)", options).groups()
    assert re.search(rf"ICNTL\({number}\).*[=:] +{value}\b", log), "MUMPS echoes the controls that it uses"
    cli("verify", flags[0], "pmor-out", *flags[1:], "--points", 10).succeeded()
