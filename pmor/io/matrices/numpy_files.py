"""NumPy's .npy and .npz, and SciPy's sparse .npz. Nothing is unpickled."""

import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from pmor.errors import InputError
from pmor.io.matrices.entry import Entries, Entry, check_shape, check_unpacked, ready, truncated
from pmor.model.matrix import Array

_OBJECTS = "it holds pickled Python objects, which pmor never loads; save arrays of numbers instead"


def read_npy(path: Path) -> Entries:
    with path.open("rb") as file:
        if b"|O" in file.read(256).split(b"\n")[0]:
            raise InputError(_OBJECTS)
    try:
        # Mapping checks the size that the header claims against the file before any memory is taken.
        return {"": ready(_dense(np.array(np.load(path, mmap_mode="r", allow_pickle=False))))}
    except ValueError as error:
        if "greater than file size" in str(error):
            raise truncated("it is shorter than its header says") from None
        raise


def read_npz(path: Path) -> Entries:
    with zipfile.ZipFile(path) as archive:
        check_unpacked(sum(member.file_size for member in archive.infolist()), path.stat().st_size)
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    if not {"format", "shape", "data"} <= set(names):
        return {name: partial(_member, path, name) for name in names}
    check_shape(*_member(path, "shape").matrix)
    matrix = sp.load_npz(path)
    if hasattr(matrix, "check_format"):
        matrix.check_format()
    return {"": ready(Entry(sp.csr_array(matrix) if matrix.format == "csr" else sp.coo_array(matrix)))}


def _member(path: Path, name: str) -> Entry:
    with np.load(path, allow_pickle=False) as archive:
        try:
            return _dense(archive[name])
        except ValueError as error:
            if "pickle" in str(error):
                raise InputError(_OBJECTS) from None
            raise


def _dense(values: Array) -> Entry:
    if values.dtype.kind not in "biufc" or values.ndim > 2:
        raise InputError(f"it holds {values.dtype} of shape {values.shape}; save a matrix of numbers")
    return Entry(values)
