"""The route for many ports, against dense solves of the full model."""

import h5py
import numpy as np
import pytest
import scipy.sparse as sp
from conftest import summary_of
from many_ports import KINDS, bar, model, trial, true_error

import pmor
from pmor.analysis.forms.condensation import condensation
from pmor.analysis.resolvent.transfer import Transfer
from pmor.backends.backend import Backend
from pmor.model.band import as_band

pytestmark = pytest.mark.filterwarnings("ignore::pmor.PmorWarning")
QUICK = {"free", "undamped", "repeated ports", "heat", "only ports", "mixed units"}


def written(folder, system, band):
    lines = [f"band = [{band[0]}, {band[1]}]"]
    for role, terms in system.sums.items():
        for number, (coefficient, matrix) in enumerate(terms):
            sp.save_npz(folder / f"{role}{number}.npz", sp.csr_matrix(matrix))
            lines.append(f'[[{role}]]\nmatrix = "{role}{number}.npz"\ncoefficient = "{coefficient}"')
    (folder / "part.toml").write_text("\n".join(lines))
    return folder / "part.toml"


@pytest.mark.parametrize(
    "kind",
    [
        kind if kind in QUICK else pytest.param(kind, marks=pytest.mark.ci_only)
        for kind in KINDS
        if kind not in ("clamped", "rich", "two cuts", "sensors elsewhere")
    ],
)
@pytest.mark.slow
def test_the_coupled_error_holds_at_every_resonance_and_antiresonance(kind):
    result, found = trial(kind, "coupled", 1e-3, seed=0, length=5, points=8)
    assert result.converged
    assert found <= 1e-3
    assert found <= 1.3 * result.error + 1e-12
    assert result.model.order >= 70


@pytest.mark.parametrize(("kind", "error"), [("clamped", "pointwise"), ("sensors elsewhere", "peak")])
def test_the_other_measures_hold_too(kind, error):
    result, found = trial(kind, error, 1e-3, seed=0, length=5, points=20)
    assert result.converged
    assert found <= 1e-3
    assert error != "peak" or result.model.order < 70


@pytest.mark.ci_only
def test_a_relative_error_is_searched_in_the_dips_between_resonances():
    result, found = trial("rich", "pointwise", 1e-3, seed=0, points=20)
    assert result.converged
    assert found <= 1e-3


def test_all_ports_are_solved_for_once_at_the_most():
    system, band = bar("two cuts", length=5)
    result = pmor.reduce(system, band, tol=1e-3, error="coupled")
    assert result.converged
    assert result.summary["solves"] < 2 * system.inputs


def test_ports_with_an_imaginary_factor():
    real, band = bar("clamped", length=4)
    system = pmor.System(real.K, real.B, 1j * real.C.matrices[0])
    result = pmor.reduce(system, band, tol=1e-3, error="coupled")
    assert result.converged
    assert true_error(system, result.model, "coupled", 1e-3, points=6) <= 1e-3


def test_a_tolerance_beyond_rounding_is_not_claimed():
    system, band = bar("free", length=4)
    result = pmor.reduce(system, (band[0] / 100, band[1]), tol=1e-11, error="coupled")
    assert (result.missed_goal, result.stop_reason) == (True, "rounding")
    assert result.error > 1e-11


def test_the_budget_of_factorisations_holds():
    system, band = model("heat")
    result = pmor.reduce(system, band, tol=1e-4, max_factorizations=5)
    assert result.summary["factorizations"] <= 5
    assert true_error(system, result.model, "peak", 1e-4, points=6) <= 1.3 * result.error


@pytest.mark.parametrize("damping", ["proportional", "one dashpot", "unsymmetric"])
def test_the_operator_and_its_inverse_agree_with_plain_solves(damping):
    rng, n, band = np.random.default_rng(1), 40, as_band((0.1, 3))
    M, K = (factor @ factor.T + np.eye(n) for factor in rng.standard_normal((2, n, n)))
    dashpot, B = rng.standard_normal((n, 1)), rng.standard_normal((n, 9))
    D = {"proportional": 0.01 * K, "one dashpot": dashpot @ dashpot.T, "unsymmetric": rng.standard_normal((n, n))}
    system = pmor.System([("s**2", M), (1, K), ("s", D[damping])], B, B.T)
    omega, loads, transfer = band.grid(4), rng.standard_normal((4, 9, 2)) + 0j, Transfer(system, band)
    H = system.response(1j * omega)
    assert (transfer.form is None) == (damping == "unsymmetric")
    assert np.allclose(transfer.at(omega).times(loads), H @ loads)
    assert np.allclose(transfer.at(omega).times(loads, left=True), H.transpose(0, 2, 1) @ loads)
    inverse = condensation(B.T, K).inverse(system)
    assert np.allclose(Transfer(inverse, band).at(omega).times(H @ loads), loads)


