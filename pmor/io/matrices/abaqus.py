"""Abaqus' files with keywords: load vectors, and the matrices of substructures or elements."""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from pmor.errors import InputError
from pmor.io.matrices import dofmap
from pmor.io.matrices.entry import (
    Entries,
    Entry,
    Skipped,
    check_shape,
    malformed,
    mirrored,
    ready,
    truncated,
    whole_numbers,
)
from pmor.io.matrices.text import numbers, ragged_numbers, without_comments
from pmor.model.matrix import Array

_KEYWORD = re.compile(rb"^[ \t]*\*(?!\*)([^\n]*)\n?", re.MULTILINE)
_LOADS = re.compile(rb"^[ \t]*\*CLOAD\b", re.MULTILINE | re.IGNORECASE)
_ELEMENT = re.compile(rb"^[ \t]*\*USER ELEMENT\b", re.MULTILINE | re.IGNORECASE)
_ELEMENT_NODES = re.compile(rb"\*\* *ELEMENT NODES[^\n]*\n((?:\s*\*\*[-\d, \t]+\n)+)", re.IGNORECASE)


def has_loads(text: bytes) -> bool:
    return bool(_LOADS.search(text[:20_000]))


def has_elements(text: bytes) -> bool:
    return bool(_ELEMENT.search(text[:20_000]))


def _blocks(text: bytes) -> Iterator[tuple[str, bytes, int]]:
    """Each keyword line without blanks, what follows it, and the number of that line."""
    keywords, line, counted = list(_KEYWORD.finditer(text)), 1, 0
    for keyword, end in zip(keywords, [*(one.start() for one in keywords[1:]), len(text)], strict=True):
        line, counted = line + text.count(b"\n", counted, keyword.end()), keyword.end()
        words = "".join(keyword[1].decode().upper().split())
        if words.startswith("INCLUDE") or ",INPUT=" in words:
            raise InputError(f"line {line - 1} names another file, which pmor does not follow here; paste its lines in")
        yield words, text[keyword.end() : end], line


def read_loads(text: bytes) -> Entries:
    """One column for each load case. An imaginary part belongs to the real one before it."""
    cases: list[list[tuple[Array, complex]]] = []
    for keyword, body, line in _blocks(text if has_loads(text) else b"*CLOAD\n" + text):
        is_imaginary = "IMAG" in keyword or keyword.endswith("LOADCASE=2")
        if keyword.startswith("LOADCASE") or (
            keyword.startswith("CLOAD") and (not cases or (cases[-1] and not is_imaginary))
        ):
            cases.append([])
        if keyword.startswith("CLOAD"):
            cases[-1].append((numbers(without_comments(body, b"*"), line), 1j if is_imaginary else 1))
    parts = [(table, factor, case) for case, own in enumerate(cases) for table, factor in own if table.size]
    if len(widths := {table.shape[1] for table, _, _ in parts}) != 1 or widths - {2, 3}:
        raise malformed("its loads are neither all 'node, dof, value' nor all 'equation, value'")
    places = np.concatenate([table[:, :-1].real for table, _, _ in parts])
    values = np.concatenate([table[:, -1] * factor for table, factor, _ in parts])
    columns = np.concatenate([np.full(len(table), case) for table, _, case in parts])
    if widths == {2}:
        rows, dofs = whole_numbers(places[:, 0], "equation", 1, 2**40) - 1, None
    else:
        dofs, rows = np.unique(dof_keys(*places.T), return_inverse=True)
    check_shape(rows.max() + 1)
    matrix = sp.coo_array((values, (rows, columns)), shape=(rows.max() + 1, len(cases)))
    return {"": ready(Entry(matrix, dofs=dofs, open_ended=dofs is None))}


def dof_keys(nodes: Array, directions: Array) -> Array:
    """Internal nodes have negative numbers."""
    return dofmap.keys(whole_numbers(nodes, "node", -(2**40), 2**40), whole_numbers(directions, "direction", 1, 999))


def read_elements(text: bytes) -> Entries:
    """The matrices are named by their TYPE, such as stiffness. Those of several elements are assembled."""
    parts: dict[str, list[tuple[Array, Array, Array]]] = defaultdict(list)
    entries: Entries = {}
    dofs, is_symmetric = np.zeros(0, dtype=np.int64), True
    for keyword, body, line in _blocks(text):
        if keyword.startswith("USERELEMENT"):
            dofs, is_symmetric = _element_dofs(keyword, body, line, may_lack_nodes=not parts), "UNSYM" not in keyword
        elif kind := re.match(r"MATRIX,TYPE=(\w+)", keyword):
            name = kind[1].lower().replace("damping", "_damping").lstrip("_")
            matrix = _element_matrix(body, line, len(dofs), is_symmetric, is_last=text.endswith(body))
            parts[name].append((matrix.data, dofs[matrix.row], dofs[matrix.col]))
        elif not keyword.startswith(("ELEMENT", "UELPROPERTY")):
            entries[f"*{keyword.split(',')[0]}"] = Skipped("a block beside the matrices")
    for name, own in parts.items():
        values, rows, columns = map(np.concatenate, zip(*own, strict=True))
        dofs, places = np.unique(np.r_[rows, columns], return_inverse=True)
        matrix = sp.coo_array((values, np.split(places, 2)), shape=(len(dofs),) * 2)
        entries[name] = ready(Entry(matrix, dofs=dofs, is_whole=True))
    return entries


def _element_dofs(keyword: str, body: bytes, line: int, *, may_lack_nodes: bool) -> Array:
    """The first line has the directions of the first node. Each other has a node's place and those from there on."""
    stated, listed = re.search(r"NODES=(\d{1,7})\b", keyword), _ELEMENT_NODES.search(body)
    count = int(stated[1]) if stated else 0
    nodes = re.findall(rb"-?\d{1,12}", listed[1]) if listed else range(1, count * may_lack_nodes + 1)
    lines = [re.findall(rb"[^\s,]+", one) for one in without_comments(body, b"*").split(b"\n") if one.strip()]
    if (
        not count
        or len(nodes) != count
        or not lines
        or not all(one and all(w.isdigit() and len(w) < 9 for w in one) for one in lines)
    ):
        raise malformed(f"line {line}: *USER ELEMENT needs NODES=, as many ELEMENT NODES, and lines of directions")
    changes = {1: lines[0]} | {int(one[0]): one[1:] for one in lines[1:]}
    pairs, directions = [], lines[0]
    for place, node in enumerate(nodes, 1):
        directions = changes.get(place, directions)
        pairs += [(int(node), int(direction)) for direction in directions]
    return dof_keys(*np.array(pairs).reshape(-1, 2).T)


def _element_matrix(body: bytes, line: int, size: int, is_symmetric: bool, *, is_last: bool) -> sp.coo_array:
    """Column by column, and a symmetric one only down to the diagonal."""
    values = ragged_numbers(without_comments(body, b"*").replace(b"j", b"?"), line)
    if len(values) != (count := size * (size + 1) // 2 if is_symmetric else size**2) or not size:
        fault = f"line {line}: a matrix of {size} unknowns needs {count} numbers, but has {len(values)}"
        raise (truncated if is_last and len(values) < count else malformed)(fault)
    columns, rows = np.tril_indices(size) if is_symmetric else np.divmod(np.arange(count), size)
    matrix = sp.coo_array((values, (rows, columns)), shape=(size, size))
    return mirrored(matrix) if is_symmetric else matrix
