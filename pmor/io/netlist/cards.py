"""A card is one statement of a netlist: a line with its continuation lines, and without comments."""

import re
from collections.abc import Collection, Iterator
from functools import reduce
from pathlib import Path
from typing import NamedTuple

from pmor.errors import InputError

_PUNCTUATION = re.compile(r"[={}'\"(),]")
_BRACKETED = reduce(lambda inner, _: rf"[({{](?:[^(){{}}]++|{inner})*+[)}}]", range(20), "(?!)")
_QUOTED = r"'[^']*'|\"[^\"]*\""
# A value may hold blanks inside brackets or quotes, and beside an operator.
_VALUE = rf"(?:[^\s,=(){{}}'\"*/^+-]++|\s*+[-+*/^]\s*+|{_BRACKETED}|{_QUOTED})++"
_PART = re.compile(
    rf"params?:|([^\W\d][\w.]*+)\s*+=\s*+({_VALUE})|((?={{){_BRACKETED}|{_QUOTED}|=|[^\s=(),]++)", re.IGNORECASE
)

Keys = dict[str, str]
"""The text of each name=value on a card, by the name in lower case."""


class Card(NamedTuple):
    file: str
    line: int
    text: str

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.file}, line {self.line}: {problem}")

    def parted(self) -> tuple[list[str], Keys]:
        """The words, between which brackets and commas count as blanks, and the name=value pairs."""
        if self.text[0] not in ".xX" and not _PUNCTUATION.search(self.text):
            return self.text.split(), {}
        words, keys = [], Keys()
        for name, value, word in _PART.findall(self.text):
            if word:
                words.append(word)
            elif name:
                if keys.get(name := name.lower(), value) != value and self.text[0] != ".":
                    raise self.error(f"it gives {name}= twice; keep one")
                keys[name] = value
        return words, keys

    def require_known(self, words: Collection[str], known: Collection[str] = ()) -> None:
        for word in words:
            if word not in known:
                raise self.error(
                    f"{word[:40]!r} is not understood here; correct it, or remove it if it changes nothing"
                )


class Notices:
    """What the user must be told. Only the first of each kind is kept, since a netlist may repeat it many times."""

    def __init__(self) -> None:
        self._by_kind: dict[str, str] = {}

    def add(self, place: Card | Path, message: str, kind: str = "") -> None:
        where = f"{Path(place.file).name}, line {place.line}" if isinstance(place, Card) else place.name
        self._by_kind.setdefault(kind or message, f"{where}: {message}")

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_kind.values())
