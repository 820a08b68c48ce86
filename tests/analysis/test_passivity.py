"""Passivity verdicts and repairs, on models whose violations are known in closed form."""

import numpy as np
import pytest
from conftest import saved

import pmor
from pmor.analysis.forms.repair import repaired
from pmor.analysis.forms.state_space import block_form
from pmor.analysis.scan import scan
from pmor.model.band import as_band

BAND = (0.1, 10)


def notch(depth, omega, damping, ports=2):
    """Its real part is 1, but 1 - depth at omega in one direction, hidden by a rotation."""
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((ports, ports)))[0][:1]
    K = [(f"s**2 + {2 * damping * omega}*s + {omega**2}", np.eye(1))]
    return pmor.System(K, turn, [(f"{-2 * damping * omega * depth}*s", turn.T)], np.eye(ports))


def scattering(depth, omega, damping):
    """(Z - 1) / (Z + 1) of the notch with one port."""
    K = [(f"s**2 + {damping * omega * (2 - depth)}*s + {omega**2}", np.eye(1))]
    return pmor.System(K, [1], [(f"{-damping * omega * depth}*s", np.eye(1))])


def judged(system, kind):
    return pmor.ReducedModel(system, as_band(BAND)).passivity(kind)


@pytest.mark.parametrize(("omega", "damping"), [(3, 1e-6), (3, 0.3), (5e3, 1e-3), (1e-4, 1e-2)])
@pytest.mark.parametrize(("make", "kind"), [(notch, "Z"), (notch, "y"), (scattering, "S")])
def test_a_narrow_violation_is_found_anywhere(make, kind, omega, damping):
    assert judged(make(1 - 1e-5, omega, damping), kind).verdict == "passive"
    found = judged(make(1 + 1e-5, omega, damping), kind)
    ((low, high),) = found.violations
    assert found.verdict == "active"
    assert (high - low, low * high) == pytest.approx((2 * damping * omega * 1e-5**0.5, omega**2), rel=1e-3)
    assert ("outside the band only" in found.grounds) == (omega != 3)


def scalar(K, B="1", C="1", D=None):
    return pmor.System(*([(text, np.eye(1))] if text else None for text in (K, B, C, D)))


@pytest.mark.parametrize(
    ("system", "kind", "verdict", "grounds"),
    [
        (scalar("s**2 + 0.1*s + 4", C="s"), "Y", "passive", "by structure"),
        (scalar("sqrt(s) + 1"), "Z", "passive", "by structure"),
        (scalar("s**2 + 0.1*s + 4"), "Z", "active", "from 2 to"),
        (scalar("s**3 + 4*s", C="s**2 + 1", D="s"), "Z", "passive", ""),
        (scalar("s**3 + 4*s", C="s**2 + 5"), "Z", "active", "Hamiltonian"),
        (scalar("s + 1", D="-s"), "Z", "active", "negative energy"),
        (scalar("s - 1", D="5"), "Z", "active", "growing pole"),
        (scalar("s + 1", C="s - 1"), "S", "passive", "Hamiltonian"),
        (scalar("s + 1", D="1e-3*s"), "S", "active", "grows like"),
        (scalar("s + 1", C="exp(-s)"), "S", "passive", "fit"),
        (scalar("s + 1", C="exp(-s)"), "Z", "active", "from 0.86033"),
        (scalar("s + 1 + 0.1j"), "Z", "not established", "complex"),
    ],
)
def test_verdicts(system, kind, verdict, grounds):
    found = judged(system, kind)
    assert (found.verdict, grounds in found.grounds) == (verdict, True), found.grounds


@pytest.mark.parametrize(
    ("system", "kind"), [(notch(1.002, 3, 1e-3), "Z"), (notch(1.5, 5e3, 0.01), "Y"), (scattering(1.001, 3, 0.1), "S")]
)
def test_a_repair_is_passive_and_small(system, kind):
    band = as_band(BAND)
    form = repaired(block_form(system, band), band, kind, scan(system, band))
    s = 1j * np.r_[np.geomspace(1e-3, 1e6, 2000), np.linspace(2.99, 3.01, 500), np.linspace(4900, 5100, 500)]
    H, inside = form.response(s), (abs(s) >= 0.1) & (abs(s) <= 10)
    assert abs(H).max() <= 1 if kind == "S" else np.linalg.eigvalsh(H + H.conj().transpose(0, 2, 1)).min() >= 0
    assert abs(H - system.response(s))[inside].max() < 4e-3


def test_the_commands_say_it(cli):
    saved(notch(1.002, 3, 1e-3), BAND)
    assert "passivity: active, as Z" in cli("poles", "rom.h5", "--as", "Z").succeeded().out
    assert "after a repair" in cli("export", "rom.h5", "--out", "a.cir", "--as", "Z").succeeded().out
    saved(notch(1.5, 3, 1e-3), BAND)
    assert "the model is active" in cli("export", "rom.h5", "--out", "a.cir", "--as", "Z").succeeded().err
    saved(scalar("s + 1", D="-s"), BAND)
    assert "the model is active" in cli("export", "rom.h5", "--out", "a.cir", "--as", "Z").succeeded().err
