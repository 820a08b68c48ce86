"""Long loops beat between their steps, so that whoever started them can stop them there."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

# A dense decomposition of this order takes most of a second.
_SLOW_ORDER = 600

_listener: ContextVar[Callable[[], None] | None] = ContextVar("heartbeat", default=None)


def beat() -> None:
    """Raises what the listener raises."""
    if listener := _listener.get():
        listener()


def beating_through(order: int, decomposition: Callable[[], T]) -> T:
    """Keep beating during one long call into NumPy. If that raises, the call runs out unheeded."""
    beat()
    if order < _SLOW_ORDER or _listener.get() is None:
        return decomposition()
    pool = ThreadPoolExecutor(1)
    future = pool.submit(decomposition)
    try:
        while not wait([future], 0.1).done:
            beat()
    finally:
        pool.shutdown(wait=future.done())
    return future.result()


@contextmanager
def listening(listener: Callable[[], None] | None) -> Iterator[None]:
    """None silences the beats, for work that must not be stopped halfway."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
