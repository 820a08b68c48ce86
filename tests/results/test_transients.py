"""Initial states, derivatives, and the verdict on an input outside the band, against independent time responses."""

import re

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from conftest import ROOT, saved
from models import chain

import pmor

STORED = ROOT / "tests/stored"


def oscillator(damping=0.2):
    return pmor.System([("s**2", [[1.0]]), ("s", [[damping]]), (1, [[100.0]])], [[1.0]], [[1.0]])


def first_order_of(model):
    """A, B and C of a chain, for the state and its velocity."""
    (M, D, K), B, C = (matrix for *_, matrix in model.K), model.B[0][2], model.C[0][2]
    A = np.block([[0 * M, np.eye(len(M))], [-np.linalg.solve(M, np.hstack([K, D]))]])
    return A, np.vstack([0 * B, np.linalg.solve(M, B)]), np.hstack([C, 0 * C])


def stepped(A, B, inputs, times, start):
    """All states by SciPy, whose steps are exact for inputs that are joined by lines."""
    return scipy.signal.lsim((A, B, np.eye(len(A)), 0 * B), inputs, times, start)[2]


def miss(truth, found):
    return abs(truth - found).max() / abs(truth).max()


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """A chain that starts bent and moving, reduced over all its resonances."""
    model, out, place = chain(30), tmp_path_factory.mktemp("released"), np.linspace(0, np.pi, 32)[1:-1]
    x0, v0, Q = np.sin(place), 3 * np.sin(2 * place), np.diff(np.eye(30), axis=0)
    given = {"initial_state": x0, "initial_velocity": v0, "quantities": {"strain": Q}, "out": out, "report": False}
    pmor.reduce(model.system, (0, 400), tol=1e-6, **given)
    return model, out, np.r_[x0, v0], Q


@pytest.mark.filterwarnings("ignore:the acceleration")
@pytest.mark.parametrize("derivative", [0, 1, 2])
def test_outputs_and_their_derivatives_start_from_the_initial_state(released, derivative):
    model, out, start, _ = released
    (A, B, C), times = first_order_of(model), np.linspace(0, 4, 201)
    u = np.c_[2 + np.sin(3 * times), times]
    x = stepped(A, B, u, times, start)
    truth = [x @ C.T, x @ (C @ A).T, (x @ A.T + u @ B.T) @ (C @ A).T][derivative]
    # A release is a jump, and no band vouches for the acceleration after one.
    found = pmor.load(out).simulate(4, (times, u), points=201, derivative=derivative, strict=derivative < 2)
    assert miss(truth, found.outputs) < 1e-5


def test_each_step_starts_from_the_initial_state_unless_it_is_left_out(released):
    model, out, start, _ = released
    (A, B, C), times, reduced = first_order_of(model), np.linspace(0, 4, 41), pmor.load(out)
    second = np.tile([0.0, 1.0], (41, 1))
    assert miss(stepped(A, B, second, times, start) @ C.T, reduced.simulate(4, points=41).outputs[..., 1]) < 1e-5
    assert miss(stepped(A, B, 0 * second, times, start) @ C.T, reduced.simulate(4, "none", points=41).outputs) < 1e-5
    from_rest = reduced.simulate(4, points=41, from_rest=True).outputs[..., 1]
    assert miss(stepped(A, B, second, times, 0 * start) @ C.T, from_rest) < 1e-5
    assert (reduced.inputs, reduced.response(1j).shape) == (2, (1, 3, 2))


@pytest.mark.parametrize("delay", [0, 0.25])
def test_a_time_given_twice_is_a_jump(delay):
    """H = exp(-delay s) / (s + 1) + 1/2. With a delay, the quadrature steps in place of the modes."""
    B = [(f"exp(-{delay}*s)" if delay else 1, [[1.0]])]
    model = pmor.ReducedModel(pmor.System([("s + 1", [[1.0]])], B, [[1.0]], [[0.5]]))
    found = model.simulate(8, ([0, 2, 2, 4, 4, 8], [0, 0, 3, 3, -1, -1]), points=33, band=(0, 10))
    t = found.times
    truth = sum(size * (0.5 * (t >= at) - np.expm1(-np.maximum(t - at - delay, 0))) for at, size in ((2, 3), (4, -4)))
    assert miss(truth, found.outputs[:, 0]) < 1e-4


