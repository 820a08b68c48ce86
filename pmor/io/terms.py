"""From the [[K]], [[B]], [[C]] and [[D]] tables of a problem file to matrices that fit together."""

import math
import os
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import scipy.sparse as sp

from pmor.errors import InputError
from pmor.io.alignment import Numbering, common_numbering
from pmor.io.readers import MatrixFile, dofmap, open_matrix_file
from pmor.io.readers.entry import Entry
from pmor.io.triangles import completed
from pmor.model.affine import size_text
from pmor.model.matrix import Matrix, Transposed, as_matrix, to_dense, transpose

Table = dict[str, Any]
MAX_PORTS = 5000
IDENTITY = "identity"


@contextmanager
def within(place: str) -> Iterator[None]:
    """Put the place before the message of an InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def numbered(tables: dict[str, list[Table]], roles: str) -> Iterator[tuple[str, str, Table]]:
    """Yield the role, the place for messages, and each table."""
    for role in roles:
        for number, table in enumerate(tables.get(role, []), 1):
            yield role, f"[[{role}]] term {number}", table


class MatrixLoader:
    """Reads each file once. Paths are relative to `folder`."""

    def __init__(self, folder: Path, notices: list[str], files: dict[Path, MatrixFile] | None = None) -> None:
        self.folder, self.notices = folder, notices
        self._files = dict(files or {})

    def path(self, text: str) -> Path:
        """Accept Windows separators, and accents in either Unicode form."""
        spellings = (text, text.replace("\\", "/"))
        options = [*spellings, *(unicodedata.normalize(form, spellings[1]) for form in ("NFC", "NFD"))]
        paths = [self.folder / os.path.expanduser(option) for option in options]  # noqa: PTH111
        return next((path for path in paths if os.path.exists(path)), paths[0])  # noqa: PTH110

    def file(self, path: Path) -> MatrixFile:
        if path not in self._files:
            self._files[path] = open_matrix_file(path)
        return self._files[path]

    def entry(self, reference: str) -> Entry:
        """Read "file" or "file:variable"."""
        name, variable = reference, ""
        if ":" in reference and not os.path.exists(self.path(reference)):  # noqa: PTH110
            name, variable = reference.rsplit(":", 1)
        path = self.path(name)
        entry = self.file(path).get(variable)
        self.notices += [f"{path.name}: {notice}" for notice in entry.notices]
        mapping = path.with_suffix(".mapping")
        if self._files[path].format == "Harwell-Boeing" and mapping.is_file():
            with within(str(mapping)):
                return _mapped(entry, open_matrix_file(mapping).get())
        return entry

    def matrices(self, tables: dict[str, list[Table]], common_map: str | None) -> dict[str, list[Matrix]]:
        entries = {}
        for role, place, table in numbered(tables, "KBCD"):
            if table.get("matrix", IDENTITY) != IDENTITY:
                with within(place):
                    entries[place] = self._oriented(role, table, common_map)
        numbering = _numbering(tables, entries)
        result: dict[str, list[Matrix]] = {role: [] for role in tables}
        for role, place, table in numbered(tables, "KBCD"):
            with within(place):
                if role == "D":
                    shape = result["C"][0].shape[0], result["B"][0].shape[1]
                    matrix = self._feedthrough(entries.get(place), shape)
                else:
                    matrix = _fitted(role, table, entries.get(place), numbering)
                result[role].append(as_matrix(matrix, table.get("matrix", "dofs")))
        return result

    def _oriented(self, role: str, table: Table, common_map: str | None) -> Entry:
        entry = self.entry(table["matrix"])
        if role == "K" or "symmetric" in table:
            entry = replace(entry, matrix=completed(entry, table.get("symmetric"), self.notices, table["matrix"]))
        if reference := table.get("map", common_map if role == "K" and entry.dofs is None else None):
            mapping = self.entry(reference)
            with within(reference):
                if entry.open_ended and mapping.dofs is not None:
                    entry = replace(entry, matrix=Numbering(len(mapping.dofs), None).aligned(entry, square=True))
                entry = _mapped(entry, mapping)
        return replace(entry, matrix=transpose(entry.matrix)) if table.get("transpose") else entry

    def _feedthrough(self, entry: Entry | None, shape: tuple[int, int]) -> Matrix:
        if entry is None:
            return sp.eye(shape[0])
        if max(entry.matrix.shape) > MAX_PORTS:
            raise InputError(f"it is {size_text(entry.matrix.shape)}; make it outputs x inputs, {size_text(shape)}")
        matrix = to_dense(entry.matrix)
        return matrix.T if 1 in shape and matrix.shape == shape[::-1] else matrix


def _mapped(entry: Entry, mapping: Entry) -> Entry:
    size, dofs = entry.matrix.shape[0], mapping.dofs
    if dofs is None:
        if 1 not in mapping.matrix.shape:
            raise InputError("a map is an ANSYS mapping file, or one list of node numbers; give one of these")
        dofs = dofmap.from_node_list(to_dense(mapping.matrix).ravel(), size)
    if len(dofs) != size:
        raise InputError(f"it names {len(dofs)} unknowns, but the matrix has {size} rows; give the matching map")
    return replace(entry, dofs=dofs)


def _numbering(tables: dict[str, list[Table]], entries: dict[str, Entry]) -> Numbering:
    square = [entries[place] for _, place, _ in numbered(tables, "K") if place in entries]
    if not square:
        raise InputError("no [[K]] term reads a file, so the size is unknown; give at least one matrix")
    numbering = common_numbering(square)
    require_plausible(numbering.size, square)
    return numbering


def require_plausible(rows: int, entries: list[Entry]) -> None:
    """Refuse a size that the entries cannot fill, before anything is allocated by the row."""
    stored = sum(_stored_entries(entry.matrix) for entry in entries)
    if rows > 1_000_000 + 10 * stored:
        raise InputError(f"a header claims {rows} rows, but there are only {stored} entries; export the matrix again")


def _stored_entries(matrix: Matrix) -> int:
    source = matrix.source if isinstance(matrix, Transposed) else matrix
    return getattr(source, "nnz", math.prod(source.shape))


def _fitted(role: str, table: Table, entry: Entry | None, numbering: Numbering) -> Matrix:
    """Return a term of K, B or C in the model's numbering, after checking its size."""
    n = numbering.size
    if entry is None:
        key = next((key for key in ("dofs", "nodes") if key in table), None)
        columns = sp.identity(n, format="csr") if key is None else numbering.selection(key, table[key])
    else:
        columns = entry.matrix if role != "C" else transpose(entry.matrix)
        if (
            role != "K"
            and columns.shape[0] == 1
            and columns.shape[1] in (n, len(entry.dofs if entry.dofs is not None else ()))
        ):
            columns = transpose(columns)
        if entry.dofs is None or len(entry.dofs) == columns.shape[0]:
            columns = numbering.aligned(replace(entry, matrix=columns), square=role == "K")
        if columns.shape[0] != n or (role == "K" and columns.shape[1] != n):
            need = {"K": f"be {n} x {n}", "B": f"have {n} rows", "C": f"have {n} columns"}[role]
            turned = role != "K" and columns.shape[1] == n
            remedy = "add transpose = true, or remove it" if turned else "check that the files belong together"
            raise InputError(f"{table['matrix']} is {size_text(entry.matrix.shape)}, but must {need}; {remedy}")
    if role != "K" and columns.shape[1] > MAX_PORTS:
        raise InputError(f"it has {columns.shape[1]} inputs or outputs; the limit is {MAX_PORTS}, so select fewer")
    return transpose(columns) if role == "C" else columns
