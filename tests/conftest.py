"""Fixtures for the public data, the command line and real MPI jobs."""

import contextlib
import io
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import psutil
import pytest
from hypothesis import settings

import pmor
from pmor.backends.planning.resources import threads
from pmor.choices import MEASURES
from pmor.cli.main import main
from pmor.model.band import as_band
from pmor.model.findings import Findings
from pmor.model.parameters import as_ranges
from pmor.model.ports import numbered

ROOT = Path(__file__).parent.parent
# The record of written files goes here, also for the jobs that tests launch. It is removed when Python exits.
STATE = tempfile.TemporaryDirectory(prefix="pmor-state-")
os.environ["XDG_STATE_HOME"] = STATE.name
# Starting MPI in this process adds variables that would mislead the jobs that it launches.
ENVIRONMENT = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
# Hundreds of launches would each compile pmor, probe for fast networks, and wait a second after an error.
ENVIRONMENT.pop("PYTHONDONTWRITEBYTECODE", None)
ENVIRONMENT |= {"OMPI_MCA_pml": "ob1", "OMPI_MCA_odls_base_sigkill_timeout": "0"}
# Two workers launch ranks at once. MPICH, Open MPI and OpenBLAS would let ranks and threads that wait keep the cores.
ENVIRONMENT |= {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}
ENVIRONMENT["OPENBLAS_THREAD_TIMEOUT"] = "8"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def lacking(reason):
    """Skip, except in CI, which must have everything."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    with threads(1):
        yield


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("PMOR_DATA", "")).resolve()
    if not (folder / "models").is_dir():
        lacking("PMOR_DATA does not name the folder of public models")
    return folder


@pytest.fixture(scope="session")
def petsc():
    from pmor.backends.communication.stack import find_stack

    if os.environ.get("PMOR_STACK") == "serial":
        pytest.skip("the serial stack has no PETSc")
    if find_stack().fault:
        lacking(find_stack().fault)


@pytest.fixture(scope="session")
def mkl():
    """With it, `auto` takes PARDISO everywhere. So CI installs it only for its last stage."""
    from pmor.backends.solvers import libraries

    if not libraries.mkl():
        pytest.skip("the extra 'fast' is not installed")


@dataclass
class Finished:
    code: int
    out: str
    err: str

    def succeeded(self):
        assert self.code == 0, self.out + self.err
        return self

    def refused(self, *words):
        """Exit code 2, and one message with these words."""
        assert self.code == 2, self.out + self.err
        assert self.err.count("pmor: error:") == 1
        assert "Traceback" not in self.err
        for word in words:
            assert word in self.err


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run a pmor command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        out, err = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            code = main([str(argument) for argument in arguments])
        return Finished(code, out.getvalue(), err.getvalue())

    return run


def start(command, cwd, **variables):
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([str(word) for word in command], cwd=cwd, env=ENVIRONMENT | variables, text=True, **streams)


def kill(process):
    """End a process and its descendants, the deepest first."""
    with contextlib.suppress(psutil.NoSuchProcess):
        parent = psutil.Process(process.pid)
        for member in [*reversed(parent.children(recursive=True)), parent]:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()


def finish(process, timeout=120):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        kill(process)
        pytest.fail(f"{process.args} did not end within {timeout} s: {process.communicate()}")
    return Finished(process.returncode, out, err)


def wait_for(pattern, folder, process):
    deadline = time.monotonic() + 60
    while not any(folder.glob(pattern)):
        if process.poll() is not None or time.monotonic() > deadline:
            kill(process)
            pytest.fail(f"no {pattern} appeared: {process.communicate()}")
        time.sleep(0.002)


def python_on(ranks):
    launcher = [shutil.which("mpiexec", path=ENVIRONMENT["PATH"]), "-n", ranks] if ranks > 1 else []
    return [*launcher, sys.executable]


@pytest.fixture
def launch(tmp_path, request):
    """Run Python on real ranks, with a time-out."""

    def run(ranks, *arguments, timeout=120, **variables):
        if ranks > 1:
            request.getfixturevalue("petsc")
        return finish(start([*python_on(ranks), *arguments], tmp_path, **variables), timeout)

    return run


def summary_of(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


@pytest.fixture
def spice(tmp_path):
    """Run the real ngspice in the folder of the test."""
    from circuits import ngspice

    if not shutil.which("ngspice"):
        lacking("ngspice is not installed")
    return partial(ngspice, tmp_path)


@pytest.fixture
def references(data):
    """The folder of the public problems and their reference answers."""
    if not (data.parent / "reference").is_dir():
        lacking("the folders problems and reference do not lie beside PMOR_DATA")
    return data.parent


def saved(system, band, path="rom.h5", **names):
    """Store a small system as it is, as a model that has no error at any frequency."""
    ports = numbered(system.inputs, system.outputs).renamed(names.get("inputs"), names.get("outputs"), ("", ""))
    errors, findings = dict.fromkeys(MEASURES, 0.0), Findings(error_below_band=0.0, full_model_grows=True)
    model = pmor.ReducedModel(
        system, as_band(band), as_ranges(names.get("ranges", {})), ports, errors, findings=findings
    )
    model.save(path)
    return model
