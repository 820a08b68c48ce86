"""What pmor tells its user, in three kinds: progress, notices and warnings.

The command line prints all of them. A Python function prints them only if it was asked for progress. It issues the
notices and warnings as `PmorWarning` at its end, so that a filter which turns them into errors cannot stop a run before
its files are written. If the function fails, they become notes of its exception.
"""

import inspect
import sys
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from pmor.errors import PmorError, PmorWarning


class Remark(str):
    """A notice that only states a fact, such as that a run resumes. It is printed, but Python issues no warning."""


@dataclass
class Log:
    """The messages of one command, or of one call of a public function."""

    prints: bool
    command: str | None = None
    """The command line. None in Python."""
    statements: list[str] = field(default_factory=list)
    """The lines of progress."""
    notices: list[str] = field(default_factory=list)
    """Notices and warnings, each once."""
    printed_at: float = 0.0
    """When progress was last printed, by the monotonic clock."""

    @property
    def for_python(self) -> list[str]:
        """The notices that a calling program must be told of. The command line has printed them already."""
        return [text for text in self.notices if self.command is None and not isinstance(text, Remark)]

    def say(self, text: str) -> None:
        self.statements.append(text)
        if self.prints:
            self.printed_at = time.monotonic()
            print(f"{text}\n", end="", flush=True)


_log: ContextVar[Log | None] = ContextVar("log", default=None)


@contextmanager
def logged(*, prints: bool = False, command: str | None = None) -> Iterator[Log]:
    """Collect the messages of a block. Within another such block, they go to the log of that one."""
    if outer := _log.get():
        yield outer
        return
    token = _log.set(log := Log(prints, command))
    try:
        yield log
    except PmorError as error:
        for text in log.for_python:
            error.add_note(text)
        raise
    finally:
        _log.reset(token)
    for text in log.for_python:
        warnings.warn(text, PmorWarning, stacklevel=_stack_level_of_user())


def _stack_level_of_user() -> int:
    """The `stacklevel` with which the caller's warning points at the first line outside pmor."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("pmor", "contextlib"):
        frame, level = frame.f_back, level + 1
    return level


def say(text: str) -> None:
    with logged() as log:
        log.say(text)


def notify(texts: Iterable[str], label: str = "notice") -> None:
    with logged() as log:
        for text in texts:
            if text not in log.notices:
                log.notices.append(text)
                if log.prints:
                    print(f"{label}: {text}", file=sys.stderr, flush=True)


def warn(texts: Iterable[str]) -> None:
    notify(texts, "WARNING")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], left: int = 1) -> str:
    """Aligned columns; the first `left` of them to the left."""
    from tabulate import tabulate

    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    sides = ["left" if column < left else "right" for column in range(len(header))]
    return tabulate(cells, tablefmt="plain", colalign=sides, disable_numparse=True)


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def listed(names: Iterable[str], most: int = 4) -> str:
    """The first few."""
    every = list(names)
    shown = ", ".join(every[:most])
    return f"{shown} and {len(every) - most} more" if len(every) > most else shown
