"""Parallel, structure-preserving model order reduction.

The names in `__all__` are the public interface; the subpackages are not. Importing pmor starts no MPI.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pmor.errors import AccuracyError, InputError, Interrupted, PmorError, PmorWarning, SolverError
from pmor.version import __version__

if TYPE_CHECKING:
    from pmor.from_samples import loewner, tfirka
    from pmor.io.problems.problem import Problem
    from pmor.jobs.comparison import compare
    from pmor.jobs.coupling import couple
    from pmor.jobs.matrix_files import convert, inspect, write_problem
    from pmor.jobs.reading import read
    from pmor.jobs.reduction import Result, plan, reduce
    from pmor.jobs.verification import Verification, verify
    from pmor.model.system import System
    from pmor.rom import ReducedModel, load

__all__ = [
    "AccuracyError",
    "InputError",
    "Interrupted",
    "PmorError",
    "PmorWarning",
    "Problem",
    "ReducedModel",
    "Result",
    "SolverError",
    "System",
    "Verification",
    "__version__",
    "compare",
    "convert",
    "couple",
    "inspect",
    "load",
    "loewner",
    "plan",
    "read",
    "reduce",
    "tfirka",
    "verify",
    "write_problem",
]

# Each name is imported at its first use, so that `pmor --help` does not wait for SciPy.
_MODULES = {
    "from_samples": ("loewner", "tfirka"),
    "io.problems.problem": ("Problem",),
    "jobs.comparison": ("compare",),
    "jobs.coupling": ("couple",),
    "jobs.matrix_files": ("convert", "inspect", "write_problem"),
    "jobs.reading": ("read",),
    "jobs.reduction": ("Result", "plan", "reduce"),
    "jobs.verification": ("Verification", "verify"),
    "model.system": ("System",),
    "rom": ("ReducedModel", "load"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return globals().setdefault(name, getattr(import_module(f"pmor.{module}"), name))
    raise AttributeError(f"module 'pmor' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
