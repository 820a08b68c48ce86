"""Find out whether a PETSc with MUMPS is there, start it, and end it."""

import atexit
import importlib.util
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from pmor.backends.communication import signals
from pmor.backends.communication.launcher import launched_ranks, number_in, without_idle_step, without_network
from pmor.backends.communication.metis_signals import keep_metis_from_signals
from pmor.backends.communication.team import Team
from pmor.backends.solvers import libraries
from pmor.errors import SolverError

REMEDY = "run scripts/setup in pmor's checkout, or make a conda environment from its environment.yml"


@dataclass(frozen=True)
class Stack:
    fault: str | None
    """Why the distributed path cannot run, or None if it can."""
    versions: dict[str, str] = field(default_factory=dict)
    is_complex: bool = True
    """Whether PETSc's scalars are. Only then is SLEPc used."""


@cache
def find_stack() -> Stack:
    """Start MPI, PETSc and SLEPc if they are installed. Collective over all ranks at the first call."""
    if os.environ.get("PMOR_STACK") == "serial":
        return Stack("PMOR_STACK=serial turns PETSc off")
    missing = [name for name in ("mpi4py", "petsc4py") if not importlib.util.find_spec(name)]
    if missing:
        return Stack(f"not installed: {', '.join(missing)}")
    try:
        with without_idle_step(), without_network(), signals.keeping_handler(signal.SIGPIPE):
            return _started()
    except (ImportError, OSError, RuntimeError) as error:
        return Stack(f"PETSc or SLEPc does not load ({error})")


def _started() -> Stack:
    if (number_in("MPI_LOCALNRANKS") or 1) > (os.cpu_count() or 1):
        # Open MPI finds this out itself. MPICH's waiting ranks would take the cores from those that have work.
        os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
    # MPI first: the PETSc wheel finds its MPI library only if mpi4py has loaded it.
    from pmor.backends.communication import mpi

    if "petsc4py.PETSc" not in sys.modules:
        with closing(mpi.team_on(None)) as world, world.abort_on_error(), signals.keeping_handler(signal.SIGTERM):
            importlib.import_module("petsc4py.PETSc")
        if mpi.world_size() > 1:
            atexit.register(_end_petsc)
    from petsc4py import PETSc

    keep_metis_from_signals()
    versions = {"mpi": mpi.library_version(), "petsc": ".".join(map(str, PETSc.Sys.getVersion()))}
    if (scalars := np.dtype(PETSc.ScalarType)) not in (np.float64, np.complex128):
        return Stack(f"this PETSc has {scalars} scalars, not double precision", versions)
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return Stack("this PETSc was built without MUMPS", versions)
    if other := libraries.mumps_in_place_of_petscs():
        cause = f"PETSc would call {other} in place of its own MUMPS"
        return Stack(f"{cause} (import petsc4py.PETSc before the package that loads that)", versions)
    if scalars == np.float64:
        return Stack(None, versions, is_complex=False)
    from slepc4py import SLEPc

    return Stack(None, versions | {"slepc": ".".join(map(str, SLEPc.Sys.getVersion()))})


def _end_petsc() -> None:
    """petsc4py would go on after a failure here, and wait for ever for the ranks that are still in PetscFinalize."""
    from petsc4py import PETSc

    from pmor.backends.communication import mpi

    if PETSc.Sys.isFinalized():
        return
    if slepc := sys.modules.get("slepc4py.SLEPc"):
        slepc._finalize()
    # petsc4py's own handler no longer keeps the message at this stage.
    PETSc.Sys.pushErrorHandler("traceback")
    if libraries.petsc().PetscFinalize():
        mpi.abort(SolverError("PETSc failed as it says above, after the work was done; check PETSC_OPTIONS"))


@contextmanager
def whole_job() -> Iterator[Team]:
    """The team of all ranks, for a command that must not hang whichever of them fails."""
    with closing(open_team()) as team, team.abort_on_error():
        yield team


def open_team(comm: Any = None) -> Team:
    """Return the team of this run: MPI ranks with PETSc, or one rank without. The caller closes it."""
    stack = find_stack()
    if stack.fault:
        ranks = launched_ranks() if comm is None else comm.size
        if ranks > 1:
            raise SolverError(f"{ranks} ranks need PETSc with MUMPS, but {stack.fault}; run on one rank, or {REMEDY}")
        return Team()
    from pmor.backends.communication import mpi

    if comm is None and mpi.world_size() == 1 < launched_ranks():
        raise SolverError(
            f"{launched_ranks()} ranks were launched, but each sees only itself: the launcher belongs to "
            f"another MPI than {stack.versions['mpi']}; use the mpiexec of this environment"
        )
    return mpi.team_on(comm)