@pytest.mark.parametrize("period", [0.02, 3.0])
def test_jumps_reach_outside_the_band_as_steep_ramps_do(period):
    reduced = pmor.reduce(chain(30).system, (0, 30), tol=1e-4).model
    times = np.repeat(period * np.arange(1, 7), 2)
    levels = np.tile([[0, 0], [1, 1], [1, 1], [0, 0]], (3, 1))
    with pytest.warns(pmor.PmorWarning, match="outside the band"):
        jumps, ramps = (
            reduced.simulate(7 * period, (times + np.tile([0, rise], 6), levels), points=200, strict=False)
            for rise in (0, 1e-5)
        )
    assert miss(ramps.outputs, jumps.outputs) < 1e-2
    assert jumps.outside == pytest.approx(ramps.outside, rel=0.5)


def test_the_field_in_time(released):
    model, out, start, Q = released
    (A, B, _), times, reduced = first_order_of(model), np.linspace(0, 4, 41), pmor.load(out)
    u = np.c_[2 + np.sin(3 * times), times]
    x = stepped(A, B, u, times, start)[[33, 0, 7], :30]
    assert miss(x, reduced.field_at(times[[33, 0, 7]], out, (times, u))) < 1e-5
    assert miss(Q @ x[0], reduced.field_at(times[33], out, (times, u), quantity="strain")) < 1e-5
    assert reduced.field_at([1, 2, 3], out).shape == (3, 30, 2)
    assert not reduced.field_at(0, out, from_rest=True).any()


def test_the_tolerance_covers_an_initial_state_that_no_input_reaches():
    rates, reached = np.geomspace(0.1, 10, 60), np.arange(60) % 2
    system = pmor.System([("s", np.eye(60)), (1, np.diag(rates))], 1e6 * reached, np.ones(60))
    model = pmor.reduce(system, (0, 1e3), tol=1e-5, initial_state=1e-6 * (1 - reached)).model
    response = model.simulate(20, "none")
    assert model.order < 40
    assert miss(1e-6 * np.exp(-np.outer(response.times, rates)) @ (1 - reached), response.outputs[:, 0]) < 1e-4


def test_a_delay_has_rested_in_the_initial_state(tmp_path):
    """x' = -x(t - 1) with x = 1 before the start has x = 1 - t, and gains (t - 1)**2 / 2 from t = 1 on."""
    system = pmor.System([("s", [[1.0]]), ("exp(-s)", [[1.0]])], [[1.0]], [[1.0]])
    model = pmor.reduce(system, (0, 1e3), tol=1e-6, initial_state=1, quantities={}, basis=tmp_path / "b").model
    times = np.array([0.37, 1.71])
    truth = 1 - times + np.maximum(times - 1, 0) ** 2 / 2
    assert model.field_at(times, tmp_path / "b", "none")[:, 0] == pytest.approx(truth, abs=1e-4)


def test_the_initial_state_holds_at_every_value_of_a_parameter():
    rates, x0 = np.array([1.0, 2, 5, 9]), np.array([1, 3, -2, 1])
    system = pmor.System([("s", np.eye(4)), ("h", np.diag(rates))], np.ones(4), np.ones(4), constants={"h": 1})
    model = pmor.reduce(system, (0, 1e4), tol=1e-6, parameters={"h": (0.5, 4)}, initial_state=x0).model
    response = model.at(h=3).simulate(1, "none", points=11)
    assert response.outputs[:, 0] == pytest.approx(np.exp(-3 * np.outer(response.times, rates)) @ x0, abs=1e-5)


def test_a_stored_run_with_a_prescribed_value_and_an_initial_state(cli):
    stored = np.load(STORED / "field.npz")
    E, K, B, Q, x0 = (stored[name] for name in ("E", "K", "B", "Q", "x0"))
    # The first row holds its unknown at the input, and that is 1 from the start on.
    held, x0, free = B[0, 0] / K[0, 0], x0.ravel(), slice(1, None)
    settled = np.linalg.solve(K[free, free], B[free, 0] - K[free, 0] * held)
    decay = scipy.linalg.expm(-0.4 * np.linalg.solve(E[free, free], K[free, free]))
    truth = Q @ np.r_[held, settled + decay @ (x0[free] - settled)]
    finished = cli("field", STORED / "basis-v2-field", "--time", 0.4, "--quantity", "flux", "--out", "q.npy")
    # The file does not know that its model is exact beyond its band too.
    assert (finished.code, "outside the band" in finished.err) == (3, True)
    assert miss(truth, np.load("q.npy")[:, 0]) < 1e-6


