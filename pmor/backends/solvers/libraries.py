"""Shared libraries that pmor calls directly: those that PETSc links to, and Intel's MKL.

Other packages may have loaded other builds of them, so none is looked for by its name. The loader searches a library's
own dependencies for a function, and tells in which file it found it.
"""

import ctypes
import os
import sys
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from pmor.backends.solvers.base import Unavailable

_MUMPS = "dmumps", "zmumps"
# The last is of the part that all kinds of scalar share.
_MUMPS_FUNCTIONS = "smumps_c", "dmumps_c", "zmumps_c", "mumps_abort_"


class _Origin(ctypes.Structure):
    """C's Dl_info."""

    _fields_ = (
        ("file", ctypes.c_char_p),
        ("base", ctypes.c_void_p),
        ("symbol", ctypes.c_char_p),
        ("address", ctypes.c_void_p),
    )


@cache
def petsc() -> ctypes.CDLL:
    """It has the functions of PETSc, and of all libraries that PETSc links to."""
    from petsc4py import PETSc

    return ctypes.CDLL(PETSc.__file__)


def mumps(name: str) -> ctypes.CDLL:
    """smumps, dmumps or zmumps of PETSc's build of MUMPS, which therefore uses the same MPI. Or raise Unavailable.

    PETSc may link to only one of them, and the others lie beside that.
    """
    for linked in _MUMPS:
        path = _file_of(petsc(), f"{linked}_c")
        if path and path.name.startswith(f"lib{linked}"):
            break
    else:
        raise Unavailable("MUMPS is linked statically into this PETSc")
    if "_64" in path.name:
        raise Unavailable("PETSc's MUMPS has 64-bit integers")
    path = path.with_name(path.name.replace(linked, name))
    if (library := _loaded(path)) is None:
        raise Unavailable(f"{path} is missing or does not load")
    if other := _shadowing_mumps(library):
        raise Unavailable(f"{path} would call into {other}, which another package has loaded")
    return library


def mumps_in_place_of_petscs() -> Path | None:
    """Another MUMPS that PETSc calls in place of its own, because it was loaded with RTLD_GLOBAL before PETSc."""
    other = _shadowing_mumps(petsc())
    if other is None or sys.platform != "linux":
        return None
    files = _files_in_order_of_loading()
    own = _file_of(petsc(), "PetscFinalize")
    return other if files.index(other) < files.index(own) else None


def _shadowing_mumps(library: ctypes.CDLL) -> Path | None:
    """The loader prefers what was loaded with RTLD_GLOBAL even to a library's own functions."""
    for function in _MUMPS_FUNCTIONS:
        own, preferred = _file_of(library, function), _file_of(ctypes.CDLL(None), function)
        if own and preferred and own != preferred:
            return preferred
    return None


def metis() -> ctypes.CDLL | None:
    """The one that PETSc and MUMPS call. SCOTCH may stand in for METIS 4, whose function has other arguments."""
    path = _file_of(petsc(), "METIS_NodeND")
    return petsc() if path and path == _file_of(petsc(), "METIS_SetDefaultOptions") else None


@cache
def mkl() -> ctypes.CDLL | None:
    """From the `mkl` wheel, which puts its libraries where the system does not look for them."""
    try:
        files = metadata.files("mkl") or []
    except metadata.PackageNotFoundError:
        return None
    return next(filter(None, (_loaded(Path(file.locate()).resolve()) for file in files if "mkl_rt" in file.name)), None)


def _file_of(library: ctypes.CDLL, function: str) -> Path | None:
    origin = _Origin()
    if hasattr(library, function) and ctypes.CDLL(None).dladdr(library[function], ctypes.byref(origin)):
        return Path(os.fsdecode(origin.file))
    return None


def _files_in_order_of_loading() -> list[Path | None]:
    files: list[Path | None] = []

    def note(members: Any, *_: Any) -> int:
        # The second member of a dl_phdr_info is the name of the file.
        files.append(Path(os.fsdecode(members[1] or b"")))
        return 0

    callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_char_p), ctypes.c_size_t, ctypes.c_void_p)
    ctypes.CDLL(None).dl_iterate_phdr(callback(note), None)
    return files


def _loaded(path: Path) -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(str(path))
    except OSError:
        return None
