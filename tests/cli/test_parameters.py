"""What is done with a model that has parameters."""

import io
import re

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from conftest import ROOT
from models import errors
from parametric_models import crossing_modes, random_family
from scipy.sparse.linalg import LinearOperator, eigs, splu

import pmor
from pmor.model.band import as_band
from pmor.model.parameters import as_ranges


def unreduced(family):
    return pmor.ReducedModel(family.system, as_band(family.band), as_ranges(family.ranges))


def table(finished):
    return np.genfromtxt(io.StringIO(finished.succeeded().out), delimiter=",", skip_header=1)


@pytest.fixture
def family(tmp_path):
    family = random_family("delay", 0, n=8)
    unreduced(family).save(tmp_path / "rom.h5")
    return family


@pytest.mark.parametrize("kind", ["delay", "ports", "fractional"])
def test_sensitivities_are_exact(kind):
    family, s = random_family(kind, 0, n=8), 1j * np.array([0.5, 3, 11])
    values = family.trial_values(1)[-1]
    for name, slope in unreduced(family).sensitivities(s, **values).items():
        ring = 1e-2 * abs(values[name]) * np.exp(2j * np.pi * np.arange(12) / 12)
        cauchy = np.mean([family.at(values | {name: values[name] + z}).H(s) / z for z in ring], axis=0)
        assert errors(cauchy, slope)[0] < 1e-9


def test_at_gives_an_ordinary_model(family):
    model = unreduced(family)
    fixed = model.at(tau=0.1)
    assert (fixed.parameters, fixed.constants) == ({}, {"tau": 0.1, "gain": 3.5})
    with pytest.warns(pmor.PmorWarning, match="gain = 20 is outside"):
        model.at(gain=20)
    with pytest.raises(pmor.InputError, match="use one of: tau, gain"):
        model.at(h=1)


def test_sweep_over_values(cli, family):
    rows = table(cli("sweep", "rom.h5", "--set", "gain=-1,2", "--along", "tau", "--steps", 3, "--points", 9))
    assert len(np.unique(rows[:, :2], axis=0)) == 6
    for gain, tau, omega, *parts in rows[::7]:
        assert np.allclose(np.array(parts).view(complex), family.at({"gain": gain, "tau": tau}).H([1j * omega]).ravel())
    for out, flags in (("s.h5", ("--steps", 4)), ("curves.svg", ("--steps", 3)), ("map.png", ("--steps", 12))):
        cli("sweep", "rom.h5", "--set", "tau=0.1", "--along", "gain", *flags, "--points", 9, "--out", out).succeeded()
    with h5py.File("s.h5") as file:
        assert (file["names"].asstr()[0], *file["values"][-1]) == ("gain", 12)
        assert np.allclose(file["H"][-1], family.at({"gain": 12, "tau": 0.1}).H(1j * file["omega"][-1]))


def test_poles_are_followed_through_crossings(cli):
    unreduced(crossing_modes()).save("rom.h5")
    k, branch, real, imaginary, *_ = table(cli("poles", "rom.h5", "--along", "k", "--steps", 6)).T
    assert np.allclose(real**2 + imaginary**2, np.where(branch == 1, k, branch**2))
    assert len(k) == 6 * 4
    cli("poles", "rom.h5", "--along", "k", "--steps", 3, "--out", "campbell.png").succeeded()


@pytest.mark.slow
@pytest.mark.ci_only
def test_the_campbell_diagram_of_the_rotor(cli, data):
    problem = data.parent / "problems/parametric/rotor.toml"
    cli("run", problem, "--tol", 1e-3, "--error", "pointwise", "--no-report").succeeded()
    speed, branch, real, imaginary, *_ = table(cli("poles", "pmor-out", "--along", "Om", "--steps", 7)).T
    M, D, G, K = (scipy.io.loadmat(data / "models/field/rotor.mat")[f"K{j}"] for j in range(4))
    one = sp.identity(M.shape[0])
    for value in (250, 750, 1500):
        A, E = sp.bmat([[None, one], [K / 1e8, (D + value * G) / 1e4]], "csc"), sp.block_diag([one, -M])
        inverse = splu(A)
        poles = 1e4 / eigs(LinearOperator(A.shape, lambda x, lu=inverse, E=E: lu.solve(E @ x)), 70)[0]
        poles = poles[(poles.imag > 2 * np.pi) & (poles.imag < 2 * np.pi * 3000)]
        found = (real + 1j * imaginary)[np.isclose(speed, value) & (imaginary > 0)]
        assert found[np.argsort(found.imag)] == pytest.approx(poles[np.argsort(poles.imag)], rel=1e-4)
    # The fourth forward whirl rises through the fifth backward one.
    assert list(np.sign(imaginary[branch == 8] - imaginary[branch == 9])) == [-1] * 5 + [1] * 2


