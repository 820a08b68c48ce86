"""One fill-reducing ordering: nested dissection of the graph of nodes, by METIS.

The unknowns of one node of a mesh have the same neighbours. So the graph of nodes is smaller by the square of their
number, and its ordering is as good (Karypis and Kumar, SIAM J. Sci. Comput. 20, 1998).
"""

import ctypes

import numpy as np
import scipy.sparse as sp

from pmor.backends.communication.team import Team
from pmor.backends.solvers import libraries
from pmor.model.matrix import Array, Sparse

_MOST_UNKNOWNS_A_NODE, _SAMPLE_ROWS = 7, 2520
# The blocks between two nodes are fuller than this. Two neighbours that are taken for one node fill half of theirs.
_FULL = 0.6
# A part of a node has full blocks too, so the largest size is taken that comes this close to the fullest.
_AS_FULL = 0.85
_METIS_OK, _METIS_OPTIONS = 1, 40


def unknowns_a_node(team: Team, pattern: Sparse, start: int) -> int:
    """The size of the full blocks of consecutive unknowns, or 1. `pattern` has the rows from `start` on.

    Collective.
    """
    first = max(0, (pattern.shape[0] - _SAMPLE_ROWS) // 2)
    sample, order = pattern[first : first + _SAMPLE_ROWS].tocoo(), pattern.shape[1]
    rows, sizes = sample.row.astype(np.int64) + start + first, np.arange(1, _MOST_UNKNOWNS_A_NODE + 1)
    blocks = team.sum(np.array([len(np.unique(rows // size * order + sample.col // size)) for size in sizes]))
    fills = blocks[0] / (blocks * sizes**2) * (sizes > 1) * (order % sizes == 0)
    return int(sizes[fills > max(_FULL, _AS_FULL * fills.max())].max(initial=1))


def graph_of_nodes(team: Team, pattern: Sparse, start: int, size: int) -> Sparse | None:
    """Collective. The root gets the graph, which is symmetric and has no loops, and the other ranks None."""
    nodes, pointers = pattern.shape[1] // size, pattern.indptr
    # The rows of one node follow each other, so they become one row by leaving out the pointers between them.
    firsts = np.unique(np.r_[0, -start % size : pattern.shape[0] : size, pattern.shape[0]])
    entries = np.ones(pattern.nnz, dtype=bool), pattern.indices // size, pointers[firsts]
    own = sp.csr_array(entries, shape=(len(firsts) - 1, nodes))
    own.sum_duplicates()
    own = own.tocoo()
    edges = list(team.funnel((own.row + start // size, own.col)))
    if not team.is_root:
        return None
    rows, columns = map(np.concatenate, zip(*edges, strict=True))
    rows, columns = rows[rows != columns], columns[rows != columns]
    graph = sp.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=(nodes, nodes))
    return graph + graph.T


def nested_dissection(graph: Sparse, size: int) -> Array | None:
    """The place of each unknown in the order of elimination, from 0. None if METIS is missing."""
    places = _by_metis(graph)
    return None if places is None else (size * places[:, None] + np.arange(size)).ravel()


def _by_metis(graph: Sparse) -> Array | None:
    if (library := libraries.metis()) is None or not 0 < graph.nnz < 2**31:
        return None
    # The defaults are all -1, so they show how wide the integers of this build are.
    options = np.zeros(2 * _METIS_OPTIONS, dtype=np.int32)
    library.METIS_SetDefaultOptions(_address(options))
    integer = np.int64 if options.all() else np.int32
    count, pointers, neighbours = (np.array(one, integer) for one in (graph.shape[:1], graph.indptr, graph.indices))
    order, places = np.zeros((2, graph.shape[0]), dtype=integer)
    arguments = *map(_address, (count, pointers, neighbours)), None, *map(_address, (options, order, places))
    return places if library.METIS_NodeND(*arguments) == _METIS_OK else None


def _address(array: Array) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)
