import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pmor
from pmor.model.band import as_band
from pmor.rational.modes import Modes, lapack_eigensolver
from pmor.rational.realization import FirstOrder, linearised
from pmor.rational.selection import in_band, most_dominant
from pmor.rational.shifts import Shifts


def rational(seed, real):
    """A function of degree 7 with 2 outputs and 3 inputs, and its poles."""
    rng = np.random.default_rng(seed)
    poles = -rng.uniform(0.1, 1, 7) + 1j * (np.arange(1, 8) + rng.uniform(0, 0.5, 7))
    c, b = (rng.standard_normal((7, k)) + 1j * rng.standard_normal((7, k)) for k in (2, 3))
    if real:
        poles, c, b = (np.concatenate([x[:3], x[:3].conj(), x[3:4].real]) for x in (poles, c, b))
    return lambda s: np.einsum("kj,jp,jm->kpm", 1 / (np.atleast_1d(s)[:, None] - poles), c, b), poles


@pytest.mark.parametrize("form", ["tangential", "block"])
@given(seed=st.integers(0, 1000), real=st.booleans())
def test_a_rational_function_is_recovered(form, seed, real):
    H, poles = rational(seed, real)
    s = 1j * np.linspace(0, 9, 40)
    model = pmor.loewner(s, H(s), form=form, real=real)
    fresh = np.array([0.3 + 2j, 20j, 1 - 4j])
    assert model.order == 7
    assert np.isrealobj(model.K.stack) == real
    assert np.allclose(model.response(fresh), H(fresh), atol=1e-8)
    assert abs(model.poles((0, 99)).values[:, None] - poles).min(axis=1).max() < 1e-8


def test_order_and_tolerance_truncate():
    s = 1j * np.geomspace(0.1, 100, 60)
    H = 1 / np.sqrt(s + 1)
    rough, fine = (pmor.loewner(s, H, tol=tol) for tol in (1e-4, 1e-10))
    assert pmor.loewner(s, H, order=3).order == 3 < rough.order < fine.order
    assert abs(fine.response(s).ravel() - H).max() < 1e-8 < abs(rough.response(s).ravel() - H).max() < 1e-2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", [1e-3, 1e-7])
@pytest.mark.parametrize("seed", range(5))
def test_noise_is_not_fitted(seed, noise):
    s, rng = 1j * np.geomspace(0.1, 10, 100), np.random.default_rng(seed)
    H = 1 / (s + 0.5) + 2 / (s**2 + 0.3 * s + 4)
    model = pmor.loewner(s, H * (1 + noise * (rng.standard_normal(100) + 1j * rng.standard_normal(100))))
    assert model.order == 3
    assert abs(model.response(s).ravel() - H).max() < 3 * noise * abs(H).max()


def test_an_unstable_fit_is_refused_and_an_unfounded_one_is_announced():
    s = 1j * np.linspace(0.1, 10, 12)
    with pytest.raises(pmor.SolverError, match='stability="ignore"'):
        pmor.loewner(s, 1 / (s - 1))
    assert pmor.loewner(s, 1 / (s - 1), stability="ignore").poles((0, 10)).values == pytest.approx([1])
    with pytest.warns(pmor.PmorWarning, match="held out"):
        pmor.loewner(s, (1 / (s[:, None] ** 2 + 0.02 * s[:, None] + np.arange(1, 20) ** 1.5)).sum(axis=1))


@pytest.mark.parametrize("seed", range(3))
def test_too_high_an_order_for_noisy_samples_stays_stable(seed):
    s, rng = 1j * np.geomspace(0.1, 10, 100), np.random.default_rng(seed)
    H = 1 / (s + 0.5) + 2 / (s**2 + 0.3 * s + 4)
    noisy = H * (1 + 1e-3 * (rng.standard_normal(100) + 1j * rng.standard_normal(100)))
    assert pmor.loewner(s, noisy, order=14, stability="ignore").stability().verdict == "unstable"
    model = pmor.loewner(s, noisy, order=14)
    assert np.linalg.eigvals(model.to_control().A).real.max() < 0
    assert abs(model.response(s).ravel() - H).max() < 1e-2 * abs(H).max()


