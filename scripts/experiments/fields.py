"""The tolerance on the field against direct solves."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from jobs import data_folder, header, row
from scipy.sparse.linalg import splu

import pmor
from pmor.model.matrix import load_whole

TOL, FRESH_POINTS, MOST_RESONANCES, REFINEMENTS = 1e-3, 20, 40, 3
PROBLEMS = "results/lug", "results/sink", "rail", "field/vibro-acoustic"


def gradient(system: pmor.System) -> sp.csr_array:
    """The difference between each pair of unknowns that K couples. Like a stress, it weighs the rough part."""
    pairs = sp.triu(sum(abs(sp.csr_array(load_whole(matrix))) for matrix in system.K.matrices), 1).tocoo()
    identity = sp.identity(system.order, format="csr")
    return sp.csr_array(identity[pairs.row] - identity[pairs.col])


def relative_error(truth: np.ndarray, approximation: np.ndarray) -> float:
    """The larger of those in the 2-norm and in the largest entry, for the worst input."""
    miss = truth - approximation
    return max(float((np.linalg.norm(miss, p, axis=0) / np.linalg.norm(truth, p, axis=0)).max()) for p in (2, np.inf))


def true_errors(
    system: pmor.System, model: pmor.ReducedModel, basis: Path, quantities: dict, omega: np.ndarray
) -> dict:
    """By SciPy's sparse LU refined term by term in extended precision, as the tips of sharp resonances need."""
    errors = dict.fromkeys(["state", *quantities], 0.0)
    terms = [sp.csr_array(load_whole(matrix)).astype(np.clongdouble) for matrix in system.K.matrices]
    for s in 1j * omega:
        K, B = sp.csc_matrix(system.K.sparse_at(s)), system.B.sparse_at(s).toarray()
        x = (lu := splu(K)).solve(B)
        for _ in range(REFINEMENTS):
            parts = zip(system.K.weights(np.array(s)), terms, strict=True)
            x += lu.solve(
                (B - sum(weight * (term @ x.astype(np.clongdouble)) for weight, term in parts)).astype(complex)
            )
        for name in errors:
            truth = quantities[name] @ x if name in quantities else x
            errors[name] = max(errors[name], relative_error(truth, model.field(s, basis, quantity=name)))
    return errors


def frequencies(model: pmor.ReducedModel, lowest: float) -> np.ndarray:
    """The tips of the model's resonances, and random frequencies."""
    rng, low, high = np.random.default_rng(0), max(model.band[0][0], lowest * model.band[-1][1]), model.band[-1][1]
    poles = rng.permutation(model.poles().values)[:MOST_RESONANCES]
    tips = poles.imag * np.where(abs(poles.real) < 1e-7 * abs(poles), 1 + 1e-4, 1)
    omega = np.r_[tips, rng.uniform(low, high, FRESH_POINTS), np.geomspace(low, high, FRESH_POINTS)]
    return omega[(omega >= low) & (omega <= high)]


def tolerance() -> None:
    header("model", "inputs", "order for H alone", "order with the field", "error of the state", "of the quantity")
    for name in PROBLEMS:
        problem = pmor.read(data_folder().parent / f"problems/{name}.toml")
        system, quantities = problem.system, problem.quantities or {"gradient": gradient(problem.system)}
        reduced = partial(pmor.reduce, system, problem.band, tol=TOL, error="peak")
        with tempfile.TemporaryDirectory() as folder:
            basis = Path(folder, "basis.h5")
            model = reduced(quantities=quantities, basis=basis).model
            errors = true_errors(system, model, basis, quantities, frequencies(model, 1e-3))
        row(Path(name).name, system.inputs, reduced().model.order, model.order, *errors.values())
