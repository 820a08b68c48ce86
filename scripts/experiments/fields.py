"""The tolerance on the field against direct solves, and the transients and RMS values against their references."""

import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from jobs import data_folder, header, row, run_parts
from scipy.sparse.linalg import splu

import pmor
from pmor.model.matrix import load_whole

TOL, FRESH_POINTS, MOST_RESONANCES, REFINEMENTS = 1e-3, 20, 40, 3
PROBLEMS = ("results/lug", "results/sink", "iss", "shaft", "sandwich-beam", "concrete", "circuit", "rail")
FIELD_MODELS = "free-free piezo rotor vibro-acoustic porous-room open-pml waveguide power-net chip".split()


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
    # The first run imports the solvers, which must not count in a ratio.
    pmor.reduce(pmor.read("heated-rod", size=100), tol=TOL)
    header("model", "inputs", "order for H", "with the field", "estimate", "true, state", "true, quantity", "time")
    for name in (*PROBLEMS, *(f"field/{name}" for name in FIELD_MODELS)):
        problem = pmor.read(data_folder().parent / f"problems/{name}.toml")
        system, quantities = problem.system, problem.quantities or {"gradient": gradient(problem.system)}
        with tempfile.TemporaryDirectory() as folder:
            plain = pmor.reduce(system, problem.band, tol=TOL, error="peak")
            result = pmor.reduce(
                system, problem.band, tol=TOL, error="peak", quantities=quantities, basis=(basis := Path(folder, "b"))
            )
            errors = true_errors(system, result.model, basis, quantities, frequencies(result.model, 1e-3))
        ratio = result.summary["seconds"]["total"] / plain.summary["seconds"]["total"]
        order = f"{result.model.order}" + f" ({result.stop_reason})" * (not result.converged)
        estimate = max(result.model.field_errors.values())
        row(Path(name).name, system.inputs, plain.model.order, order, estimate, *errors.values(), f"{ratio:.1f} x")


def references() -> None:
    problems, known = (data_folder().parent / folder / "results" for folder in ("problems", "reference"))
    header("case", "order", "compared", "error")
    with tempfile.TemporaryDirectory() as out:
        model = pmor.reduce(pmor.read(problems / "sink.toml"), tol=1e-4, out=out, report=False).model
        truth, table = np.load(known / "sink.npz"), problems / "sink-power.csv"
        row("sink", model.order, "sensors, K", abs(model.simulate(40, table, points=401).outputs - truth["y"]).max())
        row("sink", model.order, "last field, K", abs(model.field_at(40, out, table) - truth["last_state"]).max())

        model = pmor.reduce(pmor.read(problems / "lug-base.toml"), tol=TOL, out=out, report=False).model
        truth, found = np.load(known / "lug-base.npz"), model.random(problems / "shaker.csv", out)
        row("shaker", model.order, "RMS of each output", abs(found.rms / truth["rms"] - 1).max())
        row("shaker", model.order, "RMS of each stress", abs(found.fields["stress"] / truth["stress_rms"] - 1).max())

    truth, band = np.load(known / "lug-shock.npz")["acceleration"], None
    for _ in range(2):
        model = pmor.reduce(pmor.read(problems / "lug.toml", band=band), tol=TOL).model
        found = model.simulate(0.02, problems / "shock.csv", points=len(truth), derivative=2, strict=False)
        case = f"shock, to {model.band[0][1] / 2e3 / np.pi:.0f} kHz; outside {found.outside:.1%}"
        row(case, model.order, "acceleration", abs(found.outputs - truth).max() / abs(truth).max())
        band = (named := re.search(r"--band (\S+) (\S+)", " ".join(found.warnings))) and tuple(
            map(float, named.groups())
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", pmor.PmorWarning)
    run_parts({"tolerance": tolerance, "references": references})