def test_conjugate_samples_must_agree():
    s = 1j * np.array([-2, -1, 1, 2, 3.0])
    assert pmor.loewner(s, 1 / (s + 1)).order == 1
    with pytest.raises(pmor.InputError, match="real=False"):
        pmor.loewner(s, 1j / (s + 1))


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("solver", ["lapack", "slepc"])
def test_modes_rebuild_a_descriptor_model(real, solver, request):
    eigensolver = lapack_eigensolver
    if solver == "slepc":
        request.getfixturevalue("petsc")
        from pmor.backends.solvers.slepc import slepc_eigensolver as eigensolver
    rng = np.random.default_rng(1)
    A = rng.standard_normal((9, 9)) + (0 if real else 1j * rng.standard_normal((9, 9)))
    E, B, C = np.diag([1.0] * 8 + [0]), rng.standard_normal((9, 2)), rng.standard_normal((3, 9))
    modes = FirstOrder.without_feedthrough(E, A, B, C).modes(10, eigensolver)
    assert modes.multiplicities.sum() == 8

    def remainder(s):
        H = C @ np.linalg.solve(s * E - A, B)
        for pole, b, c, count in zip(modes.poles, modes.right, modes.left, modes.multiplicities, strict=True):
            residue = np.outer(c, b.conj())
            H = H - residue / (s - pole) - (count - 1) * residue.conj() / (s - pole.conjugate())
        return H

    assert np.allclose(remainder(1 + 2j), remainder(-3j), atol=1e-9)


@pytest.mark.parametrize("real", [True, False])
def test_the_companion_form_and_its_modes_keep_the_response(real):
    rng = np.random.default_rng(2)
    P = rng.standard_normal((4, 3, 3)) + (0 if real else 1j * rng.standard_normal((4, 3, 3)))
    B, C, D = rng.standard_normal((3, 2)), rng.standard_normal((4, 3)), rng.standard_normal((4, 2))
    form = linearised(pmor.System([(f"s**{k}", P[k]) for k in range(4)], B, [("s", C)], D))
    s = np.array([1 + 2j, -3j, 0.5])
    H = [z * C @ np.linalg.solve(P[0] + z * P[1] + z**2 * P[2] + z**3 * P[3], B) + D for z in s]
    assert np.allclose(form.as_system().response(s), H, rtol=0, atol=1e-9)
    assert np.allclose(form.modes(10, lapack_eigensolver).response(s), H, rtol=0, atol=1e-9)


def modes_at(poles, residues=1.0):
    sizes = np.broadcast_to(residues, len(poles))[:, None]
    return Modes(np.array(poles, dtype=complex), sizes + 0j, np.ones_like(sizes) + 0j, np.zeros((1, 1)), True)


def test_selection_takes_the_band_and_one_pole_beyond_each_end():
    modes = modes_at([-1 + 1j * w for w in (1, 2, 4, 6, 7, 9, 11, 13, 15)])
    chosen = in_band(modes, as_band([(3, 5), (10, 12)]), np.zeros(9, dtype=bool))
    assert list(chosen.poles.imag) == [2, 4, 6, 9, 11, 13]


def test_real_poles_count_only_if_they_are_genuine():
    modes, band = modes_at([-3, -4, -40, -50, -1 + 5j]), as_band((2, 10))
    assert list(in_band(modes, band, np.zeros(5, dtype=bool)).poles) == [-3, -1 + 5j]
    assert list(in_band(modes, band, np.ones(5, dtype=bool)).poles) == [-3, -4, -40, -1 + 5j]


def test_dominance_never_splits_a_pair():
    modes = modes_at([-1 + 1j, -1 + 100j, -2], np.array([5.0, 1.0, 0.1]))
    assert list(most_dominant(modes, 3, "peak").poles) == [-1 + 1j, -2]
    assert list(most_dominant(modes, 2, "paper").poles) == [-1 + 100j]


def test_shifts_lie_right_of_the_axis_and_apart():
    points = modes_at([2 + 1j, -2 + 1j, 5j]).mirrored().points
    assert (points.real > 0).all()
    assert len(set(points)) == 3


def test_shift_sets_are_compared_by_assignment():
    def shifts(*points):
        return Shifts(np.array(points), np.ones((len(points), 1)), np.ones((len(points), 1)), True)

    assert shifts(1 + 1j, 100 + 0j).distance(shifts(101 + 0j, 1 + 1j)) == pytest.approx(1 / 101)
    assert shifts(1 + 1j).distance(shifts(1 + 0j)) == np.inf
