"""Speed and memory, as ratios within one run. Name the parts to run, or none for all."""

import io
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import rivals
import scaling
import scipy.io
import scipy.sparse as sp
from jobs import header, row, run_parts, run_pmor

import pmor
from pmor import examples
from pmor.backends.backend import Backend
from pmor.backends.planning.resources import threads
from pmor.io.readers import open_matrix_file

PLATE = "sandwich-plate", "--size", 100_000, "--tol", 1e-4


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


def plate() -> None:
    """Against the solver's own time, against a direct sweep, and on two ranks."""
    one, two = (run_pmor(*PLATE, "--groups", 1, ranks=ranks)[0] for ranks in (1, 2))
    seconds = one["seconds"]
    point = rivals.in_own_process(_seconds_for_a_direct_point)
    header("seconds", "over factorize + solve", "1000 direct points, over it", "2 ranks: speed-up", "memory")
    solver, memory = seconds["factorize"] + seconds["solve"], two["peak_memory_bytes"] / one["peak_memory_bytes"]
    total = seconds["total"]
    row(total, total / solver, 1000 * point / total, total / two["seconds"]["total"], memory)
    scaling.print_measured([one, two])
    scaling.print_predicted([one])


def gun() -> None:
    """StrAIKA with two groups. Two copies of the one-rank job at once show what the machine allows."""
    job = "rf-gun", "--order", 30, "--no-report"
    runs = [run_pmor(*job, "--groups", ranks, ranks=ranks)[0] for ranks in (1, 2)]
    scaling.print_measured(runs)
    with ThreadPoolExecutor(2) as pool:
        together = max(summary["seconds"]["total"] for summary, _ in pool.map(lambda _: run_pmor(*job), range(2)))
    header("speed-up for each factorisation", "two independent jobs at once")
    each = [run["seconds"]["total"] / run["factorizations"] for run in runs]
    row(each[0] / each[1], 2 * runs[0]["seconds"]["total"] / together)


def rod() -> None:
    header("unknowns", "error estimate", "seconds", "GB")
    for size in (100_000, 1_000_000):
        summary, _ = run_pmor("heated-rod", "--size", size, "--method", "adaptive", "--order", 10)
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
    cards = ["title", "0 0 0 0", f"RUA {matrix.shape[0]} {matrix.shape[1]} {matrix.nnz} 0", "(I14) (I14) (D25.15)"]
    cards += [f"{i + 1:14d}" for i in np.r_[columns.indptr, columns.indices]] + [f"{v:25.15E}" for v in columns.data]
    return {
        "Matrix Market": market.getvalue(),
        "Harwell-Boeing": "\n".join([*cards, ""]).encode(),
        "Abaqus coordinate": "".join(f"{i} {j} {v:.15e}\n" for i, j, v in entries).encode(),
        "Abaqus by node": "".join(f"{i},1, {j},1, {v:.15e}\n" for i, j, v in entries if i >= j).encode(),
    }


def reading() -> None:
    costs: dict[str, list[tuple[float, int]]] = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "matrix")
        for n in (100_000, 1_000_000):
            for name, content in _files(sp.coo_array(sp.diags([0.1, 0.7, 0.1], [-1, 0, 1], shape=(n, n)))).items():
                path.write_bytes(content)
                seconds = best_time(lambda: open_matrix_file(path).get(), 3)
                tracemalloc.start()
                open_matrix_file(path).get()
                costs.setdefault(name, []).append((seconds, tracemalloc.get_traced_memory()[1]))
                tracemalloc.stop()
    header("format", "seconds for 3,000,000 entries", "time over 300,000", "memory over 300,000")
    for name, (small, large) in costs.items():
        row(name, large[0], large[0] / small[0], large[1] / small[1])


PARTS = {f"pymor-{name}": partial(rivals.compare, name) for name in rivals.ORDERS} | {
    "plate": plate,
    "gun": gun,
    "rod": rod,
    "sweep": sweep,
    "reading": reading,
}

if __name__ == "__main__":
    run_parts(PARTS)
