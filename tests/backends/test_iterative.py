"""The iterative solver: true answers, what it saves, and what happens where it cannot converge."""

import re
from contextlib import closing, contextmanager

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from conftest import summary_of
from models import chain, conduction, errors, write_problem
from parametric_models import Family
from scipy.sparse.linalg import splu

import pmor
from pmor import examples
from pmor.backends.algebra.terms import distribute
from pmor.backends.communication.stack import open_team
from pmor.backends.communication.team import Team
from pmor.backends.journal import Question
from pmor.backends.kept_factors import Residual
from pmor.backends.launch import lead
from pmor.backends.planning.groups import GroupOptions
from pmor.backends.planning.resources import Stopwatch
from pmor.backends.solvers.relative import Relative
from pmor.model.band import as_band
from pmor.model.matrix import load_whole, to_dense

pytestmark = [pytest.mark.usefixtures("petsc"), pytest.mark.filterwarnings("ignore::pmor.PmorWarning")]


def on_backend(system, band, work):
    with closing(open_team()) as team:
        return lead(team, system, as_band(band), GroupOptions("iterative"), Stopwatch(), work)


@contextmanager
def petsc_options(text):
    from pmor.backends.solvers.petsc import options_set

    words = text.split()
    with options_set({}, {name[1:]: value for name, value in zip(words[::2], words[1::2], strict=True)}):
        yield


def reduce(model, **settings):
    return pmor.reduce(model.system, model.band, **{"solver": "iterative"} | settings)


def peak_error(model, reduced):
    s = 1j * model.fine_grid(40)
    return errors(model.H(s), reduced.response(s))[0]


@pytest.mark.parametrize("flow", [0, 2])
@pytest.mark.parametrize("accuracy", [1e-5, 1e-11])
def test_h_and_its_derivative_are_as_accurate_as_asked(flow, accuracy):
    model, points = conduction(flow=flow), [1e-3 + 1e-3j, 0.1 + 0.3j, 2.0]

    def work(backend):
        backend.accuracy = accuracy
        return backend.solve([Question(s, derivative=True) for s in points]), backend.solver_name

    samples, solver = on_backend(model.system, model.band, work)
    assert solver == "iterative"
    assert errors(model.H(points), np.array([sample.value for sample in samples]))[1] < 3 * accuracy
    (E, A), B, C = (matrix for *_, matrix in model.K), model.B[0][2], model.C[0][2]
    slopes = np.array([-C @ np.linalg.solve(s * E - A, E @ np.linalg.solve(s * E - A, B)) for s in points])
    assert errors(slopes, np.array([sample.derivative for sample in samples]))[0] < 10 * accuracy


def test_the_surrogate_gives_a_start_and_the_preconditioner_is_kept():
    model = conduction()

    def work(backend):
        def iterations(point):
            before = backend.effort.iterations
            backend.solve([Question(point, np.eye(2), np.eye(3))])
            return backend.effort.iterations - before

        cold, _ = iterations(0.1001j), iterations(0.1j)
        backend.extend([(None, None)])
        warm, near = iterations(0.1001j), backend.effort
        iterations(1j)
        return cold, warm, near, backend.effort

    cold, warm, near, far = on_backend(model.system, model.band, work)
    assert warm < 0.85 * cold
    assert [(effort.setups, effort.updates) for effort in (near, far)] == [(1, 0), (1, 1)]


@pytest.mark.parametrize("method", ["straika", "irka", "tfirka", "sptfirka"])
def test_every_iteration_finds_the_model_of_the_direct_solver(method):
    model = conduction(9, flow=1)
    iterated, direct = (reduce(model, method=method, order=4, solver=solver) for solver in ("iterative", "dense"))
    s = 1j * model.fine_grid(40)
    assert iterated.summary["solver"] == "iterative"
    assert errors(direct.model.response(s), iterated.model.response(s))[0] < 1e-3


@pytest.mark.parametrize(("flow", "tol", "measure"), [(0, 1e-8, "peak"), (2, 1e-4, "peak"), (0, 1e-3, "pointwise")])
def test_the_tolerance_holds_with_rough_solves(flow, tol, measure):
    model = conduction(flow=flow)
    result, s = reduce(model, tol=tol, error=measure), 1j * model.fine_grid(60)
    assert (result.converged, result.summary["solver"]) == (True, "iterative")
    assert errors(model.H(s), result.model.response(s))[int(measure == "pointwise")] <= tol
    assert result.summary["factorizations"] < result.summary["iterations"] + 3


