import csv
import io
import os
import shutil
from html.parser import HTMLParser

import h5py
import numpy as np
import pytest
from conftest import ROOT, summary_of
from models import chain, random_model, write_problem

import pmor


@pytest.fixture
def run(cli, tmp_path):
    """A finished run in the folder `out`, and its model."""
    model = chain(30)
    cli("run", write_problem(model, tmp_path), "--tol", 1e-6, "--out", "out", "--basis", "--no-report").succeeded()
    return model


def numbers(text):
    header, *rows = csv.reader(io.StringIO(text))
    return header, np.array(rows, dtype=float)


def test_the_output_folder_has_the_promised_form(run, tmp_path):
    summary = summary_of(tmp_path / "out")
    assert sorted(os.listdir("out")) == ["basis.h5", "rom.h5", "summary.json"]
    assert {
        "method",
        "order",
        "iterations",
        "factorizations",
        "stop_reason",
        "backend",
        "ranks",
        "groups",
    } <= summary.keys()
    assert summary["error"]["checked"] <= summary["error"]["estimate"] <= 1e-6
    assert summary["peak_memory_bytes"] > 1e7
    seconds = summary["seconds"]
    assert {"factorize", "solve"} <= seconds.keys()
    assert seconds.pop("total") == pytest.approx(sum(seconds.values()))
    with h5py.File("out/rom.h5") as file:
        assert (file.attrs["format"], file.attrs["version"]) == ("pmor-rom", 1)
        assert (list(file["K"]), file["K/0"].dtype) == (["0", "1", "2"], float)
        assert file["K/0"].attrs["coefficient"] == "s ** 2"


def test_a_version_1_rom_file_opens():
    model = pmor.load(ROOT / "tests/stored/rom-v1.h5")
    assert model.response(2j).item() == pytest.approx(3 / (2j + 0.5 * np.exp(-2j * 0.25)) + 1j)
    assert model.band == ((2 * np.pi, 20 * np.pi),)


def test_a_stored_rom_file_remembers_that_its_run_covered_zero_frequency():
    model = pmor.load(ROOT / "tests/stored/rom-v1-findings.h5")
    assert model.band[0][0] > 0
    static = pmor.read(ROOT / "data/cantilever.toml").system.response(0)[0]
    # The step is not refused. The sample has a tolerance of 1e-2, which is too loose for a transient.
    with pytest.raises(pmor.AccuracyError, match="--tol") as failure:
        model.simulate(30)
    assert failure.value.result.outputs[-1] == pytest.approx(static.real, rel=1e-2)


def test_foreign_and_future_rom_files_are_refused(run, cli):
    cli("poles", "model.mat").refused("model.mat", "pmor-rom")
    with h5py.File("out/rom.h5", "r+") as file:
        file.attrs["version"] = 2
    cli("poles", "out").refused("upgrade pmor")


def test_a_failed_run_leaves_the_earlier_result_whole(run, cli, tmp_path):
    before = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    cli("run", "model.toml", "--method", "irka", "--order", 4, "--out", "out").refused("first-order")
    assert "--memory" in cli("run", "model.toml", "--memory", 1e-3, "--out", "out").err
    assert before == {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    cli("run", "model.toml", "--out", "model.mat/out").refused("not a writable folder")


def test_a_missed_tolerance_writes_a_model_and_exits_with_3(run, cli):
    done = cli("run", "model.toml", "--tol", 1e-6, "--order", 2, "--out", "out", "--no-report")
    assert done.code == 3
    assert "order limit" in done.err
    assert pmor.load("out/rom.h5").order <= 2
    assert sorted(os.listdir("out")) == ["previous", "rom.h5", "summary.json"]
    assert sorted(os.listdir("out/previous")) == ["basis.h5", "rom.h5", "summary.json"]
    assert cli("verify", "model.toml", "out", "--tol", 1e-6, "--points", 20).code == 3


def test_dry_run_prints_the_plan_and_writes_nothing(cli):
    out = cli("run", "heated-rod", "--dry-run").succeeded().out
    assert "banded" in out
    assert "GB needed" in out
    assert not os.listdir()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--tol", 2), "below 1"),
        (("--order", 0), "at least 1"),
        (("--band", 5, 1), "reversed"),
        (("--method", "tfirka"), "give order"),
        (("--size", 2), "--size"),
        (("--toll", 1), "unrecognized"),
    ],
)
def test_bad_flags(cli, flags, words):
    cli("run", "heated-rod", *flags).refused(words)


