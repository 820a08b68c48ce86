"""The output folder of a run keeps earlier results, serves one run at a time, and can be handed on."""

import html
import json
import os
import shutil
import sys
import threading
import zipfile
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from conftest import ROOT, summary_of

import pmor
from pmor.backends.backend import Backend
from pmor.io.storage import run_folder
from pmor.io.storage.privacy import without_folders

N = 30
K = 100 * (2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1))
FLAGS = "--rayleigh", 1, 0, "--solver", "dense"
BAND = "--band", 0, 8


def write_rod(path, factor=1):
    scipy.io.savemat(path, {"K": factor * K, "M": np.eye(N), "B": np.eye(N, 1), "C": np.eye(1, N)})


@pytest.fixture
def run(cli):
    write_rod("soft.mat")
    write_rod("stiff.mat", 2)
    return lambda *arguments: cli("run", *arguments, *FLAGS, "--no-report", "--out", "o")


def files_in(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


@pytest.mark.parametrize(
    "second",
    [
        ("stiff.mat", *BAND, "--tol", 1e-4, "--basis"),
        ("soft.mat", "--band", 0, 4, "--tol", 1e-4, "--basis"),
        ("soft.mat", *BAND, "--tol", 1e-1, "--basis"),
        ("soft.mat", *BAND, "--tol", 1e-4, "--order", 2, "--basis"),
        ("soft.mat", *BAND, "--tol", 1e-6),
        ("stiff.mat", *BAND, "--tol", 1e-4, "--basis", "--force", "--resume"),
    ],
)
def test_another_problem_or_a_worse_result_moves_the_earlier_one_aside(run, second):
    run("soft.mat", *BAND, "--tol", 1e-4, "--basis").succeeded()
    before = files_in("o")
    assert "moved to o/previous\n" in run(*second).err
    assert files_in("o/previous") == before
    assert Path("o/basis.h5").exists() == ("--basis" in second)


def test_a_repeated_or_better_run_replaces_its_result_also_in_a_copied_folder(run):
    run("soft.mat", *BAND, "--tol", 1e-2).succeeded()
    Path("o").rename("original")
    shutil.copytree("original", "o", copy_function=shutil.copyfile)
    for more in (("--tol", 1e-2), ("--tol", 1e-5, "--basis")):
        run("soft.mat", *BAND, *more).succeeded()
    assert sorted(os.listdir("o")) == ["basis.h5", "rom.h5", "summary.json"]
    assert summary_of("o")["error"]["estimate"] <= 1e-5


def test_no_result_that_was_moved_aside_is_lost(run):
    """The first is of an earlier release, and the third has a ROM file that its summary is not of."""
    job, kept = ("soft.mat", *BAND, "--tol", 1e-2), []
    run(*job).succeeded()
    Path("o/summary.json").write_text(json.dumps({k: v for k, v in summary_of("o").items() if k != "fingerprint"}))
    kept.append(files_in("o"))
    run(*job).succeeded()
    Path("o/rom.h5").chmod(0o444)
    kept.append(files_in("o"))
    run(*job).succeeded()
    shutil.copy(ROOT / "tests/stored/rom-v1.h5", "o/rom.h5")
    kept.append(files_in("o"))
    run(*job).succeeded()
    assert [files_in(f"o/previous{ending}") for ending in ("", "-2", "-3")] == kept


def test_a_basis_outside_the_folder_goes_with_its_result(run):
    def reduce(name):
        problem = pmor.read(name, rayleigh=(1, 0), band=(0, 8))
        return pmor.reduce(problem, tol=1e-3, out="o", basis="V.h5", report=False).model

    field = reduce("soft.mat").field(1j, "V.h5")
    with pytest.warns(pmor.PmorWarning, match="moved to"):
        reduce("stiff.mat")
    assert pmor.load("o/previous").field(1j, "o/previous/V.h5") == pytest.approx(field)


def test_foreign_files_stay_in_the_folder(run, cli):
    Path("o/checkpoint").mkdir(parents=True)
    for name in ("basis.h5", "report.html", "checkpoint/weights.h5"):
        Path("o", name).write_text("my own")
    for name in ("soft.mat", "stiff.mat"):
        run(name, *BAND, "--tol", 1e-2).succeeded()
    assert {Path("o", name).read_text() for name in ("basis.h5", "report.html", "checkpoint/weights.h5")} == {"my own"}
    cli("run", "soft.mat", *BAND, "--out", "o").refused("report.html", "--force")
    Path("o/checkpoint/problem.h5").write_text("my own")
    run("soft.mat", *BAND, "--tol", 1e-2).refused("problem.h5", "--force")
    run("soft.mat", *BAND, "--tol", 1e-2, "--force").succeeded()
    assert Path("o/checkpoint.previous/problem.h5").read_text() == "my own"


def test_every_unfinished_run_is_kept(run):
    stored = [ROOT / f"tests/stored/checkpoint-{name}" for name in ("v1-adaptive", "v2-straika")]
    for folder in stored:
        shutil.copytree(folder, "o/checkpoint")
        run("soft.mat", *BAND, "--tol", 1e-2).succeeded()
    assert [files_in(f"o/checkpoint.previous{ending}") for ending in ("", "-2")] == list(map(files_in, stored))


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_second_run_is_refused_before_it_touches_anything(run, launch, tmp_path, ranks):
    shutil.copytree(ROOT / "tests/stored/checkpoint-v1-adaptive", "o/checkpoint")
    before = files_in("o/checkpoint")
    with run_folder.claimed(tmp_path / "o"):
        launch(ranks, "-m", "pmor.run", "soft.mat", *BAND, "--out", "o", "--force").refused("another run is using o")
        with pytest.raises(pmor.InputError, match="another run"):
            pmor.reduce(pmor.read("soft.mat", band=(0, 8)), out="o")
    assert os.listdir("o") == ["checkpoint"]
    assert files_in("o/checkpoint") == before


def test_a_run_stops_if_a_lock_did_not_keep_another_out(run, monkeypatch):
    def take_over(backend):
        if backend.factorizations and not Path("first").exists():
            Path("o/checkpoint").rename("first")
            shutil.copytree(ROOT / "tests/stored/checkpoint-v1-adaptive", "o/checkpoint")

    monkeypatch.setattr(Backend, "stop_if_asked", take_over)
    run("soft.mat", *BAND, "--tol", 1e-6).refused("another run has taken over")
    assert files_in("o/checkpoint") == files_in(ROOT / "tests/stored/checkpoint-v1-adaptive")


def test_a_full_disk_under_the_rows_of_the_second_rank(launch, tmp_path):
    program = """
import resource, sys
from mpi4py import MPI
from pmor.cli.main import main
if MPI.COMM_WORLD.rank:
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
sys.exit(main("run heated-rod --size 300 --tol 1e-2 --no-report --out o".split()))
"""
    launch(2, "-B", "-c", program).refused("cannot write o/checkpoint/solve-", "make room")
    assert not os.listdir(tmp_path)


@pytest.mark.filterwarnings("ignore::pmor.PmorWarning")
def test_what_is_handed_on_holds_no_folder_and_no_argument(cli, tmp_path, monkeypatch):
    secret = tmp_path / "customer acme's" / "secret"
    secret.mkdir(parents=True)
    write_rod(secret / "rod.mat")
    (secret / "notes.txt").write_text("unused")
    terms = [("K", "M", "s**2 + s"), ("K", "K", "1"), ("B", "B", "1"), ("C", "C", "1")]
    tables = (f'[[{role}]]\nmatrix = "{secret}/rod.mat:{name}"\ncoefficient = "{c}"\n' for role, name, c in terms)
    (secret / "rod.toml").write_text("band = [0, 8]\n" + "".join(tables))
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setattr(sys, "argv", ["job.py", "--password", "secret"])
    cli("run", secret / "rod.toml", "--tol", 1e-3, "--basis", f"--out={secret}/../../work/command").succeeded()
    pmor.reduce(pmor.read(secret / "rod.mat", rayleigh=(1, 0), band=(0, 8)), tol=1e-3, out="python")
    for name in ("m.mat", "m.fmu", "matrices"):
        cli("export", tmp_path / "work/command", "--out", tmp_path / "work" / name).succeeded()
    zipfile.ZipFile("m.fmu").extractall("unpacked")
    for path in filter(Path.is_file, Path().rglob("*")):
        text = html.unescape(path.read_bytes().decode("latin-1"))
        assert not [word for word in ("acme", "secret", tmp_path.name) if word in text], path
    assert summary_of("command")["problem"] == "rod.toml"
    assert "rod.mat:K" in summary_of("python")["formulas"][0]
    assert "pmor run rod.toml --tol 0.001 --basis --out=command" in Path("command/report.html").read_text()


def test_only_paths_lose_their_folders(tmp_path):
    plain = "K(s) = (1 + s)/s/2 data/K.h5:/tmp/K, at 1 / 2 rad/s and the node /top/out"
    assert without_folders(plain) == plain
    text = f"not used: {tmp_path}/a.mtx, {tmp_path}/deleted/b.mtx and fit(../../home/me/c.csv)"
    assert without_folders(text) == "not used: a.mtx, b.mtx and fit(c.csv)"


@pytest.mark.filterwarnings("ignore::pmor.PmorWarning")
def test_a_mesh_that_could_not_be_read_is_found_from_the_basis(run, monkeypatch, tmp_path):
    import meshio

    lines = np.column_stack([np.arange(N - 1), np.arange(1, N)])
    meshio.write("rod.vtu", meshio.Mesh(np.outer(np.arange(N), [1.0, 0, 0]), [("line", lines)]))
    with monkeypatch.context() as without_meshio:
        without_meshio.setitem(sys.modules, "meshio", None)
        problem = pmor.read("soft.mat", rayleigh=(1, 0), band=(0, 8))
        model = pmor.reduce(problem, mesh=tmp_path / "rod.vtu", out="o", report=False).model
    with h5py.File("o/basis.h5") as file:
        assert (file.attrs["mesh"], file.attrs["version"]) == ("../rod.vtu", 2)
    model.write_field("x.vtu", "o", frequency=1)
    assert len(meshio.read("x.vtu").points) == N


def test_a_report_with_notes_in_it_is_kept(run, cli):
    write_rod("rod.mat")
    cli("run", "rod.mat", *BAND, *FLAGS, "--tol", 1e-2, "--out", "o").succeeded()
    with Path("o/report.html").open("a") as report:
        report.write("<p>Checked</p>")
    run("rod.mat", *BAND, "--tol", 1e-2).succeeded()
    assert Path("o/previous/report.html").read_text().endswith("<p>Checked</p>")


def test_a_run_waits_for_the_lock_of_one_that_is_ending(run):
    with ExitStack() as ending:
        ending.enter_context(run_folder.claimed(Path("o")))
        Path("o/kept").touch()
        release = threading.Timer(0.5, ending.close)
        release.start()
        run("soft.mat", *BAND, "--tol", 1e-2).succeeded()
        release.join()
