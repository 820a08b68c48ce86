"""Keep a long run from looking dead or deaf: say what it is doing, and let a signal stop it."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pmor import heartbeat
from pmor.backends.backend import Backend
from pmor.backends.planning.resources import Stopwatch
from pmor.messages import Log

# A silence this long gets a line, and the lines thin out to one a minute, so that a log stays short.
_FIRST_SILENCE, _LONGEST_SILENCE = 3.0, 60.0
# Asking for signals is a message to every rank.
_POLL_SECONDS = 0.2


@contextmanager
def narrated(watch: Stopwatch, log: Log) -> Iterator[None]:
    """Name the phase whenever nothing has been printed for a while, also from within a factorisation."""
    finished, start = threading.Event(), time.monotonic()

    def narrate() -> None:
        patience, own_line = _FIRST_SILENCE, 0.0
        while not finished.wait(_POLL_SECONDS):
            patience = patience if log.printed_at <= own_line else _FIRST_SILENCE
            if time.monotonic() - max(log.printed_at, start) > patience:
                # A closed pipe is for the main thread to find.
                with suppress(OSError):
                    log.say(f"working   {watch.running}, {time.monotonic() - start:.0f} s into the run")
                patience, own_line = min(1.5 * patience, _LONGEST_SILENCE), log.printed_at

    if not log.prints:
        yield
        return
    narrator = threading.Thread(target=narrate, daemon=True)
    narrator.start()
    try:
        yield
    finally:
        finished.set()
        narrator.join()


@contextmanager
def stoppable(backend: Backend) -> Iterator[None]:
    """Let the root's dense work end with `Interrupted` soon after any rank got a signal."""
    polled = time.monotonic()

    def poll() -> None:
        nonlocal polled
        if time.monotonic() - polled > _POLL_SECONDS:
            polled = time.monotonic()
            backend.stop_if_asked()

    with heartbeat.listening(poll):
        yield
