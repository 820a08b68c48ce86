"""Errors, orders and factorisations on the public problems, against their reference responses.

Needs the folders problems/ and reference/ beside PMOR_DATA. Name the parts to run, or none for all.
"""

import numpy as np
from jobs import data_folder, header, row, run_parts, run_pmor
from rivals import load_problem

import pmor
from pmor.analysis.response import norms
from pmor.model.matrix import load_whole

ROOT = data_folder().parent
NAMES = [*sorted(path.stem for path in (ROOT / "problems").glob("*.toml")), "heated-rod"]


def errors(name: str, model: pmor.System) -> dict[str, float]:
    reference = np.load(ROOT / f"reference/{name}{'-10000' * (name == 'heated-rod')}.npz")
    size, miss = norms(reference["H"]), norms(reference["H"] - model.response(1j * reference["omega"]))
    return {"peak": float(miss.max() / size.max()), "pointwise": float((miss / size).max())}


def measure(name: str, *flags: object, ranks: int = 1) -> tuple[dict, dict[str, float]]:
    problem = name if name == "heated-rod" else ROOT / f"problems/{name}.toml"
    summary, model = run_pmor(problem, *flags, "--solver", "mumps", "--no-report", ranks=ranks)
    return summary, errors(name, model)


def straika() -> None:
    header("problem", "--order", "order", "error", "factorisations", "stop reason")
    cases = [("iss", 20), ("rf-gun", 30), ("heated-rod", 10)]
    for name, order in cases + [(name, None) for name in NAMES if name not in ("rf-gun", "heated-rod")]:
        summary, error = measure(name, *(("--order", order) if order else ()), ranks=2)
        row(name, order or "-", summary["order"], error["peak"], summary["factorizations"], summary["stop_reason"])


def order() -> None:
    header("problem", "order", "error", "factorisations")
    for name, limit in (("sandwich-beam", 15), ("heated-rod", 10), ("rf-gun", 14), ("iss", 20)):
        summary, error = measure(name, "--method", "adaptive", "--order", limit)
        row(name, summary["order"], error["peak"], summary["factorizations"])


def tolerance(ranks: int = 1) -> None:
    """Each cell: order, true error, factorisations."""
    goals = [("peak", 1e-2), ("peak", 1e-4), ("peak", 1e-6), ("pointwise", 1e-3)]
    header("problem", *(f"{kind} {tol:.0e}" for kind, tol in goals))
    for name in NAMES:
        cells = []
        for kind, tol in goals:
            summary, error = measure(name, "--tol", tol, "--error", kind, ranks=ranks)
            fault = f" (exit {summary['exit']})" * bool(summary["exit"]) + " (MISSED)" * (error[kind] > tol)
            cells.append(f"{summary['order']}, {error[kind]:.1e}, {summary['factorizations']}{fault}")
        row(name, *cells)


def balanced() -> None:
    """The order at which pyMOR's balanced truncation first reaches our true error."""
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor

    set_log_levels({"pymor": "ERROR"})
    header("problem", "--tol", "order", "error", "order of balanced truncation")
    for name in ("iss", "rail"):
        system = load_problem(name).system
        E, A = map(load_whole, system.K.matrices)
        full = LTIModel.from_matrices(
            A.tocsc(), system.B.stack[0], system.C.stack[0], E=None if name == "iss" else E.tocsc()
        )
        # Balanced truncations are the leading parts of one balanced model.
        A, B, C, _, _ = (
            BTReductor(full).reduce(200 if name == "iss" else 110, projection="sr").to_matrices(format="dense")
        )
        truncations = [pmor.System([("s", np.eye(r)), (-1, A[:r, :r])], B[:r], C[:, :r]) for r in range(1, len(A) + 1)]
        for tol in (1e-2, 1e-4, 1e-6):
            summary, error = measure(name, "--tol", tol)
            needed = next((t.order for t in truncations if errors(name, t)["peak"] <= error["peak"]), f"above {len(A)}")
            row(name, tol, summary["order"], error["peak"], needed)


PARTS = {
    "straika": straika,
    "order": order,
    "tolerance": tolerance,
    "tolerance-2-ranks": lambda: tolerance(2),
    "balanced": balanced,
}

if __name__ == "__main__":
    run_parts(PARTS)
