"""Numbers in text as people and programs save it, with their separators and spellings."""

import csv
import io
import re
import warnings
from array import array

import numpy as np

from pmor.errors import InputError
from pmor.io.matrices.entry import malformed, truncated
from pmor.model.matrix import Array

_FORTRAN = bytes.maketrans(b"Dd", b"ee")
_DECIMAL_COMMA = re.compile(rb"[-+]?\d+(,\d+)?([eEdD][-+]?\d+)?")
_INDEX = rb"\"?-?\d+\"?[ \t]*[ \t,;][ \t]*"
_SAMPLE = 1 << 16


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
    """Parse numbers between commas and blanks, however many a line has."""
    _refuse_cut_number(body)
    values, is_complex = array("d"), b"j" in body
    lines = io.BytesIO(body.translate(_FORTRAN).replace(b",", b" ").replace(b"_", b"?"))
    for number, line in enumerate(lines, first_line):
        try:
            if is_complex:
                values.frombytes(np.array(list(map(complex, line.decode().split())), dtype=complex).tobytes())
            else:
                values.extend(map(float, line.split()))
        except ValueError:
            raise _first_bad_line(line, number) from None
    return np.frombuffer(values, dtype=complex if is_complex else float)


def is_spelled_as_triplets(body: bytes, indices: int = 2, *, exponent: bool = False, more: bool = False) -> bool:
    """Whether one of the first lines has this many whole numbers, and then a value with a fraction.

    Abaqus also gives every value an `exponent`. With `more`, further values may follow.
    """
    value = rb"\"?[-+]?\d*[.,]\d+[eEdD][-+]?\d+" if exponent else rb"\"?[-+]?(\d*\.|\d+[eEdD])[-+.\deEdDj]*"
    typical = re.compile(rb"[ \t]*" + _INDEX * indices + value + (rb".*" if more else rb"[\s\",;]*"))
    return any(typical.fullmatch(line) for line in body[:20_000].split(b"\n")[:20])


def starts_with_whole_numbers(body: bytes, count: int) -> bool:
    return bool(re.match(rb"\s*" + _INDEX * count, body))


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
    # A zero may close the triplets, to give their size.
    if uniform and ends[-1] != b"0.0" and len({len(end) for end in earlier}) == 1 and len(ends[-1]) < len(earlier[0]):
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
