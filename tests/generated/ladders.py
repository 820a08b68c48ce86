"""Reduce a random power rail, export it, and list what is wrong with the result.

A fault is a missed tolerance, an export that is not passive, or scattering parameters worse than the export states.
A refusal is none if the model was not reduced for coupling and the message says so.
Passivity and errors are measured on the exported file itself.
"""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import numpy as np
from circuits import ladder

import pmor
from pmor.analysis.forms.scattering import scattering
from pmor.cli.main import main
from pmor.io.netlist.nodal import netlist_problem
from pmor.model.band import as_band

BAND = as_band((1e3, 1e9), "Hz")


def faults(seed: int, measure: str, tol: float) -> list[str]:
    with tempfile.TemporaryDirectory() as name:
        source, rom, export = (Path(name, file) for file in ("rail.cir", "rom.h5", "small.cir"))
        source.write_text(ladder(seed))
        full, printed = netlist_problem(source, None, BAND), io.StringIO()
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            result = pmor.reduce(full, tol=tol, error=measure, solver="dense")
            result.model.save(rom)
            if main(["export", str(rom), "--out", str(export), "--as", "Z"]):
                is_right = result.converged and measure != "coupled" and "--error coupled" in printed.getvalue()
                return [] if is_right else [f"no export: {printed.getvalue()}"]
        small = netlist_problem(export, None, BAND).system
    inside, everywhere = 1j * BAND.grid(400), 1j * np.geomspace(1e-3 * BAND.low, 1e6 * BAND.high, 600)
    error = np.linalg.norm(
        np.subtract(*(scattering("Z", one.response(inside), 50) for one in (full.system, small))), 2, (1, 2)
    )
    stated = re.search(r"at most about (\S+)", printed.getvalue())
    gain = np.linalg.norm(scattering("Z", small.response(everywhere), 1), 2, (1, 2)).max()
    found = {
        result.stop_reason: not result.converged,
        "not passive by structure": "passive: by structure" not in printed.getvalue(),
        f"gain {gain - 1:.0e}": gain > 1 + 1e-8,
        f"S is wrong by {error.max():.1e}": bool(stated) and error.max() > 1.2 * float(stated[1]) + 1e-8,
    }
    return [fault for fault, is_there in found.items() if is_there]
