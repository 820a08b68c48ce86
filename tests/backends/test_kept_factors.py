"""Solves at other points, from factors that are there already."""

import h5py
import numpy as np
import pytest
from models import chain, errors

import pmor
from pmor.backends.algebra.anderson import Anderson
from pmor.backends.communication.team import Team
from pmor.backends.journal import Question
from pmor.backends.kept_factors import Residual
from pmor.backends.launch import on_small_system
from pmor.io.storage.basisfile import write_basis
from pmor.model.band import as_band


def after_one_solve(model, shift, work):
    def run(backend):
        backend.solve([Question(shift, np.eye(2), np.eye(3))])
        backend.extend([(None, None)])
        return work(backend)

    return on_small_system(model.system, as_band(model.band), run)


@pytest.mark.parametrize("symmetric", [True, False])
def test_an_iterated_value_is_a_true_one(symmetric):
    model, points = chain(symmetric=symmetric), np.array([0.5j, 0.62j])

    def work(backend):
        backend.accuracy = 1e-11
        return backend.iterate([(0, Question(s)) for s in points], 40), backend.factorizations

    samples, factorizations = after_one_solve(model, 0.55j, work)
    assert factorizations == 1
    assert errors(model.H(points), np.array([sample.value for sample in samples]))[1] < 1e-10


def test_an_iteration_that_does_not_converge_gives_no_value():
    near, far = after_one_solve(
        chain(), 0.55j, lambda backend: backend.iterate([(0, Question(0.56j)), (0, Question(20j))], 12)
    )
    assert near is not None
    assert far is None


def test_a_correction_adds_the_preconditioned_residuals(tmp_path):
    model, shift, point = chain(symmetric=False), 1j, 2j
    K = {s: sum(function(s) * matrix for _, function, matrix in model.K) for s in (shift, point)}

    def work(backend):
        def basis(order):
            write_basis(tmp_path / "V.h5", backend, model.system, np.eye(order), np.zeros(60), None, None, {})
            with h5py.File(tmp_path / "V.h5") as file:
                return file["V"][()]

        x, y, before = np.arange(10.0)[:, None] + 0j, np.ones((10, 1), dtype=complex), backend.solves
        V = basis(10)
        backend.correct({0: [(Question(point), Residual(np.eye(2)[:, :1], x), Residual(np.eye(3)[:, :1], y))]})
        right = np.linalg.solve(K[shift], model.B[0][2][:, :1] - K[point] @ V @ x)
        left = np.linalg.solve(K[shift].T, model.C[0][2].T[:, :1] - K[point].T @ V @ y)
        return np.hstack([right, left]), basis(backend.extend([(None, None)])[0].order), backend.solves - before

    expected, V, solves = after_one_solve(model, shift, work)
    assert (V.shape[1], solves) == (14, 2)
    assert np.allclose(
        V @ np.linalg.lstsq(V, expected, rcond=None)[0], expected, rtol=0, atol=1e-9 * abs(expected).max()
    )


def test_acceleration_solves_what_the_plain_iteration_cannot():
    """The iteration matrix has four eigenvalues, two of them outside the unit circle, so GMRES ends in five steps."""
    A, b = np.repeat([0.1, 1.5j, 2.5, -1], 5)[:, None], np.linspace(1, 2, 20)[:, None] + 0j
    x, anderson = 0 * b, Anderson(Team())
    for _ in range(5):
        x = anderson.next(x, b - A * x)
    assert np.allclose(x, b / A, rtol=1e-8)


def test_an_iteration_that_rounding_stalls_goes_on_in_extended_precision():
    """Near its rigid mode, a free chain has a condition of 1e10. A continued fraction gives its response."""
    n, s = 60, 2e-5j
    springs, stretch = 1.0 + np.arange(n - 1) ** 2 % 7, np.diff(np.eye(n), axis=0)
    K, stiffness = stretch.T * springs @ stretch, s**2
    for spring in springs[::-1]:
        stiffness = s**2 + spring * stiffness / (spring + stiffness)

    def work(backend):
        backend.solve([Question(0.01 + 0j, np.eye(1)), Question(0.001 + 0j, np.eye(1))])
        backend.extend([(None, None)] * 2)
        assert not backend.extended_precision
        backend.accuracy = 1e-10
        return backend.iterate([(0, Question(s))], 12)[0]

    system = pmor.System([("s**2", np.eye(n)), (1, K)], np.eye(n)[0], np.eye(n)[0])
    assert on_small_system(system, as_band((1e-5, 1)), work).value.item() == pytest.approx(1 / stiffness, rel=1e-9)
