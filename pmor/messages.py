"""What pmor tells its user, in three kinds: progress, notices and warnings.

The command line prints all of them. A Python function prints them only if it was asked for progress, and raises the
notices and warnings as `PmorWarning`. It does so at its end, so that a filter which makes them errors cuts no work off.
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

from pmor.errors import PmorWarning


class Remark(str):
    """A notice that leaves nothing in doubt. It is printed like any other, but raises no warning."""


@dataclass
class Log:
    """The messages of one command, or of one call of a public function."""

    prints: bool
    command: str | None = None
    """The command line. None in Python."""
    statements: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    """Notices and warnings, each once."""
    last_line: float = 0.0
    """When progress was last printed, by the monotonic clock."""

    def say(self, text: str) -> None:
        self.statements.append(text)
        if self.prints:
            self.last_line = time.monotonic()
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
    finally:
        _log.reset(token)
    for text in log.doubts if command is None else ():
        if not isinstance(text, Remark):
            warnings.warn(text, PmorWarning, stacklevel=_level_of_user())


def _level_of_user() -> int:
    """For `warnings.warn` in the calling function."""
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
            if text not in log.doubts:
                log.doubts.append(text)
                if log.prints:
                    print(f"{label}: {text}", file=sys.stderr, flush=True)


def warn(texts: Iterable[str]) -> None:
    notify(texts, "WARNING")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], left: int = 1) -> str:
    """Aligned columns; the first `left` of them to the left."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    aligned = (
        [c.ljust(w) if j < left else c.rjust(w) for j, (c, w) in enumerate(zip(row, widths, strict=True))]
        for row in cells
    )
    return "\n".join("  ".join(row).rstrip() for row in aligned)


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
