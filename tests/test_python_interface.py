"""Whole jobs with nothing but the names in pmor.__all__, and a command line that starts quickly."""

import json
import pickle
import signal
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from conftest import ROOT, summary_of
from matplotlib.figure import Figure
from models import errors

import pmor

BEAM, LINE = ROOT / "data/cantilever.toml", ROOT / "data/line.cir"
MATRICES = [ROOT / f"data/cantilever_{letter}.mtx" for letter in "MK"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def beam():
    return pmor.reduce(pmor.read(BEAM))


def test_a_netlist_becomes_the_files_that_the_commands_write(cli, capsys):
    with warnings.catch_warnings():
        warnings.simplefilter("error", pmor.PmorWarning)
        result = pmor.reduce(pmor.read(LINE, band=(1e6, 2e9), unit="Hz"), tol=1e-4)
        said = [result.model.export(f"python/line.{ending}") for ending in ("cir", "fmu", "mat")]
    assert not capsys.readouterr().out
    assert (result.summary["error"]["measure"], result.model.input_names) == ("coupled", ("near", "far"))
    assert any("is passive" in line for line in said[0])
    result.model.save("rom.h5")
    assert cli("export", "rom.h5", "--out", "line.cir").succeeded().out.splitlines()[:-1] == said[0][:-1]
    assert Path("line.cir").read_text() == Path("python/line.cir").read_text()
    assert scipy.io.loadmat("python/line.mat")["K1"].shape == (result.model.order,) * 2
    assert Path("python/line.fmu").read_bytes().startswith(b"PK")


def test_a_problem_file_brings_its_band_and_settings_and_is_verified(beam):
    problem = pmor.read(BEAM)
    assert (beam.converged, beam.missed_goal, beam.summary["settings"]["tol"]) == (True, False, 1e-4)
    assert beam.model.band == problem.band.intervals == ((2 * np.pi, 1000 * np.pi),)
    checked = pmor.verify(problem, beam.model, points=40)
    truth = problem.system.response(1j * checked.omega)
    assert checked.errors["peak"] == pytest.approx(errors(truth, beam.model.response(1j * checked.omega))[0], rel=1e-3)
    assert checked.errors["peak"] < 1e-4
    beam.write_report("report.html")
    assert "Tolerance 0.0001 reached" in Path("report.html").read_text()
    assert "tolerance reached" in repr(beam)
    assert len(repr(beam).splitlines()) < 8
    assert pickle.loads(pickle.dumps(beam)).summary == beam.summary


def test_arguments_override_the_problem_in_its_own_unit():
    result = pmor.reduce(pmor.read(BEAM), (1, 100), tol=1e-2, output_names=["tip", "middle"])
    assert result.model.band == ((2 * np.pi, 200 * np.pi),)
    assert (result.summary["settings"]["tol"], result.model.output_names) == (1e-2, ("tip", "middle"))


def test_matrix_files_take_their_ports_and_damping_from_arguments():
    problem = pmor.read(MATRICES, band=(1, 500), unit="hz", inputs=39, outputs=np.array([39, 19]), rayleigh=(1, 1e-5))
    s = np.array([30j, 900j])
    assert problem.system.response(s) == pytest.approx(pmor.read(BEAM).system.response(s))
    with pytest.warns(pmor.PmorWarning, match="transpose of B") as caught:
        pmor.read(MATRICES, band=(1, 500), inputs=39)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_verification_takes_the_values_that_the_model_was_fixed_at():
    A = np.diag(np.geomspace(1, 1e3, 30))
    system = pmor.System([("s", np.eye(30)), ("k", A)], np.ones(30), np.ones(30), constants={"k": 2})
    model = pmor.reduce(system, (0.1, 100), tol=1e-4, parameters={"k": (1, 4)}).model
    checked = pmor.verify(system, model.at(k=3.5), points=10)
    assert checked.H.ravel() == pytest.approx((1 / (1j * checked.omega[:, None] + 3.5 * A.diagonal())).sum(axis=1))
    assert checked.errors["peak"] < 1e-4


def test_a_frequency_for_a_model_in_hertz_needs_its_unit():
    system = pmor.System([("s**2 + s", np.eye(3)), (1, np.diag([1e2, 1e4, 1e6]))], np.ones(3), np.ones(3))
    model = pmor.reduce(system, (0, 200), unit="Hz", tol=1e-4, basis="basis.h5").model
    for call in (
        lambda: model.write_field("x.npy", "basis.h5", frequency=10),
        lambda: model.sweep((10, 20)),
        lambda: model.poles((10, 20)),
        lambda: pmor.verify(system, model, (10, 20)),
        lambda: pmor.reduce(model, (10, 20)),
    ):
        with pytest.raises(pmor.InputError, match='unit="Hz"'):
            call()
    assert model.poles((10, 20), unit="Hz").values.imag == pytest.approx([100], rel=1e-4)
    assert len(model.poles(model.band).values) == 3
    model.write_field("x.npy", "basis.h5", frequency=10, unit="Hz")
    assert np.load("x.npy").sum() == pytest.approx(system.response(20j * np.pi).item())


def test_a_signal_interrupts_a_run_which_then_resumes(capsys):
    problem, before, solve = pmor.read(BEAM), signal.getsignal(signal.SIGUSR1), np.linalg.solve

    def solve_and_signal(*arguments):
        if len(list(Path("run/checkpoint").glob("solve-*"))) >= 2:
            signal.raise_signal(signal.SIGUSR1)
        return solve(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(np.linalg, "solve", solve_and_signal)
        with pytest.raises(pmor.Interrupted):
            pmor.reduce(problem, out="run")
    assert signal.getsignal(signal.SIGUSR1) == before
    result = pmor.reduce(problem, out="run", resume=True, progress=True, basis="run/basis.h5")
    printed = capsys.readouterr()
    assert "resuming from" in printed.err
    assert "tolerance reached" in printed.out
    assert sorted(path.name for path in Path("run").iterdir()) == ["basis.h5", "report.html", "rom.h5", "summary.json"]
    assert summary_of("run") == json.loads(json.dumps(result.summary))
    assert pmor.load("run").field(50j, "run/basis.h5")[38] == pytest.approx(result.model.response(50j)[0, 0])


def test_a_model_sweeps_and_draws_on_given_axes(beam):
    swept, axes = beam.model.sweep(), Figure().subplots(2)
    assert pytest.approx(beam.model.response(1j * swept.omega)) == swept.H
    assert beam.model.plot(axes) is axes
    hertz, sizes = axes[0].lines[0].get_data()
    assert hertz[sizes.argmax()] == pytest.approx(8.355, rel=1e-2)
    assert axes[1].lines[0].get_ydata() == pytest.approx(np.angle(swept.H[:, 0, 0], deg=True))
    with pytest.warns(pmor.PmorWarning, match="outside the band"):
        beam.model.sweep((1, 600), unit="Hz", grid="log")


def test_a_table_in_a_file_is_simulated_for_its_own_duration(beam):
    Path("load.csv").write_text("time,u1\n0,0\n0.1,1\n0.3,0\n")
    from_file, given = beam.model.simulate(input="load.csv"), beam.model.simulate(0.3, ([0, 0.1, 0.3], [0, 1, 0]))
    assert from_file.outputs == pytest.approx(given.outputs)


def test_plans_comparisons_and_matrix_files():
    assert pmor.plan(pmor.read(BEAM))["bytes_needed"] > 0
    rows = pmor.compare(pmor.read(BEAM), methods=["adaptive", "straika"], order=5, points=20)
    assert [(row["method"], row["error"] < 1e-2) for row in rows] == [("adaptive", True), ("straika", True)]
    assert "40 x 40" in pmor.inspect(*MATRICES)
    pmor.convert(MATRICES, out="beam.h5")
    pmor.write_problem(MATRICES, band=(1, 500), unit="Hz", inputs=39, outputs=[39, 19], rayleigh=(1, 1e-5))
    assert pmor.read("problem.toml").system.response(70j) == pytest.approx(pmor.read(BEAM).system.response(70j))
    assert "40 x 40" in pmor.inspect("beam.h5")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda model: pmor.reduce(str(BEAM)), "pmor.read"),
        (lambda model: pmor.reduce(pmor.ReducedModel(model), tol=1e-3), "band is missing"),
        (lambda model: pmor.reduce(pmor.read(BEAM), resume=True), "out="),
        (lambda model: pmor.reduce(pmor.read(BEAM), parameters={"k": (1, 2)}), "give its range to pmor.read"),
        (lambda model: pmor.reduce(pmor.read(BEAM), toll=None), "did you mean 'tol'"),
        (lambda model: pmor.read(BEAM, (1, 500)), "no file name"),
        (lambda model: pmor.read(BEAM, ports=["a"]), "for a netlist"),
        (lambda model: pmor.verify(pmor.read(LINE, band=(1, 2), unit="Hz"), model), "that it was made from"),
        (lambda model: model.export("a.xyz"), "neither a file"),
        (lambda model: model.export("a.fmu", fmi=4), "2 or 3"),
        (lambda model: model.export("a.fmu", platforms="amiga"), "'amiga' is unknown"),
        (lambda model: model.sweep(grid="fine"), "'fine' is unknown"),
    ],
)
def test_a_wrong_call_names_its_remedy(beam, call, words):
    with pytest.raises(pmor.InputError, match=words):
        call(beam.model)


