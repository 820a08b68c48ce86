"""The cards of Nastran's bulk data, in small, large and free fields, with those of the files that it includes."""

import io
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from pmor.errors import InputError
from pmor.io.matrices.deck_files import DeckFile
from pmor.io.matrices.entry import malformed

_BARE_EXPONENT = re.compile(rb"(?<=[\d.])(?=[-+])")
_EXPONENTS = bytes.maketrans(b"Dd_", b"ee?")
_NUMBER = re.compile(rb"\s*[-+]?[\d.][-+.\deEdD]*\s*")
_BY_LINE = re.MULTILINE | re.IGNORECASE
BEGIN = re.compile(rb"^[ \t]*BEGIN[ \t]+BULK.*", _BY_LINE)
INCLUDE = re.compile(rb"""^[ \t]*INCLUDE\b[ \t]*('[^']*'|"[^"]*"|\S+).*""", _BY_LINE)
_END = re.compile(rb"^[ \t]*ENDDATA", _BY_LINE)


def pieces(file: DeckFile, text: bytes, read_text: Callable[[Path], bytes]) -> Iterator[tuple[DeckFile, bytes]]:
    """The bulk data in the text of a file, cut at each INCLUDE, with that of the included file in between."""
    beginning = BEGIN.search(text)
    start = beginning.end() if beginning else 0
    ending = _END.search(text, start)
    end = ending.start() if ending else len(text)

    def piece(first: int, last: int) -> bytes:
        """Empty lines before it keep the line numbers right."""
        return b"\n" * text.count(b"\n", 0, first) + text[first:last]

    for include in INCLUDE.finditer(text, start, end):
        yield file, piece(start, include.start())
        # A name in quotes may go on over several lines.
        name = "".join(part.strip() for part in include[1].decode().strip("'\"").splitlines())
        included = file.including(name)
        yield from pieces(included, read_text(included.path), read_text)
        start = include.end()
    yield file, piece(start, end)


def read_cards(text: bytes, only: bytes | None = None) -> Iterator[tuple[int, bytes, list[bytes]]]:
    """The first line's number, the name and the data fields of each card, or `only` of those of one name."""
    start, name, fields, expected = 0, b"", None, b""
    for number, whole in enumerate(io.BytesIO(text), 1):
        if not (line := whole.partition(b"$")[0].rstrip()):
            continue
        mark, data, label = _split(line)
        if mark[:1] not in b"+*":
            if fields:
                yield start, name, fields
            if mark.upper() == b"ENDDATA":
                return
            start, name = number, mark.rstrip(b"* ").upper()
            fields = data if only in (None, name) else None
        elif not start and only and any(map(_NUMBER.fullmatch, data)):
            raise InputError(f"line {number} continues no card; keep all lines of a card in one file")
        elif fields:
            if expected[1:] and mark[1:] and expected[1:].upper() != mark[1:].upper():
                raise malformed(f"line {number} continues {mark.decode()!r}, but must follow its own card")
            fields += [b""] * (-len(fields) % min(len(data), 8)) + data
        expected = label if label[:1] in b"+*" else b""
    if fields:
        yield start, name, fields


def _split(line: bytes) -> tuple[bytes, list[bytes], bytes]:
    """The first field, the four large or eight small data fields, and the label of the continuation."""
    if b"," in line:
        mark, *data = line.split(b",")
        count = 4 if b"*" in mark else 8
        label = data.pop().strip() if data[-1].strip()[:1] in b"+*" and not _is_number(data[-1], data, count) else b""
        return mark.strip(), data + [b""] * (-len(data) % count if data else count), label
    line = line.expandtabs(8)
    width = 16 if b"*" in line[:8] else 8
    return line[:8].strip(), [line[at : at + width] for at in range(8, 72, width)], line[72:80].strip()


def _is_number(last: bytes, data: list[bytes], count: int) -> bool:
    """Whether a last free field that starts with + is a value, and not a label."""
    return len(data) != count + 1 and bool(re.fullmatch(rb"\s*\+[\d.][-+.\deEdD]*\s*", last))


def real(text: bytes) -> float:
    """Nastran writes 3.+5 for 3e5."""
    text = text.translate(_EXPONENTS)
    try:
        return float(text)
    except ValueError:
        return float(_BARE_EXPONENT.sub(b"e", text))
