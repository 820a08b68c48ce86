import re
import shutil
import signal
import time
from itertools import product

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from conftest import ROOT, finish, python_on, start, summary_of, wait_for
from models import chain, errors, write_problem
from scipy.io import mmread, mmwrite

import pmor
from pmor.backends.algebra.terms import distribute
from pmor.backends.backend import Backend
from pmor.backends.communication.team import Team
from pmor.errors import Interrupted
from pmor.model.band import as_band

PLATE = "-m", "pmor.run", "sandwich-plate", "--size", 1500, "--no-report"
STRAIKA, ONE_LAYER = ("--method", "straika"), ("--inner-iterations", 0)


@pytest.mark.parametrize(
    ("flags", "number", "before", "after"),
    [
        pytest.param(ONE_LAYER, signal.SIGTERM, 1, 1, marks=pytest.mark.ci_only),
        (("--tol", 1e-6, "--error", "peak"), signal.SIGUSR1, 1, 1),
        pytest.param(ONE_LAYER, signal.SIGUSR1, 2, 3, marks=pytest.mark.ci_only),
    ],
)
def test_a_signal_saves_and_resume_repeats_nothing(launch, cli, tmp_path, request, flags, number, before, after):
    if before > 1:
        request.getfixturevalue("petsc")
    process = start([*python_on(before), *PLATE, *flags], tmp_path)
    wait_for("pmor-out/checkpoint/" + ("solve-000002*" if "--tol" in flags else "iterate-000002.h5"), tmp_path, process)
    # Under a launcher, one rank's signal must stop them all.
    ranks = [one for one in psutil.Process(process.pid).children(recursive=True) if "python" in one.name()]
    (ranks[-1] if before > 1 else process).send_signal(number)
    stopped = finish(process)
    assert stopped.code == 4, stopped.err
    assert not (tmp_path / "pmor-out/rom.h5").exists()

    cli("run", "sandwich-plate", "--size", 1200, *flags, "--resume").refused("different problem")
    resumed = launch(after, *PLATE, *flags, "--resume").succeeded()
    assert "resuming" in resumed.err
    whole = cli("run", *PLATE[2:], *flags, "--out", "whole").succeeded()
    if "--tol" in flags:
        # The kept factors are lost, so the path differs. It must start from the saved vectors.
        first_orders = [int(re.search(r"iteration +\d+ +order +(\d+)", run.out)[1]) for run in (whole, resumed)]
        assert first_orders[1] > first_orders[0]
        assert summary_of("pmor-out")["factorizations"] <= summary_of("whole")["factorizations"] + 2
    else:
        # The surrogate that scores the iterates is rebuilt with other rounding, so it may take one solve more or less.
        assert summary_of("pmor-out")["iterations"] == summary_of("whole")["iterations"]
        assert abs(summary_of("pmor-out")["factorizations"] - summary_of("whole")["factorizations"]) <= 1
    s = 1j * np.linspace(200, 4000, 200)
    assert errors(pmor.load("whole/rom.h5").response(s), pmor.load("pmor-out/rom.h5").response(s))[0] < 2e-6
    assert not (tmp_path / "pmor-out/checkpoint").exists()


@pytest.mark.parametrize("is_outer", [False, True])
@pytest.mark.ci_only
def test_two_layers_resume_where_they_were_stopped(cli, tmp_path, monkeypatch, is_outer):
    """While the surrogate grows, or among the solves at the shifts."""
    model = chain(400)
    model.band = (0.5, 1.5)
    job = "run", write_problem(model, tmp_path), "--no-report"
    cli(*job, "--out", "whole").succeeded()
    before = summary_of("whole")["factorizations"] - 6 if is_outer else 2

    def stop(backend):
        if backend.factorizations >= before:
            raise Interrupted("stopped")

    with monkeypatch.context() as patch:
        patch.setattr(Backend, "stop_if_asked", stop)
        assert cli(*job).code == 4
    has_inner_result = (tmp_path / "pmor-out/checkpoint/inner.h5").exists()
    resumed = cli(*job, "--resume").succeeded()
    assert has_inner_result == is_outer == ("\ninner " not in resumed.out)
    assert summary_of("pmor-out")["factorizations"] <= summary_of("whole")["factorizations"] + 3
    assert model.errors(pmor.load("pmor-out/rom.h5"))[0] <= 2 * summary_of("whole")["error"]["estimate"]


