"""pmor run, in which rank 1 fails at the given call of a function, while the others go on into PETSc or MPI.

Arguments: module, function, the number of the call, the kind of error, and then pmor's own.
"""

import sys
from importlib import import_module
from itertools import count

from pmor.backends.communication.launcher import launched_rank
from pmor.backends.communication.stack import find_stack
from pmor.cli.main import main
from pmor.errors import SolverError

place, name, number, kind, *arguments = sys.argv[1:]
find_stack()
owner, calls = import_module(f"pmor.{place}"), count(1)
*classes, name = name.split(".")
owner = getattr(owner, classes[0]) if classes else owner
errors = {
    "petsc": import_module("petsc4py.PETSc").Error(55),
    "pmor": SolverError("this rank is broken"),
    "memory": MemoryError("this rank is broken"),
    "disk": OSError(28, "this rank is broken"),
}


def failing(*given, original=getattr(owner, name), **keywords):  # noqa: B008
    if next(calls) == int(number):
        raise errors[kind]
    return original(*given, **keywords)


if launched_rank() == 1:
    setattr(owner, name, failing)
sys.exit(main(["run", *arguments]))
