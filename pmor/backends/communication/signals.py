"""SIGTERM and SIGUSR1 ask a run to stop after the factorisation in progress."""

import signal
import threading

stop_requested = threading.Event()


def catch_stop_signals() -> None:
    """Call again after PETSc has started, because it installs handlers of its own."""
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGTERM, signal.SIGUSR1):
            signal.signal(number, lambda *_: stop_requested.set())
