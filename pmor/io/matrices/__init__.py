"""Readers of matrix files. A file is recognised by its content, and only Abaqus' bare loads by their name."""

import gzip
import re
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, takewhile
from pathlib import Path

from pmor.encoding import normalise
from pmor.errors import InputError
from pmor.io.matrices import (
    abaqus,
    bulk_data,
    conductivity,
    dmig,
    dofmap,
    harwell_boeing,
    hdf5,
    headers,
    matlab,
    matrix_market,
    numpy_files,
    octave,
    op4,
    petsc_binary,
    tables,
    unread,
)
from pmor.io.matrices.blame import blaming
from pmor.io.matrices.deck_files import DeckFile
from pmor.io.matrices.entry import Entries, Entry, Skipped, check_unpacked, ready, unpack_limit
from pmor.model.matrix import in_memory

_BINARY = (
    ("HDF5", hdf5.recognises, hdf5.read),
    ("MATLAB", matlab.recognises, matlab.read),
    ("NumPy", lambda head: head.startswith(b"\x93NUMPY"), numpy_files.read_npy),
    ("NumPy", lambda head: head.startswith(b"PK\x03\x04"), numpy_files.read_npz),
    ("PETSc binary", petsc_binary.recognises, petsc_binary.read),
    ("Nastran OP4", op4.is_binary_op4, op4.read_binary_op4),
    ("MATLAB 4", matlab.is_version_4, matlab.read_version_4),
)
_TEXT = (
    ("Matrix Market", matrix_market.recognises, matrix_market.read),
    ("Octave text", octave.recognises, octave.read),
    ("Harwell-Boeing", harwell_boeing.recognises, harwell_boeing.read),
    ("ANSYS mapping", dofmap.recognises, dofmap.read),
    ("Nastran OP4", op4.is_text_op4, op4.read_text_op4),
    ("Abaqus substructure", abaqus.has_elements, abaqus.read_elements),
    ("Abaqus loads", abaqus.has_loads, abaqus.read_loads),
)
_LOAD_FILE = re.compile(r"_LOAD\d+\.mtx", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class MatrixFile:
    path: Path
    format: str
    entries: Entries

    @property
    def names(self) -> list[str]:
        """Of the matrices."""
        return [name for name in self.entries if name not in self.skipped]

    @cached_property
    def skipped(self) -> dict[str, str]:
        """The other variables, and what they are."""
        return {name: entry.kind for name, entry in self.entries.items() if isinstance(entry, Skipped)}

    def resolved(self, name: str) -> str:
        """A name may be in either letter case, or an Octave variable's path in HDF5. The only matrix needs none."""
        spellings = name.lower(), name.lower().replace("/value", "").replace("/", ".")
        matches = [name] if name in self.entries else [n for n in self.entries if n.lower() in spellings]
        if not name and not matches:
            matches = self.names
        if len(matches) != 1:
            fault = f"has no variable {name!r}" if name else "holds several matrices"
            known = ", ".join(filter(None, self.names[:30]))
            remedy = (
                f"write FILE:VARIABLE with one of {known}" if known else "it holds one matrix, so leave the name out"
            )
            raise InputError(f"{self.path} {fault}; {remedy}")
        return matches[0]

    def get(self, name: str = "") -> Entry:
        own = self.resolved(name)
        with blaming(self.path, self.format):
            entry = self.entries[own]()
        if in_memory(entry.matrix) and entry.matrix.ndim < 2:
            return replace(entry, matrix=entry.matrix.reshape(-1, 1))
        return entry


def read_text(path: Path) -> bytes:
    """As ASCII with Unix line ends."""
    return normalise(read_bytes(path))


def read_bytes(path: Path) -> bytes:
    """Unpacked, if the file is gzipped."""
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        with gzip.open(path) as file:
            pieces, total = [], 0
            while total <= unpack_limit(len(raw)) and (piece := file.read(1 << 24)):
                pieces.append(piece)
                total += len(piece)
        check_unpacked(total, len(raw))
        raw = b"".join(pieces)
    return raw


def has_known_format(path: Path) -> bool:
    """False for plain numbers and words."""
    with blaming(path):
        raw = read_bytes(path)
        if any(recognises(raw[:2048]) for _, recognises, _ in _BINARY):
            return True
        text = normalise(raw)
        return _is_bulk_data(text) or any(recognises(text) for _, recognises, _ in _TEXT)


def _is_bulk_data(text: bytes) -> bool:
    """Nastran's cards, whose reader needs the path too, for the files that they include."""
    # Each of their keywords has one of these letters. A gigabyte of numbers is far sooner searched for those.
    if not any(letter in text for letter in b"IiXx"):
        return False
    return dmig.recognises(text) or dmig.has_boundary(text) or bool(bulk_data.INCLUDE.search(text))


def files_of_further_ranks(path: Path) -> list[Path]:
    """A parallel program writes NAME.00000, NAME.00001, ..., or NAME.0, NAME.1, ... beside NAME.INFO.0."""
    is_first = re.fullmatch(r"\.0{5,6}", path.suffix) or (path.suffix == ".0" and path.with_suffix(".INFO.0").is_file())
    if not is_first:
        return []
    return list(takewhile(Path.is_file, (path.with_suffix(f".{rank:0{len(path.suffix) - 1}}") for rank in count(1))))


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
        file = MatrixFile(path, *_recognise_and_read(path))
        if not file.names:
            unread.refuse_by_name(path)
            others = "".join(f"; {name} is {kind}" for name, kind in list(file.skipped.items())[:12])
            raise InputError(f"it holds no matrix of numbers{others}; export the matrices themselves")
        step = conductivity.time_step(path) if path.suffix.lower() == ".con" else None
        if step:
            capacity = open_matrix_file(path.with_suffix(".sph")).get()
            return replace(file, entries={"": ready(conductivity.without_capacity(file.get(), capacity, step))})
    return file


def _recognise_and_read(path: Path) -> tuple[str, Entries]:
    with path.open("rb") as file:
        head = file.read(2048)
    if not head:
        raise InputError("the file is empty; export or copy it again")
    for name, recognises_head, read_file in _BINARY:
        if recognises_head(head):
            with blaming(path, name):
                return name, read_file(path)
    return _recognise_text(path)


def _recognise_text(path: Path) -> tuple[str, Entries]:
    with unread.named_on_failure(path):
        text = read_text(path)
    if (others := files_of_further_ranks(path)) and headers.split_header(text)[0]:
        text = headers.joined([text, *map(read_text, others)])
    for name, recognises, read in _TEXT:
        if recognises(text):
            with blaming(path, name):
                return name, read(text)
    if _is_bulk_data(text):
        with blaming(path, "Nastran DMIG"):
            pieces = list(bulk_data.pieces(DeckFile(path), text, read_text))
            if any(dmig.recognises(piece) for _, piece in pieces):
                return "Nastran DMIG", dmig.read(pieces)
            whole = b"\n".join(piece for _, piece in pieces)
            if dmig.has_boundary(whole):
                return "Nastran EXTRN", dmig.read_boundary(whole)
    unread.refuse_by_content(path)
    with unread.named_on_failure(path):
        return ("Abaqus loads", abaqus.read_loads(text)) if _LOAD_FILE.search(path.name) else tables.read(text)
