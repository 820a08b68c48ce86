"""What pmor's own HDF5 files share: a format name, a version, and small systems as groups of terms."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pmor.backends.communication.shared_files import StoredArray
from pmor.errors import InputError
from pmor.model.coefficient import Expression
from pmor.model.matrix import Array, to_dense, to_floating
from pmor.model.port_scales import PortScales
from pmor.model.system import System

ENDINGS = (".h5", ".hdf5")
_VERSIONS = {"pmor-rom": 1, "pmor-basis": 2, "pmor-checkpoint": 3}


class _DeferringFile(io.FileIO):
    """Keeps a failure to write from HDF5, which could not close the file then, and would crash the process."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        rest = memoryview(content).cast("B")
        size = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error.with_traceback(None)
            return 0


@contextmanager
def writing(path: Path, mode: str = "w") -> Iterator[Any]:
    """Open any HDF5 file to write, with the mode "w" or "r+". A full disk raises an OSError once it is closed."""
    with _DeferringFile(path, "w+" if mode == "w" else mode) as stream:
        try:
            with h5py.File(stream, mode) as file:
                yield file
        finally:
            if stream.failure:
                raise stream.failure


@contextmanager
def create(target: Path | io.BytesIO, kind: str) -> Iterator[Any]:
    """Open a new file of one of pmor's formats."""
    with writing(target) if isinstance(target, Path) else h5py.File(target, "w") as file:
        file.attrs["format"], file.attrs["version"] = kind, _VERSIONS[kind]
        yield file


def format_of(path: Path) -> str:
    """Empty unless this is a readable HDF5 file with a format name. Locks fail on many cluster file systems."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            return text_of(file.attrs.get("format", ""))
    except (OSError, ValueError):
        return ""


@contextmanager
def open_checked(path: Path, kind: str) -> Iterator[Any]:
    """Open a file of this kind. Damage that shows inside the block becomes an InputError."""
    if not path.is_file():
        raise InputError(f"{path}: no such file; check the path")
    try:
        with h5py.File(path, "r", locking=False) as file:
            if text_of(file.attrs.get("format", "")) != kind:
                raise InputError(f"this is not a {kind} file; give one that pmor wrote")
            if file.attrs["version"] > _VERSIONS[kind]:
                raise InputError(f"it has format version {file.attrs['version']}; upgrade pmor to read it")
            yield file
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, MemoryError) as error:
        raise InputError(f"{path} is damaged or not a {kind} file ({error}); write it again") from None


def reserve(path: Path, names: Sequence[str], rows: int, kinds: list[Array]) -> list[StoredArray]:
    """Add datasets with the columns and types of `kinds`, whose bytes ranks can then write without HDF5."""
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    with writing(path, "r+") as file:
        for name, kind in zip(names, kinds, strict=True):
            space = h5py.h5s.create_simple((rows, kind.shape[1]))
            h5py.h5d.create(file.id, name.encode(), h5py.h5t.py_create(kind.dtype), space, layout)
        return [located(path, file[name]) for name in names]


def located(path: Path, dataset: Any) -> StoredArray:
    if (offset := dataset.id.get_offset() if dataset.size else 0) is None:
        raise ValueError(f"{dataset.name} is not stored in one piece")
    return StoredArray(path.absolute(), offset, dataset.shape[1], dataset.dtype)


def text_of(attribute: Any) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)


def write_system(group: Any, system: System) -> None:
    group.create_group("constants").attrs.update(system.constants)
    for role, terms in system.sums.items():
        for number, (coefficient, matrix) in enumerate(terms):
            if not isinstance(coefficient, Expression):
                raise InputError(
                    f"{role} term {number + 1} has a Python callable as its coefficient, which a file cannot "
                    "hold; write it as an expression in s"
                )
            dataset = group.create_dataset(f"{role}/{number}", data=to_floating(to_dense(matrix)))
            dataset.attrs["coefficient"] = str(coefficient)


def read_system(group: Any) -> System:
    sums = {
        role: [(text_of(group[role][n].attrs["coefficient"]), group[role][n][()]) for n in sorted(group[role], key=int)]
        for role in "KBCD"
        if role != "D" or role in group
    }
    constants = group["constants"].attrs if "constants" in group else {}
    return System(
        **sums, constants={name: np.asarray(value).item() for name, value in constants.items()}, symmetric=False
    )


def write_units(group: Any, units: PortScales) -> None:
    group.create_group("units").update(outputs=units.outputs, inputs=units.inputs)


def read_units(group: Any) -> PortScales | None:
    return PortScales(group["units/outputs"][()], group["units/inputs"][()]) if "units" in group else None
