"""Text in the encodings and with the line ends that people and programs save it in."""

import codecs
import re
import unicodedata
from pathlib import Path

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


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error("pmor-cp1252", _as_cp1252)


def decode(raw: bytes) -> str:
    """Follow a byte-order mark; else take UTF-16 by its zero bytes, and else UTF-8.

    Bytes that are no UTF-8 are Windows-1252, each on its own, since pasting mixes the two in one file.
    """
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    even, odd = raw[0:200:2], raw[1:200:2]
    if encoding is None and len(odd) > 1:
        for zeros, others, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
            if zeros.count(0) > 0.8 * len(zeros) and 0 not in others:
                encoding = name
    return raw.decode(encoding or "utf-8", errors="replace" if encoding not in (None, "utf-8-sig") else "pmor-cp1252")


def read_text(path: Path) -> str:
    """Without the marks that editors put at the start and at the end of a file."""
    return decode(path.read_bytes()).lstrip("\ufeff").removesuffix("\x1a")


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
