"""FMUs, as FMPy validates and simulates them."""

import ctypes
import importlib.util
import subprocess
import warnings
import zipfile

import fmpy
import numpy as np
import pytest
import scipy.linalg
from conftest import lacking, saved
from fmpy import fmi2
from fmpy.fmi2 import FMU2Slave
from fmpy.validation import validate_fmu
from parametric_models import crossing_modes, random_family

import pmor
from pmor.io.exports.fmu.binaries import PLATFORMS

MODES = ("ModelExchange", "CoSimulation")


def exported(cli, rom, *flags):
    run = cli("export", rom, "--out", "unit.fmu", *flags).succeeded()
    if "no C compiler" in run.err:
        lacking("there is no C compiler")
    assert validate_fmu("unit.fmu") == []
    return run


def variables(causality):
    return [v.name for v in fmpy.read_model_description("unit.fmu").modelVariables if v.causality == causality]


def miss(model, mode, duration, steps=50, **values):
    """Of the response to steps of different heights at all inputs, against pmor's own simulation."""
    levels = 1 + np.arange(model.inputs) % 3
    start = dict(zip(variables("input"), levels.tolist(), strict=True)) | values
    options = {"stop_time": duration, "output_interval": duration / steps, "relative_tolerance": 1e-7}
    result = fmpy.simulate_fmu("unit.fmu", fmi_type=mode, start_values=start, **options)
    # The FMU must follow the reduced model, however far a step reaches outside its band.
    with warnings.catch_warnings(action="ignore", category=pmor.PmorWarning):
        table = [0, duration], [levels, levels]
        truth = model.at(**values).simulate(duration, table, points=steps + 1, strict=False)
    seen = np.array([np.interp(truth.times, result["time"], result[name]) for name in variables("output")]).T
    return abs(seen - truth.outputs)[1:].max() / abs(truth.outputs).max()


@pytest.mark.parametrize("version", ["2", "3.0"])
def test_parameters_and_names(version, cli):
    family = crossing_modes(5)
    family.sums["K"][0] = ("m*s**2 + 0.02*sqrt(k)*s/2**m", np.eye(5))
    family.sums["C"] = [("s**2 - s + k", np.eye(2, 5))]
    family.ranges["m"] = (0.5, 2)
    names = {"inputs": ['<a> & "b" */'], "outputs": ["k", "time"]}
    model = saved(family.system, family.band, ranges=family.ranges, **names)
    exported(cli, "rom.h5", "--fmi", version, "--set", "m=2")
    assert (variables("parameter"), variables("input"), len(variables("output"))) == (["k", "m"], names["inputs"], 2)
    assert fmpy.read_model_description("unit.fmu").fmiVersion == f"{version[0]}.0"
    model = pmor.ReducedModel(model.at(m=2), model._band, model._ranges)
    assert [miss(model, mode, 10, k=11.5) for mode in MODES] == pytest.approx([0, 0], abs=1e-4)


def test_any_step_is_exact_and_can_be_undone(cli, tmp_path):
    rates = np.geomspace(1e-2, 1e9, 8)
    A = scipy.linalg.block_diag(np.diag(-rates), [[0, 1], [0, 0]], [[-0.1, 50], [-50, -0.1]])
    saved(pmor.System([("s", np.eye(12)), (-1, A)], np.r_[rates, 0, 1e-3, 0, 50], np.ones(12)), (0.01, 1e9))
    exported(cli, "rom.h5")
    description, time = fmpy.read_model_description("unit.fmu"), 0.0
    unit = FMU2Slave(
        guid=description.guid, unzipDirectory=fmpy.extract("unit.fmu", tmp_path / "unit"), modelIdentifier="unit"
    )
    unit.instantiate(), unit.setupExperiment(), unit.enterInitializationMode(), unit.exitInitializationMode()
    unit.setReal([0], [1.0])
    for step in (1e-12, 3e-9, 0.0, 1e-4, 0.37, 0.37, 41.0):
        before = unit.getFMUstate()
        unit.doStep(time, 5.0), unit.setFMUstate(before), unit.freeFMUstate(before)
        unit.doStep(time, step)
        time += step
        ringing = np.linalg.solve(A[-2:, -2:], scipy.linalg.expm(A[-2:, -2:] * time) - np.eye(2)) @ [0, 50]
        truth = -np.expm1(-rates * time).sum() + 1e-3 * (time + time**2 / 2) + ringing.sum()
        assert unit.getReal([1])[0] == pytest.approx(truth, rel=1e-7)
    unit.terminate(), unit.freeInstance()