def test_the_film_coefficient_as_a_parameter():
    problem = examples.built_in("heated-block", 150)
    sums = {role: [(str(c), to_dense(m)) for c, m in terms] for role, terms in problem.system.sums.items()}
    family = Family(sums, (1e-4, 1), {"film": (10, 3000)})
    result = pmor.reduce(family.system, family.band, parameters=family.ranges, tol=1e-3, solver="iterative")
    assert (result.converged, result.summary["solver"]) == (True, "iterative")
    assert family.worst_errors(result.model, points=20)[0] <= 1e-3


@pytest.fixture(scope="module")
def block():
    """Points, the true response by SuperLU, and that of the model from the direct solver."""
    problem, s = examples.built_in("heated-block", 1728), 1j * np.geomspace(1e-4, 10, 21)
    system = problem.system
    E, A, film = map(load_whole, system.K.matrices)
    B, C = to_dense(system.B.matrices[0]) + 0j, to_dense(system.C.matrices[0])
    truth = np.array([C @ splu(sp.csc_matrix(z * E + A + 100 * film)).solve(B) for z in s])
    return s, truth, pmor.reduce(system, problem.band, tol=1e-4, solver="mumps").model.response(s)


@pytest.mark.parametrize(
    ("ranks", "flags"),
    [
        (1, ()),
        (2, ()),
        pytest.param(3, (), marks=pytest.mark.long),
        pytest.param(3, ("--groups", 2), marks=pytest.mark.ci_only),
    ],
)
def test_the_block_agrees_with_the_direct_model_on_ranks(launch, tmp_path, block, ranks, flags):
    job = "heated-block", "--size", 1728, "--tol", 1e-4, "--solver", "iterative", "--no-report"
    launch(ranks, "-m", "pmor.run", *job, *flags).succeeded()
    summary, (s, truth, direct) = summary_of(tmp_path / "pmor-out"), block
    response = pmor.load(tmp_path / "pmor-out/rom.h5").response(s)
    assert (summary["solver"], summary["groups"]) == ("iterative", 1 + bool(flags))
    assert errors(truth, response)[0] <= 1e-4
    assert errors(direct, response)[0] <= 1e-4


@pytest.mark.parametrize("options", ["-ksp_type bcgs -pc_type ilu", "-ksp_type preonly -pc_type lu -ksp_rtol 1e-3"])
def test_petsc_options_choose_the_method(options, capfd):
    model = conduction()
    model.band = (1e-4, 1e-3)
    with petsc_options(f"{options} -ksp_view ascii"):
        result = reduce(model, tol=1e-4, error="peak")
    assert f"type: {options.split()[1]}" in capfd.readouterr().out
    assert result.summary["solver"] == "iterative"
    assert peak_error(model, result.model) <= 1e-4


@pytest.mark.parametrize(
    "options",
    ["-ksp_max_it 2", "-ksp_type preonly -pc_type jacobi", "-ksp_convergence_test skip -ksp_max_it 1 -pc_type none"],
)
def test_an_unconverged_solve_is_not_used_whatever_petsc_says_of_it(options):
    model = conduction()
    with petsc_options(options):
        result = reduce(model, tol=1e-5)
    assert result.summary["solver"] == "mumps"
    assert re.match(
        r"the iterative solver failed: .* at a residual of .*; going on with mumps", result.summary["notices"][0]
    )
    assert peak_error(model, result.model) <= 1e-5


@pytest.mark.parametrize(
    ("options", "solver", "factorizations"), [("", "iterative", 1), ("-ksp_max_it 1 -pc_type none", "mumps", 2)]
)
def test_a_spoilt_preconditioner_is_built_anew_before_mumps_takes_over(options, solver, factorizations):
    model = conduction()

    def work(backend):
        backend.solve([Question(1j, np.eye(2), np.eye(3))])
        order = backend.extend([(None, None)])[0].order
        ksp = backend._commands.groups.solver.solver._ksp
        ksp.setTolerances(max_it=1)
        ksp.getPC().setType("none")
        right, left = (Residual(np.eye(ports), np.zeros((order, ports), complex)) for ports in (2, 3))
        with petsc_options(options):
            backend.correct({0: [(Question(0.01j), right, left)]})
        return backend.extend([(None, None)])[0], backend

    surrogate, backend = on_backend(model.system, model.band, work)
    assert (backend.solver_name, backend.factorizations, backend.effort.setups) == (solver, factorizations, 2)
    assert errors(model.H([0.01j]), surrogate.response(0.01j))[0] < (1e-10 if options else 1e-2)


