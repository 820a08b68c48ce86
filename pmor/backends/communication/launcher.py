"""What started this process, as far as its environment tells before MPI does."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

_OF_MPIEXEC = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS")
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
_OF_A_STEP = ("SLURM_STEP", "PMI_", "PMIX_")
_MESSAGING_LAYER = "OMPI_MCA_pml"


def number_in(*names: str) -> int | None:
    """The first of these environment variables that holds one."""
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def launched_ranks() -> int:
    return 1 if _is_alone_in_step() else number_in(*_SIZE_VARIABLES) or _tasks_of_step() or 1


def launched_rank() -> int:
    return number_in(*_RANK_VARIABLES) or 0 if launched_ranks() > 1 else 0


def _tasks_of_step() -> int | None:
    """None unless srun started this process, or one of its ancestors."""
    return number_in("SLURM_TASK_PID") and number_in("SLURM_STEP_NUM_TASKS")


def _is_alone_in_step() -> bool:
    """The shell of `srun -n 8 --pty bash` is one of eight tasks, but a command in it has no partners."""
    if not (tasks := _tasks_of_step()) or number_in(*_OF_MPIEXEC):
        return False
    # A step that is started from such a shell inherits its variables, but not its terminal.
    in_shell = "SLURM_PTY_PORT" in os.environ and number_in("SLURM_TASK_PID") != os.getpid() and _has_terminal()
    return tasks == 1 or in_shell


def _has_terminal() -> bool:
    try:
        os.close(os.open(os.ctermid(), os.O_RDONLY | os.O_NONBLOCK))
    except OSError:
        return False
    return True


@contextmanager
def without_idle_step() -> Iterator[None]:
    """Hide a step in which this process is alone. Open MPI would abort there, and MPICH wait for the other tasks."""
    names = [name for name in os.environ if name.startswith(_OF_A_STEP) and "_MCA_" not in name]
    hidden = {name: os.environ.pop(name) for name in (names if _is_alone_in_step() else ())}
    try:
        yield
    finally:
        os.environ.update(hidden)


@contextmanager
def without_network() -> Iterator[None]:
    """Keep Open MPI from probing for fast networks if no launcher started this process. That is most of its start."""
    is_needless = number_in(*_RANK_VARIABLES) is None and _MESSAGING_LAYER not in os.environ
    if is_needless:
        os.environ[_MESSAGING_LAYER] = "ob1"
    try:
        yield
    finally:
        if is_needless:
            del os.environ[_MESSAGING_LAYER]
