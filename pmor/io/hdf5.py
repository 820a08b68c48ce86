"""What pmor's own HDF5 files share: a format name, a version, and small systems as groups of terms."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pmor.errors import InputError
from pmor.model.coefficient import Expression
from pmor.model.matrix import to_dense, to_floating
from pmor.model.system import System

_VERSIONS = {"pmor-rom": 1, "pmor-basis": 1, "pmor-checkpoint": 2}


@contextmanager
def create(target: Any, kind: str) -> Iterator[Any]:
    """Open a new file at a path or on a byte stream. Locks fail on many cluster file systems."""
    with h5py.File(target, "w", **({"locking": False} if isinstance(target, Path) else {})) as file:
        file.attrs["format"], file.attrs["version"] = kind, _VERSIONS[kind]
        yield file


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
