"""pmor doctor: which stack is in use, and what is missing."""

import importlib.util
import os
import shutil
import sys

import numpy as np

from pmor.backends.communication.stack import REMEDY, find_stack, whole_job
from pmor.backends.solvers import libraries
from pmor.cli import console
from pmor.cli.arguments import AddCommand, Options
from pmor.model.system import System
from pmor.reduction import reduce
from pmor.run_record import versions

_EXTRAS = {"nastran": "pyyeti", "pymor": "pymor", "control": "control", "touchstone": "skrf", "ziglang": "ziglang"}


def register(add: AddCommand) -> None:
    add("doctor", "Say which solver stack is in use and what is missing, and try it.").set_defaults(command=doctor)


def doctor(options: Options) -> int:
    stack = find_stack()
    system = System(
        [("s", np.eye(2)), (1, np.array([[2.0, 1.0], [0.0, 3.0]]))], np.ones(2), np.ones(2), symmetric=False
    )
    result = reduce(system, (0.1, 10), solver="superlu" if stack.fault else "mumps")
    works = np.allclose(result.model.response(1j), system.response(1j))
    with whole_job() as team:
        if team.is_root:
            petsc = "complex PETSc with MUMPS and SLEPc" if stack.is_complex else "real PETSc with MUMPS"
            rows = [("stack", "serial SciPy fallback" if stack.fault else petsc)]
            if stack.fault:
                rows += [("missing", stack.fault), ("remedy", REMEDY)]
            else:
                rows += [("mpiexec", shutil.which("mpiexec") or "not on PATH"), ("ranks", str(team.size))]
            rows += [*versions().items(), ("interpreter", sys.executable)]
            rows += [
                (f"extra {e}", "installed" if importlib.util.find_spec(m) else "missing") for e, m in _EXTRAS.items()
            ]
            rows += [
                ("extra fast", "installed" if libraries.mkl() else "missing"),
                ("PMOR_DATA", os.environ.get("PMOR_DATA", "not set")),
                ("trial run", "passed" if works else "FAILED"),
            ]
            console.say(console.table(rows[0], rows[1:], left=2))
    return 0 if works else 1
