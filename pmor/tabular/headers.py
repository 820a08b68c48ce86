"""The header of a column, as a label and a unit."""

import re
import unicodedata
from dataclasses import dataclass

# A unit without brackets is known by its spelling, since a free word could be any part of a name. These units have a
# factor and mean nothing else, so they count wherever they stand.
_SCALED = (
    r"(?:[GMkcmuμn]|da)(?:Nm?|W|V|A|Pa|J|m|g|s)|Nmm|(?i:k[nwv]|[kmg]pa|lb[fs]|kgf|kp|kips?|[kp]si|percent|pct)|%|dB"
)
_ANY_UNIT = rf"{_SCALED}|Nm?|W|V|A|Pa|J|K|m|g|s|\S*(?i:hz|rad/s)\S*"
_COMPOUND = rf"(?:{_ANY_UNIT})(?:\s*(?:[/*^]|per\b).*|\d\S*)?"
_SUFFIX = re.compile(rf"(.+?)(?:\s+in\s+|\s*[/,:]\s*|[\s_]+)({_COMPOUND})|((?i:acc).*)[\s_](G)")
# R and MATLAB turn brackets into points and underscores, as in Force..kN. and Force_kN_.
_WITHIN = re.compile(rf"(?:(?<![^\W_])|(?<=[a-z]{{3}})(?=[kKmM][A-Z]))({_SCALED})(?![^\W_])")
_ONLY_A_UNIT = re.compile(r"(?i:[kmg]?hz|rad/s)|[GMkcm]?(?:Nm?|W|V|Pa)|[^\s_]*(?:2/|√|sqrt|rt)\S*(?i:hz)\)?|g/Hz\S*")
_BRACKETS = re.compile(r"\[[^\[\]]*\]|\{[^{}]*\}|<[^<>]*>|\((?:[^()]|\([^()]*\))*\)")
# These brackets are part of a formula, and hold no unit.
_FORMULA = re.compile(
    r"""(?x)
    (?i:\b(re|im|real|imag|abs))\s*\([A-MO-Z]\*?\)  # Re(E)
    | (?i:tan|sqrt)\s*\(.*?\)                       # g/sqrt(Hz)
    | [√^]\s*[({].*?[)}] | /\(rad/s\)               # V/Hz^(1/2)
    | \((t|f|w|omega)\)                             # F(t)
    | \b[VI]\((?![kmuμn]?[VA]\)).*?\)               # V(out), as SPICE writes it
    | \([^()]*\)\s*[\d^*/]                          # (m/s^2)^2/Hz
    """
)
_AFTER_A_CUE = re.compile(rf"(?:\bin\s+|[(\[]|(?i:units?)\w*\W+)({_ANY_UNIT})((?:[/^]\S*[^\s)\],])?)(?![\w/])")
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
    suffix = _SUFFIX.fullmatch(text.replace("_per_", "/").rstrip("_"))
    if suffix:
        return Header(text, suffix[1] or suffix[3], suffix[2] or suffix[4])
    within = _WITHIN.search(text)
    if within:
        return Header(text, (text[: within.start()] + text[within.end() :]).strip(" ._"), within[1])
    return Header(text, text)


def units_in(line: str) -> list[str]:
    """Those that a title or a note speaks of. One behind a number belongs to that number, as in "a pulse of 9 ms"."""
    line = re.sub(r"(?<![\w^/)])\d+ ?[A-Za-zμ%]\S*", "", line.lstrip("% "))
    after_a_cue = ["".join(found) for found in _AFTER_A_CUE.findall(line)]
    return (
        after_a_cue
        + _WITHIN.findall(line)
        + re.findall(
            r"\S+/\S*Hz\b|(?i:\b[kmg]hz\b|rad/s|\b(?:rpm|[mμun]sec|(?:milli|micro|nano)seconds?|minutes|hours|days)\b)",
            line,
        )
    )
