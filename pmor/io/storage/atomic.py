"""Files that appear whole or not at all.

They are written in a scratch folder beside their place, which its writer keeps locked. So a scratch folder without a
lock was left by a killed process, and the next writer removes it.
"""

import os
import shutil
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import count, takewhile
from pathlib import Path

from pmor.errors import InputError
from pmor.io.storage.locks import Lock, locking
from pmor.messages import listed

PathLike = str | os.PathLike[str]
Scratch = dict[Path, Path]
"""For each file, the path at which to write it."""

_SCRATCH_PREFIX = ".pmor-partial-"


@contextmanager
def replacing(paths: Sequence[Path], when_complete: Callable[[Scratch], None] | None = None) -> Iterator[Scratch]:
    """If the block succeeds, the scratch files that it wrote take their places. A link is followed, and stays.

    `when_complete` is called with these files once all are on the disk, and before any old one is replaced.
    """
    with explaining_failure(listed(map(str, paths))), ExitStack() as stack:
        targets = {path: Path(os.path.realpath(path)) for path in paths}
        parents = {target.parent for target in targets.values()}
        folders = {parent: stack.enter_context(_scratch_folder(parent)) for parent in parents}
        scratch = {path: folders[target.parent] / target.name for path, target in targets.items()}
        yield scratch
        written = {path: file for path, file in scratch.items() if file.exists()}
        for path, file in written.items():
            with file.open("rb+") as stream:
                os.fsync(stream.fileno())
            # There may be no old file, and some file systems have no modes.
            with suppress(OSError):
                shutil.copymode(path, file)
        if when_complete:
            when_complete(written)
        for path, file in written.items():
            file.replace(targets[path])


@contextmanager
def explaining_failure(what: object) -> Iterator[None]:
    """Turn a full disk and the like into one message."""
    try:
        yield
    except BrokenPipeError:
        # This is the reader of the messages, who has had enough.
        raise
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise InputError(f"cannot write {what}: {cause}; choose another place, or make room") from None


@contextmanager
def _scratch_folder(parent: Path) -> Iterator[Path]:
    remove_abandoned(parent)
    with provisional_folder(parent), ExitStack() as stack:
        while True:
            folder = parent / f"{_SCRATCH_PREFIX}{uuid.uuid4().hex[:12]}"
            folder.mkdir(parents=True)
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            # Until it is locked, another writer may take the new folder for an abandoned one.
            with suppress(FileNotFoundError):
                if stack.enter_context(locking(folder)) is not Lock.BUSY:
                    break
        yield folder


def remove_abandoned(parent: Path) -> None:
    """Remove the scratch folders of writers that were killed."""
    for folder in parent.glob(f"{_SCRATCH_PREFIX}*"):
        with suppress(OSError):
            with locking(folder) as lock:
                if lock is Lock.HELD:
                    shutil.rmtree(folder, ignore_errors=True)
            if lock is Lock.HELD:
                # NFS keeps the lock file under another name for as long as it is open.
                folder.rmdir()


@contextmanager
def provisional_folder(folder: Path) -> Iterator[None]:
    """Create a folder with its parents. Those that the block leaves empty are removed again."""
    missing = list(takewhile(lambda place: not place.exists(), (folder, *folder.parents)))
    try:
        with explaining_failure(folder):
            folder.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        for place in missing:
            with suppress(OSError):
                place.rmdir()


def move_aside(files: Sequence[Path], folder: Path) -> Path:
    """Move files to a new folder, and return that. If its name is taken, it gets a number."""
    names = (folder.with_name(f"{folder.name}-{number}") if number > 1 else folder for number in count(1))
    aside = next(name for name in names if not os.path.lexists(name))
    with explaining_failure(aside):
        aside.mkdir()
        for file in files:
            shutil.move(file, aside)
    return aside


def require_writable(folder: Path) -> None:
    """Fail before the work, not after it. Creates nothing."""
    with explaining_failure(folder):
        existing = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"cannot write to {folder}: {existing} is not a writable folder; choose another")
