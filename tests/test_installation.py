"""pmor, installed outside its checkout with nothing but pip, runs the default job."""

import shutil
import sys

import pytest
from conftest import ROOT, finish, lacking, start, summary_of

pytestmark = pytest.mark.slow


@pytest.mark.ci_only
def test_a_wheel_built_from_git_runs_in_a_new_environment(tmp_path):
    def run(*command, cwd=tmp_path):
        return finish(start(command, cwd), 400).succeeded()

    if not shutil.which("git"):
        lacking("git is not installed")
    copy = tmp_path / "source"
    shutil.copytree(ROOT / "pmor", copy / "pmor", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    run(sys.executable, "-m", "venv", "env")
    author = "-c", "user.name=pmor tests", "-c", "user.email=tests@example.invalid"
    for words in (["init"], ["add", "."], [*author, "commit", "-m", "Snapshot"]):
        run("git", *words, cwd=copy)
    run("env/bin/pip", "wheel", "--no-deps", f"git+{copy.as_uri()}")
    run("env/bin/pip", "install", "--no-compile", next(tmp_path.glob("pmor-*.whl")))
    shutil.rmtree(copy)
    assert "fallback" in run("env/bin/python", "-m", "pmor.run").err
    summary = summary_of(tmp_path / "pmor-out")
    assert (summary["problem"], summary["backend"]) == ("sandwich-plate", "scipy")
    assert summary["error"]["checked"] < 1e-2
    assert (tmp_path / "pmor-out/report.html").exists()
    stored = ROOT / "tests/stored/rom-v1-ports.h5"
    run("env/bin/pmor", "export", ROOT / "tests/stored/rom-v1-findings.h5", "--out", "unit.fmu")
    finish(start(["env/bin/pmor", "export", stored, "--out", "a.s2p"], tmp_path)).refused("pmor[touchstone]")
