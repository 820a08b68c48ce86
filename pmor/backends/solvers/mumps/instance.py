"""One of MUMPS' libraries, called directly, since PETSc holds factors in only one kind of scalar.

MUMPS is driven through one C structure, whose layout changes between versions. MUMPS writes its version into it,
shortly after the last member that pmor uses. So a layout is used only if one of its versions is found there.
"""

import ctypes
import re
from collections.abc import Callable
from ctypes import c_double, c_float, c_int32, c_int64, c_void_p
from functools import cache
from typing import Any

import numpy as np

from pmor.backends.communication.team import Team
from pmor.backends.solvers import libraries
from pmor.backends.solvers.base import Unavailable
from pmor.model.matrix import Array

START, END, ANALYSE, FACTORIZE, SOLVE = -1, -2, 1, 2, 3
# More than the structure of any version takes.
_BYTES = 1 << 16
# Only a few pointers and counts lie between the members below and the version.
_BYTES_TO_VERSION = 128
_HAS_NEW_LAYOUT = {"5.3": False, "5.4": False, "5.5": False, "5.6": False, "5.7": True, "5.8": True, "5.9": True}
_LIBRARIES: dict[type, str] = {np.float32: "smumps", np.float64: "dmumps", np.complex128: "zmumps"}


@cache
def _structure(is_new: bool, real: Any) -> type[ctypes.Structure]:
    """The leading members. Each line gives a type and the names of consecutive members."""
    members: list[tuple[Any, str]] = [
        (c_int32, "sym par job comm_fortran"),
        (c_int32 * 60, "icntl"),
        (c_int32 * 500, "keep"),
        (real * 15, "cntl"),
        (real * 230, "dkeep"),
        (c_int64 * 150, "keep8"),
        (c_int32, "n nblk nz_alloc nz"),
        (c_int64, "nnz"),
        (c_void_p, "irn jcn a"),
        (c_int32, "nz_loc"),
        (c_int64, "nnz_loc"),
        (c_void_p, "irn_loc jcn_loc a_loc"),
        (c_int32, "nelt"),
        (c_void_p, "eltptr eltvar a_elt blkptr blkvar perm_in sym_perm uns_perm colsca rowsca"),
        (c_int32, "colsca_from_mumps rowsca_from_mumps"),
        (c_void_p, "colsca_loc rowsca_loc rowind colind pivots" * is_new),
        (c_void_p, "rhs redrhs rhs_sparse sol_loc rhs_loc" + " rhsintr" * is_new),
        (c_void_p, "irhs_sparse irhs_ptr isol_loc irhs_loc" + " glob2loc_rhs glob2loc_sol" * is_new),
        (c_int32, "nrhs lrhs lredrhs nz_rhs lsol_loc nloc_rhs lrhs_loc" + " nsol_loc" * is_new),
        (c_int32, "schur_mloc schur_nloc schur_lld mblock nblock nprow npcol" + " ld_rhsintr" * is_new),
        (c_int32 * 80, "info infog"),
        (real * 40, "rinfo rinfog"),
    ]
    fields = [(name, kind) for kind, names in members for name in names.split()]
    return type("Mumps", (ctypes.Structure,), {"_fields_": fields})


class Instance:
    """One silent instance of MUMPS on the ranks of a team. Every method is collective, and `close` must be called."""

    def __init__(self, team: Team, scalar: type, *, symmetric: bool) -> None:
        """Raises Unavailable unless all ranks have the library for this scalar, in a version of known layout."""
        self.scalar, self._call = scalar, _entry_point(team, _LIBRARIES[scalar])
        self._memory = ctypes.create_string_buffer(_BYTES)
        self._arrays: dict[str, Array] = {}
        real = c_float if scalar is np.float32 else c_double
        # The first members are the same in all versions.
        self.state: Any = _structure(False, real).from_buffer(self._memory)
        self.state.sym, self.state.par, self.state.comm_fortran = 2 * symmetric, 1, team.comm.py2f()
        self._run(START)
        self.set_controls({1: 0, 2: 0, 3: 0, 4: 0})
        try:
            self.version, layout = recognised(self._memory.raw, real)
        except Unavailable:
            self.close()
            raise
        self.state = layout.from_buffer(self._memory)

    def set_controls(self, values: dict[int, int]) -> None:
        """ICNTL, numbered as in MUMPS' manual."""
        for number, value in values.items():
            self.state.icntl[number - 1] = value

    def lend(self, **arrays: Array | None) -> None:
        """Point members at arrays, which are kept alive until they are replaced."""
        for name, array in arrays.items():
            self._arrays.pop(name, None)
            self._arrays |= {} if array is None else {name: array}
            setattr(self.state, name, None if array is None else array.ctypes.data)

    def run(self, job: int) -> int:
        """Return INFOG(1), which all ranks share."""
        self._run(job)
        return self.infog(1)

    def infog(self, number: int) -> int:
        return self.state.infog[number - 1]

    def _run(self, job: int) -> None:
        self.state.job = job
        self._call(self._memory)

    def close(self) -> None:
        self._run(END)
        self._arrays.clear()


def _entry_point(team: Team, name: str) -> Callable[[Any], Any]:
    try:
        call, fault = libraries.mumps(name)[f"{name}_c"], None
    except Unavailable as cause:
        fault = cause
    for cause_of_rank in filter(None, team.gather_all(fault)):
        raise cause_of_rank
    return call


def recognised(memory: bytes, real: Any) -> tuple[str, type[ctypes.Structure]]:
    """The version and the layout, from the memory of an instance that has just been started."""
    found = re.search(rb"(\d\.\d+)\.\d", memory)
    version = found[1].decode() if found else "of unknown version"
    if not found or version not in _HAS_NEW_LAYOUT:
        first, *_, last = _HAS_NEW_LAYOUT
        raise Unavailable(f"PETSc's MUMPS is {version}, and pmor can call only {first} to {last} directly")
    layout = _structure(_HAS_NEW_LAYOUT[version], real)
    if not 0 <= found.start() - ctypes.sizeof(layout) < _BYTES_TO_VERSION:
        raise Unavailable(f"PETSc's MUMPS {version} has an unusual layout, as a build with 64-bit integers does")
    return version, layout
