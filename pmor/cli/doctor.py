"""pmor doctor: which stack is in use, and what is missing."""

import importlib.util
import os
import shutil
import sys
from contextlib import closing

import numpy as np

from pmor import messages
from pmor.backends.communication.stack import REMEDY, find_stack, whole_job
from pmor.backends.communication.team import Team
from pmor.backends.solvers import libraries
from pmor.backends.solvers.base import Unavailable
from pmor.backends.solvers.mumps.instance import Instance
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


def _factors(team: Team, scalar: type) -> str:
    """Whether MUMPS' library for this scalar can be called, or else why not. Collective."""
    if team.comm is None:
        return "not available"
    try:
        with closing(Instance(team, scalar, symmetric=True)) as instance:
            return f"by MUMPS {instance.version}"
    except Unavailable as cause:
        return f"not available, so large models take longer: {cause}"


def doctor(options: Options) -> int:
    stack = find_stack()
    system = System(
        [("s", np.eye(2)), (1, np.array([[2.0, 1.0], [0.0, 3.0]]))], np.ones(2), np.ones(2), symmetric=False
    )
    result = reduce(system, (0.1, 10), solver="superlu" if stack.fault else "mumps")
    works = np.allclose(result.model.response(1j), system.response(1j))
    with whole_job() as team:
        real, single = (_factors(team, scalar) for scalar in (np.float64, np.float32))
        if team.is_root:
            petsc = "complex PETSc with MUMPS and SLEPc" if stack.is_complex else "real PETSc with MUMPS"
            rows = [("stack", "serial SciPy fallback" if stack.fault else petsc)]
            if stack.fault:
                rows += [("missing", stack.fault), ("remedy", REMEDY)]
            else:
                rows += [("mpiexec", shutil.which("mpiexec") or "not on PATH"), ("ranks", str(team.size))]
                rows += [("real factors", real), ("single precision", single)]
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
