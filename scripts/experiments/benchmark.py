"""Print the tables of docs/benchmarks.md. Name the parts to run, or none for all. Keep the machine idle meanwhile."""

import argparse
from contextlib import ExitStack
from functools import partial

import accuracy
import calculix_modes
import fields
import krylov
import large
import parts
import rivals
from jobs import package_at

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--against", metavar="COMMIT", help="also time the parts large and solids at this commit")
    options = parser.parse_args()
    with ExitStack() as stack:
        earlier = options.against and stack.enter_context(package_at(options.against))
        tables = {
            "tolerance": accuracy.tolerance,
            "paper": accuracy.paper,
            "fields": fields.tolerance,
            "parameters": accuracy.parameters,
            "large": partial(large.speed, earlier),
            "solids": partial(large.kinds_of_solid, earlier),
            "iterative": large.by_iteration,
            "calculix": calculix_modes.compare,
            "krylov": krylov.compare,
            "parts": parts.compare,
            "pymor": rivals.compare,
        }
        if unknown := set(options.names) - tables.keys():
            parser.error(f"unknown part {unknown.pop()}; the parts are {', '.join(tables)}")
        for name in options.names or tables:
            print(f"\n## {name}")
            tables[name]()
