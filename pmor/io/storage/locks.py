"""Locks that end with their process, however that ends."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import Enum, auto
from pathlib import Path

LOCK_FILE = ".pmor-lock"
_POLLING_SECONDS = 0.05


class Lock(Enum):
    HELD = auto()
    BUSY = auto()
    """Another process holds it."""
    UNSUPPORTED = auto()
    """Some cluster file systems have no locks."""


@contextmanager
def locking(folder: Path, wait: float = 0.0) -> Iterator[Lock]:
    """Try to lock a folder for `wait` seconds. The lock is on a file, since NFS locks a folder on one node only."""
    path, deadline = folder / LOCK_FILE, time.monotonic() + wait
    while True:
        with path.open("ab") as file:
            lock = _lock(file.fileno(), path)
            if lock is not Lock.BUSY:
                try:
                    yield lock
                finally:
                    with suppress(OSError):
                        path.unlink()
                return
        if time.monotonic() >= deadline:
            yield Lock.BUSY
            return
        time.sleep(_POLLING_SECONDS)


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
