"""Spectra and RMS values against closed forms and adaptive quadrature."""

import re

import h5py
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.signal
from conftest import saved
from models import chain, random_model

import pmor
from pmor.model.band import as_band


def oscillator(ratio):
    """Its resonance lies at 100 Hz, and its stiffness is 1."""
    omega = 200 * np.pi
    return pmor.System([("s**2", [[omega**-2]]), ("s", [[2 * ratio / omega]]), (1, [[1.0]])], [[1.0]], [[1.0]])


def constant_gain():
    return pmor.System([[1.0]], [[1.0]], [[1.0]])


@pytest.mark.parametrize("ratio", [0.3, 1e-2, 1e-6])
def test_white_noise_on_an_oscillator_gives_the_formula_of_miles(ratio):
    model, table = pmor.ReducedModel(oscillator(ratio)), ([1e-5, 1e9], [3, 3])
    square = np.pi / 4 * 100 / ratio * 3
    assert model.random(table).rms == pytest.approx(square**0.5, rel=1e-5)
    assert model.random(table, derivative=1).rms == pytest.approx(200 * np.pi * square**0.5, rel=1e-5)


def test_a_table_is_straight_in_log_log_and_may_have_steps_and_gaps():
    table = [1, 10, 10, 20, 30, 40, 80], [1, 1e6, 5, 5, 0, 2, 1]
    response = pmor.ReducedModel(constant_gain()).random(table)
    assert response.rms**2 == pytest.approx((1e7 - 1) / 7 + 50 + 80 * np.log(2), rel=1e-6)
    rising = response.frequencies < 9.99
    assert response.psd[rising, 0] == pytest.approx(response.frequencies[rising] ** 6)


def test_the_published_level_of_a_screening_spectrum(cli, tmp_path):
    """NAVMAT P-9492 has 0.04 g^2/Hz from 80 to 350 Hz, slopes of 3 dB an octave to 20 and 2,000 Hz, and 6.06 g RMS."""
    saved(constant_gain(), (0, 1e5))
    (tmp_path / "psd.csv").write_text("Frequency (Hz),PSD (g^2/Hz)\n20-80,+3 dB/oct\n80-350,0.04\n350-2000,-3 dB/oct\n")
    finished = cli("random", "rom.h5", "--psd", "psd.csv", "--out", "psd.png").succeeded()
    assert float(finished.out.split()[3]) == pytest.approx(6.06, abs=0.005)
    assert "input is in g" in finished.err


def test_a_measured_spectrum_from_zero_keeps_the_power_of_its_signal():
    signal = np.random.default_rng(0).normal(size=4000)
    spectrum = scipy.signal.periodogram(signal, 1000)
    assert pmor.ReducedModel(constant_gain()).random(spectrum).rms == pytest.approx(signal.std(), rel=1e-3)


def test_a_specification_from_zero_is_linear_only_up_to_its_second_row():
    response = pmor.ReducedModel(constant_gain()).random(([0, 10, 100], [0, 1, 100]))
    assert response.rms**2 == pytest.approx(5 + (100**3 - 10**3) / 300, rel=1e-6)


@pytest.mark.parametrize("kind", ["second-order", "delay", "complex"])
def test_outputs_and_fields_of_inputs_that_are_not_correlated(tmp_path, kind):
    model, Q = random_model(kind, 2, n=16, inputs=2, outputs=2, scaled=False), np.diff(np.eye(16), axis=0)
    reduced = pmor.reduce(model.system, model.band, tol=1e-6, quantities={"q": Q}, basis=tmp_path / "b").model
    low, high = model.band
    response = reduced.random((model.band, [[1, 3], [(high / low) ** 2, 3]]), tmp_path / "b", unit="rad/s")

    def densities(omega):
        K, B, C = (sum(f(1j * omega) * matrix for _, f, matrix in terms) for terms in (model.K, model.B, model.C))
        return abs(np.vstack([C, np.eye(16), Q]) @ np.linalg.solve(K, B)) ** 2 @ [(omega / low) ** 2, 3]

    tips = None if model.poles is None else [one for one in model.poles.imag if low < one < high]
    truth = scipy.integrate.quad_vec(densities, low, high, points=tips)[0] ** 0.5
    assert np.r_[response.rms, response.fields["state"], response.fields["q"]] == pytest.approx(truth, rel=1e-4)


def chain_rms(model, low, high):
    """Under a unit density per rad/s at each input."""

    def densities(omega):
        return (abs(model.H(np.array([1j * omega]))[0]) ** 2).sum(axis=1)

    return scipy.integrate.quad_vec(densities, low, high, epsrel=1e-6, norm="max")[0] ** 0.5


