"""The heated block by iteration: growth with size, two ranks, and the direct solver."""

import numpy as np
import rivals
import scaling
from jobs import PEAK, header, row, run_pmor, shares

from pmor import examples
from pmor.analysis.response import norms
from pmor.backends.backend import Backend
from pmor.backends.communication.stack import open_team
from pmor.backends.launch import lead
from pmor.backends.planning.groups import GroupOptions
from pmor.backends.planning.resources import Stopwatch
from pmor.backends.solvers.base import Estimate

SMALL, TIMED, LARGE = 100_000, 300_000, 1_000_000


def _factors(size: int, *, timed: bool) -> tuple[Estimate, float]:
    """MUMPS' estimate, and the seconds of one factorisation without its analysis."""

    def work(backend: Backend) -> tuple[Estimate, float]:
        analysis = backend.watch.seconds()["factorize"]
        backend.sample(backend.band.spread(1)[: int(timed)])
        return backend.plan.estimate, backend.watch.seconds()["factorize"] - analysis

    problem = examples.built_in("heated-block", size)
    return lead(open_team(), problem.system, problem.band, GroupOptions("mumps"), Stopwatch(), work)


def _direct_at_full_size() -> tuple[Estimate, float]:
    (small, seconds), (large, _) = _factors(TIMED, timed=True), _factors(LARGE, timed=False)
    return large, seconds * large.operations / small.operations


def compare() -> None:
    jobs = (SMALL, "mumps", 1), (SMALL, "iterative", 1), (LARGE, "iterative", 1), (LARGE, "iterative", 2)
    runs, models = [], []
    header("unknowns", "solver", "ranks", "order", "checked error", "solves", "iterations", "seconds", "GB", "phases")
    for size, solver, ranks in jobs:
        run, model = run_pmor("heated-block", "--size", size, "--solver", solver, *PEAK, "--tol", 1e-4, ranks=ranks)
        runs.append(run)
        models.append(model)
        work = run["solves"], (run["krylov"] or {}).get("iterations", "-"), run["process"]
        result = run["order"], run["error"]["checked"]
        row(size, solver, ranks, *result, *work, run["peak_memory_bytes"] / 1e9, shares(run["seconds"]))
    direct, small, large, two = runs
    H = [model.response(1j * np.geomspace(1e-4, 10, 200)) for model in models]
    header("tenfold: time", "memory", "two ranks", "direct against iterated model", "one against two ranks")
    growth = large["process"] / small["process"], large["peak_memory_bytes"] / small["peak_memory_bytes"]
    row(
        *growth,
        large["process"] / two["process"],
        *(float(norms(H[j] - H[j + 1]).max() / norms(H[j]).max()) for j in (0, 2)),
    )
    factors, seconds = rivals.in_own_process(_direct_at_full_size)
    header("MUMPS at full size: operations", "GB", "seconds a factorisation", "over our run", "factorisations at 1e5")
    row(factors.operations, factors.memory / 1e9, seconds, seconds / large["process"], direct["factorizations"])
    scaling.print_measured([large, two])
    scaling.print_predicted([large], 1e8)
