"""pmor SUBCOMMAND"""

import argparse
import errno
import os
import sys
import threading
import traceback
from collections.abc import Sequence
from typing import NoReturn

from pmor.backends.communication.launcher import launched_rank, launched_ranks
from pmor.cli import compare, doctor, export, files, poles, run, simulate, sweep, verify
from pmor.errors import InputError, Interrupted, PmorError
from pmor.version import __version__

_COMMAND_GROUPS = (run, compare, verify, sweep, poles, simulate, export, files, doctor)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")

    def print_help(self, file: object = None) -> None:
        if launched_rank() == 0:
            super().print_help()


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pmor", description="Parallel, structure-preserving model order reduction.")
    parser.add_argument("--version", action="version", version=f"pmor {__version__}")
    commands = parser.add_subparsers(required=True, metavar="SUBCOMMAND")

    def add(name: str, purpose: str) -> argparse.ArgumentParser:
        # Abbreviations would turn every new flag into a break.
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    for group in _COMMAND_GROUPS:
        group.register(add)
    return parser


def _run(options: argparse.Namespace) -> int:
    try:
        return options.command(options) or 0
    except OSError as error:
        # Even asking whether such a path exists fails, wherever that happens.
        if error.errno != errno.ENAMETOOLONG:
            raise
        raise InputError(f"the name {str(error.filename)[:60]}... is too long for a file; shorten it") from None


def main(arguments: Sequence[str] | None = None) -> int:
    """Return the exit code. Every rank arrives here with the same error, so only the first speaks."""
    try:
        return _run(build_parser().parse_args(arguments))
    except PmorError as error:
        if launched_rank() == 0:
            print(f"pmor: {'' if error.exit_code == 4 else 'error: '}{error}", file=sys.stderr, flush=True)
        if isinstance(error, Interrupted) and threading.active_count() > 1 and launched_ranks() == 1:
            # Python would wait for a decomposition whose result nobody wants.
            os._exit(error.exit_code)
        return error.exit_code
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception:
        if launched_rank() == 0:
            traceback.print_exc()
        return 1
