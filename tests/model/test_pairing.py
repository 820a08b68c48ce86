"""The one test for C = g B^T, and what its callers make of it."""

from pathlib import Path

import numpy as np
import pytest

from pmor.analysis.forms.superelement import superelement
from pmor.analysis.poles.dissipation import has_paired_ports, is_positive_real
from pmor.backends.launch import on_small_system
from pmor.errors import InputError
from pmor.model.band import as_band
from pmor.model.pairing import pairing_factor
from pmor.model.system import System
from pmor.rational.nodal_form import port_hamiltonian

BAND = as_band((0.1, 10))


def random(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def projected_ports(g, n=200_000, order=6):
    """V^T B and (C V)^T for C = g B^T, summed in opposite orders."""
    B, V = random(n, 2), np.linalg.qr(random(n, order, seed=1))[0]
    return V.T @ B, ((g * B[::-1]).T @ V[::-1].copy()).T


def network(B, Ct):
    """Passive if Ct is a positive multiple of B."""
    return System([("s", np.eye(len(B))), (1, np.diag(np.arange(1.0, len(B) + 1)))], B, Ct.T)


@pytest.mark.parametrize("g", [1, -3.7, 1e-12, 1e20, 2 - 1j])
def test_the_factor_survives_the_rounding_of_a_projection(g):
    B, Ct = projected_ports(g)
    assert (Ct != g * B).any()
    assert pairing_factor([B], [Ct]) == pytest.approx(g, rel=1e-12, abs=0)


@pytest.mark.parametrize(("difference", "is_paired"), [(0, True), (1e-10, True), (1e-8, False), (1e-6, False)])
def test_all_callers_agree_at_the_edge(difference, is_paired):
    B, Ct = projected_ports(3.7)
    model = network(B, Ct * (1 + difference * random(*Ct.shape, seed=2)))
    assert has_paired_ports(model) == is_paired
    assert is_positive_real(model, BAND) == is_paired
    assert (port_hamiltonian(model, BAND) is not None) == is_paired
    assert on_small_system(model, BAND, lambda backend: backend.plan.paired) == is_paired
    if is_paired:
        s = 1j * BAND.spread(5)
        np.testing.assert_allclose(superelement(model, BAND).response(s), model.response(s), rtol=1e-8)
    else:
        with pytest.raises(InputError, match="each output at the place of an input"):
            superelement(model, BAND)


def test_a_port_in_small_units_cannot_hide():
    unit = np.eye(3)
    model = network(unit[:, [0, 1]] * [1, 1e-12], unit[:, [0, 1]] * [1, -1e-12])
    assert model.response(np.array([0j]))[0, 1, 1].real < 0
    assert not is_positive_real(model, BAND)


def test_a_port_that_a_projection_dropped_does_not_count():
    B = random(50, 2)
    V = np.linalg.qr(np.column_stack([B[:, ::-1], random(50, 3, seed=1)]))[0][:, 1:]
    reduced = V.T @ B
    assert 0 < np.linalg.norm(reduced[:, 1]) < 1e-14
    assert pairing_factor([reduced], [V.T @ (3.7 * B)]) == pytest.approx(3.7)


def test_all_terms_and_ports_share_one_factor():
    B = random(2, 5, 3) * np.array([1, 1e-20])[:, None, None]
    assert pairing_factor(B, 2 * B) == pytest.approx(2)
    assert pairing_factor(B, [2 * B[0], 3 * B[1]]) is None
    assert pairing_factor(B, B * [1, 1, 2]) is None


def test_ports_that_are_zero_or_differ_in_number_are_not_paired():
    B = random(1, 5, 3)
    for first, second in [(B, 0 * B), (0 * B, B), (0 * B, 0 * B), (B, B[:, :, :2]), (B, [B[0], B[0]])]:
        assert pairing_factor(first, second) is None


def test_ranks_agree_on_rows_that_only_one_of_them_holds(launch):
    launch(3, Path(__file__).parents[1] / "backends/programs/paired_rows.py").succeeded()
