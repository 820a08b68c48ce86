"""The examples in the manual run, and the reference is complete."""

import argparse
import ast
import re
import shutil
import tomllib
from itertools import chain
from pathlib import Path

import pytest
from conftest import ENVIRONMENT, ROOT, lacking
from guides import EXAMPLE, PAGES, PICTURE, run_page

import pmor
from pmor.cli.parser import build_parser
from pmor.io.problems.problem import _TERM_KEYS, _TOP_KEYS, build_problem

TOML = re.compile(r"^```toml\n(.*?)^```", re.MULTILINE | re.DOTALL)
LAYERS = [
    {"errors", "version", "heartbeat", "encoding", "choices", "messages"}, {"spare_cores"}, {"tabular"},
    {"model"}, {"rational"}, {"analysis"},
    {"backends"}, {"methods"}, {"io"}, {"examples", "report", "results"}, {"rom", "from_samples"}, {"jobs"},
    {"cli"}, {"__init__", "__main__", "run"},
]  # fmt: skip


def name_of(page):
    return str(page.relative_to(ROOT))


def first_words(text):
    return {line.split()[0] for line in text.splitlines() if line[:1].isalpha()}


@pytest.mark.parametrize("page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=name_of)
@pytest.mark.slow
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, request):
    programs = first_words("".join(code for kind, code, _ in EXAMPLE.findall(page.read_text()) if kind == "sh"))
    if "mpiexec" in programs:
        request.getfixturevalue("petsc")
    if missing := [name for name in programs if not shutil.which(name, path=ENVIRONMENT["PATH"])]:
        lacking(f"{missing[0]} is not installed")
    monkeypatch.chdir(tmp_path)
    for example in run_page(page, ENVIRONMENT | {"MPLBACKEND": "agg"}):
        # The numbers and the lines of progress vary with the machine.
        assert first_words(example.shown or "") <= first_words(example.printed)
        assert example.shown is None or example.shown.strip()
    if page.parent.name == "guides":
        pictures = [Path(picture).name for picture in PICTURE.findall(page.read_text())]
        assert pictures
        assert all((tmp_path / name).exists() for name in pictures)


def test_the_problem_files_that_are_shown_can_be_read():
    shown = {page.name: TOML.findall(page.read_text()) for page in PAGES}
    assert shown["tutorial.md"][0] in (ROOT / "data/cantilever.toml").read_text()
    for text in chain(*shown.values()):
        assert build_problem("shown", tomllib.loads(text), ROOT / "data", None).system.order == 40 + text.count(
            "[[mass]]"
        )


def test_every_flag_and_public_name_is_documented():
    (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    flags = {
        flag for parser in commands.choices.values() for action in parser._actions for flag in action.option_strings
    }
    documented = set(re.findall(r"--[a-z0-9-]+", (ROOT / "docs/commands.md").read_text()))
    assert flags - documented == {"-h", "--help"}
    names = set(pmor.__all__) - {"__version__"}
    assert set(re.findall(r"::: pmor\.(\w+)", (ROOT / "docs/api.md").read_text())) == names
    assert all(getattr(pmor, name).__doc__ for name in names)


def test_every_key_of_a_problem_file_is_documented():
    prose = TOML.sub("", (ROOT / "docs/problem-files.md").read_text())
    code = " ".join(re.findall(r"`[^`]+`", prose))
    assert {*_TOP_KEYS, *_TERM_KEYS} - set(re.findall(r"\w+", code)) == set()


def test_the_manual_stays_short():
    assert sum(len(page.read_text().split()) for page in PAGES) <= 30_000


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=name_of)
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
