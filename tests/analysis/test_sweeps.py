"""Every fast route gives what plain solves give."""

import pickle

import numpy as np
import pytest
from models import KINDS, chain, errors, random_model

import pmor
from pmor.analysis.poles.resonances import find_resonances
from pmor.analysis.resolvent import Sweep, sweep_of
from pmor.analysis.resolvent.modal import ModalSweep
from pmor.analysis.resolvent.nested import nested_responses
from pmor.analysis.resolvent.piecewise import PiecewiseSweep
from pmor.model.band import as_band
from pmor.model.system import solve_points


def states(model, omega):
    def at(terms, s):
        return sum(function(s) * matrix for _, function, matrix in terms)

    right = [np.linalg.solve(at(model.K, s), at(model.B, s)) for s in 1j * omega]
    return np.array(right), np.array([np.linalg.solve(at(model.K, s).T, at(model.C, s).T) for s in 1j * omega])


def assert_right(sweep, model, tolerance):
    omega = model.fine_grid(30)[::5]
    solution, weights = sweep.solution(omega), np.linspace(1, 2, len(omega))
    assert errors(model.H(1j * omega), sweep.response(omega))[1] < tolerance**2
    assert errors(model.H(1j * omega), solution.values)[1] < tolerance**2
    for found, x in zip((solution.right, solution.left), states(model, omega), strict=True):
        loads = np.random.default_rng(0).standard_normal((len(omega), x.shape[2], 2))
        assert errors(x, found.x)[1] < tolerance
        assert errors((x @ loads)[1::2], found.along(loads)[np.arange(1, len(omega), 2)].x)[0] < tolerance
        gramian = np.einsum("p,pik,pjk->ij", weights, x, x.conj())
        for real, expected in ((False, gramian), (True, gramian.real)):
            factor = found.gramian_factor(weights, real)
            assert abs(factor @ factor.conj().T - expected).max() < tolerance * abs(expected).max()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [20, 60])
def test_plain_solves(kind, n):
    model = random_model(kind, 1, n=n)
    assert_right(Sweep(model.system, as_band(model.band)), model, 1e-3)


@pytest.mark.parametrize("kind", ["first-order", "descriptor", "second-order", "complex"])
@pytest.mark.parametrize("ports", [2, 15])
def test_one_diagonalisation(kind, ports):
    model = random_model(kind, 1, n=30, inputs=ports, outputs=ports + 1)
    sweep = sweep_of(model.system, as_band(model.band), 1e-8, 1000)
    assert isinstance(sweep, ModalSweep)
    assert_right(sweep, model, 3e-4)


def test_a_defective_model_is_not_diagonalised():
    jordan = pmor.System(
        [("s", np.eye(30)), (1, np.eye(30) + np.eye(30, k=1))], np.ones(30), np.ones(30), symmetric=False
    )
    assert not isinstance(sweep_of(jordan, as_band((0.1, 10)), 1e-8, 1000), ModalSweep)


@pytest.mark.parametrize("symmetric", [True, False])
def test_pieces_give_the_response_and_all_poles(symmetric):
    model = chain(220, symmetric=symmetric)
    model.K[0], model.band = ("s**2*exp(0*s)", *model.K[0][1:]), (0.5, 20.0)
    sweep = sweep_of(model.system, as_band(model.band), 1e-9, 1000)
    assert isinstance(sweep, PiecewiseSweep)
    assert_right(sweep, model, 3e-4)
    # The band does not pin down a pole whose peak reaches beyond it.
    poles = model.poles[(model.poles.imag > 0.5) & (model.poles.imag - model.poles.real < 20)]
    assert (abs(sweep.resonances(1200).poles[:, None] - poles).min(axis=0) < -0.1 * poles.real).all()


def test_pieces_that_never_finish_cost_no_more_than_the_plain_sweep():
    """No basis gives the states to 1e-30."""
    model, solved = chain(220), []

    def solve(stack, weights, loads, flipped):
        solved.append(len(weights))
        return solve_points(stack, weights, loads, flipped)

    sweep = PiecewiseSweep(Sweep(model.system, as_band(model.band), solve), 1e-9, 1e-30, points=300)
    assert len(sweep.resonances(1200).poles) >= (model.poles.imag > 0).sum() // 2
    assert sum(solved) <= 300
    assert_right(sweep, model, 1e-5)


@pytest.mark.parametrize("lowest", [1e-6, 1e-12])
def test_pieces_are_accurate_where_only_the_top_of_a_wide_band_is_hard(lowest):
    """A flow carries the input past 60 cells."""
    E, omega = np.eye(200), np.geomspace(1e-3, 0.5, 50)
    A = 2 * E - 1.9 * np.eye(200, k=-1) - 0.1 * np.eye(200, k=1)
    model = pmor.System([("s*exp(0*s)", E), (1, A)], E[:, :1], E[60:61])
    sweep = sweep_of(model, as_band((lowest, 0.5)), 1e-9, 2000)
    assert isinstance(sweep, PiecewiseSweep)
    truth = [np.linalg.solve(1j * w * E + A, E[0])[60] for w in omega]
    assert sweep.response(omega).ravel() == pytest.approx(truth, rel=1e-8)


def test_a_branch_point_on_the_axis_draws_poles_and_ends_the_search():
    model = pmor.System([("sqrt(s**2 + 4) + 1", np.eye(1))], np.eye(1), np.eye(1))
    found = find_resonances(model, as_band((1, 3)), 5000)
    assert len(found.omega) < 1000
    assert abs(found.poles - 2j).min() < 0.02


@pytest.mark.parametrize("first", [1, 7, 130])
def test_one_elimination_gives_the_response_of_every_leading_block(first):
    rng = np.random.default_rng(0)
    K, B, C = (rng.standard_normal((4, *shape, 2)).view(complex)[..., 0] for shape in ((130, 130), (130, 2), (3, 130)))
    orders, responses = map(np.concatenate, zip(*nested_responses(K, B, C, first), strict=True))
    assert list(orders) == list(range(first, 131))
    for r, values in zip(orders, responses, strict=True):
        assert np.allclose(values, C[:, :, :r] @ np.linalg.solve(K[:, :r, :r], B[:, :r]), rtol=1e-8)


def test_a_sweep_of_a_large_model_can_be_sent_to_another_rank():
    model = random_model("first-order", 1, n=200)
    sweep, omega = sweep_of(model.system, as_band(model.band), 1e-6, 5000), np.array(model.band)
    assert isinstance(sweep, ModalSweep)
    assert np.array_equal(pickle.loads(pickle.dumps(sweep)).response(omega), sweep.response(omega))
