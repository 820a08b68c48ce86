"""Tables for scaling studies.

table SUMMARY.json...   measured times by number of ranks, beside the cost model
predict SUMMARY.json... the cost model's times for 16 to 1024 ranks, perhaps for more --unknowns

One run must have one rank. The model is fitted to the next larger one, if there is any.

The cost model scales the phases of the one-rank run to G groups of q ranks. A direct solver gets q**e times faster, for
a fitted e, and an iterative one q times. Work on rows is shared by all ranks. The analysis, the dense work on rank 0
and the files take as long as before, and messages grow with the logarithm of the ranks. Its predictions have been
compared only with two ranks.
"""

import argparse
import json
import math
from pathlib import Path

from jobs import header, row

SOLVER = ("factorize", "solve")
ROWS = ("distribute", "assemble", "refine", "residual", "orthogonalize", "project")
# Without a run on several ranks to fit it to, work on q ranks is assumed to be q**EXPONENT times faster.
EXPONENT = 0.7
# Assumed: this many more Krylov iterations for each tenfold of unknowns, and once on being split among ranks.
MORE_ITERATIONS = 1.15
FILE_BANDWIDTH = 5e9
LATENCY = 5e-6
# Of PETSc in one Krylov iteration, and of pmor in one step of growth or one round, whose collectives pickle and sleep.
MESSAGES_AN_ITERATION, COLLECTIVES_A_ROUND, SLOW_LATENCY = 30, 200, 1e-4


def _parts(run: dict) -> tuple[float, float, float, float]:
    """Seconds in the solver, on rows, in files, and in all else."""
    seconds = run["seconds"]
    parts = [sum(seconds.get(name, 0) for name in names) for names in (SOLVER, ROWS, ("checkpoint",))]
    return *parts, seconds["total"] - sum(parts)


def fitted(runs: list[dict]) -> tuple[float, float]:
    """The seconds of the solver that only rank 0 works in, and the exponent of the speed-up of the rest."""
    several = next((run for run in runs if run["ranks"] > 1 and "waiting_share" in run), None)
    if several is None or several["solver"] == "iterative":
        return 0.0, EXPONENT
    alone, (shared, _, _, other) = _parts(runs[0])[0], _parts(several)
    analysis = min(max(several["waiting_share"] * several["seconds"]["total"] - other, 0), min(alone, shared) / 2)
    if several["groups"] > 1:
        return analysis, EXPONENT
    return analysis, min(math.log((alone - analysis) / (shared - analysis), several["ranks"]), 1)


def modelled(runs: list[dict], ranks: int, groups: int, unknowns: float | None = None) -> dict[str, float]:
    """Seconds by part. Only an iterative run can be scaled to another size."""
    base, (analysis, exponent) = runs[0], fitted(runs)
    order, (solver, rows, files, other) = base["full_model"]["order"], _parts(base)
    solver, serial, growth = solver - analysis, other + analysis, (unknowns or order) / order
    count, messages = base["factorizations"], 0.0
    if base["method"] == "adaptive":
        # Every step is a round. Points chosen together are less well placed: each further group wastes one.
        count = max(count, base["iterations"])
        rounds = math.ceil((count + groups - 1) / groups)
    else:
        rounds = base["iterations"] * math.ceil(count / base["iterations"] / groups)
    if base["solver"] == "iterative":
        more = MORE_ITERATIONS ** (math.log10(growth) + (ranks > groups))
        solver *= more * growth * groups / ranks
        messages = more * base["krylov"]["iterations"] * MESSAGES_AN_ITERATION * LATENCY * math.log2(ranks)
    else:
        solver /= (ranks / groups) ** exponent
    return {
        "solver": solver * rounds / count,
        "rows": rows * growth / ranks,
        "messages": messages + rounds * COLLECTIVES_A_ROUND * SLOW_LATENCY * math.log2(ranks),
        "files": files if growth == 1 else 16 * order * growth * base["solves"] / FILE_BANDWIDTH,
        "rank 0": serial,
    }


def print_measured(runs: list[dict]) -> None:
    header("ranks", "groups", "factorisations", "seconds", "model", "speed-up", "waiting", "GB on a rank")
    for run in runs:
        total, model = run["seconds"]["total"], sum(modelled(runs, run["ranks"], run["groups"]).values())
        speed_up, memory = runs[0]["seconds"]["total"] / total, run["peak_memory_bytes"] / 1e9
        row(
            run["ranks"],
            run["groups"],
            run["factorizations"],
            total,
            model,
            speed_up,
            f"{run.get('waiting_share', 0):.0%}",
            memory,
        )


def print_predicted(runs: list[dict], unknowns: float | None = None) -> None:
    base = runs[0]
    # Further groups help only where there are many factorisations to share out.
    groups = 1 if base["factorizations"] == 1 or base["solver"] == "iterative" else 4
    print("\nFitted: {:.2g} s of analysis on rank 0, and the exponent {:.2f}".format(*fitted(runs)))
    header("ranks", "groups", "solver", "rows", "messages", "files", "rank 0", "seconds")
    for ranks in (16, 64, 256, 1024):
        times = modelled(runs, ranks, groups, unknowns).values()
        row(ranks, groups, *times, sum(times))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["table", "predict"])
    parser.add_argument("summaries", nargs="+", type=Path)
    parser.add_argument("--unknowns", type=float, help="predict for this size; needs a run with --solver iterative")
    options = parser.parse_args()
    runs = sorted((json.loads(path.read_text()) for path in options.summaries), key=lambda run: run["ranks"])
    if runs[0]["ranks"] != 1:
        parser.error("one of the runs must have one rank")
    if options.unknowns and runs[0]["solver"] != "iterative":
        parser.error("--unknowns needs a run with --solver iterative, since factors do not grow in proportion")
    if options.what == "table":
        print_measured(runs)
    else:
        print_predicted(runs, options.unknowns)


if __name__ == "__main__":
    main()
