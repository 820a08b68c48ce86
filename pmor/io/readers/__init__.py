"""Readers of matrix files. A file is recognised by its content, never by its ending."""

import gzip
from dataclasses import dataclass, replace
from pathlib import Path

from pmor.errors import InputError
from pmor.io.readers import (
    dofmap,
    harwell_boeing,
    hdf5,
    matlab,
    matrix_market,
    nastran,
    numpy_files,
    petsc_binary,
    tables,
)
from pmor.io.readers.compressed_rows import blaming
from pmor.io.readers.entry import Entries, Entry, check_unpacked, unpack_limit
from pmor.io.readers.text import normalise
from pmor.model.matrix import Array, in_memory

_BINARY = (
    ("HDF5", hdf5.recognises, hdf5.read),
    ("MATLAB", matlab.recognises, matlab.read),
    ("NumPy", lambda head: head.startswith(b"\x93NUMPY"), numpy_files.read_npy),
    ("NumPy", lambda head: head.startswith(b"PK\x03\x04"), numpy_files.read_npz),
    ("PETSc binary", petsc_binary.recognises, petsc_binary.read),
    ("Nastran OP4", nastran.is_binary_op4, nastran.read_binary_op4),
)
_TEXT = (
    ("Matrix Market", matrix_market.recognises, matrix_market.read),
    ("Harwell-Boeing", harwell_boeing.recognises, harwell_boeing.read),
    ("ANSYS mapping", dofmap.recognises, dofmap.read),
    ("Nastran OP4", nastran.is_text_op4, nastran.read_text_op4),
    ("Nastran DMIG", nastran.is_dmig, nastran.read_dmig),
    ("Abaqus", tables.abaqus_form, tables.read_abaqus),
)


@dataclass(frozen=True, eq=False)
class MatrixFile:
    path: Path
    format: str
    entries: Entries

    @property
    def names(self) -> list[str]:
        return list(self.entries)

    def get(self, name: str = "") -> Entry:
        """Return a matrix by name, in either letter case; the only one needs none."""
        matches = [n for n in self.entries if n == name] or [n for n in self.entries if n.lower() == name.lower()]
        if not name and not matches:
            matches = self.names
        if len(matches) != 1:
            fault = f"has no variable {name!r}" if name else "holds several matrices"
            known = ", ".join(filter(None, self.names[:30]))
            remedy = (
                f"write FILE:VARIABLE with one of {known}" if known else "it holds one matrix, so leave the name out"
            )
            raise InputError(f"{self.path} {fault}; {remedy}")
        with blaming(self.path):
            entry = self.entries[matches[0]]()
        if in_memory(entry.matrix) and entry.matrix.ndim < 2:
            return replace(entry, matrix=entry.matrix.reshape(-1, 1))
        return entry


def read_text(path: Path) -> bytes:
    """Return a text file, unpacked if it is gzipped, as ASCII with Unix line ends."""
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        with gzip.open(path) as file:
            pieces, total = [], 0
            while total <= unpack_limit(len(raw)) and (piece := file.read(1 << 24)):
                pieces.append(piece)
                total += len(piece)
        check_unpacked(total, len(raw))
        raw = b"".join(pieces)
    return normalise(raw)


def read_table(path: Path) -> Array:
    """Read columns of numbers, such as a measured curve."""
    require_file(path)
    with blaming(path):
        return tables.read_numbers(read_text(path))[0]


def require_file(path: Path) -> None:
    try:
        if path.is_file():
            return
        fault = "is a folder, not a file" if path.is_dir() else "does not exist"
    except OSError as error:
        fault = f"cannot be opened ({error.strerror})"
    raise InputError(f"{path} {fault}; check the path")


def open_matrix_file(path: Path) -> MatrixFile:
    require_file(path)
    with blaming(path):
        name, entries = _recognise_and_read(path)
        if not entries:
            raise InputError("it holds no matrix of numbers; export the matrices themselves")
    return MatrixFile(path, name, entries)


def _recognise_and_read(path: Path) -> tuple[str, Entries]:
    with path.open("rb") as file:
        head = file.read(2048)
    if not head:
        raise InputError("the file is empty; export or copy it again")
    for name, recognises_head, read_file in _BINARY:
        if recognises_head(head):
            return name, read_file(path)
    text = read_text(path)
    for name, recognises, read in _TEXT:
        if recognises(text):
            return name, read(text)
    return "dense text", tables.read_dense(text)