@pytest.mark.slow
@pytest.mark.ci_only
def test_ten_runs_killed_at_random_all_resume(cli, tmp_path):
    model, rng = chain(400), np.random.default_rng(0)
    model.band = (0.5, 1.5)
    arguments = write_problem(model, tmp_path), "--tol", 1e-5, "--no-report"
    s = 1j * model.fine_grid(40)
    truth, resumed = model.H(s), 0
    for _ in range(10):
        shutil.rmtree("pmor-out", ignore_errors=True)
        process = start([*python_on(1), "-m", "pmor.run", *arguments], tmp_path)
        wait_for("pmor-out/checkpoint", tmp_path, process)
        time.sleep(rng.uniform(0, 0.5) ** 2)
        process.kill()
        finish(process)
        resumed += "resuming" in cli("run", *arguments, "--resume").succeeded().err
        assert errors(truth, pmor.load("pmor-out/rom.h5").response(s))[0] <= 1e-5
    assert resumed


def test_a_resumed_run_starts_with_its_saved_corrections(cli, tmp_path):
    def first_step(*left_out):
        stored = ROOT / "tests/stored/checkpoint-v2-adaptive"
        shutil.copytree(stored, tmp_path / "pmor-out/checkpoint", ignore=shutil.ignore_patterns(*left_out))
        log = cli("run", ROOT / "data/cantilever.toml", "--tol", 1e-2, "--no-report", "--resume").succeeded().out
        return np.array(re.search(r"order +(\d+) +factorisations +(\d+) +solves +(\d+)", log).groups(), dtype=int)

    assert np.sign(first_step() - first_step("correction-*")).tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("sample", "flags"),
    [
        *product(["v1-adaptive", "v2-adaptive", "v3-adaptive"], [()]),
        *product(["v1-straika", "v2-straika", "v2-two-layers"], [STRAIKA, (*STRAIKA, *ONE_LAYER)]),
    ],
)
def test_a_stored_checkpoint_resumes(cli, tmp_path, sample, flags):
    shutil.copytree(ROOT / f"tests/stored/checkpoint-{sample}", tmp_path / "pmor-out/checkpoint")
    arguments = "run", ROOT / "data/cantilever.toml", *flags, "--tol", 1e-2, "--no-report"
    assert "after 0 " not in (notices := cli(*arguments, "--resume").succeeded().err)
    assert "resuming" in notices
    cli("verify", ROOT / "data/cantilever.toml", "pmor-out", "--tol", 1e-2).succeeded()


@pytest.mark.parametrize("layers", [(), ONE_LAYER])
def test_a_saved_iterate_is_returned_when_the_budget_allows_no_other(cli, tmp_path, layers):
    arguments = "run", ROOT / "data/cantilever.toml", *STRAIKA, *layers, "--max-factorizations", 5, "--no-report"
    cli(*arguments).refused("too small for one iteration")
    shutil.rmtree("pmor-out", ignore_errors=True)
    shutil.copytree(ROOT / "tests/stored/checkpoint-v2-straika", tmp_path / "pmor-out/checkpoint")
    cli(*arguments, "--resume")
    assert summary_of("pmor-out")["stop_reason"] == "factorization budget"


def rewritten(folder, matrix, change):
    """The problem of the stored checkpoints, with other entries in one matrix."""
    shutil.copytree(ROOT / "data", folder, dirs_exist_ok=True)
    entries = sp.coo_matrix(mmread(path := folder / f"cantilever_{matrix}.mtx"))
    entries.data = change(entries.data)
    mmwrite(path, entries, precision=17, symmetry="general")
    return folder / "cantilever.toml"


