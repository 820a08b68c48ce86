"""No result depends on the units of equations, unknowns or time."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from finite_elements import WAYS, assemble, constrained
from hypothesis import given, settings
from hypothesis import strategies as st
from models import KINDS, Model, chain, errors, first_order, random_model, rescaled, second_order

import pmor
from pmor.backends.algebra.terms import distribute
from pmor.backends.communication.team import Team
from pmor.model.band import as_band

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


@pytest.mark.parametrize("way", WAYS)
@settings(max_examples=4)
@given(st.integers(0, 10_000), st.sampled_from(["heat", "viscous"]), st.booleans(), st.sampled_from([0, 1]))
def test_constraints_and_ports_of_every_kind_in_any_units(way, seed, physics, driven, output):
    """The load is spread, the drive covers a few unknowns, and the output is spread or a point."""
    model, driven = assemble(physics, seed, coarseness=3), driven and way != "fixed"
    system = constrained(model, way, driven)
    K, B, C = (
        [(str(c), c, matrix) for (c, _), matrix in zip(one, one.stack, strict=True)] for one in system.sums.values()
    )
    scaled, speed = rescaled(Model(K, B, [(*C[0][:2], C[0][2][[output]])], model.band), np.random.default_rng(seed))
    terms = scaled.system.sums.values()
    result = pmor.reduce(pmor.System(*terms, fixed=system.fixed), scaled.band, tol=1e-4)
    s = 1j * np.r_[np.geomspace(*model.band, 20), np.clip(result.model.poles().values.imag / speed, *model.band)]
    truth = np.array([model.C[[output]] @ model.states(point, driven) for point in s])
    assert result.converged
    assert errors(truth, result.model.response(speed * s))[0] <= 1e-4


def tilts(system, band):
    weights = abs(system.K.weights(np.array(1j * np.sqrt(band[0] * band[1]))))
    scaling = distribute(Team(), system, as_band(band), weights)[0].scaling
    return np.sqrt(scaling.columns / scaling.rows)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("driven", [False, True])
def test_a_symmetric_model_gets_no_tilt_from_its_constraints_and_ports(way, driven):
    model = assemble("rayleigh", 1)
    system = constrained(model, way, driven and way != "fixed")
    assert (tilts(pmor.System(system.K, system.B, model.C[1], fixed=system.fixed), model.band) == 1).all()


def test_tilts_stay_within_the_range_of_the_entries_where_no_output_sees_an_input():
    found = tilts(
        pmor.System(
            [("s", np.eye(3)), (1, np.array([[1.0, 1, 0], [0, 10, 1], [0, 1, 100]]))],
            [1, 0, 0],
            [0, 0, 1],
            symmetric=False,
        ),
        (1, 1.1),
    )
    assert 1 < max(found.max(), 1 / found.min()) <= 128


@pytest.mark.parametrize("unit", [1e-13, 1, 1e13])
def test_a_source_with_a_pole_of_its_own_is_levelled_beside_rows_of_any_size(unit):
    springs = chain(30)
    M, D, K = (unit * matrix for _, _, matrix in springs.K)
    M[0], D[0], K[0] = np.eye(30)[0] * np.array([[0], [0.1], [1]])
    model = second_order(np.eye(30), D, K, np.eye(30)[:, :1], np.eye(30)[-1:], springs.band)
    model.K[0], model.poles = (*model.K[0][:2], M), None
    result = pmor.reduce(model.system, model.band, tol=1e-8, stability="ignore")
    assert result.converged
    assert result.summary["constraints"]["driven"] == 0
    assert model.errors(result.model, refine=True)[0] <= 1e-8
