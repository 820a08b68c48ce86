"""The lines of a netlist and of the files that it includes, sorted into subcircuits."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from pmor.encoding import decode
from pmor.errors import InputError
from pmor.io.problems.readers import require_file
from pmor.io.problems.readers.blame import blaming

DEEPEST = 100
"""Of includes, and of subcircuits."""
_MOST_INCLUDES = 10_000
_COMMENT = re.compile(r";|(?:^|\s)(?:\$(?:\s|$)|//)")
_PLAIN = re.compile(r"[={}'\"(),]")
_WORD = re.compile(r"\{[^{}]*\}|'[^']*'|\"[^\"]*\"|=|[^\s=(),]+")
_ASSIGNED = re.compile(r"([^\s=,]+)\s*=")
_ELEMENT = re.compile(r"[rlckefghvix]\S*(\s+\S+){2,}\s+[-+]?[\d.{']\S*", re.IGNORECASE)
# These ask for analyses and output, or serve nonlinear elements, which are refused where they are used.
_IDLE = {
    ".ac", ".dc", ".op", ".tran", ".noise", ".tf", ".pz", ".sens", ".disto", ".four", ".sp", ".print", ".plot",
    ".probe", ".save", ".meas", ".measure", ".width", ".title", ".ic", ".nodeset", ".model", ".option", ".options",
    ".opt", ".temp", ".backanno", ".protect", ".unprotect",
}  # fmt: skip


class Card(NamedTuple):
    """A line with its continuations, and without comments."""

    file: str
    line: int
    text: str

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.file}, line {self.line}: {problem}")

    @property
    def words(self) -> list[str]:
        return _WORD.findall(self.text) if _PLAIN.search(self.text) else self.text.split()

    def parted(self) -> tuple[list[str], dict[str, str]]:
        """The words, and then the text of each name=value."""
        if "=" not in self.text:
            return self.words, {}
        head, *rest = _ASSIGNED.split(self.text)
        words = [word for word in self._replace(text=head).words if word.lower() not in ("params:", "param:")]
        return words, {name.lower(): text.strip(" \t,") for name, text in zip(rest[::2], rest[1::2], strict=True)}


@dataclass(eq=False)
class Definition:
    """A subcircuit, or the whole netlist."""

    card: Card
    parent: "Definition | None" = None
    name: str = ""
    pins: list[str] = field(default_factory=list)
    defaults: dict[str, tuple[Card, str]] = field(default_factory=dict)
    """Its parameters."""
    elements: list[Card] = field(default_factory=list)
    children: dict[str, "Definition"] = field(default_factory=dict)

    def called_by(self, card: Card) -> "Definition":
        words = card.parted()[0]
        scope: Definition | None = self
        while scope and len(words) > 1:
            if found := scope.children.get(words[-1].lower()):
                return found
            scope = scope.parent
        raise card.error(f"it calls the subcircuit {''.join(words[-1:])!r}, which is not defined; add or include it")


@dataclass(frozen=True)
class Deck:
    top: Definition
    global_nodes: set[str]


def read_deck(path: Path, notices: list[str]) -> Deck:
    deck = Deck(scope := Definition(Card(str(path), 1, "")), set())
    idle: dict[str, None] = {}
    for card in _Includer(notices).cards(path, ()):
        if card.text[0] != ".":
            scope.elements.append(card)
            continue
        (keyword, *words), values = (parts := card.parted())[0] or [card.text], parts[1]
        if (keyword := keyword.lower()) in (".subckt", ".macro"):
            scope = _opened(scope, card, words, values)
        elif keyword in (".ends", ".eom") and scope.parent:
            scope = scope.parent
        elif keyword in (".param", ".params", ".parameter") and values and not words:
            scope.defaults |= {name: (card, text) for name, text in values.items()}
        elif keyword == ".global":
            deck.global_nodes.update(word.lower() for word in words)
        elif keyword in _IDLE:
            idle[keyword] = None
        else:
            raise card.error(
                f"{card.text[:40]!r} is not understood here; correct it, or remove it if it changes nothing"
            )
    if scope.parent:
        raise scope.card.error(f"the subcircuit {scope.name} has no .ends; check that the file is whole")
    notices += [f"{path.name}: these cards have no effect: {', '.join(idle)}"] * bool(idle)
    return deck


def _opened(scope: Definition, card: Card, words: list[str], values: dict[str, str]) -> Definition:
    if not words or words[0].lower() in scope.children:
        raise card.error("this subcircuit has no name, or that of an earlier one; give each its own")
    if len({pin.lower() for pin in words[1:]}) < len(words) - 1:
        raise card.error("this subcircuit names a pin twice; give each once")
    defaults = {name: (card, text) for name, text in values.items()}
    return scope.children.setdefault(words[0].lower(), Definition(card, scope, words[0], words[1:], defaults))


class _Includer:
    def __init__(self, notices: list[str]) -> None:
        self._notices, self._count = notices, 0

    def cards(self, path: Path, includers: tuple[Path, ...]) -> Iterator[Card]:
        in_control = False
        for card in self._joined(path, has_title=not includers):
            if card.text[0] != ".":
                if not in_control:
                    yield card
                continue
            keyword = card.text.split(maxsplit=1)[0].lower()
            if in_control or keyword == ".control":
                in_control = keyword != ".endc"
            elif keyword in (".include", ".inc", ".incl"):
                chain = (*includers, path.resolve())
                yield from self.cards(self._included(card, path, card.text[len(keyword) :], chain), chain)
            elif keyword != ".end":
                yield card
            elif not includers:
                return
        if in_control:
            raise InputError(f"{path}: its .control has no .endc; add one")

    def _included(self, card: Card, path: Path, name: str, chain: tuple[Path, ...]) -> Path:
        target = path.parent / name.strip().strip("\"'")
        self._count += 1
        if "\0" in name or not target.is_file():
            raise card.error(f"the included file {target} does not exist; give its path from the folder of this file")
        if target.resolve() in chain:
            raise card.error(f"{target.name} is included in a cycle; remove this line")
        if len(chain) > DEEPEST or self._count > _MOST_INCLUDES:
            raise card.error(
                f"includes are nested over {DEEPEST} deep, or number over {_MOST_INCLUDES}; join the files"
            )
        return target

    def _joined(self, path: Path, *, has_title: bool) -> Iterator[Card]:
        require_file(path)
        with blaming(path):
            text = decode(path.read_bytes()).lstrip("\ufeff").removesuffix("\x1a").replace("\N{MINUS SIGN}", "-")
        name, start, parts = str(path), 0, list[str]()
        for number, line in enumerate(io.StringIO(text.replace("\r\r\n", "\n"), newline=None), 1):
            if (";" in line or "$" in line or "//" in line) and (comment := _COMMENT.search(line)):
                line = line[: comment.start()]
            if not (line := line.strip()) or line[0] == "*":
                continue
            if number == 1 and has_title and line[0] != ".":
                if _ELEMENT.match(line):
                    self._notices.append(
                        f"{path.name}: its first line {line[:40]!r} is the title, as in SPICE, and no element"
                    )
            elif line[0] == "+":
                if not parts:
                    raise Card(name, number, line).error("it continues no line; remove the +")
                parts.append(line[1:])
            else:
                if parts:
                    yield Card(name, start, " ".join(parts))
                start, parts = number, [line]
        if parts:
            yield Card(name, start, " ".join(parts))
