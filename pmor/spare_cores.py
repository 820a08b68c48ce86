"""Share a loop over independent parts among the cores that a run has to spare.

Frequency sweeps solve thousands of small problems. Threads within the BLAS slow those down, but threads that each take
whole parts speed them up, since NumPy releases the GIL while it computes. How the work is split does not depend on the
number of threads, so neither do the results.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

from pmor.heartbeat import beat

P = TypeVar("P")
T = TypeVar("T")
Map = Callable[[Callable[[Any], Any], list[Any]], Iterator[Any]]

_map: ContextVar[Map] = ContextVar("spare cores", default=map)


def parallel_map(function: Callable[[P], T], parts: Iterable[P]) -> Iterator[tuple[P, T]]:
    """Yield each part with its result, in order. The calls may run at the same time."""
    parts, error_settings = list(parts), np.geterr()

    def call(part: P) -> T:
        with np.errstate(**error_settings):
            return function(part)

    results = _map.get()(call, parts) if len(parts) > 1 else map(function, parts)
    for part, result in zip(parts, results, strict=True):
        beat()
        yield part, result


@contextmanager
def using_map(threaded_map: Map) -> Iterator[None]:
    """Within this block, `parallel_map` uses this in place of the built-in map."""
    token = _map.set(threaded_map)
    try:
        yield
    finally:
        _map.reset(token)
