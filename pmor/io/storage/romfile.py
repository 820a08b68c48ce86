"""rom.h5, and basis.h5, which maps the states of a reduced model back to the full model's."""

import hashlib
import io
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pmor.backends.journal import Stream
from pmor.choices import UNITS
from pmor.errors import InputError
from pmor.io.storage import hdf5
from pmor.model.band import Band, as_band
from pmor.model.lifting import Lifting, Prescribed
from pmor.model.matrix import Array
from pmor.model.parameters import Ranges, as_ranges
from pmor.model.ports import GIVEN, Ports, numbered
from pmor.model.system import System

_ROWS_AT_ONCE = 1 << 16
SUM_OF_PARTS = "parts"
"""Among the errors of an assembly, the sum of the coupled errors of its parts."""


class Rom(NamedTuple):
    """What a ROM file holds."""

    system: System
    band: Band | None
    """That it was built for."""
    ranges: Ranges
    ports: Ports
    errors: Mapping[str, float]
    """Against the full model on that band, by measure, as its run estimated them. Empty if none is known."""


def coupling_error(rom: Rom) -> float | None:
    """The error that a model brings into an assembly. None unless it was reduced for coupling."""
    return rom.errors.get(SUM_OF_PARTS, rom.errors.get("coupled"))


def rom_file(path: Path) -> Path:
    """The path itself, or the ROM file in the output folder of a run."""
    return path / "rom.h5" if path.is_dir() else path


def is_rom_file(path: Path) -> bool:
    return hdf5.format_of(path) == "pmor-rom"


def rom_bytes(rom: Rom) -> bytes:
    model, band, ranges, ports, errors = rom
    stream = io.BytesIO()
    with hdf5.create(stream, "pmor-rom") as file:
        hdf5.write_system(file, model)
        if band is not None:
            file.attrs["band"], file.attrs["unit"] = np.array(band.intervals), band.unit
        if ranges:
            file.create_group("parameters", track_order=True).attrs.update(ranges.ends)
        for key, side in ports.named.items():
            file.create_dataset(f"names/{key}", data=list(side.names)).attrs["source"] = side.source
        if ports.kind:
            file.attrs["kind"] = ports.kind
        if errors:
            file.create_group("errors").attrs.update(errors)
    return stream.getvalue()


def read_rom(path: Path) -> Rom:
    with hdf5.open_checked(path, "pmor-rom") as file:
        band = None
        if "band" in file.attrs:
            unit = hdf5.text_of(file.attrs["unit"])
            band = Band(as_band(file.attrs["band"]).intervals, unit if unit in UNITS else "rad/s")
        system, ranges = hdf5.read_system(file), dict(file["parameters"].attrs) if "parameters" in file else {}
        errors = {name: float(error) for name, error in file["errors"].attrs.items()} if "errors" in file else {}
        return Rom(system, band, as_ranges(ranges), _read_ports(file, system), errors)


def _read_ports(file: Any, system: System) -> Ports:
    stored = [file.get(f"names/{key}") for key in ("inputs", "outputs")]
    inputs, outputs = (None if names is None else list(map(hdf5.text_of, names[()])) for names in stored)
    ports = numbered(system.inputs, system.outputs).renamed(
        inputs, outputs, ("names/inputs", "names/outputs"), longest=None
    )
    sides = [
        side if names is None else replace(side, source=hdf5.text_of(names.attrs.get("source", GIVEN)))
        for side, names in zip((ports.inputs, ports.outputs), stored, strict=True)
    ]
    return Ports(sides[0], sides[1], hdf5.text_of(file.attrs["kind"]) if "kind" in file.attrs else None)


def _signature(model: System) -> str:
    return hashlib.sha256((model.K.stack + 0j).astype("<c16").tobytes()).hexdigest()


def write_basis(path: Path, model: System, lifting: Lifting, rows: int, stream: Stream) -> None:
    with hdf5.create(path, "pmor-basis") as file:
        file.attrs["model"] = _signature(model)
        for number, part in enumerate(lifting.prescribed):
            group = file.create_group(f"prescribed/{number}")
            group.update(rows=part.rows, values=part.values)
            group.attrs.update({} if part.ratio is None else {"ratio": part.ratio})
        if not lifting.prescribed:
            # Version 2 only adds those groups, so earlier releases can read this file too.
            file.attrs["version"] = 1
    stream(partial(hdf5.reserve, path, ["V"], rows))


def expand(path: Path, model: System, s: Array, states: Array) -> Array:
    """Return V times the reduced states at a point, plus the prescribed values, without holding V in memory."""
    with hdf5.open_checked(path, "pmor-basis") as file:
        if hdf5.text_of(file.attrs["model"]) != _signature(model):
            raise InputError("this basis belongs to another reduced model; use the one from the same run")
        V = file["V"]
        field = np.concatenate([V[i : i + _ROWS_AT_ONCE] @ states for i in range(0, len(V), _ROWS_AT_ONCE)])
        for group in file.get("prescribed", {}).values():
            ratio = tuple(group.attrs["ratio"]) if "ratio" in group.attrs else None
            Prescribed(ratio, group["rows"][()], group["values"][()]).add_to(field, model, s)
        return field
