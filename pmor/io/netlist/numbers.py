"""Numbers as SPICE writes them: digits, a scale factor like k or meg, and a unit that means nothing."""

import math
import re
from typing import NamedTuple

_SCALES = {
    "t": 1e12, "g": 1e9, "meg": 1e6, "k": 1e3, "mil": 25.4e-6, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15,
    "a": 1e-18, "": 1.0,
}  # fmt: skip
# The two micro signs, and what their bytes in UTF-8, DOS, Japanese and Chinese code pages become in Windows-1252.
_MICRO = ["\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}"]
_MICRO += [raw.decode("cp1252").lower() for raw in (b"\xc2\xb5", b"\xce\xbc", b"\xe6", b"\x83\xca", b"\xa6\xcc")]
_SCALES = dict.fromkeys(_MICRO, 1e-6) | _SCALES
_LETTERS = {letter: _SCALES[letter.lower()] for letter in "tgkmunpfTGKMUNPF"}
_UNITS = {"", "r", "ohm", "ohms", "f", "farad", "h", "hy", "henry", "s", "sec", "mho", "hz", "v", "a"}
_OMEGA = "\N{GREEK SMALL LETTER OMEGA}"
# Simulators disagree on 4k7, 1x, 1.5d+02 and 1ek, so these match nothing.
NUMBER = re.compile(
    rf"((?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:e[-+]?[0-9]++)?+)(?![dex])({'|'.join(_SCALES)})([a-z]*+){_OMEGA}?+(?![\w.])"
)


class Ambiguous(ValueError):
    """Simulators read this in different ways. The message is the remedy."""


class Number(NamedTuple):
    value: float
    doubt: str
    """What the user should know about this reading, if anything."""


def number(match: re.Match[str], *, is_current: bool = False, is_capacitance: bool = False) -> Number:
    """From a match of `NUMBER` in lower case. In a current, A is amperes. Older simulators do not know it as atto."""
    digits, scale, unit = match.groups()
    if scale == "a" and is_current:
        return Number(float(digits), "")
    if scale == "a" and not (is_capacitance or unit in ("f", "farad", "h", "hy", "henry")):
        raise Ambiguous("write e-18 if the a means atto, and else leave it out")
    return Number(float(digits) * _SCALES[scale], "" if unit in _UNITS else f"the letters {unit!r} mean nothing")


def plain_number(text: str) -> float | None:
    """A quick reading of digits with at most one letter, as most words of a large netlist are. None for all else."""
    try:
        value = float(text[:-1]) * _LETTERS[text[-1]] if text[-1] in _LETTERS else float(text)
    except ValueError:
        return None
    return value if math.isfinite(value) and text.isascii() and "_" not in text else None
