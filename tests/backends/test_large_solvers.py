"""Real factors, the one analysis, PARDISO, and the account of how the ranks were used."""

import os
import re
import tomllib

import numpy as np
import pytest
import scipy.sparse as sp
import solids
from conftest import summary_of
from scipy.sparse.linalg import splu

import pmor
from pmor.backends.communication.stack import find_stack
from pmor.backends.planning.ranks import use_of_ranks
from pmor.backends.solvers import libraries
from pmor.backends.solvers.shift import ShiftSolver


@pytest.fixture
def kinds_of_factors(monkeypatch):
    """For each factorisation in this process, whether it was real."""
    if not libraries.mkl() and (find_stack().fault or os.environ.get("PMOR_STACK") == "wheel"):
        pytest.skip("this stack has no real factors")
    seen, move_to = [], ShiftSolver._move_to

    def recorded(self, *arguments, **keywords):
        is_regular = move_to(self, *arguments, **keywords)
        seen.append(self.solver.estimate.is_real)
        return is_regular

    monkeypatch.setattr(ShiftSolver, "_move_to", recorded)
    return seen


@pytest.mark.parametrize("kind", ["unsymmetric", pytest.param("free-free", marks=pytest.mark.long)])
@pytest.mark.ci_only
def test_a_lightly_damped_solid_needs_only_real_factors(kinds_of_factors, cli, tmp_path, kind):
    path = solids.write(kind, tmp_path, (21, 14, 15))
    cli("run", path, "--band", 100, 5000, "--tol", 1e-4, "--no-report").succeeded()
    assert all(kinds_of_factors)
    assert len(kinds_of_factors) > (kind == "free-free"), "its modes outlast the first factors"

    model, problem = pmor.load("pmor-out/rom.h5"), tomllib.loads(path.read_text())
    omega = 2 * np.pi * np.linspace(100, 5000, 2000)
    sizes = np.linalg.norm(model.response(1j * omega), 2, axis=(1, 2))
    s, ports = 1j * omega[1000 + sizes[1000:].argmax()], np.array(problem["B"][0]["dofs"]) - 1
    K = sum(w * sp.load_npz(term["matrix"]) for w, term in zip(model.K.weights(np.array(s)), problem["K"], strict=True))
    lu = splu(K.tocsc(), "MMD_AT_PLUS_A", 1e-3, relax=1, options={"SymmetricMode": True})
    truth = lu.solve(sp.identity(K.shape[0], complex, "csc")[:, ports].toarray())[ports]
    assert np.linalg.norm(truth - model.response(s)[0], 2) <= 1e-4 * sizes.max()


def test_complex_factors_take_one_analysis(petsc, launch):
    job = "-m", "pmor.run", "sandwich-plate", "--size", 10_000, "--order", 4, "--dry-run"
    log = launch(1, *job, PETSC_OPTIONS="-mat_mumps_icntl_4 2 -mat_mumps_icntl_3 6").succeeded().out
    assert len(re.findall(r"Entering ZMUMPS .* JOB, N, NNZ = +1 ", log)) == 1
    assert re.search(r"\(15\).*[=:] +-3\b", log), "it orders the nodes, which have three unknowns"
    assert re.search("(metis|pord) ordering", log)


GRAPHS = """
import numpy as np, scipy.sparse as sp, pmor
n = 6000
hubs = sp.lil_matrix((n, n))
hubs[:4] = 1
cliques = [sp.kron(sp.identity(n // size), np.ones((size, size))) for size in (6, 100)]
for pattern in (*cliques, hubs):
    A = sp.csr_array(pattern + pattern.T) * 1e-4 + sp.diags(np.linspace(1, 2, n))
    system = pmor.System([("s", sp.identity(n)), (1, A)], np.ones(n), np.ones(n))
    model = pmor.reduce(system, (0.1, 10), tol=1e-4, solver="mumps").model
    print(np.allclose(model.response(1j), system.response(1j), rtol=1e-3))
"""


def test_nested_dissection_survives_graphs_that_are_no_meshes(petsc, launch):
    """In a process of its own, since PORD ends that when it fails."""
    assert launch(1, "-c", GRAPHS).succeeded().out.split() == ["True"] * 3


def lattice(n=40):
    line = sp.diags([1.0, 1.0], [-1, 1], shape=(n, n))
    return sp.csr_array(sp.kronsum(line, 1.3 * line))


def test_auto_takes_pardiso_where_it_is_installed():
    A = 5 * sp.identity(1600) - lattice()
    result = pmor.reduce(pmor.System([("s", sp.identity(1600)), (1, A)], *np.eye(2, 1600)), (0.1, 10), tol=1e-3)
    assert (result.summary["solver"] == "pardiso") == bool(libraries.mkl())


def test_without_mkl_the_extra_is_named(cli):
    if libraries.mkl():
        pytest.skip("the extra 'fast' is installed")
    cli("run", "heated-rod", "--size", 50, "--solver", "pardiso").refused("extra 'fast'")


def test_pardiso_hands_over_when_its_static_pivots_fail(mkl):
    """The diagonal is tiny but not zero, so PARDISO pivots on it."""
    A, b = sp.triu(lattice()) * 0.7 + sp.tril(lattice()), np.cos(np.arange(1600) ** 2)
    system = pmor.System([("1e-14*s", sp.identity(1600)), (1, A)], b, b)
    with pytest.warns(pmor.PmorWarning, match="pardiso solver left a large residual"):
        result = pmor.reduce(system, (1, 2), order=2, solver="pardiso")
    assert result.model.response(1j).item() == pytest.approx(b @ np.linalg.solve(A.toarray(), b), rel=1e-6)


@pytest.mark.parametrize(("ranks", "share", "enough"), [(16, 0.1, None), (16, 0.8, 8), (16, 0.99, 1), (1, 0.0, None)])
def test_the_ranks_that_would_have_done(ranks, share, enough):
    assert use_of_ranks(ranks, share).enough_ranks == enough
    if enough:
        assert share + (1 - share) * ranks / enough <= 1.25


WAITING = """
import json, time, numpy as np, pmor
from pmor.methods.adaptive import loop
truncate = loop.truncate
loop.truncate = lambda *arguments: time.sleep(3) or truncate(*arguments)
system = pmor.System([("s", np.eye(9)), (1, np.diag(np.arange(1.0, 10)) + 0.1)], np.ones(9), np.ones(9))
summary = pmor.reduce(system, (0.1, 10), tol=1e-3).summary
assert 3 <= summary["waiting_share"] * summary["seconds"]["total"] <= summary["seconds"]["total"]
"""


@pytest.mark.ci_only
def test_work_on_rank_0_counts_as_waiting(launch):
    launch(2, "-c", WAITING).succeeded()


@pytest.mark.ci_only
def test_the_log_and_the_report_state_the_waiting(launch, tmp_path):
    done = launch(2, "-m", "pmor.run", "heated-rod", "--size", 50, "--tol", 1e-2).succeeded()
    assert f"waited for rank 0 during {summary_of(tmp_path / 'pmor-out')['waiting_share']:.0%}" in done.out
    assert "waited for rank 0 during" in (tmp_path / "pmor-out/report.html").read_text()