def test_two_ranks_read_reduce_and_verify_together(launch):
    program = f"""
import pmor
from mpi4py import MPI
for comm in (None, MPI.COMM_WORLD):
    result = pmor.reduce(problem := pmor.read({str(BEAM)!r}, comm=comm))
    assert pmor.verify(problem, result.model, points=10).errors["peak"] < 1e-4
result.write_report(f"report{{MPI.COMM_WORLD.rank}}.html")
"""
    launch(2, "-c", program).succeeded()
    assert [path.name for path in Path().glob("*.html")] == ["report0.html"]


@pytest.mark.parametrize("arguments", [["--help"], ["run", "--help"], ["run", "model.mat", "--tool", "1e-4"]])
def test_help_and_mistyped_flags_import_nothing_heavy(launch, arguments):
    done = launch(1, "-X", "importtime", "-m", "pmor", *arguments)
    imported = {line.split("|")[-1].strip().split(".")[0] for line in done.err.splitlines()}
    assert "pmor" in imported
    assert not imported & {"scipy", "matplotlib", "mpi4py", "petsc4py", "h5py"}
    assert done.code == (2 if "--tool" in arguments else 0)


def test_the_choices_of_the_flags_are_those_of_the_tables():
    from pmor import choices, examples
    from pmor.analysis.error import MEASURES
    from pmor.io.exports.fmu.binaries import PLATFORMS

    assert (tuple(MEASURES), examples.NAMES, tuple(PLATFORMS)) == (
        choices.MEASURES,
        choices.EXAMPLES,
        choices.PLATFORMS,
    )
