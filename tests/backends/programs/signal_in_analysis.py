"""pmor run, with a signal from another thread at the first ordering. The first argument names the signal."""

import ctypes
import os
import signal
import sys
import threading
import time

from pmor.cli.main import main

# Each of these calls METIS, on a stack that has it, and releases Python's lock for that.
ORDERING = "_by_metis", "_call"


def handler_of(number):
    """The first member of a sigaction."""
    action = (ctypes.c_void_p * 32)()
    ctypes.CDLL(None).sigaction(number, None, action)
    return action[0]


def is_ordering():
    return sys._current_frames()[threading.main_thread().ident].f_code.co_name in ORDERING


def send(number):
    """Send it as soon as the handler of SIGTERM is no longer pmor's, or else at the end of the ordering."""
    while not is_ordering():
        time.sleep(0.001)
    while is_ordering() and handler_of(signal.SIGTERM) == handler_of(signal.SIGUSR1):
        time.sleep(0.001)
    os.kill(os.getpid(), number)


threading.Thread(target=send, args=[signal.Signals[sys.argv[1]]], daemon=True).start()
sys.exit(main(["run", *sys.argv[2:]]))
