"""Corrections at several points share a solve, and lose nothing by it."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import pmor
from pmor.backends.algebra.basis import independent_directions
from pmor.backends.communication.team import Team
from pmor.backends.planning.prices import Prices
from pmor.methods.adaptive.expand import cost


@pytest.mark.parametrize(("real", "columns"), [(True, 2), (False, 3)])
def test_residuals_that_repeat_each_other_take_the_columns_of_one(real, columns):
    rng = np.random.default_rng(0)
    shapes = rng.standard_normal((50, 3))
    residuals = np.hstack([shapes * (1 + 2j), shapes @ rng.standard_normal((3, 3)) * 1e-9j])
    kept = independent_directions(Team(), residuals, real=real)
    assert kept.shape[1] == columns
    basis = kept.view(float) if real else kept
    assert np.allclose(basis @ (basis.conj().T @ shapes), shapes)


@pytest.fixture
def costly_factors(monkeypatch):
    monkeypatch.setattr(Prices, "factorization", 1e13)


def membrane_with_weak_resonance(n=40, omega=0.21, coupling=3e-5):
    """An oscillator with hardly any damping hangs on the membrane. Off its peak, it changes H by about 1e-7."""
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n))
    K = sp.lil_matrix(sp.block_diag([sp.kronsum(line, 1.3 * line), [[omega**2]]]))
    K[-1, 333] = K[333, -1] = coupling
    patch, port = np.r_[np.arange(n * n) % n < 9, 0], np.eye(1, n * n + 1, 333)[0]
    D = sp.diags(0.02 * patch + np.r_[np.full(n * n, 0.002), 1e-6])
    return pmor.System([("s**2", sp.identity(n * n + 1)), ("s", D), (1, sp.csr_matrix(K))], port, port)


def true_response(system, omega):
    terms = (zip(system.K.weights(np.array(1j * w)), system.K.matrices, strict=True) for w in omega)
    port = system.B.at(np.array(1j))
    return np.array([port.T @ splu(sp.csc_matrix(sum(k * m for k, m in own))).solve(port) for own in terms])


def test_wide_rounds_are_fewer_and_still_find_a_weak_resonance(costly_factors, monkeypatch):
    system, omega = membrane_with_weak_resonance(), np.r_[np.linspace(0.01, 0.3, 30), 0.21]
    truth = true_response(system, omega)
    without = true_response(membrane_with_weak_resonance(coupling=0), [0.21])[0]
    assert abs(truth[-1] - without) > 2e-4 * abs(truth).max()
    wide = pmor.reduce(system, (0.01, 0.3), tol=1e-4, error="peak")
    peak = abs(wide.model.response(1j * np.linspace(0.01, 0.3, 3000))).max()
    assert abs(wide.model.response(1j * omega) - truth).max() <= 1e-4 * peak
    monkeypatch.setattr(cost, "points_per_correction", lambda task, order: 1)
    narrow = pmor.reduce(system, (0.01, 0.3), tol=1e-4, error="peak")
    assert wide.summary["iterations"] < narrow.summary["iterations"]
