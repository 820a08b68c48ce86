"""Models with hundreds or thousands of resonances: their reduction, and the use of a reduced model of high order."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp
from jobs import ONE_THREAD, PEAK, data_folder, header, row, run_pmor, shares
from rooms import room, write_room
from scipy.sparse.linalg import eigsh

import pmor
from pmor.analysis.response import norms
from pmor.backends.planning.resources import threads
from pmor.cli.main import main

PANEL_MODES, FRESH_POINTS = 190, 40


def _true_error(system: pmor.System, model: pmor.ReducedModel, band: tuple[float, float]) -> float:
    """By SciPy's sparse LU, at random frequencies. Their largest value is below the peak, so this errs high."""
    s = 1j * np.random.default_rng(0).uniform(*band, FRESH_POINTS)
    truth = system.response(s)
    return float(norms(truth - model.response(s)).max() / norms(truth).max())


def rooms() -> None:
    """The third run takes the band of the first on the mesh of the last, which sets the cost of that mesh apart."""
    (small, narrow), (large, wide) = room(500), room(2500)
    header("resonances", "unknowns", "ranks", "order", "error", "factorisations", "seconds", "GB", "phases")
    for count, system, band, ranks in (
        (500, small, narrow, 1),
        (500, small, narrow, 2),
        (500, large, narrow, 1),
        (2500, large, wide, 1),
    ):
        with tempfile.TemporaryDirectory() as folder:
            run, model = run_pmor(
                write_room(Path(folder), system, band), *PEAK, "--tol", 1e-3, "--no-report", ranks=ranks
            )
        cost = run["factorizations"], run["process"], run["peak_memory_bytes"] / 1e9, shares(run["seconds"])
        row(count, system.order, ranks, run["order"], _true_error(system, model, band), *cost)


def _lanczos_on_panel() -> None:
    matrices = scipy.io.loadmat(data_folder().parent / "problems/hard/panel.mat")
    start = time.perf_counter()
    eigsh(sp.csc_matrix(matrices["K"]), PANEL_MODES, sp.csc_matrix(matrices["M"]), sigma=0)
    print(time.perf_counter() - start)


def panel() -> None:
    """From matrices in memory to the result, as the best of three."""
    job = data_folder().parent / "problems/hard/panel.toml", "--tol", 1e-4, "--no-report"
    run = min((run_pmor(*job)[0] for _ in range(3)), key=lambda run: run["seconds"]["total"])
    command = [sys.executable, __file__]
    lanczos = min(float(subprocess.check_output(command, env=os.environ | ONE_THREAD)) for _ in range(3))
    header("order", "seconds", f"over SciPy's Lanczos for {PANEL_MODES} modes", "phases")
    row(run["order"], run["seconds"]["total"], run["seconds"]["total"] / lanczos, shares(run["seconds"]))


def use() -> None:
    """Commands on a reduced room, in this process. The limit of a simulation is one eigenproblem and its table."""
    system, band = room(250)
    model = pmor.reduce(system, band, tol=1e-3, error="peak").model
    M, D, K = model.K.by_power()[::-1]
    header("command", f"seconds at order {model.order}", "over the limit")
    with tempfile.TemporaryDirectory() as folder, threads(1):
        model.save(rom := Path(folder, "rom.h5"))
        start = time.perf_counter()
        np.linalg.eig(np.block([[0 * K, np.eye(len(K))], [-np.linalg.solve(M, K), -np.linalg.solve(M, D)]]))
        np.savetxt(Path(folder, "limit.csv"), np.random.default_rng(0).random((4000, 3)), delimiter=",")
        limit = time.perf_counter() - start
        for command, *flags in (
            ("simulate", "--points", "4000", "--duration", "1", "--out", f"{folder}/step.csv"),
            ("sweep", "--out", f"{folder}/sweep.csv"),
            ("poles",),
            ("export", "--out", f"{folder}/room.fmu"),
        ):
            start = time.perf_counter()
            if main([command, str(rom), *flags]):
                sys.exit(f"pmor {command} failed")
            row(command, seconds := time.perf_counter() - start, seconds / limit)


if __name__ == "__main__":
    _lanczos_on_panel()
