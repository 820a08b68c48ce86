"""pmor SUBCOMMAND"""

import errno
import os
import shlex
import sys
import threading
import time
import traceback
from collections.abc import Sequence
from importlib import import_module

from pmor import messages
from pmor.backends.communication.launcher import launched_rank, launched_ranks
from pmor.backends.communication.signals import catch_stop_signals
from pmor.cli.parser import build_parser
from pmor.errors import InputError, Interrupted, PmorError

_GRACE_SECONDS = 3


def _run(arguments: Sequence[str]) -> int:
    options = build_parser().parse_args(arguments)
    if options.command == "run":
        catch_stop_signals()
    try:
        with messages.logged(prints=True, command=shlex.join(["pmor", *arguments])):
            return getattr(import_module(f"pmor.cli.{options.module}"), options.command)(options) or 0
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            # Files have their own message, so this is the standard output or a library's temporary file.
            _drop_pending_output()
            raise InputError(f"cannot write the output: {error.strerror}; make room") from None
        # Even asking whether such a path exists fails, wherever that happens.
        if error.errno != errno.ENAMETOOLONG:
            raise
        raise InputError(f"the name {str(error.filename)[:60]}... is too long for a file; shorten it") from None


def _drop_pending_output() -> None:
    """Python would try to write it again at its exit, and fail with another message and code."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main(arguments: Sequence[str] | None = None) -> int:
    """Return the exit code. Every rank arrives here with the same error, so only the first speaks."""
    try:
        return _run(sys.argv[1:] if arguments is None else arguments)
    except PmorError as error:
        if launched_rank() == 0:
            print(f"pmor: {'' if error.exit_code == 4 else 'error: '}{error}", file=sys.stderr, flush=True)
        elif "mpi4py.MPI" not in sys.modules:
            # The launcher ends all ranks once one has failed, and without MPI nothing waits for the first to speak.
            time.sleep(_GRACE_SECONDS)
        if isinstance(error, Interrupted) and threading.active_count() > 1 and launched_ranks() == 1:
            # Python would wait for a decomposition whose result nobody wants.
            os._exit(error.exit_code)
        return error.exit_code
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        _drop_pending_output()
        return 1
    except Exception:
        if launched_rank() == 0:
            traceback.print_exc()
        return 1
