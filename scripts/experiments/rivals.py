"""pyMOR's methods against pmor: the time to a model of equal or smaller error and order.

Each side runs in a process of its own with one thread, and is timed from matrices in memory.
"""

import multiprocessing
import os
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from jobs import ONE_THREAD, data_folder, header, row
from scipy.sparse.linalg import splu

import pmor
from pmor import examples
from pmor.analysis.error import PeakError
from pmor.backends.backend import Backend
from pmor.backends.communication.stack import find_stack, open_team
from pmor.backends.launch import lead
from pmor.backends.planning.groups import GroupOptions
from pmor.backends.planning.resources import Stopwatch
from pmor.io.problems.problem import Problem, build_problem
from pmor.io.problems.recognition import recognise
from pmor.methods.verification import TrueResponse, true_response
from pmor.model.band import as_band
from pmor.model.matrix import load_whole

# The orders at which pyMOR runs: the paper's, and 40 on the rail.
ORDERS = {"sandwich-beam": 16, "rail": 40}
SAMPLE_COUNTS = (17, 33, 65, 129)


@dataclass
class Entry:
    model: pmor.System
    seconds: float


def in_own_process(function: Callable[..., Any], *arguments: Any) -> Any:
    os.environ.update(ONE_THREAD)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def on_backend(problem: Problem, work: Callable[[Backend], Any]) -> Any:
    return lead(open_team(), problem.system, problem.band, GroupOptions(), Stopwatch(), work)


def load_problem(name: str) -> Problem:
    if name != "rail":
        return examples.built_in(name)
    folder = data_folder()
    return build_problem(
        name, recognise([folder / "models/rail_20209.mat"]).description(folder), folder, as_band((1e-6, 1e2))
    )


class FullModel:
    """H and H' for pyMOR, set up as well as SciPy allows: one symmetric-mode SuperLU for each point."""

    def __init__(self, system: pmor.System) -> None:
        self.system = system
        self.K = [sp.csc_matrix(load_whole(matrix)) for matrix in system.K.matrices]
        self.B, self.C = system.B.at(np.array(1j)), system.C.at(np.array(1j))
        self.at = cache(self._at)

    def _at(self, s: complex, derivative: bool) -> tuple[np.ndarray, np.ndarray | None]:
        if s.imag < 0:
            return tuple(None if part is None else part.conj() for part in self.at(s.conjugate(), derivative))
        K = sum(w * matrix for w, matrix in zip(self.system.K.weights(np.array(s)), self.K, strict=True))
        lu = splu(K, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, relax=1, options={"SymmetricMode": True})
        x = lu.solve(self.B)
        if not derivative:
            return self.C @ x, None
        slope = sum(w * (matrix @ x) for w, matrix in zip(self.system.K.slopes(np.array(s)), self.K, strict=True))
        return self.C @ x, -self.C @ lu.solve(slope)


def _as_system(rom: Any) -> pmor.System:
    A, B, C, D, E = rom.to_matrices(format="dense")
    return pmor.System([("s", np.eye(len(A)) if E is None else E), (-1, A)], B, C, D)


def quiet_pymor() -> None:
    from pymor.core.logger import set_log_levels

    set_log_levels({"pymor": "ERROR"})
    warnings.simplefilter("ignore")


def tf_irka(name: str) -> list[Entry]:
    from pymor.models.transfer_function import TransferFunction
    from pymor.reductors.h2 import TFIRKAReductor

    quiet_pymor()
    problem = load_problem(name)
    full, points = FullModel(problem.system), (1j + 1e-3) * problem.band.spread(ORDERS[name] // 2)
    start = time.perf_counter()
    H, dH = (lambda s, k=k: full.at(complex(s), True)[k] for k in (0, 1))
    function = TransferFunction(problem.system.inputs, problem.system.outputs, H, dH)
    rom = TFIRKAReductor(function).reduce(np.r_[points, points.conj()], tol=1e-3, maxit=100)
    return [Entry(_as_system(rom), time.perf_counter() - start)]


def balanced_truncation(name: str) -> list[Entry]:
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor

    quiet_pymor()
    full = FullModel(load_problem(name).system)
    start = time.perf_counter()
    rom = BTReductor(LTIModel.from_matrices(full.K[1], full.B.real, full.C.real, E=full.K[0])).reduce(ORDERS[name])
    return [Entry(_as_system(rom), time.perf_counter() - start)]


def loewner(name: str) -> list[Entry]:
    """One entry for each number of samples. The grids are nested, and each entry pays for its own."""
    from pymor.reductors.loewner import LoewnerReductor

    quiet_pymor()
    problem, entries, sampling = load_problem(name), [], 0.0
    full, band = FullModel(problem.system), problem.band
    finest = np.geomspace(band.low, band.high, SAMPLE_COUNTS[-1])
    for count in SAMPLE_COUNTS:
        s = 1j * finest[:: (len(finest) - 1) // (count - 1)]
        start = time.perf_counter()
        values = np.array([full.at(complex(point), False)[0] for point in s])
        sampling += time.perf_counter() - start
        start = time.perf_counter()
        rom = LoewnerReductor(s[:-1], values[:-1], mimo_handling="full").reduce(r=ORDERS[name], tol=0)
        entries.append(Entry(_as_system(rom), sampling + time.perf_counter() - start))
    return entries


def timed(problem: Problem, **settings: Any) -> Entry:
    find_stack()
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    result = pmor.reduce(problem.system, problem.band, **{"error": "peak"} | settings)
    return Entry(result.model, time.perf_counter() - start)


def ours(name: str, tol: float, order: int) -> Entry:
    return timed(load_problem(name), tol=tol, order=order)


def _truth(name: str, models: list[pmor.System]) -> TrueResponse:
    return on_backend(load_problem(name), lambda backend: true_response(backend, models, 120))


def compare() -> None:
    header("model", "pyMOR's method", "order", "error", "seconds", "pmor's order", "pmor's error", "pmor's seconds")
    for name, methods in (("sandwich-beam", (tf_irka, loewner)), ("rail", (balanced_truncation, loewner))):
        found = {method.__name__: in_own_process(method, name) for method in methods}
        truth = in_own_process(_truth, name, [entry.model for entries in found.values() for entry in entries])
        for method, entries in found.items():
            errors = [float(truth.errors(entry.model, PeakError()).max()) for entry in entries]
            # pyMOR is given hindsight for free: the fewest samples that come near its best error.
            rival, error = next(pair for pair in zip(entries, errors, strict=True) if pair[1] <= 2 * min(errors))
            own = in_own_process(ours, name, min(error, 0.5), rival.model.order)
            own_error = float(truth.errors(own.model, PeakError()).max())
            row(name, method, rival.model.order, error, rival.seconds, own.model.order, own_error, own.seconds)