@pytest.mark.parametrize(
    ("derivative", "truth"), [(0, lambda t: 3 * t + 1 - np.exp(-t)), (1, lambda t: 3 + np.exp(-t))]
)
def test_a_feedthrough_passes_the_slope_of_the_input(derivative, truth):
    model = pmor.ReducedModel(pmor.System([("s", [[1.0]]), (1, [[1.0]])], [[1.0]], [[-1.0]], [[4.0]]))
    response = model.simulate(2, ([0, 5], [0, 5]), points=9, derivative=derivative)
    assert response.outputs[:, 0] == pytest.approx(truth(response.times))


def named_band(failure):
    return tuple(map(float, re.search(r"--band (\S+) (\S+)", str(failure.value)).groups()))


def pulse(length):
    times = np.linspace(0, length, 201)
    return times, np.sin(np.pi * times / length) ** 2


def test_a_short_pulse_fails_and_the_named_band_cures_it():
    model, times = chain(), np.linspace(0, 10, 2001)
    (A, B, C), u = first_order_of(model), np.interp(times, *pulse(1))[:, None] * [1, 0]
    truth = stepped(A, B, u, times, np.zeros(120)) @ (C @ A).T

    def velocity(band):
        return pmor.reduce(model.system, band, tol=1e-6).model.simulate(10, (times, u), points=2001, derivative=1)

    with pytest.raises(pmor.AccuracyError, match=r"velocity y\d may be wrong") as failure:
        velocity((0, 3))
    narrow, wide = failure.value.result, velocity(named_band(failure))
    assert narrow.outside > miss(truth, narrow.outputs) > 0.03
    assert not wide.warnings
    assert miss(truth, wide.outputs) < 0.01


def test_a_rough_model_fails_and_the_named_tolerance_and_band_cure_it():
    model, times = chain(), np.linspace(0, 40, 801)
    (A, B, C), u = first_order_of(model), np.interp(times, *pulse(10))[:, None] * [1, 0]
    truth = stepped(A, B, u, times, np.zeros(120)) @ C.T

    def response(band, tol):
        return pmor.reduce(model.system, band, tol=tol).model.simulate(40, (times, u), points=801)

    with pytest.raises(pmor.AccuracyError, match="error in its band") as failure:
        response((0, 5), 0.5)
    fine = response(named_band(failure), float(re.search(r"--tol (\S+)", str(failure.value))[1]))
    assert failure.value.result.inside > max(map(miss, truth.T, failure.value.result.outputs.T)) > 0.01
    assert max(map(miss, truth.T, fine.outputs.T)) < 0.01


def test_the_default_times_hold_the_peak_of_a_long_jagged_table():
    """The record has 6,000 rows, and one short burst in them."""
    times, omega = np.linspace(0, 60, 6001), 90.0
    u = np.random.default_rng(0).standard_normal(6001) * (1 + 8 * np.exp(-(((times - 23.33) / 0.05) ** 2)))
    system = pmor.System([("s**2", [[1.0]]), ("s", [[0.4 * omega]]), (1, [[omega**2]])], [[1.0]], [[1.0]])
    fine = np.linspace(22, 25, 6001)
    A, B = np.array([[0, 1], [-(omega**2), -0.4 * omega]]), np.array([[0.0], [1]])
    truth = stepped(A, B, np.interp(fine, times, u), fine - 22, np.zeros(2))[:, 0]
    found = pmor.reduce(system, (0, 3000), tol=1e-6).model.simulate(input=(times, u)).outputs
    assert (found.min(), found.max()) == pytest.approx((truth.min(), truth.max()), abs=5e-3 * abs(truth).max())


