"""What a user gets without choosing anything: each output accurate, a stable model, and errors that carry over."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from conftest import summary_of
from models import chain, conduction, constant, growing_poles, random_model, second_order, write_problem
from seeded_results import outcomes

import pmor


def output_errors(model, reduced, depth=1e-3):
    """Of each output, relative to its size at each frequency, down to this part of its peak."""
    s = 1j * model.fine_grid(300)
    truth = model.H(s)
    sizes, misses = (np.linalg.norm(values, axis=2) for values in (truth, truth - reduced.response(s)))
    return (misses / np.maximum(sizes, depth * sizes.max(axis=0))).max(axis=0)


def channel_errors(model, reduced):
    """Of each entry of H, relative to its own peak."""
    s = 1j * model.fine_grid(300)
    truth = model.H(s)
    return abs(truth - reduced.response(s)).max(axis=0) / abs(truth).max(axis=0)


def in_other_units(model, outputs, inputs):
    def scaled(terms, factor):
        return terms and [(text, function, matrix * factor) for text, function, matrix in terms]

    D = scaled(model.D, np.outer(outputs, inputs))
    return replace(model, B=scaled(model.B, inputs), C=scaled(model.C, outputs[:, None]), D=D)


@pytest.mark.parametrize("kind", ["first-order", "second-order", "light", "delay"])
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.ci_only) for seed in (1, 2))])
def test_the_units_of_the_ports_decide_neither_the_error_nor_the_order(kind, seed):
    model, rng, orders = random_model(kind, seed, n=60, inputs=2, outputs=3), np.random.default_rng(seed), []
    outputs, inputs = rng.permutation([1e-12, 10 ** rng.uniform(-12, 12), 1e12]), rng.permutation([1e-12, 1e12])
    # The dips that count are those of an output's response to all inputs together, each at about the same strength.
    for units, depth in (((np.ones(3), np.ones(2)), 1e-3), ((outputs, np.ones(2)), 1e-3), ((outputs, inputs), 1)):
        scaled = in_other_units(model, *units)
        reduced = pmor.reduce(scaled.system, scaled.band, tol=1e-4).model
        orders.append(reduced.order)
        assert scaled.errors(reduced)[0] <= 1e-4
        assert output_errors(scaled, reduced, depth).max() <= 1e-4
    assert max(orders) - min(orders) <= 2


@pytest.mark.parametrize("error", [None, "pointwise", "coupled"])
def test_a_weak_sensor_is_right_though_its_row_of_c_is_as_large_as_the_other(error):
    """It sits on a second structure, which the force hardly reaches."""
    omega, rng = np.geomspace(1, 100, 60), np.random.default_rng(0)
    is_second = np.arange(60) % 2 == 1
    B = np.where(is_second, 1e-5, 1)[:, None] * rng.uniform(0.5, 1, (60, 1))
    model = second_order(
        np.eye(60), np.diag(0.02 * omega), np.diag(omega**2), B, 1.0 * np.array([~is_second, is_second]), (0.5, 4)
    )
    reduced = pmor.reduce(model.system, model.band, tol=1e-4, error=error).model
    assert channel_errors(model, reduced).max() <= 2e-4


@pytest.mark.parametrize("tol", [1e-4, None])
def test_an_output_that_symmetry_makes_zero_costs_no_states(tol):
    K = 400 * (2 * np.eye(41) - np.eye(41, k=1) - np.eye(41, k=-1))
    ports = np.eye(41)
    sensors = np.array([ports[7], ports[5] - ports[35]])
    one, both = (second_order(np.eye(41), 1e-3 * K, K, ports[:, [20]], C, (0.5, 8)) for C in (sensors[:1], sensors))
    alone, result = (pmor.reduce(model.system, model.band, tol=tol) for model in (one, both))
    assert not result.missed_goal
    assert result.model.order <= alone.model.order + 2


@pytest.mark.parametrize("model", [chain(), chain(symmetric=False), conduction(), conduction(flow=5.0)])
def test_a_band_alone_gives_a_stable_model_within_one_percent(model):
    reduced = pmor.reduce(model.system, model.band).model
    assert not len(growing_poles(reduced))
    assert output_errors(model, reduced).max() <= 1e-2


@pytest.mark.parametrize("method", ["straika", "sptfirka", "tfirka", "irka"])
def test_every_method_ends_with_a_stable_model(method):
    model, options = random_model("first-order", 2, n=40, inputs=2, outputs=2), {"max_iterations": 2, "order": 7}
    with warnings.catch_warnings(action="ignore"):
        finished, raw = (
            pmor.reduce(model.system, model.band, method=method, inner_iterations=0, stability=wish, **options).model
            for wish in (None, "ignore")
        )
    assert len(growing_poles(finished)) == 0 < len(growing_poles(raw))


@pytest.mark.slow
@pytest.mark.ci_only
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("name", ["iss", "shaft", "field/rotor", "field/piezo"])
def test_a_public_problem_needs_only_its_band(references, launch, cli, name, ranks):
    problem = references / f"problems/{name}.toml"
    launch(ranks, "-m", "pmor.run", problem, "--no-report", timeout=300).succeeded()
    assert not len(growing_poles(pmor.load("pmor-out")))
    cli("verify", problem, "pmor-out", "--tol", 1e-2, "--points", 40).succeeded()


@pytest.mark.ci_only
def test_no_transient_or_rms_value_is_wrong_in_silence_and_few_good_ones_fail():
    with warnings.catch_warnings(action="ignore"):
        results = [(error, message) for seed in range(1000, 1050) for error, message, _ in outcomes(seed)]
    errors, failed = np.array([error for error, _ in results]), np.array([bool(message) for _, message in results])
    assert len(results) == 200
    assert errors[~failed].max() <= 0.02 < errors.max()
    assert failed[errors <= 0.002].mean() <= 1 / 4


def test_a_model_that_is_reduced_again_keeps_the_measure_and_adds_the_error():
    model = chain()
    parent = pmor.reduce(model.system, model.band, tol=0.05, error="pointwise")
    with warnings.catch_warnings(action="ignore"):
        child = pmor.reduce(parent.model, tol=1e-6)
    assert child.summary["error"]["measure"] == "pointwise"
    assert 1e-4 < model.errors(child.model)[1] <= child.error <= 2 * parent.error
    assert child.missed_goal
    with pytest.raises(pmor.InputError, match="holds only on"):
        pmor.reduce(parent.model, (0.5, 6), tol=1e-2)


def test_verify_judges_each_output_by_the_tolerance_of_the_problem(cli, tmp_path):
    model = in_other_units(chain(), np.array([1, 1, 1e-9]), np.ones(2))
    problem = write_problem(model, tmp_path, "[reduce]\ntol = 1e-4")
    cli("run", problem, "--no-report").succeeded()
    cli("verify", problem, "pmor-out").succeeded()
    assert summary_of("pmor-out")["error"]["measure"] == "output"
    matrices = scipy.io.loadmat(tmp_path / "model.mat")
    matrices["C0"][2] *= 1.01
    scipy.io.savemat(tmp_path / "model.mat", {name: one for name, one in matrices.items() if name[0] != "_"})
    assert cli("verify", problem, "pmor-out").code == 3
    cli("verify", problem, "pmor-out", "--error", "peak").succeeded()


def test_verify_finds_a_wrong_field_behind_right_outputs(cli, tmp_path):
    rates = np.geomspace(0.1, 10, 30)
    is_seen = np.arange(30) != 12

    def problem(rates):
        K = [("s", lambda s: s, np.eye(30)), *constant(np.diag(rates))]
        model = replace(
            conduction(), K=K, B=constant(np.ones((30, 1))), C=constant(1.0 * is_seen[None]), band=(0.1, 10)
        )
        return write_problem(model, tmp_path, "[field]")

    cli("run", problem(rates), "--no-report").succeeded()
    cli("verify", problem(rates), "pmor-out").succeeded()
    done = cli("verify", problem(np.where(is_seen, 1, 2) * rates), "pmor-out")
    assert done.code == 3
    assert "error of the state" in done.err


@pytest.mark.parametrize("tol", [None, 1e-4, 1e-6])
def test_a_sensor_that_little_heat_reaches_is_right_or_the_command_fails(tol):
    n, ports = 120, np.eye(120)
    K = [("s", lambda s: s, np.eye(n)), *constant(2.025 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1))]
    model = replace(conduction(), K=K, B=constant(ports[:, :1]), C=constant(ports[[0, -1]]), band=(1e-5, 1))
    result = pmor.reduce(model.system, (0, 1), tol=tol)
    assert channel_errors(model, result.model).max() <= (tol or 1e-2)
    assert not result.missed_goal
    with pytest.raises(pmor.AccuracyError, match="y2"):
        result.model.simulate(input=([0, 60], [0, 1]))


def test_the_default_duration_is_one_that_the_steps_resolve():
    model = pmor.reduce(pmor.read("heated-rod", size=300), tol=1e-4).model
    assert model.simulate().error <= 1e-2


@pytest.mark.parametrize("error", ["output", "peak"])
def test_a_band_that_is_mostly_a_stop_band(error):
    """The chain carries no wave above 200 rad/s, so H is 1e-50 where the first solve lies."""
    K, ports = 1e4 * (2 * np.eye(40) - np.eye(40, k=1) - np.eye(40, k=-1)), np.eye(40)
    system = pmor.System([("s**2 + 0.5*s", np.eye(40)), ("1 + 1e-3*s", K)], ports[5], ports[30])
    result, s = pmor.reduce(system, (0, 1400), tol=1e-3, error=error), 1j * np.linspace(0, 210, 300)
    truth = np.array([np.linalg.inv((one**2 + 0.5 * one) * np.eye(40) + (1 + 1e-3 * one) * K)[30, 5] for one in s])
    assert result.converged
    assert abs(result.model.response(s).ravel() - truth).max() < 1e-3 * abs(truth).max()


def test_a_free_part_reaches_its_coupled_tolerance_on_a_band_from_zero():
    """Rounding drowns the flexibility far below the frequencies that such a band covers, which must not end the run."""
    n, ends = 60, [0, 1, 58, 59]
    K, ports = 1e10 * np.diff(np.eye(n), axis=0).T @ np.diff(np.eye(n), axis=0), np.eye(n)[ends]
    system = pmor.System([("s**2", 3 * np.eye(n)), ("1 + 1e-5*s", K)], ports.T, ports)
    with pytest.warns(pmor.PmorWarning, match="pole at zero"):
        result = pmor.reduce(system, (0, 600), tol=1e-3, error="coupled")
    assert result.converged
    for s in 1j * np.geomspace(0.1, 600, 30):
        truth = np.linalg.inv(3 * s**2 * np.eye(n) + (1 + 1e-5 * s) * K)[np.ix_(ends, ends)]
        assert abs(result.model.response(s) - truth).max() < 1e-3 * np.linalg.norm(truth, 2)
