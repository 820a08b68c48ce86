"""The output folder of a run: its lock, which of its files are pmor's, and what becomes of an earlier result.

The files are told by their content, since folders get copied between machines and earlier releases wrote them too.
"""

import hashlib
import json
import math
import stat
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from pmor import messages
from pmor.errors import InputError
from pmor.io.storage import checkpoint, hdf5
from pmor.io.storage.atomic import explaining_failure, move_aside, provisional_folder, remove_abandoned
from pmor.io.storage.destination import Destination, FileIdentity
from pmor.io.storage.locks import Lock, locking

ROM, BASIS, SUMMARY, REPORT, CHECKPOINT = "rom.h5", "basis.h5", "summary.json", "report.html", "checkpoint"
Summary = dict[str, Any]
# After an abort, mpiexec may return before its ranks are gone. A resume that follows at once must not be refused.
_DYING_SECONDS = 3.0


def destination(
    folder: Path, *, basis: bool, report: bool, force: bool, inputs: frozenset[FileIdentity] = frozenset()
) -> Destination:
    """Refuse a folder in which a run would replace a file that no run wrote."""
    wanted = {ROM: True, REPORT: report, SUMMARY: True, BASIS: basis}
    paths = [folder / name for name, is_wanted in wanted.items() if is_wanted]
    checked = Destination("result of a run", paths, force=force, inputs=inputs, recognises=_is_result)
    checkpoint.require_usable(folder / CHECKPOINT, force=force)
    return checked


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Keep other runs out of the folder. On a file system without locks, the checkpoint notices a second run."""
    with provisional_folder(folder), ExitStack() as stack:
        with explaining_failure(folder):
            lock = stack.enter_context(locking(folder, wait=_DYING_SECONDS))
        if lock is Lock.BUSY:
            raise InputError(f"another run is using {folder}; wait for it to end, or choose another --out")
        remove_abandoned(folder)
        yield


def _is_result(path: Path) -> bool:
    """A run makes no links, and what one points to may belong to another result."""
    if path.is_symlink() or not path.is_file():
        return False
    if path.name == SUMMARY:
        return _read_summary(path) is not None
    if path.name == REPORT:
        return b"<title>pmor: " in _head(path, 1000)
    return hdf5.format_of(path) == ("pmor-rom" if path.name == ROM else "pmor-basis")


def _head(path: Path, size: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(size)
    except OSError:
        return b""


def _read_summary(path: Path) -> Summary | None:
    try:
        summary = json.loads(path.read_bytes())
        return summary if "pmor" in summary["versions"] and "stop_reason" in summary else None
    except (OSError, ValueError, LookupError, TypeError):
        return None


def fingerprint(problem: str, files: Mapping[str, bytes]) -> str:
    """For the summary. It changes with the problem, given as any text, and if the ROM file or the report is edited."""
    return hashlib.sha256(problem.encode() + files[ROM] + files.get(REPORT, b"")).hexdigest()


def make_room(folder: Path, problem: str, summary: Summary, basis: Path | None, *, has_report: bool) -> None:
    """Move the earlier result aside, unless the new one is of the same problem and loses nothing of it.

    `basis` is where the new basis goes, which may be outside the folder.
    """
    earlier = {name: folder / name for name in (ROM, BASIS, SUMMARY, REPORT) if _is_result(folder / name)}
    if ROM in earlier and basis and basis.name not in earlier and _is_result(basis):
        earlier[basis.name] = basis
    if not earlier:
        return
    loses_basis = BASIS in earlier and not (basis and basis.resolve() == earlier[BASIS].resolve())
    if loses_basis or not _is_superseded(earlier, problem, summary):
        aside = move_aside(list(earlier.values()), folder / "previous")
        messages.notify([f"the earlier result in {folder} was moved to {aside}"])
    elif REPORT in earlier and not has_report:
        earlier[REPORT].unlink()


def _is_superseded(earlier: dict[str, Path], problem: str, new: Summary) -> bool:
    old = _read_summary(earlier[SUMMARY]) if SUMMARY in earlier else None
    if old is None or ROM not in earlier:
        return False
    if not all(path.stat().st_mode & stat.S_IWUSR for path in earlier.values()):
        return False
    files = {name: earlier[name].read_bytes() for name in (ROM, REPORT) if name in earlier}
    return old.get("fingerprint") == fingerprint(problem, files) and _is_no_worse(new, old)


def _is_no_worse(new: Summary, old: Summary) -> bool:
    """Whether the new model meets the goal that the old one met, or is the outcome of the same settings."""
    if new["missed_goal"] and not old["missed_goal"]:
        return False
    if old["stability"]["verdict"] == "stable" and new["stability"]["verdict"] != "stable":
        return False
    if not old["error"].get("field", {}).keys() <= new["error"].get("field", {}).keys():
        return False
    if new["settings"] == old["settings"] and not new["missed_goal"]:
        return True
    measure = old["error"]["measure"]
    return _error(new, measure) <= max(_error(old, measure), old["settings"].get("tol", 0))


def _error(summary: Summary, measure: str) -> float:
    """The largest of the outputs and the field. Infinite if it is not known in this measure."""
    errors = [summary["error"].get(measure), *(one["estimate"] for one in summary["error"].get("field", {}).values())]
    return max(math.inf if error is None else error for error in errors)
