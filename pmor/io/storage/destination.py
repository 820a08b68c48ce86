"""The one way to write files for the user.

Without `force`, a file is replaced only if it is no input of the job, and if it is empty or pmor wrote it as the same
kind of output and nobody has changed it since.
"""

import os
import stat
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from pmor.errors import InputError
from pmor.io.storage import ownership
from pmor.io.storage.atomic import Scratch, explaining_failure, replacing, require_writable

FileIdentity = tuple[int, int, int, int]
"""The same under any name or link, and without a path. Inodes get reused, so the size and the time count too."""


def identities(*files: object) -> frozenset[FileIdentity]:
    """Those of the arguments that name files. An input may also be a word, an array or None."""
    paths = [file for file in files if isinstance(file, str | os.PathLike)]
    statuses = [Path(path).stat() for path in paths if os.path.isfile(path)]  # noqa: PTH113
    return frozenset((one.st_dev, one.st_ino, one.st_size, one.st_mtime_ns) for one in statuses)


class Destination:
    """Files that are written together. Make it before the work: it refuses at once what it may not replace."""

    def __init__(
        self,
        kind: str | None,
        paths: Iterable[Path],
        *,
        force: bool,
        inputs: frozenset[FileIdentity] = frozenset(),
        recognises: Callable[[Path], bool] | None = None,
    ) -> None:
        """
        Args:
            kind: The noun for this output, such as "sweep". None is for a file that is never replaced without `force`.
            paths: The files.
            force: Whether to replace any file.
            inputs: The files that the job reads.
            recognises: Tells earlier output by its content. Without it, the record of `ownership` decides.
        """
        self.paths = list(paths)
        self._kind, self._force, self._inputs, self._recognises = kind, force, inputs, recognises
        self._recorded_as = None if recognises else kind
        self._check()

    def write(self, contents: Mapping[Path, bytes]) -> None:
        with self.writing() as scratch:
            for path, content in contents.items():
                scratch[path].write_bytes(content)

    @contextmanager
    def writing(self, make_room: Callable[[], None] | None = None) -> Iterator[Scratch]:
        """Yield where to write each file. Once all are complete, `make_room` is called, and they take their places."""

        def when_complete(written: Scratch) -> None:
            # The work may have taken hours.
            self._check()
            if make_room:
                make_room()
            if self._recorded_as:
                for path, file in written.items():
                    ownership.forget(self._recorded_as, path)
                    ownership.record(self._recorded_as, file)

        with replacing(self.paths, when_complete) as scratch:
            yield scratch

    def remove_earlier(self, path: Path) -> bool:
        """Remove a file that is left of an earlier output, and no other even with `force`. Return whether it did."""
        if path in self.paths:
            return False
        if not self._recorded_as or path.is_symlink() or not path.is_file() or self._reason_to_keep(path):
            return False
        if not ownership.is_recorded(self._recorded_as, path):
            return False
        ownership.forget(self._recorded_as, path)
        path.unlink()
        return True

    def _check(self) -> None:
        for path in self.paths:
            with explaining_failure(path):
                if path.exists() and not path.is_file():
                    what = "a folder" if path.is_dir() else "a device or a pipe"
                    raise InputError(f"{path} is {what}; give the name of a file")
                require_writable(Path(os.path.realpath(path)).parent if path.is_symlink() else path.parent)
                reason = self._reason_to_keep(path) if path.exists() and not self._force else None
            if reason:
                raise InputError(f"{path} {reason}; choose another name, or replace it with --force")

    def _reason_to_keep(self, path: Path) -> str | None:
        status = path.stat()
        if identities(path) & self._inputs:
            return "is an input of this job"
        if not status.st_size:
            return None
        if self._kind is None:
            return "exists already"
        if self._recognises:
            return None if self._recognises(path) else f"exists already, and is no earlier {self._kind}"
        if not ownership.is_recorded(self._kind, path):
            return f"exists already, and is no earlier {self._kind} by pmor, or was changed since"
        return None if status.st_mode & stat.S_IWUSR else "is write-protected"
