"""Shared libraries that pmor calls directly: those beside the MUMPS which PETSc has loaded, and Intel's MKL."""

import ctypes
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

_MUMPS = "libdmumps", "libzmumps"


@cache
def _mumps_of_petsc() -> Path | None:
    """None if MUMPS is linked statically, or if the system does not list what a process has loaded."""
    regions: list[Any] = getattr(psutil.Process(), "memory_maps", list)()
    return next((path for one in regions if (path := Path(one.path)).name.startswith(_MUMPS)), None)


def mumps(name: str) -> ctypes.CDLL | None:
    """dmumps or zmumps of the same build, which therefore uses the same MPI. None for a build with 64-bit integers."""
    if (path := _mumps_of_petsc()) is None or "_64" in path.name:
        return None
    return _loaded(path.with_name(f"lib{name}{path.name[len(_MUMPS[0]) :]}"))


def metis() -> ctypes.CDLL | None:
    folder = _mumps_of_petsc()
    return next(filter(None, map(_loaded, sorted(folder.parent.glob("libmetis.so*")) if folder else ())), None)


@cache
def mkl() -> ctypes.CDLL | None:
    """From the `mkl` wheel, which puts its libraries where the system does not look for them."""
    try:
        files = metadata.files("mkl") or []
    except metadata.PackageNotFoundError:
        return None
    return next(filter(None, (_loaded(Path(file.locate()).resolve()) for file in files if "mkl_rt" in file.name)), None)


def _loaded(path: Path) -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(str(path))
    except OSError:
        return None
