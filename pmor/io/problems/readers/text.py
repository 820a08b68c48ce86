"""Text as people and programs save it: encodings, line ends, separators and spellings of numbers."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
from array import array

import numpy as np

from pmor.errors import InputError
from pmor.io.problems.readers.entry import malformed, truncated
from pmor.model.matrix import Array

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_LOOKALIKES = {"\N{MINUS SIGN}": "-", "\ufeff": "", "\N{PRIME}": "'", "\N{RIGHT SINGLE QUOTATION MARK}": "'"}
# These name the columns of measured tables.
_LOOKALIKES |= {unicodedata.lookup(f"GREEK SMALL LETTER {name}"): name for name in ("eta", "omega", "delta")}
_LOOKALIKES |= {"\N{GREEK SMALL LETTER MU}": "u"}
_FORTRAN = bytes.maketrans(b"Dd", b"ee")
_DECIMAL_COMMA = re.compile(rb"[-+]?\d+(,\d+)?([eEdD][-+]?\d+)?")
_SAMPLE = 1 << 16


def decode(raw: bytes) -> str:
    """Follow a byte-order mark; else take UTF-16 by its zero bytes, then UTF-8, then Windows-1252."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    even, odd = raw[0:200:2], raw[1:200:2]
    if encoding is None and len(odd) > 1:
        for zeros, others, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
            if zeros.count(0) > 0.8 * len(zeros) and 0 not in others:
                encoding = name
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        return raw.decode(encoding or "cp1252", errors="replace")


def normalise(raw: bytes) -> bytes:
    """Return ASCII with Unix line ends. Other characters become '?', one each, so that columns stay put."""
    if not raw.isascii() or b"\0" in raw[:200]:
        text = unicodedata.normalize("NFKC", decode(raw))
        for lookalike, plain in _LOOKALIKES.items():
            text = text.replace(lookalike, plain)
        raw = text.encode("ascii", errors="replace")
    if b"\r" in raw:
        raw = re.sub(rb"\r+\n|\r", b"\n", raw)
    return raw.removesuffix(b"\x1a")


def numbers(body: bytes, first_line: int, *, commas_separate: bool = True) -> Array:
    """Parse lines of equally many numbers. `first_line` is the number of the first, for messages."""
    _refuse_cut_number(body)
    body = written = _with_blanks(body, first_line, commas_separate)
    if b"d" in body or b"D" in body:
        body = body.translate(_FORTRAN)
    if b"i" in body:
        body = re.sub(rb"([\d.])i\b", rb"\1j", body)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return np.loadtxt(io.BytesIO(body), dtype=complex if b"j" in body else float, comments=None, ndmin=2)
    except ValueError:
        raise _first_bad_line(written, first_line) from None


def ragged_numbers(body: bytes, first_line: int) -> Array:
    """Parse real numbers between commas and blanks, however many a line has."""
    _refuse_cut_number(body)
    values = array("d")
    for number, line in enumerate(
        io.BytesIO(body.translate(_FORTRAN).replace(b",", b" ").replace(b"_", b"?")), first_line
    ):
        try:
            values.extend(map(float, line.split()))
        except ValueError:
            raise _first_bad_line(line.replace(b"j", b"?"), number) from None
    return np.array(values)


def without_comments(body: bytes, marks: bytes) -> bytes:
    """Blank the lines that start with a mark. A spreadsheet's #N/A or #DIV/0! is a bad cell, not a comment."""
    if not any(mark in body for mark in marks):
        return body
    return re.sub(rb'(?m)^[ \t"]*(?!#N/A|#[A-Z/0]+[!?])[' + re.escape(marks) + rb"][^\n]*", b"", body)


def _with_blanks(body: bytes, first_line: int, commas_separate: bool) -> bytes:
    """Rewrite with blanks between the numbers and points within them."""
    sample = body[:_SAMPLE]
    if b'"' in sample:
        body = sample = _unquoted(body)
    separator = next((mark for mark in (b";", b"|") if mark in sample), None)
    if b"," in body:
        words = [line.split() for line in sample.splitlines()[:200] if line.strip()]
        spaced = any(len(line) > 1 or b"," not in line[0] for line in words)
        decimal = all(_DECIMAL_COMMA.fullmatch(word) for line in words[:-1] or words for word in line)
        if separator or not commas_separate or (spaced and decimal):
            if b"." in body:
                line = first_line + body.count(b"\n", 0, max(body.index(b"."), body.index(b",")))
                raise InputError(
                    f"line {line}: the numbers hold both points and commas; save them with one decimal mark "
                    "and no thousands separator"
                )
            body = body.replace(b",", b".")
        elif decimal and not all(re.fullmatch(rb"-?[01],[01]", line[0]) for line in words):
            raise InputError(
                f"line {first_line}: {words[0][0].decode()!r} may be two numbers or one with a decimal comma; "
                "write decimal points, or separate columns with semicolons"
            )
        else:
            separator = b","
    if separator is None:
        return body
    mark = re.escape(separator)
    if gap := re.search(rb"[\d.] *" + mark + rb" *" + mark + rb"[ " + mark + rb"]*[-+.\d]", body):
        line = first_line + body.count(b"\n", 0, gap.start())
        raise InputError(f"line {line} has an empty cell; write 0 if that is what it means")
    return body.replace(separator, b" ")


def _unquoted(body: bytes) -> bytes:
    text = body.decode()
    delimiter = next((mark for mark in ";\t," if f'"{mark}' in text or f'{mark}"' in text), ";")
    try:
        rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        return "\n".join(";".join(row) + ";" for row in rows).encode()
    except csv.Error as error:
        raise InputError(f"its quotation marks do not match ({error}); save it again as CSV") from None


def _refuse_cut_number(body: bytes) -> None:
    """Programs write numbers of one width. A shorter last one, with no line end after it, was cut."""
    if body[-1:].isspace():
        return
    ends = [re.split(rb"[\s,;]+", line.strip())[-1].lstrip(b"+-") for line in body[-2000:].splitlines() if line.strip()]
    earlier = ends[-9:-1]
    uniform = len(earlier) >= 3 and all(re.fullmatch(rb"\d?\.\d{5,}[eEdD][-+]\d+", end) for end in earlier)
    if uniform and len({len(end) for end in earlier}) == 1 and len(ends[-1]) < len(earlier[0]):
        raise truncated(f"the last number, {ends[-1].decode()!r}, is cut short")


def _first_bad_line(body: bytes, first_line: int) -> InputError:
    width = None
    for number, line in enumerate(io.BytesIO(body), first_line):
        words = line.split()
        for word in words:
            try:
                complex(re.sub(r"(?<=[\d.])i\b", "j", re.sub("[_()]", "?", word.translate(_FORTRAN).decode())))
            except ValueError:
                return InputError(f"line {number}: {word[:30].decode()!r} is not a number; correct or remove it")
        width = width or len(words)
        if words and len(words) != width:
            return malformed(f"line {number} has {len(words)} numbers, but the lines before it have {width}")
    return malformed("its lines are not rows of equally many numbers")
