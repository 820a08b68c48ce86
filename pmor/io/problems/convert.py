"""The parallel form: one HDF5 file with a CSR group for each matrix."""

import re
from pathlib import Path

from pmor.errors import InputError
from pmor.io.matrices.entry import Entry
from pmor.io.matrices.hdf5 import MARKS
from pmor.io.problems.loader import MatrixLoader
from pmor.io.problems.naming import file_label
from pmor.io.problems.terms import CALCULIX_HALVES, require_one_first_index, require_plausible
from pmor.io.problems.triangles import completed, require_whole
from pmor.io.storage import hdf5
from pmor.model.matrix import load_whole, to_csr
from pmor.model.triangles import lone_half

_LETTERS = {"mass": "M", "stiffness": "K", "damping": "D"}


def convert_files(paths: list[Path], target: Path, symmetric: bool | None, notices: list[str]) -> list[str]:
    """Return the names of the matrices written. One without a name gets its role's letter, or its file's."""
    loader, names = MatrixLoader(Path(), notices), []
    files = [loader.file(path) for path in paths]
    entries = {f"{file.path}:{name}".removesuffix(":"): file.get(name) for file in files for name in file.names}
    require_plausible(size := max(entry.matrix.shape[0] for entry in entries.values()), list(entries.values()))
    require_one_first_index(entries, size)
    with hdf5.writing(target) as out:
        for path in paths:
            for variable in loader.file(path).names:
                reference = f"{path}:{variable}" if variable else str(path)
                entry = loader.entry(reference)
                own = re.sub(r"\W", "_", path.stem)
                name = variable.replace("/", ".") or _LETTERS.get(label := file_label(path) or "", label) or own
                name = f"{own}_{variable}" if name in names and variable else name
                if name in names:
                    raise InputError(f"two matrices would be named {name}; rename {path}")
                if entry.doubt:
                    raise InputError(f"{reference}: {entry.doubt}")
                entry = completed(entry, _for_half(entry, path, symmetric), reference)
                if entry.may_be_half and entry.matrix.shape[0] == entry.matrix.shape[1]:
                    require_whole([(reference, entry)])
                matrix = to_csr(load_whole(entry.matrix))
                group = out.create_group(name)
                group.attrs.update(format="csr", shape=matrix.shape)
                group.attrs.update({key: getattr(entry, key) for key in MARKS})
                group.update(data=matrix.data, indices=matrix.indices, indptr=matrix.indptr)
                if entry.dofs is not None:
                    group["dofs"] = entry.dofs
                names.append(name)
    loader.name_unused()
    return names


def _for_half(entry: Entry, path: Path, symmetric: bool | None) -> bool | None:
    """The flag serves all files, so it concerns only those matrices that lack a triangle."""
    if entry.matrix.shape[0] != entry.matrix.shape[1] or not (entry.false_mark or lone_half(entry.matrix)):
        return None
    return True if symmetric is None and path.suffix.lower() in CALCULIX_HALVES else symmetric
