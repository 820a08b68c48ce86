"""StrAIKA, TF-IRKA, SPTF-IRKA and IRKA against the conditions that define them."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from models import KINDS, chain, constant, errors, first_order, random_model

import pmor
from pmor.analysis.response import response_and_derivative
from pmor.backends.communication.stack import open_team
from pmor.backends.launch import lead
from pmor.backends.planning.groups import GroupOptions
from pmor.backends.planning.resources import Stopwatch
from pmor.methods.irka.interpolation import FullInterpolation
from pmor.methods.irka.iteration import Iterate, Limits, iterate
from pmor.methods.irka.scorer import IterateScorer
from pmor.methods.irka.tfirka import TfIrka, tfirka_on_function
from pmor.methods.settings import Settings
from pmor.model.band import as_band
from pmor.rational.modes import lapack_eigensolver
from pmor.rational.shifts import Shifts, unit_rows

pytestmark = pytest.mark.filterwarnings("ignore::pmor.PmorWarning")
ITERATIONS = ("straika", "tfirka", "sptfirka", "irka")


def on_backend(model, work):
    team = open_team()
    try:
        return lead(team, model.system, as_band(model.band), GroupOptions(), Stopwatch(), work)
    finally:
        team.close()


def tfirka_on(backend, **options):
    return TfIrka(backend, Settings(**options), IterateScorer(backend, Settings(**options), print))


def assert_hermite(model, reduced, points, right, left, tolerance):
    """H b, c^H H and c^H H' b agree at each point."""
    H, dH, Hr = model.H(points), model.dH(points), reduced.response(points)
    dHr = response_and_derivative(reduced, points)[1]
    for j, (b, c) in enumerate(zip(right, left.conj(), strict=True)):
        size = tolerance * np.linalg.norm(H[j])
        assert np.linalg.norm((H[j] - Hr[j]) @ b) < size
        assert np.linalg.norm(c @ (H[j] - Hr[j])) < size
        assert abs(c @ (dH[j] - dHr[j]) @ b) < tolerance * np.linalg.norm(dH[j])


@pytest.mark.parametrize("method", ["projection", "tfirka"])
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_tangential_hermite_interpolation(method, kind, seed):
    model, rng = random_model(kind, seed, n=30, inputs=2, outputs=3), np.random.default_rng(seed)
    points = model.band[1] * np.array([0.1 + 0.2j, 0.05 + 0.9j, 0.4 + 0.5j])
    right, left = (unit_rows(rng.standard_normal((3, k)) + 1j * rng.standard_normal((3, k))) for k in (2, 3))
    real = kind != "complex"
    shifts = Shifts(points, right, left, paired=real)

    def work(backend):
        if method == "tfirka":
            return tfirka_on(backend, order=6).step(shifts).model, backend.factorizations
        return FullInterpolation(backend, one_sided=False).at(shifts)[0], backend.factorizations

    reduced, factorizations = on_backend(model, work)
    assert (reduced.order, factorizations) == (6 if real else 3, 3)
    assert all(np.isrealobj(terms.stack) == real for terms in (reduced.K, reduced.B))
    assert_hermite(model, reduced, points, right, left, 1e-6)
    if real:
        assert_hermite(model, reduced, points.conj(), right.conj(), left.conj(), 1e-6)


def damped_modes(real):
    rng, n = np.random.default_rng(3), 24
    poles = -np.linspace(0.1, 3, n) + 1j * np.linspace(1, 24, n)
    A = (
        scipy.linalg.block_diag(*[[[p.real, p.imag], [-p.imag, p.real]] for p in poles[::2]])
        if real
        else np.diag(poles)
    )
    weights, E = 0.75 ** np.arange(n), np.eye(n) + 0.1 * rng.standard_normal((n, n))
    B = weights[:, None] * (rng.standard_normal((n, 2)) + (0 if real else 1j * rng.standard_normal((n, 2))))
    return first_order(E, E @ A, E @ B, rng.standard_normal((3, n)) * weights, (0.5, 8))


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("method", ["irka", "tfirka", "sptfirka"])
def test_h2_optimality_at_convergence(method, real):
    model = damped_modes(real)
    result = pmor.reduce(model.system, model.band, method=method, order=4, shift_tol=1e-9, max_iterations=200)
    assert result.stop_reason == "converged"
    form = result.model.first_order()
    assert np.isrealobj(form.A) == real
    poles, y, x = scipy.linalg.eig(form.A, form.E, left=True)
    right, left = unit_rows((form.B.conj().T @ y).T), unit_rows((form.C @ x).T)
    assert_hermite(model, result.model, -poles.conj(), right, left, 1e-6)


