"""Errors, orders and factorisations on the public problems, against their reference responses.

Needs the folders problems/ and reference/ beside PMOR_DATA. Name the parts to run, or none for all.
"""

from typing import Any

import many_ports
import numpy as np
import scipy.linalg
from jobs import PEAK, data_folder, header, row, run_parts, run_pmor
from rivals import load_problem

import pmor
from pmor.analysis.response import norms
from pmor.model.matrix import load_whole

ROOT = data_folder().parent
NAMES = [*sorted(path.stem for path in (ROOT / "problems").glob("*.toml")), "heated-rod"]
FIELD = sorted(f"field/{path.stem}" for path in (ROOT / "problems/field").glob("*.toml"))
PARAMETRIC = {"microthruster": 1e-4, "anemometer": 1e-4, "thermal-block": 1e-3, "sandwich-beam": 1e-4, "rotor": 1e-3}
GOALS = [("peak", 1e-2), ("peak", 1e-4), ("peak", 1e-6), ("pointwise", 1e-3)]
GIVEN_ORDERS = [("sandwich-beam", 15), ("heated-rod", 10), ("rf-gun", 14), ("iss", 20)]
STABILITY = [
    *(f"field/{name}" for name in ("vibro-acoustic", "piezo", "free-free", "power-net", "rotor")),
    "circuit",
    "iss",
]
POLYNOMIAL = [*STABILITY, "iss-two-bands", "rail", "shaft", "field/chip"]
"""Those that are real and stable too."""
STRAIKA = [
    *(("iss", 20), ("rf-gun", 30), ("heated-rod", 10)),
    *((name, None) for name in ("concrete", "iss", "sandwich-beam", "shaft")),
    *((f"field/{name}", None) for name in ("vibro-acoustic", "rotor", "piezo", "waveguide", "porous-room")),
]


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


def straika() -> None:
    one_layer = "one layer: order", "error", "factorisations", "its time over ours"
    header("problem", "--order", "order", "error", "estimate", "factorisations", "stop reason", *one_layer)
    for name, order in STRAIKA:
        flags = *PEAK, "--stability", "ignore", *(("--order", order) if order else ())
        summary, error, _ = measure(name, *flags, ranks=2)
        found = summary["order"], error["peak"], summary["error"]["estimate"], summary["factorizations"]
        paper, its_error, _ = measure(name, *flags, "--inner-iterations", 0, ranks=2)
        other = paper["order"], its_error["peak"], paper["factorizations"], paper["process"] / summary["process"]
        row(name.removeprefix("field/"), order or "-", *found, summary["stop_reason"], *other)


def order() -> None:
    header("problem", "order", "error", "factorisations")
    for name, limit in GIVEN_ORDERS:
        summary, error, _ = measure(name, *PEAK, "--method", "adaptive", "--order", limit)
        row(name, summary["order"], error["peak"], summary["factorizations"])


def tolerance(ranks: int = 1) -> None:
    """Each cell: order, true error, factorisations."""
    header("problem", *(f"{kind} {tol:.0e}" for kind, tol in GOALS))
    for name in NAMES:
        cells = []
        for kind, tol in GOALS:
            summary, error, _ = measure(name, "--tol", tol, "--error", kind, ranks=ranks)
            fault = _fault(summary, error[kind], tol)
            cells.append(f"{summary['order']}, {error[kind]:.1e}, {summary['factorizations']}{fault}")
        row(name, *cells)


def default_measure() -> None:
    """At 1e-4, beside `peak`. The times are those of whole processes."""
    header("problem", "order", "with peak", "error of the worst output", "factorisations", "time over that of peak")
    ratios = []
    for name in NAMES + FIELD:
        peak, _, _ = measure(name, *PEAK, "--tol", 1e-4)
        own, error, _ = measure(name, "--tol", 1e-4)
        ratios.append((own["order"] / peak["order"], own["process"] / peak["process"]))
        found = f"{error['output']:.1e}{_fault(own, error['output'], 1e-4)}"
        row(name.removeprefix("field/"), own["order"], peak["order"], found, own["factorizations"], ratios[-1][1])
    print("states {:.2f} and time {:.2f}, in the geometric mean".format(*np.exp(np.log(ratios).mean(axis=0))))


