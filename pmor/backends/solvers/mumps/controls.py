"""The codes and settings that both ways of calling MUMPS share. Numbers are those of MUMPS' manual."""

ORDERINGS = {"amd": 0, "given": 1, "amf": 2, "scotch": 3, "pord": 4, "metis": 5, "qamd": 6}
SINGULAR = {-6, -10}
WORKSPACE_TOO_SMALL = {-8, -9, -11, -14, -15, -17, -20}
WORKSPACE_RETRIES = 6
# MUMPS itself takes no more at a time, so a wider block would only fill the group's first rank.
COLUMNS_AT_ONCE = 32
# ScaLAPACK factorises the root of the elimination tree by LU even if it is symmetric, which doubles the operations.
# It lost to one rank when measured on two, and is assumed to win beyond this many.
_RANKS_WITHOUT_SCALAPACK = 4

_ON_DISK = "use fewer --groups, more nodes, or PETSC_OPTIONS='-mat_mumps_icntl_22 1' for factors on disk"
_MEMORY_LIMIT = -19
_REMEDIES = {
    (
        -5,
        -7,
    ): "the analysis ran out of memory; put fewer ranks on a node, or try -mat_mumps_icntl_28 2",
    (-13,): f"it ran out of memory; {_ON_DISK}",
    (_MEMORY_LIMIT,): "its limit on memory is too low; raise -mat_mumps_icntl_23 in PETSC_OPTIONS, or leave it out",
    (*WORKSPACE_TOO_SMALL, -12): "pivoting has outgrown its workspace; raise -mat_mumps_icntl_14 in PETSC_OPTIONS",
    (-18,): "it takes too many right-hand sides at once; lower -mat_mumps_icntl_27 in PETSC_OPTIONS",
    (-25,): "ScaLAPACK did not start; PETSC_OPTIONS='-mat_mumps_icntl_13 1' does without it",
    (-32, -33, -35, -36, -37, -39, -42, -43, -44, -46, -47, -48, -49, -54, -57, -800): (
        "its controls contradict each other, or the way pmor solves; leave out the -mat_mumps options in PETSC_OPTIONS"
    ),
    (-38,): "it was built without a parallel ordering; leave out -mat_mumps_icntl_28",
    (-4, -50, -88, -89): "the ordering failed; choose another, as with PETSC_OPTIONS='-mat_mumps_icntl_7 2'",
    (-51, -52, -69): (
        "the integers of the ordering library do not suit the model or MUMPS; "
        "use a build with 64-bit integers throughout, or PETSC_OPTIONS='-mat_mumps_icntl_7 2'"
    ),
    (-79, -90): (
        "it cannot write or read the factors on disk; "
        "MUMPS_OOC_TMPDIR, or else /tmp, must be a folder that exists on every node, is writable and has room"
    ),
}


def root_controls(ranks: int) -> dict[int, int]:
    """ICNTL(13) for a group of this size. A positive value turns ScaLAPACK off, and this one leaves the root whole.

    A split root is factorised a little faster, but slows every solve down.
    """
    return {13: ranks if ranks <= _RANKS_WITHOUT_SCALAPACK else 0}


def node_controls(size: int) -> dict[int, int]:
    """ICNTL(15), which lets MUMPS order the graph of nodes with this many unknowns each."""
    return {15: -size if size > 1 else 0}


def wider_margin(percent: int) -> int:
    """ICNTL(14) for the next attempt, after the workspace was too small."""
    return 3 * max(percent, 20)


def count(value: int) -> float:
    """MUMPS gives a large count as a negative number of millions."""
    return max(value, -1e6 * value)


def explanation(status: int, detail: int, megabytes: int = 0) -> str:
    """Of INFOG(1) and INFOG(2). `megabytes` is ICNTL(23), which also caps the workspace."""
    code = _MEMORY_LIMIT if megabytes > 0 and status == -9 else status
    # The other codes concern the arguments of the call, or features that no option turns on.
    other = "this points to a fault in pmor, PETSc or their build; please report it with the output of pmor doctor"
    remedy = next((text for codes, text in _REMEDIES.items() if code in codes), other)
    return f"MUMPS failed with INFOG(1) = {status}, INFOG(2) = {detail}: {remedy}"
