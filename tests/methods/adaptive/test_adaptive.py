import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import KINDS, chain, errors, random_model, second_order

import pmor
from pmor.analysis.poles.resonances import find_resonances
from pmor.backends.launch import on_small_system
from pmor.methods.adaptive import reduce_adaptively, task_for, validation
from pmor.methods.settings import Settings
from pmor.model.band import as_band

pytestmark = pytest.mark.filterwarnings("ignore:the reduced model is unstable")


def assert_honest(kind, seed, tol, measure, n):
    model = random_model(kind, seed, n=n)
    result = pmor.reduce(model.system, model.band, tol=tol, error=measure)
    error = model.errors(result.model, refine=True)[measure == "pointwise"]
    assert result.converged
    assert error <= tol
    # The surrogate gets 3% of the tolerance, and errors below that are not resolved.
    assert error <= 1.1 * result.error + 0.03 * tol


@pytest.mark.parametrize("kind", KINDS)
def test_each_structure_meets_its_tolerance(kind):
    assert_honest(kind, 1, 1e-4, "peak", 40)


def test_an_error_that_only_an_earlier_solve_shows_is_repaired(monkeypatch):
    """That happens beside an undamped pole of the small model, where rounding decides. So it is planted here."""
    model, plain = random_model("second-order", 1, n=40), validation._errors_at_solves
    first = pmor.reduce(model.system, model.band, tol=1e-4).model.order

    def planted(reference, candidate):
        return plain(reference, candidate) + 2e-4 * (candidate.model.order <= first)

    monkeypatch.setattr(validation, "_errors_at_solves", planted)
    result = pmor.reduce(model.system, model.band, tol=1e-4)
    assert result.converged
    assert result.model.order > first


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=6)
@given(st.integers(0, 10_000), st.sampled_from([1e-2, 1e-1, 1e-5]), st.sampled_from(["peak", "pointwise"]))
@pytest.mark.ci_only
def test_no_run_claims_a_tolerance_that_it_misses(kind, seed, tol, measure):
    assert_honest(kind, seed, tol, measure, None)


@pytest.mark.parametrize(("seed", "tol"), [(670, 1e-5), (652, 1e-7), (671, 1e-7), (672, 1e-7)])
@pytest.mark.slow
@pytest.mark.ci_only
def test_rounding_at_a_sharp_resonance_counts_though_no_solve_lies_there(seed, tol):
    assert_honest("light", seed, tol, "pointwise", None)


def modal(frequencies, ratios, weights, band):
    frequencies, b = np.array(frequencies), np.array(weights)[:, None]
    return second_order(
        np.eye(len(b)), np.diag(2 * np.array(ratios) * frequencies), np.diag(frequencies**2), b, b.T, band
    )


@pytest.mark.parametrize("polynomial", [True, False])
def test_a_weak_and_very_narrow_resonance_is_found(polynomial):
    others = np.geomspace(1, 300, 40)
    model = modal([*others, 7.123], [0.05] * 40 + [1e-6], [1] * 40 + [2e-3], (0.5, 20))
    if not polynomial:
        model.K[0] = ("s**2*exp(0*s)", *model.K[0][1:])
    assert model.errors(pmor.reduce(model.system, model.band, tol=1e-3).model)[0] <= 1e-3


def test_weak_poles_beside_strong_ones_are_resolved():
    frequencies = [36.6, 136.5, 147.2, 149.5, 151.8, 170, 190, 220]
    model = modal(frequencies, np.zeros(8), [1, 1, 3e-2, 2e-3, 2e-3, 1, 1, 1], (1, 160))
    model.K[0] = ("s**2*exp(0*s)", *model.K[0][1:])
    found = find_resonances(model.system, as_band(model.band), 400).poles
    assert abs(found[:, None] - 1j * np.array(frequencies[:5])).min(axis=0).max() < 1e-8


