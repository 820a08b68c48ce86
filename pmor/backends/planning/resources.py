"""What a run uses and may use: time by phase, threads and memory."""

import ctypes
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController


class Stopwatch:
    """Seconds by phase. An inner phase pauses the outer one, so that phases never overlap."""

    def __init__(self, **earlier: float) -> None:
        """`earlier` are the seconds of phases that are over."""
        self._since = time.perf_counter()
        self._start = self._since - sum(earlier.values())
        self._running = ["other"]
        self._seconds: dict[str, float] = defaultdict(float, factorize=0.0, solve=0.0, **earlier)

    @property
    def running(self) -> str:
        return self._running[-1]

    def _book(self) -> None:
        now = time.perf_counter()
        self._seconds[self._running[-1]] += now - self._since
        self._since = now

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        self._book()
        self._running.append(name)
        try:
            yield
        finally:
            self._book()
            self._running.pop()

    def seconds(self) -> dict[str, float]:
        self._book()
        return {"total": self._since - self._start, **self._seconds}


@cache
def _pools() -> Any:
    return ThreadpoolController()


def current_threads() -> int:
    return min((pool["num_threads"] for pool in _pools().info()), default=1)


@contextmanager
def threads(count: int) -> Iterator[None]:
    with _pools().limit(limits=count):
        yield


def peak_memory() -> int:
    """The largest resident size of this process so far, in bytes."""
    with suppress(OSError, IndexError):
        # Unlike ru_maxrss, this does not inherit the size of the process that started this one.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def held_memory() -> tuple[int, int]:
    """The resident bytes of this process: its own, and those of libraries, which a node holds once."""
    memory = psutil.Process().memory_info()
    shared = getattr(memory, "shared", 0)
    return memory.rss - shared, shared


def free_memory() -> int:
    return psutil.virtual_memory().available


def release_memory() -> None:
    """Give back what glibc keeps of freed arrays. A growing basis lies elsewhere, and would never fill those holes."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
