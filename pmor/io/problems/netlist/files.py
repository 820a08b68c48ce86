"""The cards of a netlist file, with those of the files and library sections that it includes."""

import io
import os
import re
from collections.abc import Iterator
from pathlib import Path

from pmor.encoding import read_text
from pmor.errors import InputError
from pmor.io.problems.netlist.cards import Card, Notices
from pmor.io.problems.readers import require_file
from pmor.io.problems.readers.blame import blaming
from pmor.messages import listed

DEEPEST = 100
"""Of includes, and of subcircuits."""
GROUND_NET = ".ground_net"
"""The card that stands for the comment *|GROUND_NET in the header of a DSPF file."""
_MOST_INCLUDES = 10_000
_LOOKS_LIKE_AN_ELEMENT = re.compile(r"[rlckefghvix]\S*(\s+\S+){2,}\s+[-+]?[\d.{']\S*", re.IGNORECASE)
_HEAD = 10_000
_FOREIGN = {
    r"^\* LTspice Encrypted File|^\$CDNENCSTART": "is encrypted",
    r"^\s*simulator\s+lang\s*=\s*spectre": "is written in Spectre's own language",
}
_FILE_WORD = re.compile(r"\"[^\"]*\"|'[^']*'|\S+")
# $ and // also occur in names, like $N_001. So among the names on a card they start a comment only if they stand alone.
_COMMENT_AMONG_NAMES = re.compile(r";|(?<!\S)(?://|\$(?!\S)|\$\w+=)")
_COMMENT = re.compile(r";|//|(?<!\S)\$|(?<=[\s=])[-+]?[\d.][\w.+-]*+(\$)")
# How many words are names, by the start of the card. Calls and lists of pins may have any number.
_NAMES = {"e": 5, "g": 5, "f": 4, "h": 4, ".inc": 2, ".lib": 2, ".par": 1, ".mod": 1, ".opt": 1, ".end": 1, ".tem": 1}
_NAMES |= dict.fromkeys("rlckvip", 3)

_Source = tuple[Path, str]
"""A file, and one of its library sections or "" for what lies outside them."""


def read_cards(path: Path, notices: Notices) -> Iterator[Card]:
    return _Includer(notices).cards((path, ""), ())


class _Includer:
    def __init__(self, notices: Notices) -> None:
        self._notices, self._count = notices, 0
        self._files: dict[Path, dict[str, list[Card]]] = {}

    def cards(self, source: _Source, includers: tuple[_Source, ...]) -> Iterator[Card]:
        (path, section), chain = source, (*includers, (source[0].resolve(), source[1]))
        sections = self._sections(path, has_title=not includers)
        if not includers and len(sections) > 1 and not sections[""]:
            names = listed(list(sections)[1:], 6)
            raise InputError(f"{path} has only the sections {names}; pick one in a netlist, by .lib {path.name} NAME")
        cards = iter(sections[section])
        for card in cards:
            if card.text[0] != ".":
                yield card
            elif (keyword := card.text.split(maxsplit=1)[0].lower()) == ".lib" or _is_include(keyword):
                yield from self.cards(self._included(card, keyword, chain), chain)
            elif keyword != ".end":
                yield card
            else:
                card.require_known(card.text.split()[1:])
                if not includers:
                    if following := next(cards, None):
                        self._notices.add(following, "this comes after .end, and is not read")
                    return

    def _sections(self, path: Path, *, has_title: bool = False) -> dict[str, list[Card]]:
        if path not in self._files:
            self._files[path] = _by_section(_joined(path, has_title, self._notices), self._notices)
        return self._files[path]

    def _included(self, card: Card, keyword: str, chain: tuple[_Source, ...]) -> _Source:
        name, section = card.text[len(keyword) :], ""
        if keyword == ".lib" and not _file_beside(card, name) and len(words := _FILE_WORD.findall(name)) == 2:
            name, section = words[0], words[1].strip("\"'").lower()
        if not (target := _file_beside(card, name)):
            raise card.error(f"the file {name.strip()} does not exist; give its path from the folder of this file")
        self._count += 1
        if (target.resolve(), section) in chain:
            raise card.error(f"{target.name} is included in a cycle; remove this line")
        if len(chain) > DEEPEST or self._count > _MOST_INCLUDES:
            raise card.error(f"includes are nested over {DEEPEST} deep, or number over {_MOST_INCLUDES}; join files")
        if section not in (sections := self._sections(target)) or (
            len(sections) > 1 and not section and not sections[""]
        ):
            names = listed(list(sections)[1:], 6) or "none"
            raise card.error(f"name one of the sections of {target.name} by .lib FILE SECTION; it has {names}")
        return target, section


