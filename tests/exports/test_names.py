"""Names of inputs and outputs, and models that come from other libraries."""

import csv
import io
from pathlib import Path

import control
import numpy as np
import pytest
import scipy.io
from conftest import ROOT, saved
from pymor.models.iosys import LinearDelayModel, LTIModel, SecondOrderModel
from pymor.operators.numpy import NumpyMatrixOperator as Matrix
from pymor.parameters.functionals import ExpressionParameterFunctional, ProjectionParameterFunctional

import pmor

S = 1j * np.geomspace(0.1, 10, 5)


def problem(top):
    Path("beam.toml").write_text(
        top + (ROOT / "data/cantilever.toml").read_text().replace('"cant', f'"{ROOT}/data/cant')
    )
    return "beam.toml"


def headers(run):
    return next(csv.reader(io.StringIO(run.succeeded().out)))[1:]


def test_given_names_reach_everything(cli):
    outputs = ["=tip, $x^$", "_<b>mid\N{MICRO SIGN}"]
    cli("run", problem(f"inputs = ['push']\noutputs = {outputs}\n"), "--tol", 1e-2).succeeded()
    model = pmor.load("pmor-out/rom.h5")
    assert (model.input_names, list(model.at().output_names)) == (("push",), outputs)
    assert "_&lt;b&gt;mid" in Path("pmor-out/report.html").read_text()
    assert headers(cli("sweep", "pmor-out", "--points", 2))[0] == "re_=tip, $x^$_push"
    too_short = cli("simulate", "pmor-out", "--points", 3, "--duration", 1e-3)
    assert (too_short.code, next(csv.reader(io.StringIO(too_short.out)))[1]) == (3, "'=tip, $x^$_push")
    assert f"the output {outputs[1]} may be wrong" in too_short.err
    cli("sweep", "pmor-out", "--out", "a.svg").succeeded()
    assert "mid\N{MICRO SIGN} / push" in Path("a.svg").read_text().replace("&lt;", "<")
    cli("export", "pmor-out", "--out", "a.mat").succeeded()
    assert [name.item() for name in scipy.io.loadmat("a.mat")["outputs"].ravel()] == outputs
    cli("export", "pmor-out", "--out", "market").succeeded()
    cli("run", "market/problem.toml", "--tol", 1e-2, "--no-report", "--out", "again").succeeded()
    assert list(pmor.load("again/rom.h5").output_names) == outputs
    assert model.to_control().output_labels == outputs


@pytest.mark.parametrize(
    ("top", "words"),
    [
        ("inputs = 'a'", "list"),
        ("outputs = ['a']", "has 2"),
        ("outputs = ['a', 'a']", "twice"),
        ('inputs = ["a\\nb"]', "one line"),
    ],
)
def test_bad_names(top, words, cli):
    cli("run", problem(top + "\n")).refused(words)


def test_loads_are_found_by_name(cli):
    saved(pmor.System([("s + 1", np.eye(1))], [[1, 10]], [1]), (0.1, 10), inputs=["heat", "cold side"])
    Path("loads.csv").write_text("Cold side [W],time,heat\n0,0,1\n0,50,1\n")
    assert float(cli("simulate", "rom.h5", "--input", "loads.csv").succeeded().out.split(",")[-1]) == pytest.approx(1)
    Path("loads.csv").write_text("cold,time,heat\n0,0,1\n0,50,1\n")
    cli("simulate", "rom.h5", "--input", "loads.csv").refused("cold side")


def test_a_stored_model_keeps_its_ports(cli):
    model = pmor.load(ROOT / "tests/stored/rom-v1-ports.h5")
    assert model.input_names == model.output_names == ("in", "out")
    assert "passive, as Z" in cli("poles", ROOT / "tests/stored/rom-v1-ports.h5").succeeded().out


def test_models_of_pymor():
    rng = np.random.default_rng(0)
    M, E, K, B, C = (rng.standard_normal((3, 3)) for _ in range(5))
    modulus = ExpressionParameterFunctional("2*exp(k[1])", {"k": 2})
    varied = Matrix(K) * modulus + Matrix(M) * ProjectionParameterFunctional("k", 2, 0) - Matrix(E)
    for model in (
        LTIModel.from_matrices(K, B, C),
        LTIModel.from_matrices(K, B, C, M, E),
        SecondOrderModel.from_matrices(M, E, K, B, C, K, E),
        LinearDelayModel(Matrix(K), (Matrix(M),), (0.3,), Matrix(B), Matrix(C)),
    ):
        assert np.allclose(pmor.System.from_pymor(model).response(S), [model.transfer_function.eval_tf(s) for s in S])
    model = LTIModel(varied, Matrix(B), Matrix(C))
    system = pmor.System.from_pymor(model, {"k": [1, 2]})
    assert system.constants == {"k0": 1, "k1": 2}
    moved = pmor.System([(str(c), m) for c, m in system.K], B, C, constants={"k0": 3, "k1": -1})
    assert np.allclose(moved.response(S), [model.transfer_function.eval_tf(s, mu=[3, -1]) for s in S])
    for wrong, words in ((model, "mu"), (LTIModel.from_matrices(K, B, C, sampling_time=1), "discrete"), (K, "ndarray")):
        with pytest.raises(pmor.InputError, match=words):
            pmor.System.from_pymor(wrong)


def test_models_of_python_control():
    assert np.allclose(
        pmor.System.from_control(control.tf([2, 0, 1], [1, 2, 3])).response(S).ravel(),
        (2 * S**2 + 1) / (S**2 + 2 * S + 3),
    )
    for wrong, words in ((control.tf([1], [1, 2], 0.1), "discrete"), (control.tf([1, 0, 0], [1, 2]), "no StateSpace")):
        with pytest.raises(pmor.InputError, match=words):
            pmor.System.from_control(wrong)
