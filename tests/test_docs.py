"""The examples in the manual run, and the reference is complete."""

import argparse
import ast
import re
import shlex
import shutil
import tomllib

import pytest
from conftest import ROOT

import pmor
from pmor.cli.parser import build_parser
from pmor.io.problems.problem import build_problem

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(sh|python|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)
LAYERS = [
    {"errors", "version", "heartbeat", "encoding", "choices", "messages"}, {"model"}, {"rational"}, {"analysis"},
    {"backends"}, {"methods"}, {"io"}, {"examples", "report"}, {"rom", "from_samples"}, {"jobs"},
    {"cli"}, {"__init__", "__main__", "run"},
]  # fmt: skip


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
def test_examples_run(page, cli, tmp_path):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    names = {}
    for language, text in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(text, names)
        elif language == "toml":
            assert build_problem(page.name, tomllib.loads(text), ROOT / "data", None).system.order == 40
        else:
            for line in text.splitlines():
                program, *arguments = shlex.split(line)
                assert program == "pmor"
                cli(*arguments).succeeded()


def test_the_tutorial_shows_the_example_file():
    shown = next(text for kind, text in BLOCK.findall((ROOT / "docs/tutorial.md").read_text()) if kind == "toml")
    assert shown in (ROOT / "data/cantilever.toml").read_text()


def test_every_flag_and_public_name_is_documented():
    (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    flags = {
        flag for parser in commands.choices.values() for action in parser._actions for flag in action.option_strings
    }
    documented = set(re.findall(r"--[a-z0-9-]+", (ROOT / "docs/commands.md").read_text()))
    assert flags - documented == {"-h", "--help"}
    reference = (ROOT / "docs/python.md").read_text()
    assert [name for name in pmor.__all__ if name not in reference] == ["__version__"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_imports_point_down():
    level = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    for path in (ROOT / "pmor").rglob("*.py"):
        own = path.relative_to(ROOT / "pmor").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for top, *rest in ((prefix + alias.name).split(".") for alias in node.names):
                    assert top != "pmor" or level[rest[0] if rest else "jobs"] <= level[own], path
                    assert top not in ("mpi4py", "petsc4py", "slepc4py") or own == "backends", path
