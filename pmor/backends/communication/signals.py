"""SIGTERM and SIGUSR1 ask a run to stop: at once while it has nothing to save, and else between two steps."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from pmor.backends.communication.launcher import launched_rank
from pmor.errors import Interrupted

# Windows has no SIGUSR1.
_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGUSR1") if hasattr(signal, name)]

stop_requested = threading.Event()
_work_has_begun = threading.Event()


def catch_stop_signals() -> None:
    """Call again after PETSc has started, because it and MPICH install handlers of their own."""
    if threading.current_thread() is threading.main_thread():
        _work_has_begun.clear()
        stop_requested.clear()
        for number in _STOP_SIGNALS:
            signal.signal(number, lambda *_: stop_requested.set() if _work_has_begun.is_set() else _leave())


@contextmanager
def catching_stop_signals() -> Iterator[None]:
    """For a part of a user's program, whose own handlers come back afterwards."""
    is_main = threading.current_thread() is threading.main_thread()
    handlers = {number: signal.getsignal(number) for number in _STOP_SIGNALS if is_main}
    catch_stop_signals()
    try:
        yield
    finally:
        stop_requested.clear()
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextmanager
def keeping_handler(number: int) -> Iterator[None]:
    """PETSc starts by taking SIGPIPE and SIGTERM over, and would report either as a crash."""
    handler = signal.getsignal(number)
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(number, handler)


def defer_stops() -> None:
    """From here on, a signal only sets `stop_requested`."""
    _work_has_begun.set()


def _leave() -> None:
    if launched_rank() == 0:
        os.write(2, b"pmor: stopped by a signal before the first solve; nothing is lost\n")
    os._exit(Interrupted.exit_code)
