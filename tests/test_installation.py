"""pmor, installed outside its checkout with nothing but pip, runs the default job."""

import shutil
import sys

import pytest
from conftest import ROOT, finish, lacking, start, summary_of

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_new_environment_runs_the_default_job(tmp_path, source):
    def run(*command, cwd=tmp_path):
        return finish(start(command, cwd), 400).succeeded()

    if not shutil.which("git"):
        lacking("git is not installed")
    copy = tmp_path / "source"
    shutil.copytree(ROOT / "pmor", copy / "pmor", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    run(sys.executable, "-m", "venv", "env")
    if source == "wheel":
        run("env/bin/pip", "wheel", "--no-deps", copy)
        target = next(tmp_path.glob("pmor-*.whl"))
    else:
        author = "-c", "user.name=pmor tests", "-c", "user.email=tests@example.invalid"
        for words in (["init"], ["add", "."], [*author, "commit", "-m", "Snapshot"]):
            run("git", *words, cwd=copy)
        target = f"git+{copy.as_uri()}"
    run("env/bin/pip", "install", "--no-compile", target)
    shutil.rmtree(copy)
    assert "fallback" in run("env/bin/python", "-m", "pmor.run").err
    summary = summary_of(tmp_path / "pmor-out")
    assert (summary["problem"], summary["backend"]) == ("sandwich-plate", "scipy")
    assert summary["error"]["checked"] < 1e-2
    assert (tmp_path / "pmor-out/report.html").exists()
