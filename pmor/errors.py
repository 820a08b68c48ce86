"""What pmor raises and warns of. Each error carries the exit code of the command line."""

import importlib
from typing import Any


class PmorError(Exception):
    """A failure whose message is meant for the user."""

    exit_code = 1


class SolverError(PmorError):
    """The numerical work could not be done."""


class InputError(PmorError, ValueError):
    """A problem, file or setting is wrong. The message names the place and the remedy."""

    exit_code = 2


class AccuracyError(PmorError):
    """A result may be wrong by more than 1%. The message names the remedy, and `result` holds it all the same."""

    exit_code = 3

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class Interrupted(PmorError):
    """A signal asked the run to stop, and its checkpoint is complete."""

    exit_code = 4


class PmorWarning(UserWarning):
    """A result exists, but should not be trusted without a look."""


def optional(module: str, extra: str) -> Any:
    """Import a module that only an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"{module.split('.')[0]} is not installed; pip install 'pmor[{extra}]' adds it") from None
