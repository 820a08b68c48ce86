"""Touchstone files, as scikit-rf reads them."""

import numpy as np
import pytest
import skrf
from conftest import saved
from models import errors

import pmor


def resonator(ports):
    B = np.random.default_rng(0).standard_normal((3, ports))
    K = [("s", np.eye(3)), (1, 1e9 * np.array([[1e-4, 3, 0], [-3, 1e-4, 0], [0, 0, 2]]))]
    return pmor.System(K, 1e9 * B, B.T, np.eye(ports) + np.triu(np.ones((ports, ports)), 1) / 2)


@pytest.mark.parametrize(
    ("kind", "ports", "ending"), [("Z", 2, "s2p"), ("Y", 5, "S5P"), ("S", 2, "ts"), ("Z", 1, "s1p")]
)
def test_values_names_and_grid(kind, ports, ending, cli):
    names = [f"pin {j} !" for j in range(ports)]
    model = saved(resonator(ports), (0, 1e10), outputs=names)
    cli("export", "rom.h5", "--out", f"a.{ending}", "--as", kind, "--z0", 75).succeeded()
    network = skrf.Network(f"a.{ending}")
    omega = 2 * np.pi * network.f
    assert errors(model.response(1j * omega), getattr(network, kind.lower()))[1] < 1e-7
    assert (network.port_names, network.z0[0, 0]) == (names, 75)
    assert omega[[0, -1]] == pytest.approx([0, 1e10], rel=1e-14)
    assert (abs(omega - 3e9) < 1e5).sum() >= 8


def test_a_slight_gain_is_cut_off(cli):
    model = saved(pmor.System([("s + 1", np.eye(1))], [1.001], [1]), (0.01, 10))
    assert "adds an error of 9." in cli("export", "rom.h5", "--out", "a.s1p", "--as", "S").succeeded().out
    network = skrf.Network("a.s1p")
    H = model.response(2j * np.pi * network.f)
    assert np.allclose(network.s, H / np.maximum(abs(H), 1), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.ci_only
def test_the_waveguide(references, cli):
    cli("run", references / "problems/field/waveguide.toml", "--tol", 1e-4, "--no-report").succeeded()
    # Below its cut-off, the ports carry no power, and S is no measure of energy.
    assert "the model is active" in cli("export", "pmor-out", "--out", "guide.s2p", "--as", "S").succeeded().err
    network, reference = skrf.Network("guide.s2p"), np.load(references / "reference/field/waveguide.npz")
    assert network.f[[0, -1]] == pytest.approx([4e9, 12e9], rel=1e-14)
    there = network.interpolate(skrf.Frequency.from_f(reference["omega"][1:-1] / (2 * np.pi), unit="Hz"), kind="cubic")
    assert errors(reference["H"][1:-1], there.s)[0] < 2e-4
