"""The codes and settings that the real and the complex MUMPS solver share. Numbers are those of MUMPS' manual."""

ORDERINGS = {"amd": 0, "given": 1, "amf": 2, "scotch": 3, "pord": 4, "metis": 5, "qamd": 6}
SINGULAR = {-6, -10}
WORKSPACE_TOO_SMALL = {-8, -9, -11, -14, -15, -17, -20}
WORKSPACE_RETRIES = 6
# MUMPS itself takes no more at a time, so a wider block would only fill the group's first rank.
COLUMNS_AT_ONCE = 32
# ScaLAPACK factorises the root of the elimination tree by LU even if it is symmetric, which doubles the operations.
# It lost to one rank when measured on two, and is assumed to win beyond this many.
_RANKS_WITHOUT_SCALAPACK = 4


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
