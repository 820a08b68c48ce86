"""MUMPS' real or complex library, called directly, since PETSc holds factors in only one kind of scalar.

MUMPS is driven through one C structure, whose layout is the same for both but changes between versions.
MUMPS writes its version near the end of it. So a layout is used only if its own version is found where it predicts.
"""

import ctypes
from collections.abc import Callable
from ctypes import c_char, c_double, c_int32, c_int64, c_void_p
from functools import cache
from typing import Any

from pmor.backends.communication.team import Team
from pmor.backends.solvers import libraries
from pmor.model.matrix import Array

START, END, ANALYSE, FACTORIZE, SOLVE = -1, -2, 1, 2, 3
# More than the structure of any version takes.
_BYTES = 1 << 16
_LAYOUTS = "5.5", "5.8"


@cache
def _structure(version: str) -> type[ctypes.Structure]:
    """The members up to the version number. Each line gives a type and the names of consecutive members."""
    is_new = version == "5.8"
    members: list[tuple[Any, str]] = [
        (c_int32, "sym par job comm_fortran"),
        (c_int32 * 60, "icntl"),
        (c_int32 * 500, "keep"),
        (c_double * 15, "cntl"),
        (c_double * 230, "dkeep"),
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
        (c_double * 40, "rinfo rinfog"),
        (c_int32, "deficiency"),
        (c_void_p, "pivnul_list mapping" + " singular_values" * is_new),
        (c_int32, "size_schur"),
        (c_void_p, "listvar_schur schur"),
        (c_int32, "instance_number" * (not is_new)),
        (c_void_p, "wk_user"),
        (c_char * 32, "version_number"),
    ]
    fields = [(name, kind) for kind, names in members for name in names.split()]
    return type("Mumps", (ctypes.Structure,), {"_fields_": fields})


class Instance:
    """One silent instance of MUMPS on the ranks of a team. Every method is collective, and `close` must be called."""

    def __init__(self, call: Callable[[Any], Any], team: Team, *, symmetric: bool) -> None:
        self._call, self._memory = call, ctypes.create_string_buffer(_BYTES)
        self._arrays: dict[str, Array] = {}
        views: dict[str, Any] = {version: _structure(version).from_buffer(self._memory) for version in _LAYOUTS}
        # The first members are the same in all versions.
        self.state = views[_LAYOUTS[0]]
        self.state.sym, self.state.par, self.state.comm_fortran = 2 * symmetric, 1, team.comm.py2f()
        self._run(START)
        known = [view for version, view in views.items() if view.version_number.startswith(f"{version}.".encode())]
        self.is_known, self.state = bool(known), known[0] if known else self.state
        self.set_controls({1: 0, 2: 0, 3: 0, 4: 0})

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


def start(team: Team, *, symmetric: bool, real: bool) -> Instance | None:
    """None unless all ranks have the library, in a version whose layout is known. Collective."""
    library = libraries.mumps(name := "dmumps" if real else "zmumps")
    if not all(team.gather_all(library is not None)) or library is None:
        return None
    if not (instance := Instance(library[f"{name}_c"], team, symmetric=symmetric)).is_known:
        instance.close()
    return instance if instance.is_known else None