def test_a_step_needs_a_band_from_zero_and_its_acceleration_has_none():
    with pytest.raises(pmor.InputError, match="--band 0 10 "):
        pmor.reduce(chain().system, (8, 10), tol=1e-3).model.simulate(20)
    with pytest.raises(pmor.AccuracyError, match="no band covers"):
        pmor.reduce(oscillator(), (0, 5), tol=1e-6).model.simulate(20, derivative=2)


def test_a_step_passes_if_the_run_found_its_model_right_below_the_band():
    step = pmor.reduce(oscillator(), (8, 1000), tol=1e-6).model.simulate(20)
    assert miss(scipy.signal.step(([1], [1, 0.2, 100]), T=step.times)[1], step.outputs.ravel()) < 1e-6


def test_a_large_value_at_rest_hides_nothing_and_a_balance_passes():
    """A wall that starts at its ambient temperature of 300, the second input."""
    K = 400 * (2 * np.eye(20) - np.eye(20, k=1) - np.eye(20, k=-1))
    system = pmor.System([("s", np.eye(20)), (1, K)], np.c_[np.eye(20)[9], K.sum(axis=1)], np.eye(20)[9])
    model = pmor.reduce(system, (0, 10), tol=1e-6, initial_state=300).model
    at_rest = model.simulate(1, ([0, 1], [[0, 300], [0, 300]]))
    assert at_rest.outputs == pytest.approx(300)
    assert not at_rest.warnings
    times, power = pulse(0.01)
    with pytest.raises(pmor.AccuracyError, match="outside the band"):
        model.simulate(1, (times, np.c_[power, 300 + 0 * power]))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("simulate", "rom.h5", "--input", "none"), ["stays at rest"]),
        (("field", STORED / "basis-v2-field", "--time", -1, "--out", "x.npy"), ["before the start"]),
        (("field", STORED / "basis-v2-field", "--time", "nan", "--out", "x.npy"), ["finite"]),
        (("field", STORED / "basis-v2-field", "--frequency", 1, "--from-rest", "--out", "x.npy"), ["with --time"]),
    ],
)
def test_bad_requests_are_refused(cli, arguments, words):
    saved(oscillator(), (0, 100))
    cli(*arguments).refused(*words)


def test_bad_arguments_in_python():
    first = pmor.System([("s", [[1.0]]), (1, [[1.0]])], [[1.0]], [[1.0]])
    with pytest.raises(pmor.InputError, match="needs a term in s"):
        pmor.reduce(first, (0, 1), tol=1e-3, initial_velocity=1)
    with pytest.raises(pmor.InputError, match="derivative is 3"):
        pmor.ReducedModel(first).simulate(1, derivative=3)


@pytest.mark.slow
def test_the_heat_sink(cli, references):
    folder, truth = references / "problems/results", np.load(references / "reference/results/sink.npz")
    cli("run", folder / "sink.toml", "--tol", 1e-4, "--no-report").succeeded()
    table = "pmor-out", "--input", folder / "sink-power.csv"
    finished = cli("simulate", *table, "--duration", 40, "--points", 401, "--out", "y.csv").succeeded()
    assert abs(np.loadtxt("y.csv", delimiter=",", skiprows=1)[:, 1:] - truth["y"]).max() < 0.03
    assert "WARNING" not in finished.err + cli("field", *table, "--time", 40, "--out", "x.npy").succeeded().err
    assert abs(np.load("x.npy") - truth["last_state"]).max() < 0.03


@pytest.mark.slow
@pytest.mark.ci_only
def test_the_shock_on_the_lug(references):
    folder, truth = references / "problems/results", np.load(references / "reference/results/lug-shock.npz")

    def reduced(band):
        return pmor.reduce(pmor.read(folder / "lug.toml", band=band), tol=1e-3).model

    narrow, shock = (
        reduced(None),
        {"input": folder / "shock.csv", "points": len(truth["acceleration"]), "derivative": 2},
    )
    with pytest.raises(pmor.AccuracyError) as failure:
        narrow.simulate(0.02, **shock)
    wide = reduced(named_band(failure)).simulate(0.02, **shock)
    assert failure.value.result.outside > 0.3
    assert not narrow.simulate(0.05, pulse(0.01), derivative=1).warnings
    assert not wide.warnings
    assert miss(truth["acceleration"], wide.outputs) < 0.01
