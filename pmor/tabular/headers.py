"""The header of a column, as a label and a unit."""

import re
import unicodedata
from dataclasses import dataclass

# A unit without brackets is known by its spelling. A free word could be any part of a name.
_COMMON_UNIT = r"[GMkcmuμn]?(?:Nm?|W|V|A|Pa|J|K|m|g|s)|(?i:k[nwv]|[mg]pa)|lbf|kips?|[kp]si|%|dB|\S*(?i:hz|rad/s)\S*"
_SUFFIX = re.compile(rf"(.+?)(?:\s+in\s+|\s*[/,:]\s*|[\s_]+)((?:{_COMMON_UNIT})(?:\s*(?:[/*^]|per\b).*|\d\S*)?)")
_ONLY_A_UNIT = re.compile(r"(?i:[kmg]?hz|rad/s)|[GMkcm]?(?:Nm?|W|V|Pa)|[^\s_]*(?:2/|√|sqrt|rt)\S*(?i:hz)\)?|g/Hz\S*")
_BRACKETS = re.compile(r"\[([^\[\]]*)\]|\{([^{}]*)\}|\(((?:[^()]|\([^()]*\))*)\)")
# These brackets are part of a formula, like F(t), Re(E), g/sqrt(Hz) or (m/s^2)^2/Hz.
_FORMULA = re.compile(
    r"""(?x) (?i:\b(re|im|real|imag|abs))\s*\([A-MO-Z]\*?\)
    | (?i:tan|sqrt)\s*\(.*?\)
    | [√^]\s*[({].*?[)}] | /\(rad/s\)
    | \((t|f|w|omega)\)
    | \([^()]*\)\s*[\d^*/]"""
)
_GREEK = {
    ord(unicodedata.lookup(f"GREEK SMALL LETTER {name}")): name for name in ("eta", "omega", "delta", "zeta", "xi")
}


@dataclass(frozen=True)
class Header:
    text: str = ""
    label: str = ""
    unit: str = ""

    @property
    def name(self) -> str:
        """The label in small letters, without blanks and the marks that join words."""
        return re.sub(r"[\s_.-]", "", self.label.lower().translate(_GREEK))


def header_of(text: str, unit: str = "") -> Header:
    """`unit` is the cell of a line of units."""
    # A spreadsheet's apostrophe only says that a cell is text.
    text = text.strip().lstrip("'")
    if unit.strip("-[]() "):
        bracketed = _BRACKETS.fullmatch(unit)
        unit = bracketed[0][1:-1].strip() if bracketed else unit
        own = header_of(text)
        if own.unit != unit:
            return Header(f"{text} ({unit})", text, unit)
    formulas = [formula.span() for formula in _FORMULA.finditer(text)]
    for group in reversed(list(_BRACKETS.finditer(text))):
        if not any(start <= group.start() and group.end() <= end for start, end in formulas):
            label = text[: group.start()].rstrip(" /") + text[group.end() :]
            return Header(text, label.strip(), group[0][1:-1].strip())
    if _ONLY_A_UNIT.fullmatch(text):
        return Header(text, "", text)
    suffix = _SUFFIX.fullmatch(text)
    return Header(text, suffix[1], suffix[2]) if suffix else Header(text, text)