def test_vary_report_and_verify(cli, tmp_path):
    text = (ROOT / "data/cantilever.toml").read_text().replace('"cantilever_', f'"{ROOT}/data/cantilever_')
    text = re.sub(r'coefficient = "s(\^|\*\*)2"', 'coefficient = "mass*s**2"', text)
    (tmp_path / "beam.toml").write_text(text + '\n[constants]\nwidth = 1\nmass = "width**2"\n')
    cli("run", "beam.toml", "--vary", "width", 0.8, 1.5, "--tol", 1e-3).succeeded()
    assert "Error over the ranges" in (tmp_path / "pmor-out/report.html").read_text()
    assert pmor.load("pmor-out/rom.h5").constants == {"width": 1}
    flags = "--points", 20, "--tol", 1e-3
    assert "at width = 1.4" in cli("verify", "beam.toml", "pmor-out", "--set", "width=1.4", *flags).succeeded().out
    outside = cli("verify", "beam.toml", "pmor-out", "--set", "width=30", *flags)
    assert (outside.code, "outside the range" in outside.err) == (3, True)


def test_exports_keep_the_parameters(cli, family):
    cli("export", "rom.h5", "--set", "gain=1").succeeded()
    stored = scipy.io.loadmat("rom.mat", simplify_cells=True)
    assert (stored["constants"]["gain"], *stored["parameters"]["gain"]) == (1, -5, 12)
    cli("export", "rom.h5", "--out", "files").succeeded()
    assert "gain from -5 to 12" in cli("run", "files/problem.toml", "--dry-run").succeeded().out


@pytest.mark.parametrize(
    ("kind", "name"),
    [("convection", "LTIModel"), ("stiffness", "SecondOrderModel"), ("fractional", "TransferFunction")],
)
def test_pymor_keeps_the_parameters(kind, name):
    family = random_family(kind, 0, n=8)
    theirs, values = unreduced(family).to_pymor(), family.trial_values(1)[-1]
    function, mu = getattr(theirs, "transfer_function", theirs), theirs.parameters.parse(values)
    assert type(theirs).__name__ == name
    assert np.allclose(function.eval_tf(2j, mu=mu), family.at(values).H([2j])[0], atol=0)
    assert np.allclose(function.eval_dtf(1 + 2j, mu=mu), family.at(values).dH([1 + 2j])[0], atol=0)


@pytest.mark.parametrize(
    ("coefficient", "ends", "words"),
    [
        ("p", (2, 2), "empty"),
        ("p", (3, 2), "reversed"),
        ("p", (1, "inf"), "finite"),
        ("p", (1, "x"), "not a number"),
        ("1", (1, 2), "no term uses the parameter p"),
        ("1/p", (0, 1), "not finite at p = 0"),
        ("1/(p - 0.3217)", (0, 1), "not finite at p = 0.3217"),
        ("tan(p)", (0, 2), "not finite at p = 1.571"),
        ("exp(p)", (0, 1e3), "not finite"),
    ],
)
def test_bad_ranges(cli, tmp_path, coefficient, ends, words):
    family = crossing_modes()
    family.sums["C"] = [(coefficient, family.sums["C"][0][1])]
    cli("run", family.write(tmp_path), "--vary", "p", *ends, "--tol", 0.1).refused(words)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("simulate", "--set", "h=1"), "'h' is no parameter"),
        (("poles", "--set", "tau"), "write it like"),
        (("export", "--set", "tau=0,1"), "several values"),
        (("sweep", "--set", "tau=nan"), "finite"),
        (("sweep", "--set", "tau=0.1", "--set", "tau=0.2"), "twice"),
        (("sweep", "--along", "h"), "'h' is no parameter"),
        (("sweep", "--steps", 3), "--along"),
        (("poles", "--along", "tau", "--set", "gain=1,2"), "one parameter"),
    ],
)
def test_bad_values(cli, family, arguments, words):
    cli(arguments[0], "rom.h5", *arguments[1:]).refused(words)
