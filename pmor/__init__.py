"""Parallel, structure-preserving model order reduction.

The names below are the public interface; the subpackages are not. Importing pmor starts no MPI.
"""

from pmor.errors import InputError, PmorError, PmorWarning, SolverError
from pmor.from_samples import loewner, tfirka
from pmor.model.system import System
from pmor.reduction import Result, reduce
from pmor.rom import ReducedModel, load
from pmor.version import __version__

__all__ = [
    "InputError",
    "PmorError",
    "PmorWarning",
    "ReducedModel",
    "Result",
    "SolverError",
    "System",
    "__version__",
    "load",
    "loewner",
    "reduce",
    "tfirka",
]
