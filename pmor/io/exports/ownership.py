"""Whether a file is one of pmor's own exports, which a new export may replace. It is told by its content."""

import re
import zipfile
from collections.abc import Iterable
from pathlib import Path

import scipy.io

from pmor.errors import InputError

ORIGIN = "A reduced model by pmor"
"""An export in a text format starts with this comment."""
_VARIABLE = re.compile(r"[KBCD](\d+|_coefficients)|[EABCDKM]|KS|ports|fit_error|constants|parameters|inputs|outputs")
_PROBLEM = re.compile(
    rb'(band = .*\n)?((in|out)puts = .*\n)*\n\[constants\]\n(\w+ = ".*"\n)*(\n\[parameters\]\n(\w+ = .*\n)*)?'
    rb'(\n\[\[[KBCD]\]\]\nmatrix = "[KBCD]\d+\.mtx"\ncoefficient = ".*"\n)+'
)
_DENSE_HEAD = rb"%%MatrixMarket matrix array \w+ general\r?\n%"


def require_replaceable(paths: Iterable[Path]) -> None:
    for path in paths:
        if path.is_file() and path.stat().st_size and not _is_export(path):
            raise InputError(
                f"{path} exists and is no earlier export; choose another place, or replace it with --force"
            )


def _is_export(path: Path) -> bool:
    try:
        return _has_content_of_export(path)
    except Exception:
        # Readers fail in many ways on a file that is not theirs.
        return False


def _has_content_of_export(path: Path) -> bool:
    if (ending := path.suffix.lower()) == ".fmu":
        with zipfile.ZipFile(path) as archive:
            return b'generationTool="pmor ' in archive.read("modelDescription.xml")
    if ending == ".mat":
        names = [name for name, *_ in scipy.io.whosmat(str(path))]
        return all(map(_VARIABLE.fullmatch, names)) and not {"K_coefficients", "fit_error"}.isdisjoint(names)
    if ending == ".toml":
        return bool(_PROBLEM.fullmatch(path.read_bytes()))
    with path.open("rb") as file:
        head = file.read(200)
    if ending != ".mtx":
        return bool(re.match(rf"[*!$]+ *{ORIGIN} ".encode(), head))
    if re.match(_DENSE_HEAD + b" ?fit error ", head):
        return True
    problem = path.with_name("problem.toml")
    return bool(re.match(_DENSE_HEAD + rb" ?\r?\n", head)) and _is_export(problem) and path.name in problem.read_text()
