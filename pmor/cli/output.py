"""Columns of numbers as the commands write them: CSV, HDF5, or a plot, by the ending of the file."""

import io
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import h5py

from pmor.errors import InputError
from pmor.io.storage.atomic import write_together
from pmor.messages import say
from pmor.model.ports import Ports

_PLOTS = (".png", ".svg", ".pdf")
_HDF5 = (".h5", ".hdf5")


def write_output(
    path: Path | None, text: Callable[[], str], arrays: Mapping[str, Any], figure: Callable[[], Any]
) -> None:
    if path is None:
        print(text(), end="")
        return
    ending, stream = path.suffix.lower(), io.BytesIO()
    if ending == ".csv":
        stream.write(text().encode())
    elif ending in _HDF5:
        with h5py.File(stream, "w") as file:
            file.update(arrays)
    elif ending in _PLOTS:
        figure().savefig(stream, format=ending[1:], dpi=150)
    else:
        raise InputError(f"the ending of {path} names no format; use one of {', '.join(('.csv', *_HDF5, *_PLOTS))}")
    if path.suffix.lower() in _HDF5 and path.is_file() and _is_rom(path):
        raise InputError(f"{path} is a file of a pmor run; choose another name")
    write_together({path: stream.getvalue()})
    say(f"wrote {path}")


def _is_rom(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    with h5py.File(path, "r", locking=False) as file:
        return str(file.attrs.get("format", "")).startswith("pmor-")


def name_arrays(ports: Ports) -> dict[str, Any]:
    return {key: list(side.names) for key, side in ports.named.items()}
