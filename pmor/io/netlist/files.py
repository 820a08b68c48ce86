"""The cards of a netlist file, with those of the files and library sections that it includes."""

import io
import os
import re
from collections.abc import Iterator
from pathlib import Path

from pmor.encoding import read_text
from pmor.errors import InputError
from pmor.io.matrices import require_file, unread
from pmor.io.matrices.blame import blaming
from pmor.io.netlist.cards import Card, Notices
from pmor.messages import listed

DEEPEST = 100
"""Of includes, and of subcircuits."""
GROUND_NET = ".ground_net"
"""The card that stands for the comment *|GROUND_NET in the header of a DSPF file."""
_MOST_INCLUDES = 10_000
_LOOKS_LIKE_AN_ELEMENT = re.compile(r"[rlckefghvix]\S*(\s+\S+){2,}\s+[-+]?[\d.{']\S*", re.IGNORECASE)
_BETWEEN_NAMES = re.compile(r"[\s(),]+")
_FILE_WORD = re.compile(r"\"[^\"]*\"|'[^']*'|\S+")
# $ and // also occur in names, like $N_001. So among the names on a card they start a comment only if they stand alone.
# magic writes **FLOATING behind a capacitor. Other words after ** could be exponents.
_COMMENT_AMONG_NAMES = re.compile(r";|(?<!\S)(?://|\$(?!\S)|\$\w+=|\*\*FLOATING\b)")
_COMMENT = re.compile(r";|//|(?<!\S)\$|(?<=[\s=])[-+]?[\d.][\w.+-]*+(\$)")
# How many words are names, by the start of the card. Calls and lists of pins may have any number.
_NAMES = {"e": 5, "g": 5, "f": 4, "h": 4, ".inc": 2, ".lib": 2, ".par": 1, ".mod": 1, ".opt": 1, ".end": 1, ".tem": 1}
_NAMES |= dict.fromkeys("rlckvip", 3)

_Source = tuple[Path, str]
"""A file, and one of its library sections or "" for what lies outside them."""


def read_cards(path: Path, notices: Notices) -> Iterator[Card]:
    includer = _Includer(notices)
    includer.sections(path, has_title=True)
    cards = includer.cards((path, ""), ())
    return _below_title(includer.titles[0], cards) if includer.titles else cards


def _below_title(title: Card, cards: Iterator[Card]) -> Iterator[Card]:
    """SPICE skips the first line. If that joins two nodes of the circuit, its writer may have meant an element."""
    words = _BETWEEN_NAMES.split(title.text.lower())
    if len(words) < 4 or words[0][:1] not in tuple("rlckefghvix"):
        yield from cards
        return
    unseen = set(words[1:3]) - {"0"}
    for card in cards:
        text = card.text.lower()
        if any(node in text for node in unseen):
            unseen -= set(_BETWEEN_NAMES.split(text))
        yield card
    if not unseen:
        raise title.error(
            f"SPICE takes {title.text[:40]!r} for the title, but it looks like an element; "
            "put a title above it, or a * before it"
        )


def _without_elements(cards: Iterator[Card], call: Card) -> Iterator[Card]:
    """Of the elements outside subcircuits in a file that .lib names, LTspice takes none, and ngspice all."""
    depth = 0
    for card in cards:
        if card.text[0] == ".":
            keyword = card.text.split(maxsplit=1)[0].lower()
            depth += keyword.startswith((".sub", ".macro")) - (keyword in (".ends", ".eom"))
        elif not depth:
            raise card.error(
                f"simulators disagree on whether .lib takes {card.text.split()[0]} outside a subcircuit; "
                f"put a * before it if it is a test bench, or write .include in line {call.line} of {call.file}"
            )
        yield card


class _Includer:
    def __init__(self, notices: Notices) -> None:
        self._notices, self._count = notices, 0
        self._files: dict[Path, dict[str, list[Card]]] = {}
        self.titles: list[Card] = []
        """That of the main file, if it has one."""

    def cards(self, source: _Source, includers: tuple[_Source, ...]) -> Iterator[Card]:
        (path, section), chain = source, (*includers, (source[0].resolve(), source[1]))
        sections = self.sections(path)
        if not includers and len(sections) > 1 and not sections[""]:
            names = listed(list(sections)[1:], 6)
            raise InputError(f"{path} has only the sections {names}; pick one in a netlist, by .lib {path.name} NAME")
        cards = iter(sections[section])
        for card in cards:
            if card.text[0] != ".":
                yield card
            elif (keyword := card.text.split(maxsplit=1)[0].lower()) == ".lib" or _is_include(keyword):
                target, part = self._included(card, keyword, chain)
                included = self.cards((target, part), chain)
                yield from _without_elements(included, card) if keyword == ".lib" and not part else included
            elif keyword != ".end":
                yield card
            else:
                card.require_known(card.text.split()[1:])
                if not includers:
                    _refuse_after_end(cards)
                    return

    def sections(self, path: Path, *, has_title: bool = False) -> dict[str, list[Card]]:
        if path not in self._files:
            self._files[path] = _by_section(_joined(path, self.titles if has_title else None), self._notices)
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
        if section not in (sections := self.sections(target)) or (
            len(sections) > 1 and not section and not sections[""]
        ):
            names = listed(list(sections)[1:], 6) or "none"
            raise card.error(f"name one of the sections of {target.name} by .lib FILE SECTION; it has {names}")
        return target, section


def _refuse_after_end(cards: Iterator[Card]) -> None:
    """ngspice 39 reads on, and others stop. Prose means nothing to either."""
    for card in cards:
        if (card.text[0] == "." and card.text.lower() != ".end") or _LOOKS_LIKE_AN_ELEMENT.match(card.text):
            raise card.error("simulators disagree on whether a card after .end counts; move it up, or remove it")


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
            for command in cards:
                name = command.text.split()[0].lower()
                if name == ".endc":
                    break
                if name.startswith("alter"):
                    notices.add(command, "the commands of .control are not run, so the values are those of the cards")
            else:
                raise card.error("this .control has no .endc; add one")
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


def _joined(path: Path, titles: list[Card] | None) -> Iterator[Card]:
    """A file that has a title adds it to `titles`."""
    require_file(path)
    unread.refuse_by_content(path, is_netlist=True)
    with blaming(path):
        text = read_text(path).replace("\N{MINUS SIGN}", "-")
    name, start, card = str(path), 0, ""
    for number, line in enumerate(io.StringIO(text.replace("\r\r\n", "\n"), newline=None), 1):
        if not (line := line.strip()):
            continue
        if line[0] in "*$#":
            if line[:12].upper() == "*|GROUND_NET":
                yield Card(name, number, GROUND_NET + line[12:])
            continue
        continues = line[0] == "+" or card[-2:] == "\\\\"
        may_have_comment = ";" in line or "$" in line or "//" in line or "**" in line
        if may_have_comment and not (line := _without_comment(line, card * continues)):
            continue
        if number == 1 and titles is not None and line[0] != ".":
            titles.append(Card(name, number, line))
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
