"""Clamped and driven unknowns, however they were imposed, against models that were condensed by hand."""

import shutil
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse as sp
from conftest import ROOT, summary_of
from finite_elements import assemble, cases, check, constrained
from models import errors

import pmor

PROGRAM, STORED = ROOT / "tests/backends/programs/constraints.py", ROOT / "tests/stored"


@pytest.mark.parametrize(
    ("seed", "case"),
    [pytest.param(seed, case, marks=[pytest.mark.slow] if seed % 4 else []) for seed, case in enumerate(cases())],
    ids=str,
)
def test_each_way_gives_the_condensed_model_and_its_field(seed, case, tmp_path):
    physics, way, driven = case
    model, result = check(*case, seed, basis=tmp_path / "basis.h5")
    assert result.model.K.is_symmetric or physics == "heat"
    assert bool(result.summary["constraints"]["driven"]) == driven
    assert result.summary["constraints"]["held"] == len(model.clamped) * ("penalty" not in way)
    s = 2j * model.band[0]
    field, truth = result.model.field(s, tmp_path / "basis.h5"), model.states(s, driven)
    assert abs(field - truth)[model.clamped].max() <= 1e-8 * abs(truth).max()
    assert abs(field - truth).max() <= 0.05 * abs(truth).max()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "solver"), [(2, "mumps"), (1, "iterative"), pytest.param(2, "iterative", marks=pytest.mark.long)]
)
@pytest.mark.ci_only
def test_each_way_on_ranks_and_by_iteration(petsc, launch, ranks, solver):
    assert launch(ranks, PROGRAM, solver).succeeded().out.count("agreed") == ranks


def dense_response(system, s):
    K, rows = system.K.at(s), 1 / abs(system.K.stack[0].diagonal())[:, None]
    return system.C.at(s) @ np.linalg.solve(rows * K, rows * system.B.at(s))


@pytest.mark.parametrize("physics", ["heat", "rayleigh"])
@pytest.mark.parametrize("way", ["row", "row, own diagonals", "row, one in all terms", "penalty of 1e30"])
def test_a_load_that_matches_only_the_first_diagonal_is_taken_as_it_is(physics, way):
    """The driven unknowns then lag behind the input. With several diagonals, that is a pole of the model."""
    model = assemble(physics, 3)
    whole = constrained(model, way, True)
    system = pmor.System(whole.K, whole.B[1].matrix[:, 1], whole.C)
    result = pmor.reduce(system, model.band, tol=1e-4)
    s = 1j * np.r_[np.geomspace(*model.band, 20), np.clip(result.model.poles().values.imag, *model.band)]
    assert errors(dense_response(system, s), result.model.response(s))[0] <= 1e-4
    assert bool(result.summary["constraints"]["driven"]) == ("," not in way)


