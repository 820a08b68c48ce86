"""Speed and memory, as ratios within one run. Name the parts to run, or none for all."""

import io
import statistics
import tempfile
import time
import timeit
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import blocks
import circuits
import classics
import large
import numpy as np
import parameter_study
import parts
import rich_bands
import rivals
import scaling
import scipy.io
import scipy.sparse as sp
from jobs import PEAK, data_folder, header, row, run_parts, run_pmor, shares

import pmor
from pmor import examples
from pmor.backends.backend import Backend
from pmor.backends.planning.resources import threads
from pmor.io.matrices import open_matrix_file
from pmor.io.netlist.nodal import netlist_problem
from pmor.model.band import as_band

FIELD = "porous-room", "open-pml", "chip", "power-net", "vibro-acoustic"


def best_time(work: Callable[[], object], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def _seconds_for_a_direct_point() -> float:
    def work(backend: Backend) -> float:
        backend.sample(backend.band.spread(1))
        return best_time(lambda: backend.sample(backend.band.spread(3)), 1) / 3

    return rivals.on_backend(examples.built_in("sandwich-plate", 100_000), work)


def field() -> None:
    """Whole processes on the engineering models."""
    header("model", "order", "factorisations", "solves", "seconds", "phases")
    for name in FIELD:
        run, _ = run_pmor(data_folder().parent / f"problems/field/{name}.toml", *PEAK, "--tol", 1e-4, "--no-report")
        row(name, run["order"], run["factorizations"], run["solves"], run["process"], shares(run["seconds"]))


def sweep_of_plate() -> None:
    seconds = run_pmor(*large.PLATE, *PEAK, "--tol", 1e-4)[0]["process"]
    header("a direct sweep of 1,000 points, over the reduction")
    row(1000 * rivals.in_own_process(_seconds_for_a_direct_point) / seconds)


def gun() -> None:
    """StrAIKA in one layer, with its report. Two copies of the one-rank job at once show what the machine allows."""
    job = "rf-gun", *PEAK, "--order", 30, "--inner-iterations", 0
    runs = [min((run_pmor(*job, ranks=ranks)[0] for _ in range(3)), key=lambda run: run["process"]) for ranks in (1, 2)]
    scaling.print_measured(runs)
    with ThreadPoolExecutor(2) as pool:
        together = max(summary["process"] for summary, _ in pool.map(lambda _: run_pmor(*job), range(2)))
    header("speed-up of the process", "of the run in it", "two independent jobs at once")
    totals = [run["seconds"]["total"] for run in runs]
    row(runs[0]["process"] / runs[1]["process"], totals[0] / totals[1], 2 * runs[0]["process"] / together)


def rod() -> None:
    header("unknowns", "error estimate", "seconds", "GB")
    for size in (100_000, 1_000_000):
        summary, _ = run_pmor("heated-rod", "--size", size, *PEAK, "--method", "adaptive", "--order", 10)
        row(size, summary["error"]["estimate"], summary["seconds"]["total"], summary["peak_memory_bytes"] / 1e9)


def sweep() -> None:
    rng = np.random.default_rng(0)
    terms = [(text, rng.standard_normal((30, 30))) for text in ("s**2", "1", "(1 + s**0.6) / (2 + s**0.6)")]
    model = pmor.System(terms, rng.standard_normal((30, 2)), rng.standard_normal((3, 30)))
    s = 1j * np.geomspace(0.1, 100, 10_000)
    K, B = model.K.at(s), model.B.at(s)
    with threads(1):
        ours, batched = best_time(lambda: model.response(s)), best_time(lambda: np.linalg.solve(K, B))
    header("10,000 points of order 30, seconds", "over one batched NumPy solve")
    row(ours, ours / batched)


def _files(matrix: sp.coo_array) -> dict[str, bytes]:
    market, columns = io.BytesIO(), sp.csc_array(matrix)
    scipy.io.mmwrite(market, matrix, symmetry="general")
    entries = list(zip(matrix.row + 1, matrix.col + 1, matrix.data, strict=True))
    by_column = sorted(entries, key=lambda entry: (entry[1], entry[0]))
    cards = ["title", "0 0 0 0", f"RUA {matrix.shape[0]} {matrix.shape[1]} {matrix.nnz} 0", "(I14) (I14) (D25.15)"]
    cards += [f"{i + 1:14d}" for i in np.r_[columns.indptr, columns.indices]] + [f"{v:25.15E}" for v in columns.data]
    size, triplets = (
        "{} {} {}\n".format(*matrix.shape, matrix.nnz),
        "".join(f"{i} {j} {v:.15e}\n" for i, j, v in entries),
    )
    octave = "# name: A\n# type: sparse matrix\n# nnz: {2}\n# rows: {0}\n# columns: {1}\n".format(*size.split())
    punch = (f"DMIG*   {'K':16}{j:16d}{1:16d}\n*       {i:16d}{1:16d}{v:16.9E}\n" for i, j, v in entries if i <= j)
    return {
        "DMIG": "".join(["DMIG,K,0,6,2\n", *punch]).encode(),
        "Octave text": (octave + triplets).encode(),
        "Triplets with a size line": (size + triplets).encode(),
        "Triplets below ranges": ("1 {} 1 {}\n".format(*matrix.shape) + triplets).encode(),
        "Positions in parentheses": "".join(f"({i - 1},{j - 1}) {v:.15e}\n" for i, j, v in entries).encode(),
        "Labelled rows": "".join(
            f"\nrow {j - 1}:" * int(i == max(1, j - 1)) + f" ({i - 1}, {v:.15e})" for i, j, v in by_column
        ).encode(),
        "A wrapped vector": "".join(f"{v:.15e}" + " \n"[k % 7 == 6] for k, v in enumerate(matrix.data)).encode(),
        "Dense CSV": "".join(f"{v:.15e},{v:.15e},{v:.15e}\n" for v in matrix.data[::3]).encode(),
        "Abaqus loads": "".join(
            ["*CLOAD, REAL\n", *(f"{k},1, {v:.15e}\n" for k, v in enumerate(matrix.data, 1))]
        ).encode(),
        "Matrix Market": market.getvalue(),
        "Harwell-Boeing": "\n".join([*cards, ""]).encode(),
        "Abaqus coordinate": triplets.encode(),
        "Abaqus by node": "".join(f"{i},1, {j},1, {v:.15e}\n" for i, j, v in entries if i >= j).encode(),
    }


def _seconds_to_read(path: Path, times: int) -> float:
    return timeit.timeit(lambda: open_matrix_file(path).get(), number=times) / times


def _bytes_to_read(path: Path) -> int:
    tracemalloc.start()
    open_matrix_file(path).get()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def netlist_reading() -> None:
    costs = []
    with tempfile.TemporaryDirectory() as folder:
        for nodes in (33_400, 334_000):
            (path := Path(folder, "grid.cir")).write_text(circuits.grid(nodes))
            seconds = best_time(read := partial(netlist_problem, path, None, as_band(circuits.BAND)), 3)
            tracemalloc.start()
            read()
            costs.append((seconds, tracemalloc.get_traced_memory()[1]))
            tracemalloc.stop()
    header("seconds for a million elements", "GB", "time over 100,000", "memory over 100,000")
    row(costs[1][0], costs[1][1] / 1e9, *map(float, np.divide(costs[1], costs[0])))


def reading() -> None:
    """Ten readings of a small file take turns with one of a large file, so that both meet the same noise."""
    files = [_files(sp.coo_array(sp.diags([0.1, 0.7, 0.1], [-1, 0, 1], shape=(n, n)))) for n in (20_000, 200_000)]
    header("format", "seconds for 200,000 unknowns", "bytes an entry", "time over 20,000", "memory over 20,000")
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small"), Path(folder, "large")
        for name in files[0]:
            small.write_bytes(files[0][name])
            large.write_bytes(files[1][name])
            turns = [(_seconds_to_read(small, 10), _seconds_to_read(large, 1)) for _ in range(7)]
            ratio, memory = statistics.median(slow / fast for fast, slow in turns), _bytes_to_read(large)
            row(name, min(slow for _, slow in turns), memory / 600_000, ratio, memory / _bytes_to_read(small))


PARTS = {f"pymor-{name}": partial(rivals.compare, name) for name in rivals.ORDERS} | {
    "field": field,
    "large": large.against_limit,
    "solids": large.kinds_of_solid,
    "straika": large.straika_on_the_plate,
    "pardiso": large.with_pip_alone,
    "plate": sweep_of_plate,
    "block": blocks.compare,
    "rooms": rich_bands.rooms,
    "panel": rich_bands.panel,
    "use": rich_bands.use,
    "classics": classics.compare,
    "parts": parts.compare,
    "parameters": parameter_study.compare,
    "netlist": circuits.compare,
    "gun": gun,
    "rod": rod,
    "sweep": sweep,
    "reading": reading,
    "netlist-reading": netlist_reading,
}

if __name__ == "__main__":
    run_parts(PARTS)
