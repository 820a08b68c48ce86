"""SIGTERM and SIGUSR1 ask a run to stop: at once while it has nothing to save, and else between two steps."""

import os
import signal
import threading

from pmor.backends.communication.stack import launched_rank
from pmor.errors import Interrupted

stop_requested = threading.Event()
_work_has_begun = threading.Event()


def catch_stop_signals() -> None:
    """Call again after PETSc has started, because it installs handlers of its own."""
    if threading.current_thread() is threading.main_thread():
        _work_has_begun.clear()
        stop_requested.clear()
        for number in (signal.SIGTERM, signal.SIGUSR1):
            signal.signal(number, lambda *_: stop_requested.set() if _work_has_begun.is_set() else _leave())


def defer_stops() -> None:
    """From here on, a signal only sets `stop_requested`."""
    _work_has_begun.set()


def _leave() -> None:
    if launched_rank() == 0:
        os.write(2, b"pmor: stopped by a signal before the first solve; nothing is lost\n")
    os._exit(Interrupted.exit_code)
