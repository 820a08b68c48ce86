"""Bands with hundreds of resonances, whose modes are found window by window."""

import re

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from conftest import summary_of
from models import errors
from rooms import room, write_room
from scipy.sparse.linalg import splu

import pmor
from pmor.backends.algebra.basis import orthonormalize
from pmor.backends.algebra.lanczos import Window, modes_in
from pmor.backends.communication.team import Team
from pmor.backends.planning.resources import held_memory


def membrane(side):
    """Nearly all its eigenvalues are double."""
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side))
    values = 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    return sp.csc_matrix(sp.kronsum(line, line)), np.sort((values[:, None] + values).ravel())


def lanczos(K, M, window, most):
    solve = splu(sp.csc_matrix(K - window.shift * M)).solve
    return modes_in(Team(), range(K.shape[0]), solve, lambda x: M @ x, window, 1e-6, most)


@pytest.mark.parametrize("most", [600, 120])
def test_a_window_holds_every_mode_between_the_ends_that_it_reports(most):
    (K, exact), window = membrane(50), Window(0.3, 0.6137, 0.9)
    found, modes = lanczos(K, sp.identity(2500), window, most)
    assert ((found.low, found.high) == (0.3, 0.9)) == (most == 600)
    values, low, high = np.sort(found.values), found.low + 1e-9, found.high - 1e-9
    inside = exact[(exact > low) & (exact < high)]
    assert len(inside) >= 4
    assert values[(values > low) & (values < high)] == pytest.approx(inside, rel=1e-9)
    assert abs(K @ modes - modes * found.values).max() < 1e-5 * abs(modes).max()


def test_unknowns_without_mass_follow_the_others():
    K, M = membrane(40)[0], sp.diags((np.arange(1600) % 3 > 0) * 1.0)
    found, modes = lanczos(K, M, Window(-0.1, 0.2137, 0.5), 600)
    inverses = scipy.linalg.eigvalsh(M.toarray(), K.toarray())
    assert np.sort(found.values) == pytest.approx(1 / inverses[inverses > 2][::-1], rel=1e-9)
    assert abs(K @ modes - M @ modes * found.values).max() < 1e-5 * abs(modes).max()


def true_error(system, model, count=25):
    """At resonances of the model and between them."""
    tips = model.poles().frequencies
    s = 1j * np.r_[tips[:: len(tips) // count], np.random.default_rng(0).uniform(tips[0], tips[-1], count)]
    return errors(system.response(s), model.response(s))[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "flags"),
    [(1, ("--solver", "superlu")), (2, ()), pytest.param(2, ("--groups", 1), marks=pytest.mark.long)],
)
@pytest.mark.ci_only
def test_the_modes_of_a_room_take_few_factorisations(launch, tmp_path, ranks, flags):
    system, band = room(130)
    done = launch(ranks, "-m", "pmor.run", write_room(tmp_path, system, band), "--tol", 1e-3, *flags).succeeded()
    summary = summary_of(tmp_path / "pmor-out")
    assert re.search(r"^modes +1 ", done.out, re.MULTILINE)
    assert summary["factorizations"] < 25
    assert 120 < summary["order"] < 150
    assert true_error(system, pmor.load(tmp_path / "pmor-out/rom.h5")) < 1e-3
    assert (tmp_path / "pmor-out/report.html").exists()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["wall", pytest.param("modulus", marks=pytest.mark.long), "gyroscopic"])
@pytest.mark.ci_only
def test_modes_only_seed_a_model_whose_other_terms_change_them(kind):
    system, band = room(130)
    (_, M), (_, damping), (_, K) = system.K
    wall, turn = damping - 2 * M, sp.triu(M, 1) - sp.tril(M, -1)
    terms = {
        "wall": [(1, K), ("s/(1 + sqrt(s/3000))", wall)],
        "modulus": [("1 + 0.004*(s/1000)**0.4", K), ("s", wall)],
        "gyroscopic": [(1, K), ("s", wall + 20 * turn)],
    }[kind]
    system = pmor.System([("s**2 + 2*s", M), *terms], system.B, system.C)
    result = pmor.reduce(system, band, tol=1e-3)
    assert "lanczos" in result.summary["seconds"]
    assert true_error(system, result.model) < 1e-3


@pytest.mark.slow
@pytest.mark.ci_only
def test_modes_that_overlap_are_not_kept(capsys):
    """With a damping ratio of about 2%, each resonance is as wide as fifteen gaps between them."""
    system, band = room(400, 6)
    (_, M), (_, damping), (_, K) = system.K
    system = pmor.System([("s**2 + 50*s", M), ("s", damping), (1, K)], system.B.stack[0], system.C.stack[0, :1])
    result = pmor.reduce(system, band, tol=1e-3, error="peak", progress=True)
    assert "lanczos" in result.summary["seconds"]
    assert max(map(int, re.findall(r"order +(\d+) +fact", capsys.readouterr().out))) < 400
    assert true_error(system, result.model) < 1e-3


@pytest.mark.slow
def test_a_band_too_rich_for_the_memory_is_refused_after_its_first_window(cli, tmp_path):
    problem = write_room(tmp_path, *room(900, 7))
    done = cli("run", problem, "--tol", 1e-3, "--memory", sum(held_memory()) / 1e9 + 0.12, "--no-report")
    assert (done.code, summary_of("pmor-out")["stop_reason"]) == (3, "too rich")
    needed, room_for = map(
        int, re.search(r"roughly (\d+) states; there is room for (\d+)", done.out + done.err).groups()
    )
    assert room_for < 600 < needed < 1200
    assert summary_of("pmor-out")["order"] < 400


def test_the_basis_stays_orthonormal_through_many_blocks_that_partly_lie_in_it():
    rng, blocks = np.random.default_rng(0), []
    for _ in range(40):
        block = rng.standard_normal((3000, 20))
        if blocks:
            block += 60 * blocks[-1] * np.geomspace(1e-2, 25, 20)
        blocks.append(orthonormalize(Team(), block / np.linalg.norm(block, axis=0), blocks))
    U = np.hstack(blocks)
    assert abs(U.T @ U - np.eye(800)).max() < 1e-13
