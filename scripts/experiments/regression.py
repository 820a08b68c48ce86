"""Order, true error, factorisations and time of the problems in docs/benchmarks.md, beside those of an earlier commit.

Each argument is a regular expression, and selects the cases whose names hold it: `field/.*1e-04`, `^rail`, `order`.
The earlier commit's results are kept in results/, so give --fresh where the times matter. Exits with 1 on a fault.
"""

import argparse
import json
import re
import statistics
import subprocess
import sys
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from itertools import pairwise
from pathlib import Path

from accuracy import FIELD, NAMES, PARAMETRIC, measure
from jobs import REPOSITORY, header, package_at, row

GOALS = [("peak", 1e-2), ("peak", 1e-4), ("peak", 1e-6), ("pointwise", 1e-3)]
GIVEN_ORDERS = [("sandwich-beam", 15), ("heated-rod", 10), ("rf-gun", 14), ("iss", 20)]
STABILITY = [
    *(f"field/{name}" for name in ("vibro-acoustic", "piezo", "free-free", "power-net", "rotor")),
    "circuit",
    "iss",
]
STRAIKA = [
    *(("iss", 20), ("rf-gun", 30), ("heated-rod", 10)),
    *((name, None) for name in ("concrete", "iss", "sandwich-beam", "shaft")),
    *((f"field/{name}", None) for name in ("vibro-acoustic", "rotor", "piezo", "waveguide", "porous-room")),
]


@dataclass(frozen=True)
class Case:
    problem: str
    measure: str = "peak"
    tol: float | None = None
    flags: tuple[object, ...] = ()

    @property
    def name(self) -> str:
        goal = [self.measure, f"{self.tol:.0e}"] if self.tol else []
        return " ".join([self.problem, *goal, *(str(flag) for flag in self.flags)])


@dataclass(frozen=True)
class Result:
    order: int
    error: float
    factorizations: int
    seconds: float
    exit: int
    verdict: str


CASES = [
    *(Case(name, *goal) for name in NAMES for goal in GOALS),
    *(Case(name, "peak", tol) for name in FIELD for tol in (1e-2, 1e-4, 1e-5, 1e-6)),
    *(Case(name, "pointwise", 1e-2) for name in STABILITY),
    *(
        Case(f"parametric/{name}", "peak", tol, flags)
        for name, tol in PARAMETRIC.items()
        for flags in (("--stability", "ignore"), ())
    ),
    *(Case(name, flags=("--method", "adaptive", "--order", order)) for name, order in GIVEN_ORDERS),
    *(Case(name, flags=("--method", "straika", *(("--order", order) if order else ()))) for name, order in STRAIKA),
]


def run(case: Case, source: Path, options: argparse.Namespace) -> Result | None:
    """None if the run fails or takes too long."""
    flags = "--error", case.measure, *(("--tol", case.tol) if case.tol else ()), *case.flags
    try:
        summary, errors, _ = measure(case.problem, *flags, ranks=options.ranks, source=source, timeout=options.timeout)
    except (RuntimeError, subprocess.TimeoutExpired) as error:
        print(f"{case.name}: {error}", file=sys.stderr)
        return None
    cost = summary["factorizations"], summary["process"]
    return Result(summary["order"], errors[case.measure], *cost, summary["exit"], summary["stability"]["verdict"])


def faults(case: Case, new: Result | None, old: Result | None) -> list[str]:
    if new is None:
        return ["no result"]
    found = {"missed": new.error > (case.tol or float("inf")), f"exit {new.exit}": new.exit != 0}
    if old and case.tol:
        found["larger"] = new.order > 1.15 * old.order + 2
        ranking = "unstable", "not established", "not applicable", "stable"
        found["less stable"] = ranking.index(new.verdict) < ranking.index(old.verdict)
    return [fault for fault, holds in found.items() if holds]


def larger_at_looser_tolerance(results: dict[Case, Result]) -> list[str]:
    series = defaultdict(list)
    for case in sorted((case for case in results if case.tol), key=lambda case: case.tol):
        series[case.problem, case.measure, case.flags].append(case)
    pairs = (pair for cases in series.values() for pair in pairwise(cases))
    return [loose.name for tight, loose in pairs if results[loose].order > results[tight].order]


def compare(cases: list[Case], options: argparse.Namespace) -> bool:
    """Print the table, and return whether it is free of faults."""
    store = REPOSITORY / f"results/regression-{options.against}-{options.ranks}.json"
    stored = json.loads(store.read_text()) if store.exists() else {}
    store.parent.mkdir(exist_ok=True)
    results, pairs, faulty = {}, [], []
    header("case", "order", "was", "error", "was", "factorisations", "was", "seconds", "was", "faults")
    with package_at(None) as today, package_at(options.against) as earlier, ThreadPoolExecutor(options.jobs) as pool:

        def both(case: Case) -> tuple[Result | None, Result | None]:
            if case.name in stored and not options.fresh:
                return run(case, today, options), stored[case.name] and Result(**stored[case.name])
            return run(case, today, options), run(case, earlier, options)

        for case, (new, old) in zip(cases, pool.map(both, cases), strict=True):
            stored[case.name] = old and asdict(old)
            store.write_text(json.dumps(stored, indent=1))
            columns = "order", "error", "factorizations", "seconds"
            found = faults(case, new, old)
            row(case.name, *(getattr(one, name, "-") for name in columns for one in (new, old)), ", ".join(found))
            results |= {case: new} if new else {}
            pairs += [(new, old)] if new and old else []
            faulty += [case.name] if found else []
    for name in ("order", "factorizations", "seconds") if pairs else ():
        mean = statistics.geometric_mean(getattr(new, name) / getattr(old, name) for new, old in pairs)
        print(f"{name}: {mean:.3f} times that of {options.against}, in the geometric mean")
    unordered = larger_at_looser_tolerance(results)
    print(f"faults: {', '.join(faulty) or 'none'}\nlarger at a looser tolerance: {', '.join(unordered) or 'none'}")
    return not faulty and not unordered


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=[""])
    parser.add_argument("--against", default="81aa515", help="the earlier commit")
    parser.add_argument("--fresh", action="store_true", help="run the earlier commit again")
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=1, help="cases at once; more than one spoils the times")
    parser.add_argument("--timeout", type=float, default=600, help="seconds for one run")
    given = parser.parse_args()
    chosen = [case for case in CASES if any(re.search(pattern, case.name) for pattern in given.patterns)]
    if not chosen:
        parser.error("no case matches; they are " + ", ".join(case.name for case in CASES))
    sys.exit(0 if compare(chosen, given) else 1)
