"""The key `interface`: all directions of some nodes, as named ports at which a part can be joined to others."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from pmor.errors import InputError
from pmor.io.matrices import dofmap
from pmor.io.problems.alignment import Numbering
from pmor.io.problems.terms import MAX_PORTS
from pmor.io.tables.nodes import read_nodes
from pmor.model.affine import AffineSum
from pmor.model.matrix import Array, Matrix, Sparse, load_whole, to_csr
from pmor.model.ports import DERIVED, Ports, Signals, unique
from pmor.model.system import System


def interface_rows(given: Any, folder: Path, numbering: Numbering, fixed: Any) -> Array:
    """The unknowns of a list of nodes and files, from 0, node by node. Those that are `fixed` are left out."""
    items = given if isinstance(given, list) else [given]
    for item in items or [given]:
        if type(item) not in (int, str) or item == "":
            raise InputError(f"{item!r:.60} is no node; give node numbers like [12, 40], or a text file of them")
    dofs = numbering.required_dofs
    nodes = [node for item in items for node in (read_nodes(folder / item, dofs) if isinstance(item, str) else [item])]
    order = np.argsort(dofs)
    owners, rows = dofmap.nodes_of(dofs[order]), []
    for node in dict.fromkeys(nodes):
        own = order[slice(*np.searchsorted(owners, [node, node + 1]))] if abs(node) < 2**40 else order[:0]
        if not len(own):
            raise InputError(f"node {node} has no unknowns; check its number, and leave it out if it is clamped")
        rows += own[~np.isin(own + 1, fixed)].tolist()
    if not 0 < len(rows) <= MAX_PORTS:
        raise InputError(f"its nodes have {len(rows)} unknowns that are not fixed; give from 1 to {MAX_PORTS}")
    return np.array(rows)


def with_interface(system: System, ports: Ports, interface: Matrix, names: list[str]) -> tuple[System, Ports]:
    """The ports of the interface, and then each other input and output of the model, made a port too.

    A part is joined and attached through pairs of a force and its displacement, so B = C^T in the result.
    """
    own = _constant(system.B, "B"), _constant(system.C, "C").T
    columns = sp.csc_array(sp.hstack([interface, *own]))
    columns.eliminate_zeros()
    columns.sort_indices()
    distinct: dict[tuple[bytes, bytes], int] = {}
    for number, entries in enumerate(map(slice, columns.indptr[:-1], columns.indptr[1:])):
        distinct.setdefault((columns.indices[entries].tobytes(), columns.data[entries].tobytes()), number)
    kept, every = list(distinct.values()), [*names, *ports.inputs.names, *ports.outputs.names]
    signals = Signals(tuple(unique(every[number] for number in kept)), DERIVED)
    B = to_csr(columns[:, kept])
    return System(system.K, B, to_csr(B.T), constants=system.constants, fixed=system.fixed), Ports(signals, signals)


def _constant(terms: AffineSum, role: str) -> Sparse:
    coefficient, matrix = terms[0]
    if len(terms) > 1 or (number := coefficient.number) is None:
        raise InputError(
            f"the ports of a part are plain forces and displacements, but {role} has "
            f"{'several terms' if len(terms) > 1 else f'the coefficient {coefficient}'}; give it one constant term"
        )
    return to_csr(load_whole(matrix)) * (number if number.imag else number.real)