def rod(n=20):
    """Stiffness and consistent mass. The first row is that of a prescribed displacement."""
    ones = np.eye(n, k=1) + np.eye(n, k=-1)
    K, M = 4e9 * (2 * np.eye(n) - ones), (4 * np.eye(n) + ones) / 6
    K[0], M[0] = np.eye(n)[0], 0
    return K, M, np.eye(n)[0], np.eye(n)[[0, n // 2]]


BAND = (2e3, 4e4)
S = 1j * np.linspace(*BAND, 800)


@pytest.mark.parametrize("method", ["adaptive", "straika", "sptfirka", "tfirka"])
@pytest.mark.parametrize(
    "damping", ["1 + 1e-6*s", "1 + 0.02j", lambda s: 1 + 1e-6 * s], ids=["rayleigh", "loss", "call"]
)
@pytest.mark.slow
def test_base_motion_by_every_method(method, damping):
    K, M, b, C = rod()
    system = pmor.System([(damping, K), ("s**2", M)], b, C)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmor.PmorWarning)
        result = pmor.reduce(system, BAND, method=method, **({"tol": 1e-3} if method == "adaptive" else {"order": 16}))
    error = errors(dense_response(system, S), result.model.response(S))[0]
    assert error <= 1.1 * result.error + 1e-6
    assert error <= 1e-3 or method == "tfirka"


@pytest.mark.long
def test_irka_keeps_a_constant_input_matrix():
    K, M, b, C = rod()
    system = pmor.System([(1e-6, K), ("s", M)], b, C[1])
    model = pmor.reduce(system, (10, 1e4), method="irka", order=8).model
    assert (model.B.degree, model.D) == (0, None)
    assert errors(dense_response(system, S / 4), model.response(S / 4))[0] <= 1e-3


def test_base_motion_over_a_range_of_damping(tmp_path):
    K, M, b, C = rod()
    system = pmor.System([("1 + beta*s", K), ("s**2", M)], b, C, constants={"beta": 2e-6})
    model = pmor.reduce(system, BAND, tol=1e-5, parameters={"beta": (1e-6, 1e-5)}, basis=tmp_path / "basis.h5").model
    model.save(tmp_path / "rom.h5")
    there, full = pmor.load(tmp_path / "rom.h5").at(beta=7e-6), pmor.System([("1 + 7e-6*s", K), ("s**2", M)], b, C)
    assert errors(dense_response(full, S), there.response(S))[0] <= 1e-5
    assert there.field(1e4j, tmp_path / "basis.h5")[0, 0] == pytest.approx(1 / (1 + 0.07j))


@pytest.mark.filterwarnings("ignore:this first-order form is a fit")
@pytest.mark.parametrize("own_damping_term", [True, False])
def test_base_motion_in_time_and_in_first_order_form(own_damping_term):
    K, M, b, C = rod()
    D = 1e-5 * K * (np.arange(len(K)) > 0)[:, None]
    terms = [(1, K), ("s", D)] if own_damping_term else [("1 + 1e-5*s", K)]
    system = pmor.System([*terms, ("s**2", M)], b if own_damping_term else [("1 + 1e-5*s", b)], C)
    model = pmor.reduce(system, (0, BAND[1]), tol=1e-6).model
    form = model.first_order()
    linear = pmor.System([("s", form.E), (-1, form.A)], form.B, form.C, form.D, symmetric=False)
    assert errors(dense_response(system, S), linear.response(S))[0] <= 1e-5

    # With z = x + M^-1 m u, the acceleration of the base drops out, and its velocity goes with z' likewise.
    times, free = np.linspace(0, 4e-3, 801), slice(1, None)
    u = np.sin(np.pi * times / times[-1]) ** 4
    Kf, Df, Mf = (np.linalg.solve(M[free, free], one[free]) for one in (K, D, M))
    damping = Df[:, 0] - Df[:, 1:] @ Mf[:, 0]
    stiffness = Kf[:, 0] - Kf[:, 1:] @ Mf[:, 0] - Df[:, 1:] @ damping
    A = np.block([[0 * Kf[:, 1:], np.eye(len(Kf))], [-Kf[:, 1:], -Df[:, 1:]]])
    plant = A, -np.r_[damping, stiffness][:, None], np.r_[C[1, free], 0 * damping], -C[1, free] @ Mf[:, 0]
    expected = np.column_stack([u, scipy.signal.lsim(plant, u, times)[1]])
    assert abs(model.simulate(times[-1], (times, u[:, None]), points=len(times)).outputs - expected).max() <= 1e-3


def test_a_filter_and_a_mode_with_rows_of_their_own_stay_states():
    A = scipy.linalg.block_diag([[-3.0, 0, 0], [1, -1, 0.7], [1, -0.5, -9]], -5.0)
    system = pmor.System([("s", np.eye(4)), (-1, A)], [1, 0, 0, 1], [0, 1, 1, 0.01], symmetric=False)
    model = pmor.reduce(system, (0, 100), tol=1e-9).model
    assert (model.order, model.B.degree, model.D) == (4, 0, None)


def test_a_response_of_driven_unknowns_alone_is_still_reduced():
    K, M, b, C = rod()
    model = pmor.reduce(pmor.System([(1, K), ("s**2 + s", M)], 2 * b, np.array([C[0], 3 * C[0]])), BAND, tol=1e-6).model
    assert np.allclose(model.response(S)[..., 0], [2, 6], atol=1e-5)


@pytest.mark.parametrize("way", ["row", "row and column", "row and column, one in all terms"])
@pytest.mark.parametrize("stiffness", [1e-3, 1e10])
def test_a_load_left_on_the_clamp_gets_a_notice_if_it_answers_more_than_the_structure(way, stiffness):
    model = assemble("heat", 5)
    model.K = [(text, function, stiffness / matrix.max() * matrix) for text, function, matrix in model.K]
    model.band = 1e-3, 1
    load, system = model.C[0], constrained(model, way, False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pmor.reduce(pmor.System(system.K, load, system.C), model.band, tol=1e-4)
    assert any("if they are clamped, zero the load" in str(one.message) for one in caught) == (stiffness > 1)


@pytest.mark.parametrize("fixed", [[1, 20], np.arange(20) % 19 == 0, np.array([20.0, 1, 1]), {1, 20}, "fixed.txt"])
def test_fixed_in_python(fixed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fixed.txt").write_text("dof\n# the ends\n1\n2.0e+01\n", encoding="utf-16")
    steps, load, free = np.diff(np.eye(20), axis=0), np.linspace(1, 2, 20), slice(1, -1)
    K, s = sp.csr_array(steps.T @ steps), 1j * np.geomspace(0.01, 1, 9)
    system = pmor.System([("s", np.eye(20)), (1, K)], load, load**2, fixed=fixed)
    truth = [load[free] ** 2 @ np.linalg.solve(z * np.eye(18) + K.toarray()[free, free], load[free]) for z in s]
    assert np.allclose(system.response(s).ravel(), truth, rtol=1e-12)
    assert np.allclose(pmor.reduce(system, (0.01, 1), tol=1e-8).model.response(s).ravel(), truth, rtol=1e-6)
    assert np.array_equal(K.toarray(), steps.T @ steps)


@pytest.mark.parametrize(
    ("fixed", "words"),
    [
        ([0, 1], "count from 0, add 1"),
        ([4], "holds 4; give whole numbers from 1 to 3"),
        ([1.5], "holds 1.5"),
        ([True, False], "3 truth values"),
        ([[1, "UZ"]], "need the map of a problem file"),
        ([1, 2, 3], "every unknown"),
        ("missing.txt", "cannot be read"),
        ([3], "input 1 acts only on unknowns that are fixed"),
    ],
)
def test_a_wrong_list_of_fixed_unknowns(fixed, words):
    with pytest.raises(pmor.InputError, match=words):
        pmor.reduce(pmor.System([("s + 1", np.ones((3, 3)) + np.eye(3))], [0, 0, 1], [1, 1, 1], fixed=fixed), (1, 2))


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_basis_gives_the_field(cli, version):
    done = cli("field", STORED / f"basis-v{version}", "--frequency", 3, "--out", "x.npy")
    assert (done.code, "the state was not checked" in done.err) == (3, True)
    stored = np.load(STORED / "driven.npz")
    truth = np.linalg.solve((1 + 0.03j) * stored["K"] - 9 * stored["M"], np.eye(16)[0])
    assert np.allclose(np.load("x.npy")[:, 0], truth, atol=1e-3)


def test_a_checkpoint_from_before_lifting_resumes_in_its_own_unknowns(cli, tmp_path):
    shutil.copytree(STORED / "checkpoint-v2-driven", tmp_path / "pmor-out/checkpoint")
    assert "after 2 " in cli("run", STORED / "driven.toml", "--tol", 1e-5, "--no-report", "--resume").succeeded().err
    assert summary_of(tmp_path / "pmor-out")["constraints"]["driven"] == 0
    cli("verify", STORED / "driven.toml", "pmor-out", "--tol", 1e-5).succeeded()