def test_an_undamped_peak_does_not_make_the_tolerance_trivial():
    model = modal(np.arange(1, 41) ** 1.3, np.zeros(40), np.ones(40), (0.5, 9))
    reduced, s = pmor.reduce(model.system, model.band, tol=1e-4).model, 1j * np.linspace(0.5, 9, 57)
    assert errors(model.H(s), reduced.response(s))[0] <= 1e-4


def test_a_band_from_zero_holds_slow_poles():
    system = pmor.System([("s", np.eye(30)), (1, np.diag(np.geomspace(1e-7, 1e2, 30)))], np.ones(30), np.ones(30))
    s = 1j * np.r_[0, np.geomspace(1e-10, 10, 200)]
    assert errors(system.response(s), pmor.reduce(system, (0, 10), tol=1e-4).model.response(s))[0] <= 1e-4


def test_a_rigid_mode_at_zero_is_announced_and_does_not_set_the_scale():
    model = modal(np.arange(30.0), np.full(30, 0.02), np.ones(30), (0, 5))
    with pytest.warns(pmor.PmorWarning, match="pole at zero"):
        result = pmor.reduce(model.system, model.band, tol=1e-4)
    s = 1j * np.linspace(0.5, 5, 300)
    assert result.converged
    assert errors(model.H(s), result.model.response(s))[0] <= 1e-4


@pytest.mark.parametrize(
    ("limits", "reason"),
    [
        ({"tol": 1e-16}, "rounding"),
        ({"tol": 1e-8, "order": 3}, "order limit"),
    ],
)
def test_limits_are_named_and_the_error_is_true(limits, reason):
    model = chain(200)
    with pytest.warns(pmor.PmorWarning, match="was not reached"):
        result = pmor.reduce(model.system, model.band, **limits)
    assert (result.converged, result.stop_reason) == (False, reason)
    assert result.summary["factorizations"] <= 30
    assert result.model.order <= limits.get("order", 200)
    assert model.errors(result.model)[0] <= max(3 * result.error, 1e-10)


@pytest.mark.parametrize("method", ["adaptive", "straika"])
def test_one_sided_projection_keeps_symmetry_and_definiteness(method):
    model = chain()
    reduced = pmor.reduce(model.system, model.band, method=method, order=12, projection="one-sided").model
    for matrix in reduced.K.stack:
        assert np.allclose(matrix, matrix.T, rtol=0, atol=1e-13 * abs(matrix).max())
        assert np.linalg.eigvalsh(matrix).min() > 0
    assert reduced.stability().verdict == "stable"


def test_a_mechanical_model_stays_symmetric_by_default():
    model = chain()
    reduced = pmor.reduce(model.system, model.band, tol=1e-4).model
    assert all(np.array_equal(matrix, matrix.T) for matrix in reduced.K.stack)


def test_many_ports_do_not_blow_up_the_basis():
    rng, n, sizes = np.random.default_rng(0), 400, []
    B, C = (rng.standard_normal((n, 40)) * (0.5 ** np.arange(n) + 1e-6)[:, None] for _ in range(2))
    system = pmor.System([("s", np.eye(n)), (1, np.diag(np.arange(1.0, n + 1)))], B, C.T)
    outcome = on_small_system(
        system,
        as_band((0.1, 100)),
        lambda b: reduce_adaptively(task_for(b, Settings(tol=1e-3), lambda step: sizes.append(step.order))),
    )
    s = 1j * np.geomspace(0.1, 100, 20)
    assert errors(system.response(s), outcome.model.response(s))[0] <= 1e-3
    assert max(sizes) < 160, "one solve alone has 160 real vectors"


def test_callable_coefficients_work_but_cannot_be_saved(tmp_path):
    model = random_model("delay", 4, n=30, scaled=False)
    system = pmor.System([(f, matrix) for _, f, matrix in model.K], model.B[0][2], model.C[0][2])
    reduced = pmor.reduce(system, model.band, tol=1e-5).model
    assert model.errors(reduced)[0] <= 1e-5
    with pytest.raises(pmor.InputError, match="callable"):
        reduced.save(tmp_path / "rom.h5")
    assert not list(tmp_path.iterdir())
