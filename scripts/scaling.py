"""Tables for scaling studies.

table SUMMARY.json...   measured times by number of ranks, beside the cost model of docs/scaling.md
predict SUMMARY.json    the cost model's times for 16 to 1024 ranks, from a one-rank run
"""

import argparse
import json
import math
from pathlib import Path

from jobs import header, row

SOLVER = ("factorize", "solve")
ROWS = ("distribute", "assemble", "refine", "residual", "orthogonalize", "project")
# A factorisation on q ranks is assumed to be q**EXPONENT times faster. Two ranks give 2**0.7 = 1.6.
EXPONENT = 0.7
BANDWIDTH = 5e9
LATENCY = 5e-6
COLLECTIVES_PER_SOLVE = 60


def parts(summary: dict) -> tuple[float, float, float]:
    """Seconds in the solver, in work by rows, and in the rest, which rank 0 does alone."""
    seconds = summary["seconds"]
    solver, rows = (sum(seconds.get(name, 0) for name in names) for names in (SOLVER, ROWS))
    return solver, rows, seconds["total"] - solver - rows


def modelled(base: dict, ranks: int, groups: int) -> dict[str, float]:
    solver, rows, serial = parts(base)
    count, model, per_group = base["factorizations"], base["full_model"], ranks / groups
    if base["method"] == "adaptive":
        # Every step is a round. Points chosen together are less well placed: each further group wastes one.
        count = max(count, base["iterations"])
        rounds = math.ceil((count + groups - 1) / groups)
    else:
        rounds = base["iterations"] * math.ceil(count / base["iterations"] / groups)
    # Right-hand sides, solutions and checkpoints pass through one rank of a group.
    moved = 3 * 16 * model["order"] * base["solves"] / count
    messages = rounds * (moved / BANDWIDTH + COLLECTIVES_PER_SOLVE * LATENCY * math.log2(ranks)) * (ranks > 1)
    solver *= rounds / count / per_group**EXPONENT
    return {"solver": solver, "rows": rows / ranks, "messages": messages, "rank 0": serial}


def print_measured(runs: list[dict]) -> None:
    header("ranks", "groups", "factorisations", "seconds", "model", "speed-up", "GB on a rank")
    for run in runs:
        total, model = run["seconds"]["total"], sum(modelled(runs[0], run["ranks"], run["groups"]).values())
        speed_up, memory = runs[0]["seconds"]["total"] / total, run["peak_memory_bytes"] / 1e9
        row(run["ranks"], run["groups"], run["factorizations"], total, model, speed_up, memory)


def print_predicted(runs: list[dict]) -> None:
    header("ranks", "groups", "solver", "rows", "messages", "rank 0", "seconds", "speed-up")
    for ranks in (16, 64, 256, 1024):
        # A model that needs one factorisation gains nothing from further groups.
        groups = 1 if runs[0]["factorizations"] == 1 else 4
        times = modelled(runs[0], ranks, groups).values()
        row(ranks, groups, *times, sum(times), runs[0]["seconds"]["total"] / sum(times))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["table", "predict"])
    parser.add_argument("summaries", nargs="+", type=Path)
    options = parser.parse_args()
    runs = sorted((json.loads(path.read_text()) for path in options.summaries), key=lambda run: run["ranks"])
    if runs[0]["ranks"] != 1:
        parser.error("one of the runs must have one rank")
    (print_measured if options.what == "table" else print_predicted)(runs)


if __name__ == "__main__":
    main()
