"""Parts with hundreds of ports, against what engineers use for them: Craig-Bampton, and block Krylov with balancing.

The rivals run on SciPy. They are told their modes, shifts and order, and check nothing. pmor finds and checks its own.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jobs import data_folder, header, row
from scipy.sparse.linalg import LinearOperator, eigsh, splu

import pmor
from pmor.analysis.error import CoupledError, PeakError
from pmor.analysis.response import Response
from pmor.backends.planning.resources import threads
from pmor.model.band import Band
from pmor.model.matrix import load_whole
from pmor.model.system import with_matrices

MODES, SHIFTS, BALANCED_ORDER, TRUE_POINTS = 30, 4, 500, 8


def _matrices(system: pmor.System) -> list[sp.csc_matrix]:
    """The mass, the stiffness and B."""
    return [sp.csc_matrix(load_whole(matrix)) for matrix in (*system.K.matrices, system.B.matrices[0])]


def _projected(system: pmor.System, V: np.ndarray) -> pmor.System:
    M, K, B = _matrices(system)
    loads = (B.T @ V).T
    return with_matrices(system, np.array([V.T @ (M @ V), V.T @ (K @ V)]), loads[None], loads.T[None])


def craig_bampton(system: pmor.System) -> pmor.System:
    """The static shapes of the ports, and the lowest modes with the ports clamped."""
    M, K, B = _matrices(system)
    ports = B.indices
    inner = np.setdiff1d(np.arange(system.order), ports)
    factors = splu(stiffness := K[inner][:, inner])
    inverse = LinearOperator(stiffness.shape, factors.solve, dtype=float)
    V = np.pad(B.toarray(), ((0, 0), (0, MODES)))
    V[inner, : len(ports)] = -factors.solve(K[inner][:, ports].toarray())
    V[inner, len(ports) :] = eigsh(stiffness, MODES, M[inner][:, inner], sigma=0, OPinv=inverse)[1]
    return _projected(system, V)


def block_krylov(system: pmor.System, band: Band) -> pmor.System:
    """For symmetric s E + K: all ports at a few real shifts, and then balanced truncation in modal coordinates."""
    E, K, B = _matrices(system)
    blocks = [splu(K + shift * E).solve(B.toarray()) for shift in band.high * np.geomspace(1e-4, 0.1, SHIFTS)]
    small = _projected(system, scipy.linalg.qr(np.hstack(blocks), mode="economic")[0])
    rates, modes = scipy.linalg.eigh(*small.K.stack[::-1])
    loads = modes.T @ small.B.stack[0]
    V = modes @ np.linalg.eigh(loads @ loads.T / (rates[:, None] + rates))[1][:, -BALANCED_ORDER:]
    return with_matrices(system, V.T @ small.K.stack @ V, V.T @ small.B.stack, small.C.stack @ V)


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start, result = time.perf_counter(), work()
    return result, time.perf_counter() - start


def _true_errors(problem: pmor.Problem, error: str, models: list[pmor.System]) -> list[float]:
    """By SciPy's sparse LU, at a few frequencies that include the ends of the band."""
    omega = problem.band.grid(TRUE_POINTS)
    truth = Response.of(omega, problem.system.response(1j * omega))
    measure = (CoupledError() if error == "coupled" else PeakError()).of(
        problem.band, truth, np.zeros(0, dtype=complex)
    )
    return [float(measure.errors(omega, truth.values, model.response(1j * omega)).max()) for model in models]


def compare() -> None:
    """From matrices in memory to the model, with one thread."""
    folder = data_folder().parent
    header("model", "ports", "method", "order", "error", "seconds")
    for name, tol, error in (
        ("bar-root", 1e-4, "coupled"),
        ("bar-wide", 1e-3, "coupled"),
        ("board", 1e-3, "peak"),
    ):
        problem = pmor.read(folder / f"problems/parts/{name}.toml")
        rival = "Craig-Bampton" if error == "coupled" else "Block Krylov"
        work = craig_bampton if error == "coupled" else partial(block_krylov, band=problem.band)
        with threads(1):
            ours = partial(pmor.reduce, problem, tol=tol, error=error)
            (result, own), (model, seconds) = _timed(ours), _timed(partial(work, problem.system))
        errors = _true_errors(problem, error, [result.model, model])
        row(name, model.inputs, "pmor", result.model.order, errors[0], own)
        row("", "", rival, model.order, errors[1], seconds)