def rounded_otherwise(values):
    return np.nextafter(values, np.random.default_rng(0).choice([-np.inf, np.inf], len(values)))


def one_entry_changed(values):
    return values * (1 + 1e-6 * (np.arange(len(values)) == len(values) - 1))


@pytest.mark.parametrize("matrix", "KMB")
@pytest.mark.parametrize(("sample", "flags"), [("v2-adaptive", ()), ("v1-straika", STRAIKA), ("v2-sums", ())])
def test_a_checkpoint_survives_rounding_but_no_change(cli, tmp_path, sample, flags, matrix):
    shutil.copytree(ROOT / f"tests/stored/checkpoint-{sample}", tmp_path / "pmor-out/checkpoint")
    flags = *flags, "--tol", 1e-2, "--no-report", "--resume"
    cli("run", rewritten(tmp_path, matrix, one_entry_changed), *flags).refused("different problem", "matrices")
    assert "only by rounding" in cli("run", rewritten(tmp_path, matrix, rounded_otherwise), *flags).succeeded().err


def test_a_checkpoint_from_another_processor_resumes(cli, data, tmp_path):
    shutil.copytree(data / "checkpoint-from-another-processor", tmp_path / "pmor-out", copy_function=shutil.copyfile)
    assert (
        "after 2 " in cli("run", "heated-rod", "--size", 300, "--tol", 1e-6, "--resume", "--no-report").succeeded().err
    )


def test_the_fingerprint_sees_each_entry_but_not_what_is_left_of_a_zero():
    def of(K, B, D=1.0):
        system = pmor.System([("s", sp.identity(5000)), (1, K)], B, np.ones(5000), [[D]], symmetric=False)
        return distribute(Team(), system, as_band((1, 2)), np.ones(2))[2]

    K, B = sp.diags([1e-9, 2j, -1], [-1, 0, 1], shape=(5000, 5000), format="csr"), np.eye(5000, 1)
    original = of(K, B)
    assert original.matches(of(K * (1 + 4e-16) + 1e-16 * sp.eye(5000, k=3), B + 1e-17, 1 + 2e-16).sums)
    changes = [sp.csr_matrix(([1e-6 * K[i, j]], ([i], [j])), K.shape) for i, j in [(0, 0), (4000, 3999), (2048, 2049)]]
    others = [of(K + change, B) for change in changes] + [of(2 * K, B), of(-K, B), of(K.T, B), of(K, B, 1.000001)]
    assert not any(original.matches(other.sums) for other in others)
    pair = sp.csr_matrix(([2.0, 2.0], ([7, 9], [9, 7])), K.shape)
    assert not of(K + pair, B).matches(of(K - pair, B).sums)


def test_a_fresh_run_keeps_an_unfinished_one(cli, tmp_path):
    shutil.copytree(ROOT / "tests/stored/checkpoint-v1-adaptive", tmp_path / "pmor-out/checkpoint")
    assert "moved to" in cli("run", "heated-rod", "--size", 50, "--tol", 0.1, "--no-report").succeeded().err
    assert (tmp_path / "pmor-out/checkpoint.previous/problem.h5").exists()


def test_stored_files_with_ranges_open(cli, tmp_path):
    stored, flags = ROOT / "tests/stored", ("--set", "mass=1.9", "--tol", 1e-2, "--points", 20)
    assert pmor.load(stored / "rom-v1-ranges.h5").parameters == {"mass": (0.5, 2)}
    cli("verify", stored / "ranges.toml", stored / "rom-v1-ranges.h5", *flags).succeeded()
    shutil.copytree(stored / "checkpoint-v2-ranges", tmp_path / "pmor-out/checkpoint")
    assert "after 2 " in cli("run", stored / "ranges.toml", "--tol", 1e-2, "--no-report", "--resume").succeeded().err
    cli("verify", stored / "ranges.toml", "pmor-out", *flags).succeeded()