def test_sweep(run, cli):
    header, table = numbers(cli("sweep", "out", "--unit", "Hz").succeeded().out)
    assert header[:3] == ["frequency (Hz)", "re_y1_u1", "im_y1_u1"]
    truth = run.H(2j * np.pi * table[:, 0]).reshape(len(table), -1)
    assert abs(table[:, 1::2] + 1j * table[:, 2::2] - truth).max() < 1e-5 * abs(truth).max()
    assert abs(truth).max() > 0.99 * abs(run.H(1j * run.fine_grid())).max()
    assert (
        "outside the band"
        in cli("sweep", "out", "--band", 1, 9, "--grid", "linear", "--points", 9, "--out", "h.h5").err
    )
    with h5py.File("h.h5") as file:
        assert file["omega"][()].tolist() == list(range(1, 10))
        assert file["H"].shape == (9, 3, 2)
    cli("sweep", "out", "--out", "out/rom.h5").refused("is an input")


def test_poles_simulate_and_field(run, cli, tmp_path):
    out = cli("poles", "out").succeeded().out
    first = run.poles[run.poles.imag > 0.5].imag.min()
    assert f"{first:.5f}"[:-1] in out
    assert "stability: stable" in out

    (tmp_path / "u.csv").write_text("t;u1;u2\n0;1;0\n20;1;0\n")
    step, table = (
        cli("simulate", "out", *flags, "--points", 1001) for flags in (("--duration", 20), ("--input", "u.csv"))
    )
    # A jump rings the modes above the band.
    assert (step.code, table.code) == (3, 3)
    assert np.allclose(numbers(table.out)[1][:, 1:], numbers(step.out)[1][:, 1::2], atol=1e-8)

    cli("field", "out", "--frequency", 2, "--out", "x.npy").succeeded()
    exact = np.linalg.solve(sum(f(2j) * matrix for _, f, matrix in run.K), run.B[0][2])
    assert np.linalg.norm(np.load("x.npy") - exact) < 1e-2 * np.linalg.norm(exact)


def test_straika_stores_the_basis_of_its_best_iterate(cli, tmp_path):
    model = chain(30)
    cli("run", write_problem(model, tmp_path), "--basis", "--no-report").succeeded()
    reduced = pmor.load("pmor-out/rom.h5")
    assert np.allclose(model.C[0][2] @ reduced.field(2j, "pmor-out/basis.h5"), reduced.response(2j)[0])
    with pytest.raises(pmor.InputError, match="another reduced model"):
        pmor.reduce(model.system, model.band, tol=1e-2).model.field(2j, "pmor-out/basis.h5")


@pytest.mark.filterwarnings("ignore:the error is large")
def test_compare(cli, tmp_path):
    model = random_model("first-order", 5, n=40)
    cli("compare", write_problem(model, tmp_path), "--order", 6, "--points", 200).succeeded()
    rows = {row["method"]: row for row in csv.DictReader((tmp_path / "pmor-out/compare.csv").open())}
    assert list(rows) == ["straika", "adaptive", "tfirka", "sptfirka", "irka"]
    alone = pmor.reduce(model.system, model.band, method="adaptive", order=6, error="peak", stability="ignore")
    assert float(rows["adaptive"]["error"]) == pytest.approx(model.errors(alone.model)[0], rel=0.2)
    assert int(rows["adaptive"]["factorizations"]) == alone.summary["factorizations"]
    assert (tmp_path / "pmor-out/compare.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("flags", [("--tol", 1e-4), ("--max-iterations", 1)])
def test_the_report_is_self_contained_and_keeps_text_as_text(cli, tmp_path, flags):
    model = random_model("delay", 1, n=20, scaled=False)
    model.K[1] = ("1", lambda s: 1, model.K[1][2])
    name = "<script>$x_&.toml"
    shutil.move(write_problem(model, tmp_path), name)
    assert "WARNING: the reduced model is unstable" in cli("run", name, *flags).succeeded().err
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = (
        lambda tag, attributes: tags.append((tag, dict(attributes))),
        texts.append,
    )
    parser.feed((tmp_path / "pmor-out/report.html").read_text())
    sources = [value for _, attributes in tags for key, value in attributes.items() if key in ("src", "href")]
    assert len(sources) == 5 + ("How the shifts moved" in texts) == 5 + (summary_of("pmor-out")["method"] != "adaptive")
    assert all(source.startswith("data:") for source in sources)
    assert "script" not in dict(tags)
    assert f"Reduced model of {name}" in texts
    assert any("unstable" in text for text in texts)


def test_doctor(cli):
    assert "passed" in cli("doctor").succeeded().out