def test_a_table_beyond_the_band_fails_and_the_named_band_cures_it(cli, tmp_path):
    model = chain(10)
    pmor.reduce(model.system, (0, 8), tol=1e-3).model.save("rom.h5")
    (tmp_path / "psd.csv").write_text("omega (rad/s),a,b\n1,1,1\n8,1,1\n30,0,0\n")
    assert "WARNING" not in cli("random", "rom.h5", "--psd", "psd.csv").succeeded().err
    (tmp_path / "psd.csv").write_text("omega (rad/s),a,b\n1,1,1\n30,1,1\n")
    failed = cli("random", "rom.h5", "--psd", "psd.csv", "--out", "rms.h5")
    assert failed.code == 3
    assert (tmp_path / "rms.h5").exists()
    band = tuple(map(float, re.search(r"--band (\S+) (\S+) --unit rad/s", failed.err).groups()))
    wide = pmor.reduce(model.system, band, tol=1e-3).model
    assert wide.random("psd.csv").rms == pytest.approx(chain_rms(model, 1, 30), rel=2e-3)


def test_a_table_a_little_beyond_the_band_and_its_resonance_passes():
    model = pmor.ReducedModel(oscillator(0.02), as_band((0, 1000)))
    assert model.random(([10, 3000], [1, 1]), unit="rad/s").rms == pytest.approx(
        (np.pi**2 * 50 / 0.02) ** 0.5, rel=1e-3
    )


def test_a_tolerance_on_the_peak_does_not_cover_a_table_far_below_it():
    model, table = pmor.ReducedModel(oscillator(1e-3), as_band((0, 1e5)), errors={"peak": 1e-4}), ([1000, 2000], [1, 1])
    with pytest.raises(pmor.AccuracyError, match="--error output") as failure:
        model.random(table)
    with pytest.warns(pmor.PmorWarning, match="--error output"):
        assert model.random(table, strict=False).rms == failure.value.result.rms


@pytest.mark.parametrize("weakness", [1e-4, 1e-12])
def test_a_weak_output_beside_a_strong_one_has_its_own_rms(weakness):
    """Each output sees its own modes. The variances under white noise come from the equation of Lyapunov."""
    omega, C = np.geomspace(1, 300, 40), np.array([np.arange(40) % 2, 1 - np.arange(40) % 2]) * [[1], [weakness]]
    system = pmor.System([("s**2", np.eye(40)), ("s", np.diag(0.04 * omega)), (1, np.diag(omega**2))], np.ones(40), C)
    A, B = (
        np.block([[np.zeros((40, 40)), np.eye(40)], [-np.diag(omega**2), -np.diag(0.04 * omega)]]),
        np.arange(80) // 40,
    )
    P = scipy.linalg.solve_continuous_lyapunov(A, -np.pi * np.outer(B, B))[:40, :40]
    found = pmor.reduce(system, (0, 100), tol=1e-3).model.random(([1e-6, 100], [1, 1]), unit="rad/s").rms
    assert found == pytest.approx(np.diag(C @ P @ C.T) ** 0.5, rel=1e-3, abs=0)


def test_an_unstable_model_and_an_undamped_one_are_refused():
    with pytest.raises(pmor.InputError, match="no stationary response"):
        pmor.ReducedModel(oscillator(-0.1)).random(([10, 1000], [1, 1]))
    with pytest.raises(pmor.InputError, match="100 Hz has no damping"):
        pmor.ReducedModel(oscillator(0)).random(([10, 1000], [1, 1]))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("f,psd\n-10,1\n10,1\n", "one side only"),
        ("f,psd\n20,1\n10,1\n", "must rise"),
        ("f,psd\n10,1\n20,-3\n", "negative"),
        ("f,psd (dB)\n10,1\n20,3\n", "decibels"),
        ("f,psd\n10,0\n20,1\n", "zero everywhere"),
        ("f,psd\n10,1\n", "two or more rows"),
        ("20,\n80,1\n350,1\n", "empty cell"),
    ],
)
def test_bad_tables_are_refused(cli, tmp_path, text, words):
    saved(oscillator(0.02), (0, 1e4))
    (tmp_path / "psd.csv").write_text(text)
    cli("random", "rom.h5", "--psd", "psd.csv").refused(words)


@pytest.mark.slow
def test_the_lug_on_a_shaker(cli, references):
    """The tolerance is on the norm of the stress, and its smallest row is a thousandth of its largest."""
    folder, truth = references / "problems/results", np.load(references / "reference/results/lug-base.npz")
    cli("run", folder / "lug-base.toml", "--tol", 1e-4, "--no-report").succeeded()
    assert not cli("random", "pmor-out", "--psd", folder / "shaker.csv", "--out", "rms.h5").succeeded().err
    with h5py.File("rms.h5") as file:
        for name in ("rms", "stress_rms"):
            assert file[name][()] == pytest.approx(truth[name], rel=3e-3)
