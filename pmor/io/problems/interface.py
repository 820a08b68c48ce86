"""The key `interface`: all directions of some nodes, as named ports at which a part can be joined to others."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from pmor.encoding import normalise
from pmor.errors import InputError
from pmor.io.problems.alignment import Numbering
from pmor.io.problems.readers import dofmap
from pmor.io.problems.terms import MAX_PORTS
from pmor.model.affine import AffineSum
from pmor.model.matrix import Array, Matrix, Sparse, load_whole, to_csr
from pmor.model.ports import DERIVED, Ports, Signals, unique
from pmor.model.system import System

# A spreadsheet's #N/A or #REF! is no comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|[%!$]|\*\*")
_TITLE = re.compile(r"(?!(nan|inf|infinity|n/a|na|null|none)$)[*a-z]", re.IGNORECASE)
_SEPARATORS = re.compile(r"""[\s,;|"'()\[\]]+""")


def nodes_in(path: Path) -> list[int]:
    """Node numbers in any layout, below an optional title. That takes the *NSET of Abaqus and CalculiX too."""
    try:
        lines = normalise(path.read_bytes()).decode().split("\n")
    except OSError as error:
        raise InputError(f"the file {path} cannot be read ({error.strerror}); check it") from None
    nodes: list[int] = []
    has_title = is_generated = False
    for number, line in enumerate(lines, 1):
        words = _SEPARATORS.sub(" ", _COMMENT.split(line)[0]).split()
        if words and not nodes and _TITLE.match(words[0]) and not (has_title and any(map(_is_node, words))):
            has_title = True
            is_generated = words[0].upper() == "*NSET" and "GENERATE" in map(str.upper, words)
        elif wrong := [word for word in words if not _is_node(word)]:
            raise InputError(f"{path}, line {number}: {wrong[0][:30]!r} is no node number; list one set of nodes only")
        elif (numbers := [int(float(word)) for word in words]) and is_generated:
            first, last, step = [*numbers, 1, 1][:3]
            nodes += range(first, min(last, first + MAX_PORTS * step) + 1, step or 1)
        else:
            nodes += numbers
    if not nodes:
        raise InputError(f"the file {path} lists no node; write their numbers, one or more on each line")
    return nodes


def _is_node(word: str) -> bool:
    """NumPy writes whole numbers like 1.2e+01."""
    return bool(re.fullmatch(r"[0-9]{1,12}(\.[0-9]*)?([eE]\+?0?[0-9])?", word)) and float(word).is_integer()


def interface_rows(given: Any, folder: Path, numbering: Numbering, fixed: Any) -> Array:
    """The unknowns of a list of nodes and files, from 0, node by node. Those that are `fixed` are left out."""
    items = given if isinstance(given, list) else [given]
    if wrong := [item for item in items if type(item) not in (int, str) or item == ""] + [given] * (not items):
        raise InputError(f"{wrong[0]!r:.60} is no node; give node numbers like [12, 40], or a text file of them")
    nodes = [node for item in items for node in (nodes_in(folder / item) if isinstance(item, str) else [item])]
    order = np.argsort(dofs := numbering.required_dofs)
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
