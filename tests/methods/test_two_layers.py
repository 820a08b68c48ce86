"""The iterations with an inner layer on the surrogate: their results are true iterates, from few factorisations."""

import numpy as np
import pytest
import solids
from models import chain, constant, random_model
from scipy.sparse.linalg import splu
from test_iterations import assert_hermite, damped_modes

import pmor
from pmor.backends.communication.stack import open_team
from pmor.backends.launch import lead
from pmor.backends.planning.resources import Stopwatch
from pmor.io.problems.problem import build_problem, read_toml
from pmor.jobs import run_record
from pmor.methods.outcome import Layer
from pmor.methods.settings import Settings
from pmor.model.band import as_band
from pmor.model.matrix import load_whole
from pmor.rational.shifts import Shifts

pytestmark = pytest.mark.filterwarnings("ignore::pmor.PmorWarning")


def run(system, band, **options):
    """The record, and the number of factorisations."""
    settings, team = Settings(**options), open_team()

    def work(backend):
        return run_record.run_method(backend, settings, lambda event: None), backend.factorizations

    try:
        return lead(team, system, as_band(band), run_record.prepare(system, settings), Stopwatch(), work)
    finally:
        team.close()


def long_chain():
    """Its surrogate is far smaller than it is, so that only true solves can make a model interpolate it."""
    model, ports = chain(400), np.eye(400)
    model.B, model.C, model.band = constant(ports[:, [30, 170]]), constant(ports[[90, 260, 333]]), (0.5, 1.5)
    return model


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (long_chain(), {}),
        (long_chain(), {"order": 6, "inner_iterations": 2}),
        (long_chain(), {"order": 6, "method": "sptfirka"}),
        (random_model("delay", 1, n=300, inputs=2, outputs=2), {"order": 8}),
        (random_model("complex", 1, n=300, inputs=2, outputs=2), {"order": 6, "method": "irka"}),
    ],
)
def test_the_result_interpolates_the_full_model_at_its_shifts(model, options):
    outcome = run(model.system, model.band, stability="ignore", **options)[0].outcome
    assert outcome.outer_iterations
    assert_hermite(model, outcome.model, outcome.shifts, *outcome.directions, 1e-7)


@pytest.mark.ci_only
def test_two_layers_find_the_same_model_from_fewer_factorisations():
    model = long_chain()
    raw = {"error": "peak", "stability": "ignore"}
    one, two = (pmor.reduce(model.system, model.band, inner_iterations=count, **raw) for count in (0, None))
    assert (one.summary["outer_iterations"], one.converged, two.converged) == (None, True, True)
    assert two.model.order == one.model.order
    assert two.summary["factorizations"] < 0.6 * one.summary["factorizations"]
    assert model.errors(two.model)[0] == pytest.approx(model.errors(one.model)[0], rel=0.5)


def test_the_limits_of_both_layers_hold():
    model = damped_modes(True)
    options = {"method": "irka", "order": 4, "shift_tol": 1e-12, "inner_iterations": 2, "max_iterations": 5}
    record, _ = run(model.system, model.band, **options)
    letters = "".join(step.layer[0] for step in record.history)
    assert (letters, record.outcome.stop_reason) == ("iioiioio", "iteration limit")
    assert any(event.layer == Layer.SURROGATE for event in record.events)


@pytest.mark.parametrize("budget", [8, 12, 20])
def test_the_budget_of_factorisations_holds(budget):
    model = long_chain()
    assert run(model.system, model.band, max_factorizations=budget)[1] <= budget
    record, factorizations = run(model.system, model.band, max_factorizations=budget, stability="ignore")
    assert factorizations <= budget
    assert_hermite(model, record.outcome.model, record.outcome.shifts, *record.outcome.directions, 1e-7)


@pytest.mark.slow
@pytest.mark.ci_only
def test_solves_at_the_shifts_iterate_on_costly_factors(petsc, tmp_path):
    path = solids.write("unsymmetric", tmp_path, (21, 14, 15))
    problem = build_problem("solid", read_toml(path), tmp_path, as_band((100, 2500), "Hz"))
    record, factorizations = run(problem.system, problem.band, stability="ignore")
    outcome, system = record.outcome, problem.system
    assert factorizations < len(outcome.shifts) / 2

    j = abs(outcome.shifts).argmax()
    s, b, c = outcome.shifts[j], outcome.directions[0][j], outcome.directions[1][j].conj()
    K = sum(w * load_whole(matrix) for w, matrix in zip(system.K.weights(s), system.K.matrices, strict=True))
    lu = splu(K.tocsc(), "MMD_AT_PLUS_A", 1e-3, relax=1, options={"SymmetricMode": True})
    H = system.C.at(s) @ lu.solve(system.B.at(s))
    miss = H - outcome.model.response(s)[0]
    assert max(np.linalg.norm(miss @ b), np.linalg.norm(c @ miss)) < 1e-6 * np.linalg.norm(H)


def test_a_shift_moves_only_to_a_solved_one_that_is_near_and_free():
    def shifts(points, turn=0.0):
        directions = np.tile([np.cos(turn), np.sin(turn) + 0j], (len(points), 1))
        return Shifts(np.array(points, dtype=complex), directions, directions, True)

    solved, near = shifts([1j, 2j, 3]), shifts([1.0001j, 0.9998j, 2.1j, 3 + 1e-5j])
    moved = near.snapped_to(solved, 1e-3)
    assert moved.points.tolist() == [1j, 0.9998j, 2.1j, 3 + 1e-5j]
    assert moved.is_among(solved).tolist() == [True, False, False, False]
    assert shifts([1.0001j], 0.1).snapped_to(solved, 1e-3).points.tolist() == [1.0001j]
