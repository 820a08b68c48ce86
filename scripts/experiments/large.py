"""Large models by direct solves: against the machine's limit, two ranks, and a stack from pip."""

import subprocess
import sys
import tempfile
import timeit
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import scaling
import solids
from jobs import PEAK, REPOSITORY, data_folder, header, row, run_pmor, shares
from rivals import in_own_process

PLATE = "sandwich-plate", "--size", 100_000
REPEATS = 3


@contextmanager
def cube() -> Iterator[Path]:
    """The problem file of the block that comes with the public data."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, data_folder().parent / "make_model.py", "cube", folder], check=True)
        yield Path(folder, "problem.toml")


def fastest(jobs: list[partial], repeats: int = REPEATS) -> list[dict]:
    """The best summary of each job. They take turns, so that all meet the same noise."""
    turns = [[job()[0] for job in jobs] for _ in range(repeats)]
    return [min(runs, key=lambda run: run["process"]) for runs in zip(*turns, strict=True)]


def machine_rates() -> tuple[float, float]:
    """Operations a second in a matrix product, and bytes a second, read plus written, in a copy."""
    matrix, source, target = np.ones((2000, 2000)), np.ones(1 << 26), np.ones(1 << 26)
    product, copy = (
        min(timeit.repeat(work, number=1)) for work in (lambda: matrix @ matrix, lambda: np.copyto(target, source))
    )
    return 2 * len(matrix) ** 3 / product, 2 * source.nbytes / copy


def limit(run: dict, operations_a_second: float, bytes_a_second: float) -> float:
    """Seconds for real factorisations at the rate of a product, and for solves at that rate or that of a copy.

    An iteration makes at least one solve, which reads the factors twice. A complex column takes 8 operations an entry.
    """
    operations, entries = run["factors"]["operations"], run["factors"]["entries"]
    solves = max(16 * entries * run["iterations"] / bytes_a_second, 8 * entries * run["solves"] / operations_a_second)
    return run["factorizations"] * operations / operations_a_second + solves


def against_limit() -> None:
    rates = in_own_process(machine_rates)
    print(f"{rates[0] / 1e9:.0f} GFlop/s and {rates[1] / 1e9:.0f} GB/s")
    with cube() as path:
        for name, model in (("plate", PLATE), ("cube", (path,))):
            job = partial(run_pmor, *model, *PEAK, "--tol", 1e-4)
            one, two = fastest([job, partial(job, ranks=2)])
            seconds, memory = one["process"], one["peak_memory_bytes"]
            header("model", "seconds", "over the limit", "GB", "phases")
            row(name, seconds, seconds / limit(one, *rates), memory / 1e9, shares(one["seconds"]))
            with ThreadPoolExecutor(2) as pool:
                together = max(run.result()[0]["process"] for run in [pool.submit(job), pool.submit(job)])
            header("two ranks: speed-up", "two jobs at once", "memory", "waiting", "start and end", "seconds by phase")
            phases = ", ".join(
                f"{phase} {time:.1f} to {two['seconds'][phase]:.1f}"
                for phase, time in one["seconds"].items()
                if time > 0.2
            )
            outside = two["process"] - two["seconds"]["total"]
            speed_ups = seconds / two["process"], 2 * seconds / together
            row(*speed_ups, two["peak_memory_bytes"] / memory, two["waiting_share"], outside, phases)
            scaling.print_measured([one, two])
            scaling.print_predicted([one, two])


def kinds_of_solid() -> None:
    header("kind", "order", "factorisations", "seconds")
    for kind in solids.KINDS:
        with tempfile.TemporaryDirectory() as folder:
            run, _ = run_pmor(solids.write(kind, Path(folder)), *PEAK, "--tol", 1e-4)
        row(kind, run["order"], run["factorizations"], run["process"])


def straika_on_the_plate() -> None:
    own = run_pmor(*PLATE, *PEAK)[0]
    adaptive = run_pmor(*PLATE, *PEAK, "--tol", own["error"]["estimate"])[0]
    header("order", "error", "factorisations", "seconds", "adaptive: order", "our time over its", "phases")
    result = own["order"], own["error"]["estimate"], own["factorizations"], own["process"]
    row(*result, adaptive["order"], own["process"] / adaptive["process"], shares(own["seconds"]))


def with_pip_alone() -> None:
    with tempfile.TemporaryDirectory() as folder:
        variables = "PMOR_STACK=serial", f"PMOR_VENV={folder}/venv"
        subprocess.run(["env", *variables, REPOSITORY / "scripts/setup", "fast"], check=True)
        job = partial(run_pmor, *PLATE, "--tol", 1e-4)
        pip, petsc = fastest([partial(job, python=f"{folder}/venv/bin/python"), job])
    header("solver", "seconds", f"over {petsc['solver']}", "phases")
    row(pip["solver"], pip["process"], pip["process"] / petsc["process"], shares(pip["seconds"]))
