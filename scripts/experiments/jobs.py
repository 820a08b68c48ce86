"""What the measuring scripts share: running pmor as a user does, and printing Markdown tables."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pmor

REPOSITORY = Path(__file__).parents[2]
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
PEAK = "--error", "peak"
"""The measure of the paper and of the rivals."""


def data_folder() -> Path:
    if not os.environ.get("PMOR_DATA"):
        sys.exit("set PMOR_DATA to the folder of public models")
    return Path(os.environ["PMOR_DATA"]).resolve()


@contextmanager
def package_at(commit: str | None) -> Iterator[Path]:
    """A folder with the package as of a commit. None copies the working tree, which may then be edited meanwhile."""
    with tempfile.TemporaryDirectory() as folder:
        if commit is None:
            shutil.copytree(REPOSITORY / "pmor", Path(folder, "pmor"))
        else:
            archive = subprocess.run(
                ["git", "archive", commit, "pmor"], cwd=REPOSITORY, capture_output=True, check=True
            )
            subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
        yield Path(folder)


def run_pmor(
    *arguments: object, ranks: int = 1, source: Path | None = None, python: str = sys.executable, timeout: float = 7200
) -> tuple[dict, pmor.ReducedModel]:
    """Return the summary, with the exit code and the whole process's seconds added, and the model.

    Each rank has one thread. `source` is a folder with another release, and `python` may be that of another stack.
    """
    launcher = [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks)] if ranks > 1 else []
    with tempfile.TemporaryDirectory() as out:
        command = [*launcher, python, "-m", "pmor.run", *map(str, arguments), "--out", out]
        start = time.perf_counter()
        done = subprocess.run(
            command, cwd=source, env=os.environ | ONE_THREAD, capture_output=True, text=True, timeout=timeout
        )
        process = time.perf_counter() - start
        if done.returncode not in (0, 3):
            raise RuntimeError(done.stderr)
        summary = json.loads(Path(out, "summary.json").read_text())
        return summary | {"exit": done.returncode, "process": process}, pmor.load(Path(out, "rom.h5"))


def shares(seconds: dict[str, float]) -> str:
    """The phases that take a tenth of a run or more."""
    parts = {name: time / seconds["total"] for name, time in seconds.items() if name != "total"}
    return ", ".join(
        f"{name} {parts[name]:.0%}" for name in sorted(parts, key=parts.get, reverse=True) if parts[name] >= 0.1
    )


def row(*cells: object) -> None:
    def text(cell: object) -> str:
        if not isinstance(cell, float):
            return str(cell)
        return f"{cell:.1e}" if 0 < abs(cell) < 0.0995 else f"{cell:.0f}" if cell >= 100 else f"{cell:.3g}"

    print("|", " | ".join(map(text, cells)), "|", flush=True)


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))
