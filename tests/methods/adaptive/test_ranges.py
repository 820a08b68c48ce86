"""One model for a box of parameters keeps its tolerance everywhere, or says that it does not."""

import signal

import numpy as np
import pytest
from conftest import finish, python_on, start, summary_of, wait_for
from models import errors, growing_poles
from parametric_models import KINDS, Family, random_family, segments

import pmor


def reduce(family, **settings):
    return pmor.reduce(family.system, family.band, parameters=family.ranges, **settings)


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
@pytest.mark.ci_only
def test_no_false_claim(seed, kind):
    family, tol, measure = random_family(kind, seed), 10.0 ** -(2 + seed % 3), ("peak", "pointwise")[seed == 3]
    result = reduce(family, tol=tol, error=measure)
    assert result.converged
    assert result.model.order < family.system.order
    assert family.worst_errors(result.model)[int(measure == "pointwise")] <= min(tol, 1.2 * result.error)


@pytest.mark.slow
@pytest.mark.long
def test_ten_parameters_cost_no_grid():
    family = random_family("conduction", 0, n=90, count=10)
    family.band, family.ranges = (0.1, 30), dict.fromkeys(family.ranges, (0.2, 5))
    result = reduce(family, tol=1e-3)
    assert result.converged
    assert result.summary["factorizations"] < 40
    assert family.worst_errors(result.model, count=12, points=15)[0] <= 1e-3


def test_stability_by_structure_holds_over_the_range():
    family = random_family("stiffness", 0, count=1)
    result = reduce(family, tol=1e-2, stability="require")
    assert result.summary["stability"]["grounds"].startswith("by structure")
    assert not any(len(growing_poles(result.model.at(**values))) for values in family.trial_values(4))


def test_an_instability_in_part_of_the_range_is_told():
    (K,) = segments(40, 1, np.random.default_rng(0))
    onset, port = np.linalg.eigvalsh(K)[0], np.ones((40, 1))
    sums = {"K": [("s - gain", np.eye(40)), ("1", K)], "B": [("1", port)], "C": [("1", port.T)]}
    with pytest.warns(pmor.PmorWarning, match="unstable"):
        result = reduce(Family(sums, (1, 1e3), {"gain": (0, 1.2 * onset)}), tol=1e-3)
    assert "sampled" in result.summary["stability"]["grounds"]
    assert growing_poles(result.model.at(gain=1.2 * onset)) == pytest.approx([0.2 * onset], rel=1e-2)
    assert result.model.at(gain=0.9 * onset).stability().verdict == "stable"


def test_too_low_an_order_ends_honestly(cli, tmp_path):
    family = random_family("conduction", 1, count=2)
    assert cli("run", family.write(tmp_path), "--tol", 1e-5, "--order", 5, "--no-report").code == 3
    summary = summary_of("pmor-out")
    assert summary["stop_reason"] == "order limit"
    assert 1e-5 < family.worst_errors(pmor.load("pmor-out/rom.h5"))[0] <= 1.2 * summary["error"]["estimate"]


def test_ranges_go_to_the_adaptive_method_and_other_methods_refuse_them():
    family = random_family("conduction", 0)
    assert family.worst_errors(pmor.reduce(family.system, family.band, parameters=family.ranges).model)[0] <= 1e-4
    with pytest.raises(pmor.InputError, match="irka cannot hold over ranges"):
        reduce(family, method="irka", order=4)


@pytest.mark.slow
@pytest.mark.ci_only
def test_a_stopped_run_resumes_on_two_ranks(launch, cli, tmp_path, petsc):
    family = random_family("conduction", 2, n=300, count=2)
    job = "-m", "pmor.run", family.write(tmp_path), "--tol", 1e-4, "--no-report", "--solver", "mumps"
    process = start([*python_on(1), *job], tmp_path)
    wait_for("pmor-out/checkpoint/solve-000003*", tmp_path, process)
    process.send_signal(signal.SIGTERM)
    assert finish(process).code == 4
    cli("run", *job[2:], "--vary", "p0", 1, 2, "--resume").refused("different problem")
    assert "resuming" in launch(2, *job, "--resume", "--groups", 2).succeeded().err
    assert family.worst_errors(pmor.load("pmor-out/rom.h5"), points=15)[0] <= 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(("name", "tol", "order", "cost"), [("microthruster", 1e-4, 46, 24), ("rotor", 1e-3, 40, 24)])
@pytest.mark.ci_only
def test_public_models(references, cli, name, tol, order, cost):
    problem = references / f"problems/parametric/{name}.toml"
    cli("run", problem, "--tol", tol, "--error", "peak", "--stability", "ignore", "--no-report").succeeded()
    model, reference = pmor.load("pmor-out/rom.h5"), np.load(references / f"reference/parametric/{name}.npz")
    assert model.order <= order
    assert summary_of("pmor-out")["factorizations"] <= cost
    for row, omega, H in zip(reference["values"], reference["omega"], reference["H"], strict=True):
        values = dict(zip(map(str, reference["names"]), row, strict=True))
        assert errors(H, model.at(**values).response(1j * omega))[0] <= tol
