"""pyMOR's methods against pmor: the time to a model of equal or smaller error and order.

Each side runs in a process of its own with one thread, and is timed from matrices in memory.
"""

import importlib
import inspect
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
from jobs import ONE_THREAD, data_folder, header, row, shares
from scipy.sparse.linalg import splu

import pmor
from pmor import examples
from pmor.analysis.error import PeakError
from pmor.backends.backend import Backend
from pmor.backends.communication.stack import find_stack, open_team
from pmor.backends.launch import lead
from pmor.backends.planning.groups import GroupOptions
from pmor.backends.planning.resources import Stopwatch, peak_memory
from pmor.io.problems.problem import Problem, build_problem
from pmor.io.problems.recognition import recognise
from pmor.methods.verification import TrueResponse, true_response
from pmor.model.band import as_band
from pmor.model.matrix import load_whole

# The orders at which pyMOR runs: the paper's, and 40 on the rail.
ORDERS = {"sandwich-beam": 16, "heated-rod": 10, "rf-gun": 30, "rail": 40}
SAMPLE_COUNTS = (17, 33, 65, 129)
# Iterations that do not converge are cut short.
ITERATION_SECONDS, IRKA_ITERATIONS = 150, 3


@dataclass
class Entry:
    model: pmor.System
    seconds: float
    factorizations: int | str
    memory: int
    phases: str = ""


def in_own_process(function: Callable[..., Any], *arguments: Any) -> Any:
    os.environ.update(ONE_THREAD)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def on_backend(problem: Problem, work: Callable[[Backend], Any]) -> Any:
    return lead(open_team(), problem.system, problem.band, GroupOptions(), Stopwatch(), work)


def load_problem(name: str) -> Problem:
    if name != "rail":
        return examples.built_in(name, 100_000 if name == "heated-rod" else None)
    folder = data_folder()
    return build_problem(
        name, recognise([folder / "models/rail_20209.mat"]).description(folder), folder, as_band((1e-6, 1e2))
    )


class FullModel:
    """H and H' for pyMOR, set up as well as SciPy allows: one symmetric-mode SuperLU for each point."""

    def __init__(self, system: pmor.System) -> None:
        self.system, self.factorizations = system, 0
        self.K = [sp.csc_matrix(load_whole(matrix)) for matrix in system.K.matrices]
        self.B, self.C = system.B.at(np.array(1j)), system.C.at(np.array(1j))
        self.at = cache(self._at)

    def _at(self, s: complex, derivative: bool) -> tuple[np.ndarray, np.ndarray | None]:
        if s.imag < 0:
            return tuple(None if part is None else part.conj() for part in self.at(s.conjugate(), derivative))
        self.factorizations += 1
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


