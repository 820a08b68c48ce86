"""An FMU's shared libraries: for this machine by its own C compiler, and for any other by Zig's."""

import errno
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from pmor.errors import SolverError, optional
from pmor.io.storage.atomic import explaining_failure

_FLAGS = ("-std=c99", "-O2", "-shared", "-fPIC", "-DFMI2_OVERRIDE_FUNCTION_PREFIX", "-DFMI3_OVERRIDE_FUNCTION_PREFIX")
# For each new platform, Zig first builds a C library.
_COMPILING_SECONDS = 1200


class Platform(NamedTuple):
    machine: str
    system: str

    def path(self, name: str, version: int) -> str:
        """FMI 2 has short names for the folders of Intel's processors. All others are named as in FMI 3."""
        folder, bits = f"{self.machine}-{self.system}", {"x86_64": 64, "x86": 32}.get(self.machine)
        if version == 2 and bits:
            folder = f"{self.system.replace('windows', 'win')}{bits}"
        ending = {"windows": ".dll", "darwin": ".dylib"}.get(self.system, ".so")
        return f"binaries/{folder}/{name}{ending}"

    @property
    def zig_target(self) -> str:
        """With an old glibc, so that the library loads on old systems too."""
        systems = {"linux": "linux-gnu.2.17", "windows": "windows-gnu", "darwin": "macos"}
        return f"{self.machine}-{systems[self.system]}"


PLATFORMS = {
    "linux64": Platform("x86_64", "linux"),
    "win64": Platform("x86_64", "windows"),
    "win32": Platform("x86", "windows"),
    "darwin64": Platform("x86_64", "darwin"),
    "aarch64-linux": Platform("aarch64", "linux"),
    "aarch64-darwin": Platform("aarch64", "darwin"),
}


def this_platform() -> Platform:
    machine = {"amd64": "x86_64", "arm64": "aarch64", "i386": "x86", "i686": "x86"}
    own = platform.machine().lower()
    return Platform(machine.get(own, own), sys.platform.replace("win32", "windows"))


def native_library(source: bytes) -> bytes | str:
    """Or else why there is none."""
    commands = [shlex.split(os.environ["CC"])] if os.environ.get("CC", "").strip() else [["cc"], ["gcc"], ["clang"]]
    compiler = next((command for command in commands if shutil.which(command[0])), None)
    return _compiled(compiler, source) if compiler else "no C compiler was found, by CC or as cc, gcc or clang"


def library_for(target: Platform, source: bytes) -> bytes:
    if target == this_platform() and isinstance(library := native_library(source), bytes):
        return library
    optional("ziglang", "ziglang")
    library = _compiled([sys.executable, "-m", "ziglang", "cc", "-target", target.zig_target, "-s"], source)
    if isinstance(library, str):
        raise SolverError(f"no binary could be made for {target.machine}-{target.system}, since {library}")
    return library


def _compiled(compiler: list[str], source: bytes) -> bytes | str:
    with explaining_failure("the FMU's code to the temporary folder"), tempfile.TemporaryDirectory() as folder:
        code, library = Path(folder, "model.c"), Path(folder, "model.so")
        code.write_bytes(source)
        command = [*compiler, *_FLAGS, str(code), "-o", str(library), "-lm"]
        try:
            # Zig's cache serves only calls from the same working folder.
            # With Python's signals, a limit on the size of files is an error that the compiler names, and no crash.
            run = subprocess.run(
                command,
                cwd=sys.prefix,
                capture_output=True,
                text=True,
                timeout=_COMPILING_SECONDS,
                restore_signals=False,
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            return f"the compiler did not finish ({type(error).__name__})"
        # A full disk is no reason to hand out an FMU without its binary.
        for number in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            if run.returncode and os.strerror(number) in run.stderr:
                raise OSError(number, os.strerror(number))
        if run.returncode or not library.is_file():
            return f"the compiler failed ({run.stderr.strip()[-200:] or 'without a message'})"
        return library.read_bytes()
