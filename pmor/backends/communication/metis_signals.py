"""Keep METIS from taking SIGTERM over.

While METIS orders, it uses SIGTERM for its own errors, and has no switch for that. A real SIGTERM then only breaks the
ordering off, which MUMPS does not notice. Blocking the signal is no remedy: a thread of BLAS, of MPI or of the user
would get it, and METIS' handler crashes in any thread but its own.

A shared library calls the C function `signal` through a pointer in its global offset table. So that pointer is turned
to a function without effect. This covers every caller of METIS, be it pmor, MUMPS or PETSc.
"""

import ctypes
import mmap
import sys
from pathlib import Path
from typing import Any

import numpy as np

from pmor.model.matrix import Array

# ParMETIS may hold a copy of METIS, and newer versions keep their handlers in GKlib.
_LIBRARIES = "libmetis", "libparmetis", "libGKlib"
# glibc gives the second to a program that is compiled as strict C.
_SETTERS = "signal", "__sysv_signal"


def keep_metis_from_signals() -> None:
    """For the libraries that are loaded by now, and for the rest of the process. Only on Linux."""
    if sys.platform != "linux":
        return
    libc = ctypes.CDLL(None)
    setters = np.array([_address(libc[name]) for name in _SETTERS if hasattr(libc, name)], dtype=np.uintp)
    for line in Path("/proc/self/maps").read_text(errors="replace").splitlines():
        addresses, rights, *_, path = line.split(maxsplit=5)
        if rights in ("r--p", "rw-p") and Path(path).name.startswith(_LIBRARIES):
            start, stop = (int(address, 16) for address in addresses.split("-"))
            memory = (ctypes.c_char * (stop - start)).from_address(start)
            words = np.frombuffer(memoryview(memory), dtype=np.uintp)
            _replace(words, setters, _address(libc.getpid), is_writable=rights == "rw-p")


def _replace(words: Array, old: Array, new: int, *, is_writable: bool) -> None:
    """`words` are whole pages of memory. The loader may have made the table read-only after filling it."""
    found = np.isin(words, old)
    protect = ctypes.CDLL(None).mprotect
    pages = ctypes.c_void_p(words.ctypes.data), ctypes.c_size_t(words.nbytes)
    if found.any() and protect(*pages, mmap.PROT_READ | mmap.PROT_WRITE) == 0:
        words[found] = new
        if not is_writable:
            protect(*pages, mmap.PROT_READ)


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0