def band_alone(ranks: int = 1) -> None:
    header("problem", "order", "error of the worst output", "verdict", "growth")
    for name in POLYNOMIAL:
        summary, error, model = measure(name, ranks=ranks)
        found = f"{error['output']:.1e}{_fault(summary, error['output'], 1e-2)}"
        row(name.removeprefix("field/"), summary["order"], found, summary["stability"]["verdict"], _growth(model))


def field(ranks: int = 1) -> None:
    header("problem", "order", "smallest order", "error", "pointwise", "its estimate", "factorisations", "verdict")
    for name in FIELD:
        summary, error, _ = measure(name, *PEAK, "--tol", 1e-4, ranks=ranks)
        orders, verdict = (summary["order"], summary["stability"]["smallest_order"]), summary["stability"]["verdict"]
        errors = error["peak"], error["pointwise"], summary["error"]["pointwise"]
        row(
            name.removeprefix("field/"),
            *orders,
            *errors,
            summary["factorizations"],
            verdict + _fault(summary, errors[0], 1e-4),
        )


def parameters(ranks: int = 1) -> None:
    """Each cell: order, true error, its estimate, factorisations, seconds."""
    header("problem", "parameters", "--tol", "--stability ignore", "default", "its verdict")
    for name, tol in PARAMETRIC.items():
        cells = []
        for choice in ("ignore", "prefer"):
            flags = *PEAK, "--tol", tol, "--stability", choice
            summary, error, model = measure(f"parametric/{name}", *flags, ranks=ranks)
            cost = (
                f"{summary['factorizations']}, {summary['seconds']['total']:.0f} s{_fault(summary, error['peak'], tol)}"
            )
            cells.append(f"{model.order}, {error['peak']:.1e}, {summary['error']['estimate']:.1e}, {cost}")
        verdict = summary["stability"]["verdict"], summary["stability"]["grounds"].partition(";")[0].partition(",")[0]
        row(name, len(model.parameters), tol, *cells, ", ".join(verdict))


def _fault(summary: dict, error: float, tol: float) -> str:
    return f" (exit {summary['exit']})" * bool(summary["exit"]) + " (MISSED)" * (error > tol)


def _growth(model: pmor.ReducedModel) -> float:
    """The largest Re / max(|pole|, the band's top), by QZ and not by pmor's own verdict."""
    P, top = model.K.by_power(), model.band[-1][1]
    degree, n = len(P) - 1, model.order
    P = P * top ** np.arange(degree + 1)[:, None, None]
    E, A = (abs(P).max() * np.eye(degree * n, k=k) for k in (0, n))
    E[-n:, -n:], A[-n:] = P[-1], -np.hstack(list(P[:-1]))
    poles = scipy.linalg.eigvals(A, E)
    poles = poles[np.isfinite(poles)]
    return float((poles.real / np.maximum(abs(poles), 1)).max())


def stability() -> None:
    """Each cell: order, and in brackets the smallest, stable or not."""
    goals = [("peak", 1e-2), ("peak", 1e-4), ("pointwise", 1e-2)]
    header("problem", *(f"{kind} {tol:.0e}" for kind, tol in goals), "largest relative growth")
    for name in STABILITY:
        cells, growth = [], -np.inf
        for kind, tol in goals:
            summary, error, model = measure(name, "--tol", tol, "--error", kind)
            cells.append(f"{model.order} ({summary['stability']['smallest_order']}){_fault(summary, error[kind], tol)}")
            growth = max(growth, _growth(model))
        row(name.removeprefix("field/"), *cells, f"{growth:.0e}")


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
            summary, error, _ = measure(name, *PEAK, "--tol", tol)
            needed = next((t.order for t in truncations if errors(name, t)["peak"] <= error["peak"]), f"above {len(A)}")
            row(name, tol, summary["order"], error["peak"], needed)


PARTS = {
    "straika": straika,
    "order": order,
    "tolerance": tolerance,
    "tolerance-2-ranks": lambda: tolerance(2),
    "default": default_measure,
    "band-alone": band_alone,
    "band-alone-2-ranks": lambda: band_alone(2),
    "balanced": balanced,
    "field": field,
    "field-2-ranks": lambda: field(2),
    "stability": stability,
    "many-ports": many_ports.table,
    "parameters": parameters,
    "parameters-2-ranks": lambda: parameters(2),
}

if __name__ == "__main__":
    run_parts(PARTS)
