"""No result depends on the units of equations, unknowns or time."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st
from models import KINDS, chain, errors, first_order, random_model, rescaled, second_order

import pmor

pytestmark = pytest.mark.filterwarnings("ignore:the reduced model is unstable")


@pytest.mark.parametrize("order", [3, 4, 5])
def test_butterworth_filters_in_companion_form(order):
    for hertz in np.geomspace(3, 3000, 13):
        zpk = scipy.signal.butter(order, 2 * np.pi * hertz, analog=True, output="zpk")
        A, B, C, _ = scipy.signal.zpk2ss(*zpk)
        band = 2 * np.pi * hertz * np.array([1e-2, 1e2])
        result = pmor.reduce(pmor.System([("s", np.eye(order)), (-1, A)], B, C), band, tol=1e-4)
        omega, truth = scipy.signal.freqs_zpk(*zpk, np.geomspace(*band, 200))
        assert (result.converged, result.summary["stability"]["verdict"]) == (True, "stable")
        assert abs(result.model.response(1j * omega).ravel() - truth).max() <= 1e-4


def first_order_chain(rng):
    springs = chain(20)
    (M, D, K), one = (matrix for _, _, matrix in springs.K), np.eye(20)
    B, C = np.pad(springs.B[0][2], ((20, 0), (0, 0))), np.pad(springs.C[0][2], ((0, 0), (0, 20)))
    return first_order(scipy.linalg.block_diag(one, M), np.block([[0 * one, one], [-K, -D]]), B, C, springs.band)


def uncoupled_modes(rng):
    omega, (B, C) = 10 ** rng.uniform(-1, 2, 40), rng.standard_normal((2, 40, 2))
    return second_order(np.eye(40), np.diag(0.02 * omega), np.diag(omega**2), B, C.T, (0.3, 5))


def cascade(rng):
    rates, one = 10 ** rng.uniform(0, 1.5, 25), np.eye(25)
    return first_order(one, np.diag(rates[1:], -1) - np.diag(rates), one[:, :1], one[-1:], (0.01, 10))


SPARSE = {"chain": lambda rng: chain(40)} | {
    make.__name__: make for make in (first_order_chain, uncoupled_modes, cascade)
}


@pytest.mark.parametrize("kind", [*KINDS, *SPARSE])
@settings(max_examples=3)
@given(st.integers(0, 10_000))
def test_rows_columns_and_time_in_any_units(kind, seed):
    rng = np.random.default_rng(seed)
    model = SPARSE[kind](rng) if kind in SPARSE else random_model(kind, seed, n=30)
    scaled, speed = rescaled(model, rng)
    result, s = pmor.reduce(scaled.system, scaled.band, tol=1e-4), 1j * model.fine_grid(150)
    assert result.converged
    assert errors(model.H(s), result.model.response(speed * s))[0] <= 1e-4
