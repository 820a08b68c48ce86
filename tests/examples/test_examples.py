import functools
import http.server
import shutil
import socket
import threading

import numpy as np
import pytest
import scipy.sparse.linalg
from conftest import lacking
from models import errors

import pmor
from pmor import examples
from pmor.examples import downloads
from pmor.examples.bricks import Bricks
from pmor.examples.hexahedra import Grid, mass_matrix, stiffness_matrix
from pmor.model.matrix import load_whole, to_dense


def test_the_element_gives_the_frequency_of_a_clamped_square_plate():
    """Thin-plate theory has omega = 35.985 sqrt(D / (rho h)) / a**2."""
    shear, density, h = 1e9, 1000.0, 0.005
    grid = Grid((1.0, 1.0), (30, 30), np.array([h]))
    K, M = (
        load_whole(m) for m in (stiffness_matrix(grid, np.array([shear]), 0.0), mass_matrix(grid, np.array([density])))
    )
    lowest = scipy.sparse.linalg.eigsh(K.tocsc(), 1, M.tocsc(), sigma=0)[0][0]
    assert np.sqrt(lowest) == pytest.approx(35.985 * np.sqrt(2 * shear * h**2 / 12 / density), rel=0.01)


def test_the_element_with_lateral_contraction():
    shear, poisson, h = 1e9, 0.3, 0.005
    grid = Grid((1.0, 1.0), (24, 24), np.full(5, h / 5))
    K, M = (load_whole(m) for m in (stiffness_matrix(grid, np.full(5, shear), poisson), mass_matrix(grid, np.ones(5))))
    lowest = scipy.sparse.linalg.eigsh(K.tocsc(), 1, M.tocsc(), sigma=0)[0][0]
    assert np.sqrt(lowest) == pytest.approx(35.985 * np.sqrt(2 * shear / (1 - poisson) * h**2 / 12), rel=0.03)


@pytest.mark.parametrize("name", ["sandwich-plate", "heated-rod", "heated-block"])
def test_any_rows_can_be_generated_alone(name):
    for _, matrix in examples.built_in(name, 400).system.K:
        whole, n = to_dense(matrix), matrix.shape[0]
        assert np.array_equal(whole, whole.T)
        for start, stop in ((0, 5), (7, 7), (50, 217), (n - 3, n)):
            assert np.array_equal(matrix.rows(start, stop).toarray(), whole[start:stop])


def test_bricks_number_each_cell_once():
    grid = Bricks((70, 33, 40))
    cells = grid.cells(0, grid.size)
    assert np.array_equal(np.sort(np.ravel_multi_index(cells, grid.counts)), np.arange(grid.size))
    assert np.array_equal(grid.numbers(cells), np.arange(grid.size))


def test_the_block_has_the_capacity_and_the_losses_of_its_drawing():
    system = examples.built_in("heated-block", 1000).system
    E, A, surface = map(load_whole, system.K.matrices)
    assert E.sum() == pytest.approx(1e-3 * (0.84 * 3.6e6 + 0.06 * 3.4e6 + 0.1 * 2.7e6))
    assert surface.sum() == pytest.approx(0.06)
    # A gradient of 1 K/m along x, which crosses the copper's two faces through half a cell of each material.
    x = 0.01 * Bricks((10, 10, 10)).cells(0, 1000)[0]
    links = 900 - 90 - 45 - 30, 90, 45, 30
    assert x @ (A @ x) == pytest.approx(1e-6 * np.dot(links, [30, 2, 390, 2 / (1 / 30 + 1 / 390)]))
    steady = scipy.sparse.linalg.spsolve((A + 100 * surface).tocsc(), to_dense(system.B.matrices[0]))
    assert 100 * surface.diagonal() @ steady == pytest.approx(np.ones(4)), "each watt leaves through the film"
    assert to_dense(system.C.matrices[0]).sum(axis=1) == pytest.approx(np.ones(4))


def test_a_rank_generates_its_rows_of_a_billion():
    system = examples.built_in("heated-block", 10**9).system
    assert system.order == 10**9
    rows = system.K.matrices[1].rows(10**9 - 40_000, 10**9)
    assert rows.indices.max() == 10**9 - 1
    assert len(np.unique(rows.indices)) < 1.5 * 40_000
    assert abs(np.add.reduceat(rows.data, rows.indptr[:-1])).max() < 1e-12 * abs(rows.data).max()


@pytest.mark.parametrize("size", [1000, 100_000, 5_000_000])
def test_the_plate_has_about_the_size_asked_for(size):
    assert examples.built_in("sandwich-plate", size).system.order == pytest.approx(size, rel=0.1)


@pytest.mark.parametrize(
    ("name", "reference", "tolerance"),
    [
        ("heated-rod", "heated-rod-10000", 1e-7),
        ("iss", "iss", 1e-9),
        ("sandwich-beam", "sandwich-beam", 1e-2),
        ("rf-gun", "rf-gun", 1e-8),
    ],
)
def test_built_in_models_match_their_references(data, name, reference, tolerance):
    if not (data.parent / "reference").is_dir():
        lacking("the folder reference does not lie beside PMOR_DATA")
    table, problem = np.load(data.parent / f"reference/{reference}.npz"), examples.built_in(name)
    picks = [-1] if name == "rf-gun" else slice(None, None, 99)
    assert errors(table["H"][picks], problem.system.response(1j * table["omega"][picks]))[1] < tolerance
    assert (problem.band.low, problem.band.high) == pytest.approx(table["omega"][[0, -1]])


@pytest.fixture
def no_data(data, monkeypatch, tmp_path):
    monkeypatch.delenv("PMOR_DATA")
    monkeypatch.setenv("PMOR_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")


def test_download_checksum_and_cache(data, no_data, monkeypatch, tmp_path):
    served = tmp_path / "server" / downloads.SOURCES["sandwich-beam"].location
    served.parent.mkdir(parents=True)
    served.write_text("something else")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "server")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("PMOR_MIRROR", f"http://127.0.0.1:{server.server_port}")
        with pytest.raises(pmor.InputError, match="checksum is wrong"):
            examples.built_in("sandwich-beam")
        shutil.copyfile(data / "models" / served.name, served)
        assert examples.built_in("sandwich-beam").system.order == 3360
        server.shutdown()
    assert examples.built_in("sandwich-beam").system.order == 3360


def test_offline_says_which_file_goes_where(no_data, cli, monkeypatch, tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setenv("PMOR_MIRROR", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        cli("run", "iss").refused(str(tmp_path / "cache/iss.mat"), "PMOR_DATA")


def test_sources_are_those_of_the_public_list(data):
    listed = (data / "SOURCES.tsv").read_text()
    for source in downloads.SOURCES.values():
        owner, repository, commit, path = source.location.split("/", 3)
        line = next(line for line in listed.splitlines() if source.sha256 in line)
        assert f"{owner}/{repository} : {path} @ {commit}" in line