def iterative_or_balanced(name: str, method: str) -> list[Entry]:
    from pymor.models.iosys import LTIModel
    from pymor.models.transfer_function import TransferFunction
    from pymor.reductors.bt import BTReductor
    from pymor.reductors.h2 import IRKAReductor, TFIRKAReductor

    quiet_pymor()
    problem, order = load_problem(name), ORDERS[name]
    full = FullModel(problem.system)
    points = 1j * problem.band.spread(order // 2) + 1e-3 * problem.band.spread(order // 2)
    start = time.perf_counter()
    if method == "TF-IRKA":
        full.at(complex(points[0]), True)
        iterations = int(np.clip(ITERATION_SECONDS / (len(points) * (time.perf_counter() - start)), 1, 100))
        H, dH = (lambda s, k=k: full.at(complex(s), True)[k] for k in (0, 1))
        function = TransferFunction(problem.system.inputs, problem.system.outputs, H, dH)
        reductor = TFIRKAReductor(function)
        try:
            rom = reductor.reduce(np.r_[points, points.conj()], tol=1e-3, maxit=iterations)
        except (ValueError, RuntimeError):
            return []
    else:
        model = LTIModel.from_matrices(full.K[1], full.B.real, full.C.real, E=full.K[0])
        if method == "IRKA":
            rom = IRKAReductor(model).reduce(problem.band.spread(order), tol=1e-3, maxit=IRKA_ITERATIONS)
        else:
            rom = BTReductor(model).reduce(order)
    return [Entry(_as_system(rom), time.perf_counter() - start, full.factorizations or "-", peak_memory())]


def loewner(s: np.ndarray, values: np.ndarray, order: int) -> pmor.System:
    from pymor.reductors.loewner import LoewnerReductor

    return _as_system(LoewnerReductor(s[:-1], values[:-1], mimo_handling="full").reduce(r=order, tol=0))


def aaa(s: np.ndarray, values: np.ndarray, order: int) -> pmor.System:
    """The denominator has this degree. Its barycentric form needs that many states for each input."""
    from pymor.reductors.aaa import PAAAReductor

    fit = PAAAReductor(s, values, post_process=False).reduce(tol=1e-13, max_itpl=[min(order + 1, len(s) - 1)])
    form = inspect.getclosurevars(fit.tf).nonlocals
    nodes, weights, ports = form["itpl_nodes"][0], form["coefs"], np.eye(values.shape[2])
    # (s - nodes) x = v, weights x = u, and y = sum of weights H(nodes) x.
    count = len(nodes)
    E, A = np.diag(np.r_[np.ones(count), 0]), np.block([[np.diag(nodes), np.ones((count, 1))], [-weights, 0]])
    C = np.hstack([*(weights[:, None, None] * form["itpl_vals"].reshape(count, *values.shape[1:])), 0 * values[0]])
    return pmor.System(
        [("s", np.kron(E, ports)), (-1, np.kron(A, ports))], np.kron(np.eye(count + 1)[:, -1:], ports), C
    )


def fits_of_samples(name: str, fit: Callable[[np.ndarray, np.ndarray, int], pmor.System]) -> list[Entry]:
    """One entry for each number of samples. The grids are nested, and each entry pays for its own."""
    # Imports are not timed.
    for module in ("loewner", "aaa"):
        importlib.import_module(f"pymor.reductors.{module}")
    quiet_pymor()
    problem, entries, sampling = load_problem(name), [], 0.0
    full, band = FullModel(problem.system), problem.band
    finest = (np.geomspace if band.high > 500 * band.low else np.linspace)(band.low, band.high, SAMPLE_COUNTS[-1])
    for count in SAMPLE_COUNTS:
        s = 1j * finest[:: (len(finest) - 1) // (count - 1)]
        start = time.perf_counter()
        values = np.array([full.at(complex(point), False)[0] for point in s])
        sampling += time.perf_counter() - start
        start = time.perf_counter()
        model = fit(s, values, ORDERS[name])
        entries.append(Entry(model, sampling + time.perf_counter() - start, count, peak_memory()))
    return entries


def timed(problem: Problem, **settings: Any) -> Entry:
    find_stack()
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    result = pmor.reduce(problem.system, problem.band, **{"error": "peak"} | settings)
    seconds, summary = time.perf_counter() - start, result.summary
    return Entry(result.model, seconds, summary["factorizations"], peak_memory(), shares(summary["seconds"]))


def ours(name: str, tol: float, order: int) -> Entry:
    return timed(load_problem(name), tol=tol, order=order)


def _truth(name: str, models: list[pmor.System]) -> TrueResponse:
    return on_backend(load_problem(name), lambda backend: true_response(backend, models, 120))


def compare(*names: str) -> None:
    sides = ("order", "error", "factorisations", "seconds", "GB")
    header("model", "pyMOR's method", *sides, *(f"pmor: {side}" for side in sides), "ratio", "pmor's phases")
    for name in names:
        methods = ("IRKA", "balanced truncation") if name == "rail" else ("TF-IRKA",)
        found = {method: in_own_process(iterative_or_balanced, name, method) for method in methods}
        found |= {
            label: in_own_process(fits_of_samples, name, fit) for label, fit in (("Loewner", loewner), ("AAA", aaa))
        }
        truth = in_own_process(_truth, name, [entry.model for entries in found.values() for entry in entries])
        for method, entries in found.items():
            if not entries:
                row(name, f"{method}: broke down", *["-"] * 12)
                continue
            errors = [float(truth.errors(entry.model, PeakError()).max()) for entry in entries]
            # pyMOR is given hindsight for free: the fewest samples that come near its best error.
            rival, error = next(pair for pair in zip(entries, errors, strict=True) if pair[1] <= 2 * min(errors))
            own = in_own_process(ours, name, min(error, 0.5), rival.model.order)
            cells = [
                cell
                for one in (rival, own)
                for cell in (
                    one.model.order,
                    float(truth.errors(one.model, PeakError()).max()),
                    one.factorizations,
                    one.seconds,
                    one.memory / 1e9,
                )
            ]
            row(name, method, *cells, rival.seconds / own.seconds, own.phases)