def test_irka_and_tfirka_and_plain_functions_agree():
    model, start = damped_modes(True), {"order": 6, "shifts": [1 + 1j, 3j, 2 + 5j], "shift_tol": 1e-8}
    irka, tfirka = (pmor.reduce(model.system, model.band, method=m, **start) for m in ("irka", "tfirka"))
    plain = pmor.tfirka(lambda s: model.H([s])[0], lambda s: model.dH([s])[0], model.band, **start)
    s = 1j * model.fine_grid(50)
    assert irka.summary["iterations"] == tfirka.summary["iterations"]
    assert np.allclose(irka.model.response(s), tfirka.model.response(s), atol=1e-8)
    assert np.allclose(irka.model.response(s), plain.response(s), atol=1e-6)


@pytest.mark.parametrize(("reductor", "ports"), [("IRKAReductor", slice(1)), ("TFIRKAReductor", slice(None))])
def test_irka_agrees_with_pymor(reductor, ports):
    """pyMOR 2026.1's IRKA rescales the directions by port, which turns them, so its TF-IRKA takes several ports."""
    pytest.importorskip("pymor")
    from pymor.models.iosys import LTIModel
    from pymor.reductors import h2

    whole = damped_modes(True)
    E, A, B, C = whole.K[0][2], whole.K[1][2], whole.B[0][2][:, ports], whole.C[0][2][ports]
    model, options = first_order(E, A, B, C, whole.band), {"shifts": [1 + 1j, 1 + 3j], "shift_tol": 1e-9}
    ours = pmor.reduce(model.system, model.band, method="irka", max_iterations=900, **options).model
    start = on_backend(model, lambda backend: tfirka_on(backend, **options).start())
    b, c = np.tile(start.right, (2, 1)), np.tile(start.left, (2, 1))
    same = {"sigma": np.r_[start.points, start.points.conj()], "b": b, "c": c}
    theirs = getattr(h2, reductor)(LTIModel.from_matrices(A, B, C, E=E)).reduce(same, tol=1e-9, maxit=900)
    s = 1j * model.fine_grid(30)
    assert np.allclose(ours.response(s), [theirs.transfer_function.eval_tf(point) for point in s], atol=1e-7)


@pytest.mark.parametrize("method", [*ITERATIONS, "adaptive"])
def test_feedthrough_is_carried_and_surplus_order_is_harmless(method):
    """Only two states are observable, one equation is algebraic, and the initial shifts coincide."""
    A, E = -np.diag([1.0, 5, 2, 3, 4, 1]), np.diag([1.0, 1, 1, 1, 1, 0])
    model = first_order(E, A, np.ones((6, 1)), np.array([[1.0, 2, 0, 0, 0, 1]]), (0.1, 10))
    model.D = constant(np.array([[7.0]]))
    reduced = pmor.reduce(model.system, model.band, method=method, order=4, shifts=[1j, 1j]).model
    assert reduced.D.stack.item() == 7 + (method not in ("irka", "tfirka")), (
        "the algebraic equation prescribes its unknown"
    )
    assert model.errors(reduced)[0] < 1e-7


def test_irka_names_the_methods_that_apply():
    with pytest.raises(pmor.InputError, match="straika, adaptive, sptfirka or tfirka"):
        pmor.reduce(chain().system, (1, 2), method="irka", order=4)


def test_straika_finds_the_order_from_the_poles_in_the_band():
    model = chain()
    result = pmor.reduce(model.system, model.band, error="peak")
    inside = ((model.poles.imag > model.band[0]) & (model.poles.imag < model.band[1])).sum()
    assert result.converged
    assert 2 * inside <= result.model.order <= 2 * inside + 4
    assert [str(c) for c, _ in result.model.K] == ["s ** 2", "s", "1"]
    error = model.errors(result.model)[0]
    assert error / 30 < result.summary["error"]["checked"] <= 1.1 * error < 1e-2


@pytest.mark.parametrize("kind", ["first-order", "complex", "delay"])
def test_straika_reaches_a_useful_model(kind):
    model = random_model(kind, 2, n=40, inputs=2, outputs=2)
    assert model.errors(pmor.reduce(model.system, model.band).model)[0] < 2e-2