def test_logging_and_status_queries(cli, tmp_path):
    saved(pmor.System([("s + 1", np.eye(1))], [1], [1]), (0.1, 10))
    exported(cli, "rom.h5")
    description, heard = fmpy.read_model_description("unit.fmu"), []
    unit = FMU2Slave(
        guid=description.guid, unzipDirectory=fmpy.extract("unit.fmu", tmp_path / "unit"), modelIdentifier="unit"
    )
    callbacks = fmi2.fmi2CallbackFunctions()
    callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(lambda *message: heard.append(message[3].decode()))
    unit.instantiate(callbacks=callbacks, loggingOn=False)
    queries = [getattr(unit.dll, f"fmi2Get{kind}Status") for kind in ("", "Real", "Integer", "Boolean", "String")]

    def ask():
        return [query(unit.component, 0, query.argtypes[2]._type_()) for query in queries]

    assert (ask(), heard) == ([fmi2.fmi2Discard] * 5, [])
    unit.setDebugLogging(True, ["logStatusError"])
    assert ask() and not heard
    unit.setDebugLogging(True, [])
    assert ask() and heard == ["logStatusDiscard"] * 5
    assert b'<Category name="logStatusDiscard"' in zipfile.ZipFile("unit.fmu").read("modelDescription.xml")
    assert unit.getBooleanStatus(fmi2.fmi2Terminated) == 0


@pytest.mark.parametrize("version", "23")
def test_the_source_defines_its_prefix(version, cli, tmp_path):
    saved(pmor.System([("s + k", np.eye(1))], [1], [1], constants={"k": 1}), (0.1, 10), ranges={"k": (1, 2)})
    exported(cli, "rom.h5", "--fmi", version)
    source = zipfile.ZipFile("unit.fmu").extract("sources/unit.c")
    subprocess.run(["cc", "-shared", "-fPIC", source, "-o", "own.so", "-lm"], check=True, timeout=60)
    library = ctypes.CDLL(str(tmp_path / "own.so"))
    assert [hasattr(library, f"{prefix}fmi{version}DoStep") for prefix in ("unit_", "")] == [True, False]
    (output,) = fmpy.read_model_description("unit.fmu").outputs
    assert [variable.name for variable in output.dependencies] == ["k"] * (version == "3") + ["x1"]


def test_the_folders_of_the_platforms():
    folders = [[one.path("m", version).split("/")[1] for one in PLATFORMS.values()] for version in (2, 3)]
    assert folders[0] == ["linux64", "win64", "win32", "darwin64", "aarch64-linux", "aarch64-darwin"]
    assert folders[1][:4] == ["x86_64-linux", "x86_64-windows", "x86-windows", "x86_64-darwin"]


@pytest.mark.parametrize(
    ("platform", "ending", "start", "symbol"),
    [
        pytest.param(
            "darwin64", "dylib", b"\xcf\xfa\xed\xfe", b"\0_fmi2DoStep\0", marks=pytest.mark.ci_only, id="darwin64"
        ),
        pytest.param("win64", "dll", b"MZ", b"\0fmi2DoStep\0", marks=pytest.mark.long, id="win64"),
    ],
)
def test_a_binary_for_another_platform(cli, platform, ending, start, symbol):
    """For Windows, Zig takes minutes to build its C library."""
    if not importlib.util.find_spec("ziglang"):
        lacking("the extra 'ziglang' is not installed")
    saved(pmor.System([("s + 1", np.eye(1))], [1], [1]), (0.1, 10))
    exported(cli, "rom.h5", "--platform", platform, "--platform", "linux64")
    assert set(fmpy.supported_platforms("unit.fmu")) == {"c-code", platform, "linux64"}
    library = zipfile.ZipFile("unit.fmu").read(f"binaries/{platform}/unit.{ending}")
    assert library.startswith(start) and symbol in library


def test_other_structures_are_fixed_at_their_values(cli):
    family = random_family("delay", 0, n=8)
    model = saved(family.system, family.band, ranges=family.ranges)
    assert "cannot keep the parameters" in exported(cli, "rom.h5", "--set", "gain=3").err
    assert miss(model.at(gain=3), "CoSimulation", 2) < 1e-3


def test_without_a_compiler_the_source_remains(cli, monkeypatch):
    saved(pmor.System([("s + 1", np.eye(1))], [1], [1]), (0.1, 10))
    monkeypatch.setenv("CC", "no-such-compiler")
    assert "no binary" in cli("export", "rom.h5", "--out", "9 lives.fmu").succeeded().err
    assert zipfile.ZipFile("9 lives.fmu").namelist() == ["modelDescription.xml", "sources/n9_lives.c"]
    assert validate_fmu("9 lives.fmu") == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "top", "tol", "duration", "values"),
    [
        pytest.param("field/chip", 1000, 1e-2, 0.1, {}, marks=pytest.mark.long),
        ("field/free-free", 4000, 1e-4, 3e-3, {}),
        ("sandwich-beam", 1e4, 1e-4, 0.1, {}),
        ("parametric/microthruster", 1e4, 1e-2, 1.0, {"h1": 3000.0, "h3": 2.0}),
    ],
)
@pytest.mark.ci_only
def test_public_models(name, top, tol, duration, values, references, cli):
    cli("run", references / f"problems/{name}.toml", "--band", 0, top, "--tol", tol, "--no-report").succeeded()
    exported(cli, "pmor-out")
    assert [miss(pmor.load("pmor-out/rom.h5"), mode, duration, **values) for mode in MODES] == pytest.approx(
        [0, 0], abs=1e-3
    )
