"""Locks that end with their process, however that ends."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import Enum, auto
from pathlib import Path

LOCK_FILE = ".pmor-lock"


class Lock(Enum):
    HELD = auto()
    BUSY = auto()
    """Another process holds it."""
    UNSUPPORTED = auto()
    """Some cluster file systems have no locks."""


@contextmanager
def locking(folder: Path) -> Iterator[Lock]:
    """Try to lock a folder, without waiting. The lock is on a file, since NFS locks a folder on one node only."""
    path = folder / LOCK_FILE
    with path.open("ab") as file:
        lock = _lock(file.fileno(), path)
        try:
            yield lock
        finally:
            if lock is not Lock.BUSY:
                with suppress(OSError):
                    path.unlink()


def _lock(descriptor: int, path: Path) -> Lock:
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The last holder may have removed the file after it was opened here. Such a lock would exclude nobody.
        return Lock.HELD if os.path.samestat(os.fstat(descriptor), path.stat()) else Lock.BUSY
    except (BlockingIOError, FileNotFoundError):
        return Lock.BUSY
    except (OSError, ImportError):
        return Lock.UNSUPPORTED
