"""Large models, as whole processes: against the machine's limit, on two ranks, and by kind."""

import subprocess
import sys
import tempfile
import timeit
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import solids
from jobs import PEAK, data_folder, header, row, run_pmor, shares
from rivals import in_own_process

PLATE = "sandwich-plate", "--size", 100_000
CUBE, LARGER_CUBE, ROOM = ("cube",), ("cube", 45, 45, 46), ("room",)
GOAL = *PEAK, "--tol", 1e-4
REPEATS = 2


@contextmanager
def generated(kind: str, *sizes: int) -> Iterator[Path]:
    """The problem file of a model whose generator comes with the test data."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, data_folder().parent / "make_model.py", kind, folder, *map(str, sizes)]
        subprocess.run(command, check=True)
        yield Path(folder, "problem.toml")


def machine_rates() -> tuple[float, float]:
    """Operations a second in a matrix product, and bytes a second, read plus written, in a copy."""
    matrix, source, target = np.ones((2000, 2000)), np.ones(1 << 26), np.ones(1 << 26)
    product, copy = (
        min(timeit.repeat(work, number=1)) for work in (lambda: matrix @ matrix, lambda: np.copyto(target, source))
    )
    return 2 * len(matrix) ** 3 / product, 2 * source.nbytes / copy


def limit(run: dict, operations_a_second: float, bytes_a_second: float) -> float:
    """Seconds for exact real factorisations at the rate of a product, and for solves at that rate or that of a copy.

    An iteration makes at least one solve, which reads the factors twice. A complex column takes 8 operations an entry.
    """
    operations, entries = run["factors"]["operations"], run["factors"]["entries"]
    solves = max(16 * entries * run["iterations"] / bytes_a_second, 8 * entries * run["solves"] / operations_a_second)
    return run["factorizations"] * operations / operations_a_second + solves


def _in_turns(model: Sequence[object], ranks: Sequence[int], earlier: Path | None) -> list[dict]:
    """The best run on each number of ranks. They take turns, since the first to touch fresh memory pays for it."""
    jobs = [{"ranks": count} for count in ranks] + ([{"source": earlier}] if earlier else [])
    turns = [[run_pmor(*model, *GOAL, **job)[0] for job in jobs] for _ in range(REPEATS)]
    best = [min(runs, key=lambda run: run["process"]) for runs in zip(*turns, strict=True)]
    if earlier:
        new, old = best[0], best.pop()
        speed_up, memory = old["process"] / new["process"], new["peak_memory_bytes"] / old["peak_memory_bytes"]
        print(f"{speed_up:.2f} times as fast as the earlier {old['process']:.1f} s, in {memory:.0%} of the memory:")
    return best


def speed(earlier: Path | None) -> None:
    rates = in_own_process(machine_rates)
    print(f"{rates[0] / 1e9:.0f} GFlop/s and {rates[1] / 1e9:.0f} GB/s")
    header("model", "unknowns", "order", "seconds", "limit", "GB", "seconds on two ranks", "phases on one; on two")
    with generated(*CUBE) as cube, generated(*LARGER_CUBE) as larger, generated(*ROOM) as room:
        for name, model in {"Plate": PLATE, "Cube": [cube], "Larger cube": [larger], "Room": [room]}.items():
            one, two = _in_turns(model, (1, 2), earlier)
            cost = one["process"], limit(one, *rates), one["peak_memory_bytes"] / 1e9, two["process"]
            phases = f"{shares(one['seconds'])}; {shares(two['seconds'])}, waiting {two['waiting_share']:.0%}"
            row(name, one["full_model"]["order"], one["order"], *cost, phases)


def kinds_of_solid(earlier: Path | None) -> None:
    header("kind", "order", "factorisations", "seconds")
    for kind in solids.KINDS:
        with tempfile.TemporaryDirectory() as folder:
            (run,) = _in_turns([solids.write(kind, Path(folder))], (1,), earlier)
        row(kind, run["order"], run["factorizations"], run["process"])


def by_iteration() -> None:
    header("unknowns", "solver", "order", "seconds", "GB")
    for size, solver in ((100_000, "mumps"), (100_000, "iterative"), (1_000_000, "iterative")):
        run, _ = run_pmor("heated-block", "--size", size, "--solver", solver, *GOAL)
        row(size, solver, run["order"], run["process"], run["peak_memory_bytes"] / 1e9)
