"""Whole reductions of the public models, scored against their reference responses."""

import numpy as np
import pytest
from conftest import lacking, summary_of
from models import errors, growing_poles

import pmor

pytestmark = pytest.mark.slow


@pytest.fixture
def reduced(data, launch, tmp_path):
    """Return the summary, and the peak and pointwise errors."""
    if not (data.parent / "reference").is_dir():
        lacking("the folders problems and reference do not lie beside PMOR_DATA")

    def run(ranks, name, *flags):
        generated = name == "heated-rod"
        problem = name if generated else data.parent / f"problems/{name}.toml"
        launch(ranks, "-m", "pmor.run", problem, *flags, "--no-report", timeout=300).succeeded()
        reference = np.load(data.parent / f"reference/{name}{'-10000' * generated}.npz")
        response = pmor.load(tmp_path / "pmor-out/rom.h5").response(1j * reference["omega"])
        return summary_of(tmp_path / "pmor-out"), *errors(reference["H"], response)

    return run


@pytest.mark.parametrize(
    ("name", "flags", "order", "error", "factorizations"),
    [
        ("sandwich-beam", (), 16, 2e-4, 74),
        ("iss", ("--order", 20), 20, 3.7e-2, 222),
        ("rf-gun", ("--order", 30), 14, 1e-5, 60),
        ("heated-rod", ("--order", 10), 10, 1e-3, 260),
    ],
)
@pytest.mark.parametrize("layers", [(), ("--inner-iterations", 0)])
@pytest.mark.ci_only
def test_straika_on_two_ranks(reduced, name, flags, order, error, factorizations, layers):
    summary, peak, _ = reduced(2, name, *flags, *layers, "--error", "peak", "--solver", "mumps")
    assert summary["order"] <= order
    assert peak <= error
    assert summary["error"]["estimate"] <= 2 * error
    assert summary["factorizations"] <= factorizations


def test_two_layers_take_a_fraction_of_the_factorisations(reduced):
    """One layer takes about 270."""
    summary, peak, _ = reduced(1, "field/rotor")
    assert summary["factorizations"] <= 54
    assert peak <= min(1e-3, 2 * summary["error"]["estimate"])


@pytest.mark.long
def test_the_iterative_solver_reduces_the_rail(petsc, reduced):
    summary, peak, _ = reduced(1, "rail", "--tol", 1e-3, "--solver", "iterative")
    assert summary["solver"] == "iterative"
    assert peak <= 1e-3


@pytest.mark.ci_only
def test_the_iterative_solver_leaves_the_porous_room_to_mumps(petsc, reduced):
    summary, peak, _ = reduced(1, "field/porous-room", "--tol", 1e-2, "--solver", "iterative", "--stability", "ignore")
    assert "going on with mumps" in summary["notices"][-1]
    assert peak <= 1e-2


@pytest.mark.parametrize("method", ["irka", "tfirka", "sptfirka"])
@pytest.mark.ci_only
def test_h2_methods_on_iss(reduced, method):
    assert reduced(1, "iss", "--order", 20, "--method", method)[1] <= 4.3e-2


@pytest.mark.parametrize(
    ("name", "order", "error", "factorizations"),
    [
        ("sandwich-beam", 15, 3e-5, 14),
        ("heated-rod", 10, 6e-5, 10),
        pytest.param("rf-gun", 14, 1e-8, 16, marks=pytest.mark.long),
        ("iss", 20, 1.1e-2, 22),
    ],
)
@pytest.mark.ci_only
def test_adaptive_at_a_given_order(reduced, petsc, name, order, error, factorizations):
    summary, peak, _ = reduced(
        1, name, "--method", "adaptive", "--order", order, "--error", "peak", "--solver", "mumps"
    )
    assert summary["order"] <= order
    assert peak <= error
    assert summary["factorizations"] <= factorizations


@pytest.mark.parametrize(
    "name", ["sandwich-beam", "shaft", pytest.param("circuit", marks=pytest.mark.long), "concrete"]
)
@pytest.mark.ci_only
def test_adaptive_on_the_hard_models(reduced, name):
    assert reduced(1, name, "--tol", 1e-6, "--error", "peak")[1] <= 1e-6


@pytest.mark.ci_only
def test_pointwise_error_on_an_undamped_model(reduced):
    assert reduced(2, "rf-gun", "--tol", 1e-3, "--error", "pointwise")[2] <= 1e-3


def test_first_pole_of_the_sandwich_beam(reduced, tmp_path):
    reduced(1, "sandwich-beam", "--tol", 1e-5)
    model = pmor.load(tmp_path / "pmor-out/rom.h5")
    assert model.poles().values[0] == pytest.approx(-3.98 + 130.89j, abs=0.01)
    assert len(model.poles().values) == 6
    assert model.stability().verdict == "stable"


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("field/vibro-acoustic", ("--tol", 1e-4)),
        ("field/piezo", ("--tol", 1e-2, "--error", "pointwise")),
        pytest.param("field/power-net", ("--tol", 1e-2), marks=pytest.mark.long),
        ("field/rotor", ("--tol", 1e-2, "--error", "pointwise")),
        ("circuit", ("--tol", 1e-4)),
    ],
)
@pytest.mark.ci_only
def test_stable_systems_get_stable_models(reduced, tmp_path, name, flags):
    assert reduced(1, name, *flags)[1 + ("pointwise" in flags)] <= flags[1]
    assert not len(growing_poles(pmor.load(tmp_path / "pmor-out/rom.h5")))


@pytest.mark.ci_only
def test_the_power_grid_keeps_its_slow_instability(reduced, tmp_path):
    summary, peak, _ = reduced(1, "power-grid", "--tol", 1e-4)
    assert peak <= 1e-4
    assert summary["stability"]["full_model_poles"] == [[pytest.approx(0.00294, abs=1e-5), 0]]
    assert growing_poles(pmor.load(tmp_path / "pmor-out/rom.h5")) == pytest.approx([0.00294], rel=0.05)


def test_the_hammer_response_of_a_free_structure(reduced, cli, data):
    reduced(1, "field/free-free", "--tol", 1e-4)
    hammer = data.parent / "reference/field/free-free-hammer"
    t, y = (np.load(hammer.with_suffix(".npz"))[name] for name in "ty")
    flags = "--input", hammer.with_suffix(".csv"), "--duration", t[-1], "--points", len(t), "--out", "y.csv"
    done = cli("simulate", "pmor-out", *flags)
    errors = abs(np.loadtxt("y.csv", delimiter=",", skiprows=1)[:, 1:] - y).max(axis=0) / abs(y).max(axis=0)
    # The third accelerometer is weak, so the modes above the band count for it.
    assert errors[:2].max() <= 1e-2 < errors[2]
    assert done.code == 3
    assert "the output y3 may be wrong" in done.err
