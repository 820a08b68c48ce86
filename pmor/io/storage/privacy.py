"""Files are handed on, so their texts name other files without the folders of this machine."""

import os
import re
from typing import Any

# Where a path begins that is absolute, or that climbs out of the working folder and so spells out the same folders.
_START = re.compile(r"(?<![\w./\\:~)])(?:/|~/|[A-Za-z]:[/\\]|(?:\.\.[/\\])+)")
_SEPARATOR = re.compile(r"[/\\]+(?=[^\s/\\])")
_FOLDERS = re.compile(r"(?:[^\s/\\]+[/\\]+(?=[^\s/\\]))*")


def without_folders(value: Any) -> Any:
    """A text, or nested lists and dictionaries, with such paths cut down to their last part."""
    if isinstance(value, dict):
        return {key: without_folders(item) for key, item in value.items()}
    if isinstance(value, list):
        return [without_folders(item) for item in value]
    if not isinstance(value, str):
        return value
    kept, rest = "", str(value)
    while start := _START.search(rest):
        end = _end_of_folders(rest, start)
        if end is None:
            end = start.end()
            kept += rest[:end]
        else:
            kept += rest[: start.start()]
        rest = rest[end:]
    return kept + rest


def _end_of_folders(text: str, start: re.Match[str]) -> int | None:
    """None if this is no path, like the node /top/out of a netlist. Only the disk can tell if a blank ends a path."""
    end = None if start[0] == "/" else start.end()
    for separator in _SEPARATOR.finditer(text, start.end()):
        if not os.path.isdir(os.path.expanduser(text[start.start() : separator.end()])):  # noqa: PTH111, PTH112
            break
        end = separator.end()
    # The inner folders may have been deleted since they were read.
    deleted = None if end is None else _FOLDERS.match(text, end)
    return deleted.end() if deleted else None
