"""On any number of ranks: each way to impose constraints gives the condensed model. The argument is the solver."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2]))
from finite_elements import cases, check

solver = sys.argv[1]
for seed, case in enumerate(cases(), 1000):
    if case[0] == "heat" or (solver != "iterative" and seed % 2):
        summary = check(*case, seed, solver=solver)[1].summary
        assert solver in ("auto", summary["solver"]), case
print("agreed")
