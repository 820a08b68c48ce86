"""Rewrite what libraries print as plain lines of numbers. No line is added or removed, so messages can name lines.

The rules go by syntax alone, and never by the program. They cover a title, brackets and headings around the numbers,
indices in parentheses or before a colon, labels of rows, and complex numbers in several notations.
"""

import re
from dataclasses import dataclass
from typing import Literal

from pmor.errors import InputError
from pmor.io.matrices.text import without_comments

Layout = Literal["plain", "positions", "rows"]
"""With `positions`, the numbers are triplets from 0. With `rows`, they are pairs of a column from 0 and a value, and
each row starts with a pair of -1 and its number."""

_REMEDY = "save each matrix in a file of its own, as plain rows or in Matrix Market format (docs/formats.md)"
IF_SOUND = f"if the file is sound, it is in no matrix format that pmor knows, so {_REMEDY}"

_MOST_TITLE_LINES = 20
_FIRST_NUMBERS = re.compile(rb"^[ \t\"(,;|]*([-+]?(\.?\d|nan\b|inf\b)|\[?row \d+[]:])", re.MULTILINE | re.IGNORECASE)
_DAMAGED_ROW = re.compile(rb"^#|[,;\t] *[-+]?[\d.]+([eE][-+]?\d+)? *([,;\t]|$)")
# In a comment, as in "% size 21 21" and "% Nonzeros = 61".
_SIZE, _COUNT = (
    re.compile(rb"^[ \t\"]*[%#][ \t]*" + words + rb"[ \t\",;]*$", re.MULTILINE | re.IGNORECASE)
    for words in (rb"size[ \t=:]+(\d{1,18})[ \tx,]+(\d{1,18})", rb"non ?zeros[ \t=:]+(\d{1,18})")
)
_OPENING = re.compile(rb"^[ \t]*\w+ *= *\[", re.MULTILINE)
_CLOSING = re.compile(rb"^[ \t]*\];?[ \t]*$", re.MULTILINE)
_HEADING = re.compile(rb"^[A-Za-z]+ \[\d+\][ \t]*$", re.MULTILINE)
_ROW_LABEL = re.compile(rb"\[?row (\d+)[]:]", re.IGNORECASE)
_VALUE = rb"[-+]?[\d.]+(?:[eEdD][-+]?\d+)?"
_COMPLEX_PAIR = re.compile(rb"\((" + _VALUE + rb"), ?\+?(" + _VALUE + rb")\)")
_POSITION = rb"(?:\( *\d+ *, *\d+ *\)[ \t]+[^\s]+[ \t]*(?:\n|$)|\d+,\d+:)"
_NUMBERED_LINE = re.compile(rb"[ \t]*\d+:[ \t]")


@dataclass(frozen=True)
class Printed:
    body: bytes
    """From the first number on."""
    line: int
    """The number of its first line."""
    layout: Layout
    shape: tuple[int, int] | None
    count: int | None
    """The size and the number of entries, if comments state them."""
    notices: tuple[str, ...]


def unknown_format(sign: str = "") -> InputError:
    return InputError(f"its content is no matrix format that pmor knows{f' ({sign})' * bool(sign)}; {_REMEDY}")


def plain_numbers(text: bytes) -> Printed:
    size, count = (pattern.search(text[:2000]) for pattern in (_SIZE, _COUNT))
    body, line, notices = _below_title(text)
    body, layout = _with_plain_indices(_with_plain_signs(_within_frame(body)))
    if b"(" in body[:2000] and b"," in body:
        body = _COMPLEX_PAIR.sub(rb"\1+\2j", body).replace(b"+-", b"-")
    shape = (int(size[1]), int(size[2])) if size else None
    return Printed(body, line, layout, shape, int(count[1]) if count else None, notices)


def _below_title(text: bytes) -> tuple[bytes, int, tuple[str, ...]]:
    """The text from the first number on, its line, and a notice of any title."""
    text = without_comments(text, b"#%*!")
    if opening := _OPENING.search(text, 0, 2000):
        text = text[: opening.start()] + text[opening.end() :]
    first = _FIRST_NUMBERS.search(text)
    title = text[: first.start()] if first else text
    titles = [line.strip() for line in title.split(b"\n") if line.strip(b' \t,;"')]
    if first is None or len(titles) > _MOST_TITLE_LINES or b"\0" in text:
        raise unknown_format()
    if titles and _DAMAGED_ROW.search(titles[-1]):
        line = title.count(b"\n", 0, title.rindex(titles[-1])) + 1
        raise InputError(f"line {line}: {titles[-1][:40].decode()!r} mixes words and numbers; correct it; {IF_SOUND}")
    notices = (f"its title {titles[0][:40].decode()!r} was skipped",) if titles else ()
    return text[first.start() :], title.count(b"\n") + 1, notices


def _within_frame(body: bytes) -> bytes:
    """Without a closing bracket and the code after it, and without headings like 'Process [1]'."""
    if b"]" not in body:
        return body
    if (closing := _CLOSING.search(body)) and not _FIRST_NUMBERS.search(body, closing.end()):
        body = body[: closing.start()]
    return _HEADING.sub(b"", body)


def _with_plain_signs(body: bytes) -> bytes:
    """Write '1. + -2. i' and '1. - 2. i' as '1.-2.j'. A sign that touches only its second number starts a new one."""
    if b"i" not in body or not re.search(rb"[\d.] ?i\b", body):
        return body
    body = re.sub(rb"(?<=[\d.]) ?\+ ?-(?=[\d.])| - (?=[\d.])", b"-", body).replace(b" + ", b"+")
    return re.sub(rb"(?<=[\d.]) ?i\b", b"j", body)


def _with_plain_indices(body: bytes) -> tuple[bytes, Layout]:
    start = body[:200].lstrip()
    if _ROW_LABEL.match(start):
        return _ROW_LABEL.sub(rb" -1 \1 ", body).translate(bytes.maketrans(b"(,)", b"   ")), "rows"
    if re.match(_POSITION, start):
        if b":" in start:
            return body.replace(b":", b" ").replace(b",", b" "), "positions"
        return re.sub(rb"(?m)^[ \t]*\( *(\d+) *, *(\d+) *\)", rb"\1 \2", body), "positions"
    return body.replace(b":", b" ") if _NUMBERED_LINE.match(start) else body, "plain"
