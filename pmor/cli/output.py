"""Columns of numbers as the commands write them: CSV, HDF5, or a plot, by the ending of the file."""

import io
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import h5py

from pmor.errors import InputError
from pmor.io.storage import hdf5
from pmor.io.storage.atomic import write_together
from pmor.messages import say
from pmor.model.ports import Ports

PLOTS = (".png", ".svg", ".pdf")


def write_output(
    path: Path | None, text: Callable[[], str], arrays: Mapping[str, Any], figure: Callable[[], Any]
) -> None:
    if path is None:
        print(text(), end="")
        return
    ending, stream = path.suffix.lower(), io.BytesIO()
    if ending == ".csv":
        stream.write(text().encode())
    elif ending in hdf5.ENDINGS:
        with h5py.File(stream, "w") as file:
            file.update(arrays)
    elif ending in PLOTS:
        figure().savefig(stream, format=ending[1:], dpi=150)
    else:
        raise InputError(
            f"the ending of {path} names no format; use one of {', '.join(('.csv', *hdf5.ENDINGS, *PLOTS))}"
        )
    hdf5.require_no_run_file(path)
    write_together({path: stream.getvalue()})
    say(f"wrote {path}")


def name_arrays(ports: Ports) -> dict[str, Any]:
    return {key: list(side.names) for key, side in ports.named.items()}
