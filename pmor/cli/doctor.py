"""pmor doctor: which stack is in use, and what is missing."""

import importlib.util
import os
import shutil
import sys

import numpy as np

from pmor import messages
from pmor.backends.communication.stack import REMEDY, find_stack, whole_job
from pmor.backends.solvers import libraries
from pmor.cli.parser import Options
from pmor.jobs.reduction import reduce
from pmor.jobs.run_record import versions
from pmor.model.system import System

_EXTRAS = {
    "mesh": "meshio",
    "nastran": "pyyeti",
    "pymor": "pymor",
    "control": "control",
    "touchstone": "skrf",
    "ziglang": "ziglang",
}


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
            messages.say(messages.table(rows[0], rows[1:], left=2))
    return 0 if works else 1