def test_a_constraint_is_left_to_mumps():
    K = np.array([[2.0, -1, 1], [-1, 2, 0], [1, 0, 0]])
    system = pmor.System([("s", np.diag([1.0, 1, 0])), (1, K)], [0, 1, 0], [0, 1, 0])
    result = pmor.reduce(system, (0.1, 10), tol=1e-6, solver="iterative")
    assert "no definite sum" in result.summary["notices"][0]
    assert result.model.response(1j).item() == pytest.approx(1 / (2 + 1j))


@pytest.mark.ci_only
def test_an_output_that_iteration_cannot_resolve_is_not_claimed():
    """At the top of the band, the far end of this rod feels 1e-40 of the heat."""
    n = 300
    A = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n))
    system = pmor.System([("s", sp.identity(n)), (1, A)], np.eye(n)[0], np.eye(n)[-1])
    result = pmor.reduce(system, (1e-5, 0.2), tol=1e-6, error="pointwise", solver="iterative", stability="ignore")
    assert not result.converged
    assert any("--solver mumps" in warning for warning in result.summary["warnings"])


def test_a_wrong_option_is_named():
    with petsc_options("-pc_type nonsense"), pytest.raises(pmor.InputError, match=r"(?s)PETSC_OPTIONS.*nonsense"):
        reduce(conduction(), tol=1e-3)


def test_groups_that_fail_hand_over(launch, tmp_path):
    model = conduction(flow=2)
    flags = write_problem(model, tmp_path), "--tol", 1e-4, "--solver", "iterative", "--groups", 2, "--no-report"
    done = launch(3, "-m", "pmor.run", *flags, PETSC_OPTIONS="-ksp_max_it 3").succeeded()
    assert "going on with mumps" in done.err
    assert peak_error(model, pmor.load(tmp_path / "pmor-out/rom.h5")) <= 1e-4


@pytest.mark.parametrize(("model", "suits"), [(conduction(), True), (conduction(flow=2), True), (chain(), False)])
def test_diffusion_suits_iteration_and_waves_do_not(model, suits):
    weights = model.system.K.weights(1j * np.geomspace(*model.band, 9))
    assert Relative(distribute(Team(), model.system, as_band(model.band), abs(weights[4]))[0]).suits(weights) == suits


@pytest.mark.slow
@pytest.mark.ci_only
def test_where_the_factors_do_not_fit(launch, tmp_path):
    def run(*flags, **variables):
        return launch(1, "-m", "pmor.run", "heated-block", "--size", 50_000, "--tol", 1e-2, *flags, **variables)

    needed = float(re.search(r"(\S+) GB needed", run("--solver", "iterative", "--dry-run").succeeded().out)[1])
    memory = "--memory", needed + 0.03
    chosen = run(*memory, "--dry-run").succeeded()
    assert "iterative solves" in chosen.out
    assert re.search(r"notice: solving by iteration, since the factors would take .* do not fit", chosen.err)
    stuck = run(*memory, "--solver", "iterative", PETSC_OPTIONS="-ksp_max_it 2")
    assert stuck.code == 1
    assert re.search(r"stopped after 2 iterations .* would need .* GB .*--solver mumps on more nodes", stuck.err)
    assert not (tmp_path / "pmor-out/rom.h5").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("flags", "iterates"), [((), True), (("--error", "pointwise"), False)])
def test_where_the_factors_cost_far_more(cli, tmp_path, flags, iterates):
    """A cube with one port, and an ordering that fills it like a far larger one."""
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(36, 36))
    A, port = sp.csc_matrix(sp.kronsum(sp.kronsum(line, line), line)), np.eye(36**3, 1)
    scipy.io.savemat("cube.mat", {"A": -A, "B": port, "C": port.T})
    with petsc_options("-mat_mumps_icntl_7 0"):
        done = cli("run", "cube.mat", "--band", 0.01, 1, "--tol", 1e-3, "--dry-run", *flags).succeeded()
    assert ("iterative solves" in done.out, "costs far more" in done.err) == (iterates, iterates)


def test_without_petsc_the_remedy_is_named(launch):
    done = launch(1, "-m", "pmor.run", "heated-block", "--size", 27, "--solver", "iterative", PMOR_STACK="serial")
    done.refused("iterative is not available", "scripts/setup")
