"""Orders and true errors, against the reference responses in the folder reference/ beside PMOR_DATA."""

from typing import Any

import numpy as np
from jobs import PEAK, data_folder, header, row, run_pmor

import pmor
from pmor.analysis.response import norms

ROOT = data_folder().parent
NAMES = [*sorted(path.stem for path in (ROOT / "problems").glob("*.toml")), "heated-rod"]
FIELD = sorted(f"field/{path.stem}" for path in (ROOT / "problems/field").glob("*.toml"))
PARAMETRIC = {"microthruster": 1e-4, "anemometer": 1e-4, "thermal-block": 1e-3, "sandwich-beam": 1e-4, "rotor": 1e-3}
PAPER = {
    "iss": (20, 3.7e-2, 222),
    "heated-rod": (10, 1.0e-4, 190),
    "sandwich-beam": (15, 9.1e-4, 74),
    "rf-gun": (30, 1.7e-4, 416),
}
"""The order, the error and the solves that the paper gives for StrAIKA."""


def errors(name: str, model: pmor.System) -> dict[str, float]:
    """Of a parametric model, the worst over the values of its reference."""
    reference = np.load(ROOT / f"reference/{name}{'-10000' * (name == 'heated-rod')}.npz")
    if "names" not in reference:
        return _errors(reference["H"], model.response(1j * reference["omega"]))
    found = [
        _errors(H, model.at(**dict(zip(map(str, reference["names"]), values, strict=True))).response(1j * omega))
        for values, omega, H in zip(reference["values"], reference["omega"], reference["H"], strict=True)
    ]
    return {measure: max(one[measure] for one in found) for measure in found[0]}


def _errors(truth: np.ndarray, response: np.ndarray) -> dict[str, float]:
    size, miss = norms(truth), norms(truth - response)
    rows, row_misses = (np.linalg.norm(values, axis=2) for values in (truth, truth - response))
    output = (row_misses / np.maximum(rows, 1e-3 * rows.max(axis=0))).max()
    return {"output": float(output), "peak": float(miss.max() / size.max()), "pointwise": float((miss / size).max())}


def measure(name: str, *flags: object, **launch: Any) -> tuple[dict, dict[str, float], pmor.ReducedModel]:
    problem = name if name == "heated-rod" else ROOT / f"problems/{name}.toml"
    summary, model = run_pmor(problem, *flags, "--solver", "mumps", "--no-report", **launch)
    return summary, errors(name, model), model


def _marked(summary: dict, error: float) -> str:
    return f"{error:.1e} (exit {summary['exit']})" if summary["exit"] else f"{error:.1e}"


def tolerance() -> None:
    header("problem", "order", "error", "factorisations", "seconds", "stability", "order for peak", "peak error")
    ratios = []
    for name in NAMES + FIELD:
        own, error, _ = measure(name, "--tol", 1e-4)
        peak, its_error, _ = measure(name, *PEAK, "--tol", 1e-4)
        ratios.append((own["order"] / peak["order"], own["process"] / peak["process"]))
        default = own["order"], _marked(own, error["output"]), own["factorizations"], own["process"]
        by_peak = peak["order"], _marked(peak, its_error["peak"])
        row(name.removeprefix("field/"), *default, own["stability"]["verdict"], *by_peak)
    states, seconds = np.exp(np.log(ratios).mean(axis=0))
    print(f"\nThe default takes {states:.2f} times the states of peak, and {seconds:.2f} times its time")


def paper() -> None:
    header("model", "method", "order", "error", "factorisations")
    methods = {
        "StrAIKA": ("--inner-iterations", 0, "--stability", "ignore"),
        "Adaptive": ("--method", "adaptive"),
    }
    for name, published in PAPER.items():
        row(name, "The paper's StrAIKA", *published)
        for method, flags in methods.items():
            summary, error, _ = measure(name, *PEAK, "--order", published[0], *flags)
            row("", method, summary["order"], error["peak"], summary["factorizations"])


def parameters() -> None:
    header("problem", "parameters", "tolerance", "order", "worst error", "factorisations", "seconds")
    for name, tol in PARAMETRIC.items():
        summary, error, model = measure(f"parametric/{name}", *PEAK, "--tol", tol)
        cost = summary["factorizations"], summary["process"]
        row(name, len(model.parameters), tol, model.order, _marked(summary, error["peak"]), *cost)
