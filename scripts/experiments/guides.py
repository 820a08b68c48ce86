"""Run the examples of the manual. As a script, it rewrites the output that the pages show, and redraws their pictures.

On a page, each line of an `sh` block is a command, and a `python` block is a part of one program. A `text` block right
after either shows what it prints. A picture is the file of the same name that the page's examples write. Blocks in any
other language, such as `bash`, are not run. Name pages to renew only those.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from pmor.cli.main import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^```(sh|python)\n((?:(?!```).*\n)*)```\n(?:\n```text\n((?:(?!```).*\n)*)```\n)?", re.MULTILINE)
PICTURE = re.compile(r"!\[[^]]*\]\(([^)]+)\)")
_EXIT_CODE = re.compile(r"# exits with (\d)")
_VARYING = re.compile(r"(working|iteration|compress|modes|time) |memory .* largest rank")
_SECONDS = 120


@dataclass(frozen=True)
class Example:
    language: str
    code: str
    shown: str | None
    printed: str


def run_page(page: Path, environment: dict[str, str]) -> Iterator[Example]:
    """In the current folder, which gets the files of a checkout that the examples use."""
    for folder in ("data", "examples"):
        shutil.copytree(ROOT / folder, folder)
    names: dict[str, object] = {}
    for match in EXAMPLE.finditer(page.read_text()):
        (language, code, shown), printed = match.groups(), io.StringIO()
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if language == "python":
                exec(code, names)
            for line in code.splitlines() if language == "sh" else ():
                expected = int(found[1]) if (found := _EXIT_CODE.search(line)) else 0
                if (exit_code := _run(shlex.split(line, comments=True), environment)) != expected:
                    raise RuntimeError(f"{line} exits with {exit_code}:\n{printed.getvalue()}")
        yield Example(language, code, shown, printed.getvalue())


def _run(words: list[str], environment: dict[str, str]) -> int:
    if words[0] == "pmor":
        return main(words[1:])
    done = subprocess.run(words, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, timeout=_SECONDS)
    print(done.stdout.decode(), end="")
    return done.returncode


def shortened(printed: str) -> str:
    """With dots in place of progress, times and memory, which depend on the machine."""
    lines = []
    for is_left_out, run in groupby(printed.splitlines(), lambda line: bool(_VARYING.match(line))):
        lines += ["..."] if is_left_out else run
    return "".join(f"{line}\n" for line in lines)


def renew(page: Path, environment: dict[str, str]) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        examples = iter(list(run_page(page, environment)))
        for picture in map(Path, PICTURE.findall(page.read_text())):
            if Path(picture.name).exists():
                shutil.copy(picture.name, page.parent / picture)

    def with_output(match: re.Match[str]) -> str:
        example = next(examples)
        output = "" if example.shown is None else f"\n```text\n{shortened(example.printed)}```\n"
        return f"```{example.language}\n{example.code}```\n{output}"

    page.write_text(EXAMPLE.sub(with_output, page.read_text()))


if __name__ == "__main__":
    # Starting MPI in this process adds variables that would mislead the jobs that it launches.
    clean = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for chosen in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        renew(chosen, clean)
