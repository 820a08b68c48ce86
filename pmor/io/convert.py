"""The parallel form: one HDF5 file with a CSR group for each matrix."""

import re
from dataclasses import replace
from pathlib import Path

import h5py

from pmor.errors import InputError
from pmor.io.atomic import replacing
from pmor.io.recognition import file_letter
from pmor.io.terms import MatrixLoader, require_plausible
from pmor.io.triangles import completed
from pmor.model.matrix import load_whole, to_csr


def convert_files(paths: list[Path], target: Path, symmetric: bool | None, notices: list[str]) -> list[str]:
    """Return the names of the matrices written. One without a name gets its role's letter, or its file's."""
    loader, names = MatrixLoader(Path(), notices), []
    entries = [loader.file(path).get(variable) for path in paths for variable in loader.file(path).names]
    require_plausible(max(entry.matrix.shape[0] for entry in entries), entries)
    with replacing(target) as scratch, h5py.File(scratch, "w", locking=False) as out:
        for path in paths:
            for variable in loader.file(path).names:
                reference = f"{path}:{variable}" if variable else str(path)
                entry = loader.entry(reference)
                own = re.sub(r"\W", "_", path.stem)
                name = variable.replace("/", ".") or file_letter(path) or own
                name = f"{own}_{variable}" if name in names and variable else name
                if name in names:
                    raise InputError(f"two matrices would be named {name}; rename {path}")
                if entry.may_be_half or symmetric:
                    entry = replace(entry, matrix=completed(entry, symmetric, notices, reference))
                matrix = to_csr(load_whole(entry.matrix))
                group = out.create_group(name)
                group.attrs.update(format="csr", shape=matrix.shape, open_ended=entry.open_ended)
                group.update(data=matrix.data, indices=matrix.indices, indptr=matrix.indptr)
                if entry.dofs is not None:
                    group["dofs"] = entry.dofs
                names.append(name)
    return names
