"""Values of a square model as a Touchstone file, written by scikit-rf."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pmor.analysis.forms.scattering import scattering
from pmor.errors import InputError, optional
from pmor.model.matrix import Array

ENDING = re.compile(r"\.(ts|s(\d+)p)", re.IGNORECASE)


def require_ending(path: Path, ports: int) -> None:
    if (ending := ENDING.fullmatch(path.suffix)) and ending[2] and int(ending[2]) != ports:
        raise InputError(f"{path} names {int(ending[2])} ports, but the model has {ports}; end it in .s{ports}p or .ts")


def touchstone(
    path: Path, omega: Array, H: Array, kind: str, z0: float, ports: Sequence[str], notes: Sequence[str]
) -> bytes:
    """Always as scattering parameters, which every tool reads. Version 2 for .ts, and else version 1."""
    skrf, S = optional("skrf", "touchstone"), scattering(kind, H, z0)
    network = skrf.Network(frequency=skrf.Frequency.from_f(omega / (2 * np.pi), unit="Hz"), s=S, z0=z0)
    network.comments, network.port_names = "\n".join(f" {note}" for note in notes), list(ports)
    version = {"version": "2.0"} if path.suffix.lower() == ".ts" else {}
    text = network.write_touchstone(path.name, return_string=True, skrf_comment=False, **version)
    return text.encode("ascii", errors="backslashreplace")
