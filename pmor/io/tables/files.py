"""Open the file of a table, and name it in every error and notice."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pmor.encoding import plain_text
from pmor.io.matrices import read_bytes, require_file
from pmor.io.matrices.blame import blaming


@contextmanager
def opened(path: Path, notices: list[str]) -> Iterator[tuple[str, list[str]]]:
    """Yield the text, and a list for the notices about it."""
    require_file(path)
    own: list[str] = []
    with blaming(path):
        yield plain_text(read_bytes(path)), own
    notices.extend(f"{path.name}: {notice}" for notice in own)
