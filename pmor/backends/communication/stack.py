"""Find out whether a complex PETSc with MUMPS and SLEPc is there, and start it."""

import importlib.util
import os
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from pmor.backends.communication import signals
from pmor.backends.communication.launcher import launched_ranks, without_idle_step
from pmor.backends.communication.team import Team
from pmor.errors import SolverError

REMEDY = "run scripts/setup in pmor's checkout, or install the extra 'petsc' (Python 3.12 or later)"


@dataclass(frozen=True)
class Stack:
    fault: str | None
    """Why the distributed path cannot run, or None if it can."""
    versions: dict[str, str] = field(default_factory=dict)


@cache
def find_stack() -> Stack:
    """Start MPI, PETSc and SLEPc if they are installed. Collective over all ranks at the first call."""
    if os.environ.get("PMOR_STACK") == "serial":
        return Stack("PMOR_STACK=serial turns PETSc off")
    missing = [name for name in ("mpi4py", "petsc4py", "slepc4py") if not importlib.util.find_spec(name)]
    if missing:
        return Stack(f"not installed: {', '.join(missing)}")
    try:
        with without_idle_step(), signals.keeping_sigpipe():
            # MPI first: the PETSc wheel finds its MPI library only if mpi4py has loaded it.
            from pmor.backends.communication import mpi  # noqa: I001
            from petsc4py import PETSc
            from slepc4py import SLEPc
    except (ImportError, OSError, RuntimeError) as error:
        return Stack(f"PETSc does not load ({error})")
    versions = {
        "mpi": mpi.library_version(),
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
    }
    if np.dtype(PETSc.ScalarType) != np.complex128:
        return Stack(f"this PETSc has {np.dtype(PETSc.ScalarType)} scalars, not complex128", versions)
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return Stack("this PETSc was built without MUMPS", versions)
    return Stack(None, versions)


def open_team(comm: Any = None) -> Team:
    """Return the team of this run: MPI ranks with PETSc, or one rank without. The caller closes it."""
    stack = find_stack()
    if stack.fault:
        ranks = launched_ranks() if comm is None else comm.size
        if ranks > 1:
            raise SolverError(
                f"{ranks} ranks need a complex PETSc with MUMPS, but {stack.fault}; run on one rank, or {REMEDY}"
            )
        return Team()
    from pmor.backends.communication import mpi

    if comm is None and mpi.world_size() == 1 < launched_ranks():
        raise SolverError(
            f"{launched_ranks()} ranks were launched, but each sees only itself: the launcher belongs to "
            f"another MPI than {stack.versions['mpi']}; use the mpiexec of this environment"
        )
    return mpi.team_on(comm)
