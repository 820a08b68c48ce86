"""Text in the encodings and with the line ends that people and programs save it in."""

import re
import unicodedata
from pathlib import Path

from pmor.errors import InputError

# LTspice writes UTF-16 without a byte-order mark.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_LOOKALIKES = {
    "\N{MINUS SIGN}": "-",
    "\N{EN DASH}": "-",
    "\ufeff": "",
    "\N{PRIME}": "'",
    "\N{RIGHT SINGLE QUOTATION MARK}": "'",
}


def decode(raw: bytes) -> str:
    from charset_normalizer import from_bytes

    # Formulas and rows of marks look like noise to the default threshold. The zero bytes of UTF-16 exceed this one.
    matches = from_bytes(raw, cp_isolation=_ENCODINGS, threshold=3.0, preemptive_behaviour=False)
    if not matches:
        raise InputError("it is no text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8")
    # These files are mostly ASCII, and a wrong encoding only adds other characters.
    return min(map(str, matches), key=lambda text: len(text) - len(text.encode("ascii", errors="ignore")))


def read_text(path: Path) -> str:
    """Without the marks that editors put at the start and at the end of a file."""
    return decode(path.read_bytes()).lstrip("\ufeff").removesuffix("\x1a")


def plain(text: str) -> str:
    """With plain characters in place of typographic ones, such as 2 for a raised two."""
    return unicodedata.normalize("NFKC", text).translate(str.maketrans(_LOOKALIKES))


def plain_text(raw: bytes) -> str:
    """With plain characters and Unix line ends."""
    return re.sub(r"\r+\n|\r", "\n", plain(decode(raw))).removesuffix("\x1a")


def normalise(raw: bytes) -> bytes:
    """Return ASCII with Unix line ends. Other characters become '?', one each, so that columns stay put."""
    # A matrix file may have gigabytes, and nearly always is ASCII already.
    if not raw.isascii() or b"\0" in raw[:200]:
        raw = plain(decode(raw)).encode("ascii", errors="replace")
    if b"\r" in raw:
        raw = re.sub(rb"\r+\n|\r", b"\n", raw)
    return raw.removesuffix(b"\x1a")
