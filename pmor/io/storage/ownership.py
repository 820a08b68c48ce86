"""The user's record of the files that pmor wrote. CSV and NPY files have no room for a mark of their own.

An entry is an empty file, so parallel jobs do not race. Its name is a hash of the kind of output and of the file's
name, size and time of change. So it holds after its folder was moved, and no longer once the file is edited or renamed.
The record only saves a --force, so no failure to keep it is an error.
"""

import hashlib
import time
from contextlib import suppress
from pathlib import Path

import platformdirs

# Nothing tells the record that a file was deleted, so entries expire.
_LIFETIME_SECONDS = 365 * 24 * 3600


def _entry(kind: str, file: Path) -> Path:
    status = file.stat()
    key = ascii((kind, file.resolve().name, status.st_size, status.st_mtime_ns))
    digest = hashlib.sha256(key.encode()).hexdigest()
    return platformdirs.user_state_path("pmor") / "written" / digest[:2] / digest[2:32]


def is_recorded(kind: str, file: Path) -> bool:
    try:
        return _entry(kind, file).exists()
    except OSError:
        return False


def record(kind: str, file: Path) -> None:
    with suppress(OSError):
        entry = _entry(kind, file)
        entry.parent.mkdir(parents=True, exist_ok=True)
        entry.touch()
        for other in entry.parent.iterdir():
            if time.time() - other.stat().st_mtime > _LIFETIME_SECONDS:
                other.unlink()


def forget(kind: str, file: Path) -> None:
    with suppress(OSError):
        _entry(kind, file).unlink()