def _is_include(keyword: str) -> bool:
    return len(keyword) > 3 and ".include".startswith(keyword)


def _file_beside(card: Card, name: str) -> Path | None:
    name = name.strip().strip("\"'")
    spellings = (Path(card.file).parent / one for one in (name, name.replace("\\", "/")))
    return next(filter(os.path.isfile, spellings), None)


def _by_section(cards: Iterator[Card], notices: Notices) -> dict[str, list[Card]]:
    """The cards by section, without .control blocks. `.lib NAME` opens a section, unless a file has that name."""
    sections: dict[str, list[Card]] = {"": []}
    outside, start = sections[""], None
    for card in cards:
        if card.text[0] != ".":
            outside.append(card)
        elif (words := card.text.lower().split())[0] == ".control":
            if not any(one.text.split()[0].lower() == ".endc" for one in cards):
                raise card.error("this .control has no .endc; add one")
            notices.add(card, "the commands of .control are not run")
        elif words[0] == ".endl":
            if start is None:
                raise card.error("this .endl closes no section; remove it")
            name = outside[start].text.lower().split()[1].strip("\"'")
            card.require_known(words[1:], [name])
            if name in sections:
                raise outside[start].error(f"the section {name} is defined twice; keep one")
            sections[name], outside[start:], start = outside[start + 1 :], [], None
        else:
            if words[0] == ".lib" and len(words) == 2 and not _file_beside(card, card.text[4:]):
                start = len(outside)
            outside.append(card)
    return sections


def _joined(path: Path, has_title: bool, notices: Notices) -> Iterator[Card]:
    require_file(path)
    with blaming(path):
        text = read_text(path).replace("\N{MINUS SIGN}", "-")
    for mark, fault in _FOREIGN.items():
        if re.search(mark, text[:_HEAD], re.IGNORECASE | re.MULTILINE):
            raise InputError(f"{path} {fault}; ask its maker for a plain SPICE model")
    name, start, card = str(path), 0, ""
    for number, line in enumerate(io.StringIO(text.replace("\r\r\n", "\n"), newline=None), 1):
        if not (line := line.strip()):
            continue
        if line[0] in "*$#":
            if line[:12].upper() == "*|GROUND_NET":
                yield Card(name, number, GROUND_NET + line[12:])
            continue
        continues = line[0] == "+" or card[-2:] == "\\\\"
        if (";" in line or "$" in line or "//" in line) and not (line := _without_comment(line, card * continues)):
            continue
        if number == 1 and has_title and line[0] != ".":
            if _LOOKS_LIKE_AN_ELEMENT.match(line):
                notices.add(path, f"its first line {line[:40]!r} is the title, as in SPICE, and no element")
        elif continues:
            if not card:
                raise Card(name, number, line).error("it continues no line; remove the +")
            if card[-2:] == "\\\\":
                card = card[:-2]
            card += " " + line.removeprefix("+")
        else:
            if card:
                yield Card(name, start, card)
            start, card = number, line
    if card:
        yield Card(name, start, card)


def _without_comment(line: str, before: str) -> str:
    """`before` is the card that this line continues, if any."""
    start = (before or line)[:4].lower()
    end = len(line)
    if (names := _NAMES.get(start, _NAMES.get(start[0]))) is not None:
        left = max(0, names - len(before[:1000].split()))
        rest = line.removeprefix("+").split(maxsplit=left)[left:]
        if rest and (found := _COMMENT.search(line, len(line) - len(rest[0]))):
            end = found.start(found.lastindex or 0)
    found = _COMMENT_AMONG_NAMES.search(line, 0, end)
    return line[: found.start() if found else end].rstrip()