@pytest.mark.parametrize("inner", [0, None])
@pytest.mark.parametrize("shift", [2j, 2.0000001j])
def test_a_shift_on_an_undamped_pole_steps_aside(inner, shift):
    system = pmor.System([("s**2", np.eye(3)), (1, np.diag([1.0, 4, 9]))], np.ones(3), np.ones(3))
    for solver in ("auto", "superlu", "dense"):
        reduced = pmor.reduce(system, (0.5, 3.5), shifts=[shift], solver=solver, inner_iterations=inner).model
        assert reduced.response(1.5j) == pytest.approx(system.response(1.5j))


def test_a_rigid_mode_at_the_start_of_the_band():
    model = chain()
    stiffness = model.K[2][2]
    stiffness[0, 0] = stiffness[-1, -1] = 400
    model.K[1], model.band = ("s", lambda s: s, 1e-3 * stiffness), (0.2, 3)
    assert model.errors(pmor.reduce(model.system, (0, 3)).model)[0] < 1e-2


def test_outputs_that_see_no_input_are_a_clear_error():
    with pytest.raises(pmor.SolverError, match="no output sees an input"):
        pmor.reduce(pmor.System([("s + 1", np.kron(np.eye(2), [[2, 1], [1, 2]]))], [1, 0, 0, 0], [0, 0, 0, 1]), (1, 2))
    with pytest.raises(pmor.InputError, match="output 1 acts only on unknowns that are held at zero"):
        pmor.reduce(pmor.System([("s", np.eye(2)), (1, np.eye(2))], [1, 0], [0, 1]), (1, 2))


def test_an_unconverged_run_of_straika_is_accurate_all_the_same():
    model = chain()
    result = pmor.reduce(model.system, model.band, max_iterations=1)
    assert (result.converged, result.stop_reason) == (False, "iteration limit")
    assert model.errors(result.model)[0] <= 1e-2


def test_an_unconverged_run_of_irka_warns_that_it_is_not_optimal():
    model = damped_modes(True)
    with pytest.warns(pmor.PmorWarning, match="did not converge.*--tol"):
        pmor.reduce(model.system, model.band, method="irka", order=4, max_iterations=1)


@pytest.mark.parametrize(
    ("rule", "reason"), [(np.sqrt, "converged"), (lambda z: 9 / z, "cycle"), (lambda z: 2 * z, "stagnation")]
)
def test_stop_reasons(rule, reason):
    def step(shifts):
        return Iterate(shifts, None, [], Shifts(rule(shifts.points), shifts.right, shifts.left, True))

    start = Shifts(np.array([2 + 0j]), np.ones((1, 1)), np.ones((1, 1)), True)
    assert iterate(step, start, Limits(1e-3, 50, patience=4), lambda model: 1.0)[1] == reason


@pytest.mark.parametrize("method", ITERATIONS)
def test_the_estimate_sees_resonances_that_the_iterate_lacks(method):
    model = random_model("first-order", 3, n=60, inputs=2, outputs=2)
    result = pmor.reduce(model.system, model.band, method=method, order=4, error="peak")
    assert result.error == pytest.approx(model.errors(result.model)[0], rel=0.1)


def test_straika_adds_shifts_where_the_poles_are_too_few():
    model, ports = chain(80), np.eye(80)[5::12]
    model.B, model.C = constant(ports.T), constant(np.roll(ports, 3, axis=1))
    result = pmor.reduce(model.system, model.band)
    assert model.errors(result.model)[0] <= 1.1 * result.error <= 1e-2


@pytest.mark.parametrize("options", [{"tol": 1e-3}, {"tol": 1e-2, "error": "pointwise"}, {}])
def test_both_errors_are_reported(options):
    model = chain()
    model.B, model.C = constant(model.B[0][2][:, :1]), constant(model.C[0][2][:1])
    result, s = pmor.reduce(model.system, model.band, **options), 1j * model.fine_grid(6000)
    reported = [result.summary["error"][measure] for measure in ("peak", "pointwise")]
    assert reported == pytest.approx(errors(model.H(s), result.model.response(s)), rel=0.3, abs=1e-6)


def test_a_shift_on_an_unstable_pole_steps_aside():
    system = pmor.System([("s", np.eye(1)), (-2, np.eye(1))], [1], [3])
    start = Shifts(np.array([2 + 0j]), np.ones((1, 1), complex), np.ones((1, 1), complex), True)
    last, _ = tfirka_on_function(
        lambda s: response_and_derivative(system, s), start, Limits(1e-3, 5), lapack_eigensolver
    )
    assert last.model.response(1j).item() == pytest.approx(3 / (1j - 2))