@pytest.mark.slow
def test_the_report_the_sweep_the_field_and_verify_take_many_ports(cli, tmp_path):
    system, band = bar("clamped", length=4)
    problem = written(tmp_path, system, band)
    done = cli("run", problem, "--tol", 1e-3, "--error", "coupled", "--basis").succeeded()
    assert "WARNING" not in done.err
    assert (tmp_path / "pmor-out/report.html").read_text().count("<img") == 5
    cli("verify", problem, "pmor-out", "--error", "coupled", "--tol", 1e-3, "--points", 12).succeeded()
    assert cli("verify", problem, "pmor-out", "--error", "coupled", "--tol", 1e-6, "--points", 12).code == 3

    cli("sweep", "pmor-out", "--out", "strongest.png").succeeded()
    cli("sweep", "pmor-out", "--grid", "log", "--points", 200, "--out", "all.h5").succeeded()
    table = cli("sweep", "pmor-out", "--grid", "log", "--points", 200, "--input", "u7", "--output", "y70").out
    with h5py.File("all.h5") as file:
        omega, H = file["omega"][()], file["H"][()]
    assert np.allclose(H[::66], system.response(1j * omega[::66]), rtol=0, atol=1e-3 * abs(H).max())
    assert "re_y70_u7" in table.splitlines()[0]
    assert np.allclose(np.loadtxt(table.splitlines()[1:], delimiter=",")[:, 1], H[:, 69, 6].real, rtol=1e-6, atol=0)
    cli("sweep", "pmor-out", "--input", "u76").refused("no input 'u76'", "u1, u2")

    s = 1j * band[0]
    state = np.linalg.solve(system.K.at(np.array(s)), system.B.stack[0])
    assert np.linalg.norm(pmor.load("pmor-out").field(s, "pmor-out/basis.h5") - state) < 1e-2 * np.linalg.norm(state)


@pytest.mark.parametrize("order", [None, pytest.param(400, marks=pytest.mark.ci_only)])
def test_a_resumed_run_does_not_repeat_the_static_solves(tmp_path, monkeypatch, order):
    """With an order limit, it goes on by the ordinary route."""
    system, band = model("heat", length=0)
    stop = Backend.stop_if_asked

    def stop_midway(backend):
        if backend.solves > 60:
            raise pmor.Interrupted("stopped")
        stop(backend)

    with monkeypatch.context() as patch, pytest.raises(pmor.Interrupted):
        patch.setattr(Backend, "stop_if_asked", stop_midway)
        pmor.reduce(system, band, tol=1e-3, out=tmp_path, report=False)
    monkeypatch.setattr("pmor.methods.many_ports.expansion.Expansion._static", None)
    result = pmor.reduce(system, band, tol=1e-3, out=tmp_path, report=False, resume=True, order=order)
    assert result.converged
    assert true_error(system, result.model, "peak", 1e-3, points=6) <= 1e-3


@pytest.mark.parametrize(
    ("kind", "flags"),
    [
        ("hysteretic", ("--error", "coupled", "--groups", 2)),
        pytest.param("dashpots", ("--error", "coupled", "--groups", 1), marks=pytest.mark.ci_only),
        pytest.param("heat", ("--solver", "iterative"), marks=pytest.mark.ci_only),
    ],
)
@pytest.mark.slow
def test_on_two_ranks(launch, tmp_path, kind, flags):
    system, band = model(kind, length=4)
    launch(2, "-m", "pmor.run", written(tmp_path, system, band), "--tol", 1e-3, "--no-report", *flags).succeeded()
    error = summary_of(tmp_path / "pmor-out")["error"]["measure"]
    assert true_error(system, pmor.load(tmp_path / "pmor-out"), error, 1e-3, points=6) <= 1e-3
