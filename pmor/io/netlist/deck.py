"""The dot cards of a netlist: its subcircuits with their parameters and models, and its options."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from pmor.errors import InputError
from pmor.io.netlist.cards import Card, Keys, Notices
from pmor.io.netlist.files import GROUND_NET, read_cards
from pmor.messages import listed

# These ask for analyses and output.
_IDLE_CARDS = (
    ".ac .dc .op .tran .noise .tf .pz .sens .disto .four .sp .lin .net .print .plot .probe .save .measure .width "
    ".title .ic .nodeset .backanno .protect .unprotect"
).split()
_SYNONYMS = {".macro": ".subckt", ".eom": ".ends", ".params": ".parameter", ".temperature": ".temp"}
_KEYWORDS = (
    ".subckt", ".ends", ".parameter", ".function", ".model", ".global", ".options", ".temp", GROUND_NET, *_IDLE_CARDS
)  # fmt: skip
_OPTIONS = ("temp", "tnom", "scale", "rshunt", "cshunt", "gshunt")
# These steer a simulator's iterations, its printing and its semiconductors.
_IDLE_OPTIONS = (
    "abstol reltol vntol chgtol trtol pivtol pivrel absv absi relv reli gmin gmindc gminsteps srcsteps stepgmin "
    "itl1 itl2 itl3 itl4 itl5 itl6 method maxord maxstep delmax rmax xmu lvltim lvlcod accurate fast runlvl converge "
    "noopac noopiter keepopinfo klu sparse seed cptime autostop interp numthreads topologycheck trytocompact "
    "acct noacct list node nomod nopage nopad nobias noecho noinit opts brief numdgt measdgt measout ingold width co "
    "post post_version probe lis_new captab dccap limpts warn maxwarns nowarn filetype plotwinsize savecurrents "
    "defl defw defad defas badmos3"
).split()

Written = tuple[Card, str]
"""A value that is still text, with the card that gives it."""


@dataclass(eq=False)
class Definition:
    """A subcircuit, or the whole netlist."""

    card: Card
    parent: "Definition | None" = None
    name: str = ""
    pins: list[str] = field(default_factory=list)
    parameters: dict[str, Written] = field(default_factory=dict)
    functions: dict[str, tuple[list[str], Written]] = field(default_factory=dict)
    """Each with the names of its arguments."""
    models: dict[str, Card] = field(default_factory=dict)
    elements: list[Card] = field(default_factory=list)
    children: dict[str, "Definition"] = field(default_factory=dict)
    fault: InputError | None = None
    """It is raised only if the subcircuit is used, so that one bad part does not spoil a library."""

    def and_parents(self) -> Iterator["Definition"]:
        yield self
        yield from self.parent.and_parents() if self.parent else ()

    def find(self, name: str) -> "Definition | None":
        """The subcircuit that a call from here means."""
        return next((one.children[name.lower()] for one in self.and_parents() if name.lower() in one.children), None)

    @property
    def calls(self) -> Iterator[tuple[Card, str]]:
        """Each X card, with the name that it calls."""
        return ((card, "".join(card.parted()[0][1:][-1:])) for card in self.elements if card.text[0] in "xX")


@dataclass(frozen=True)
class Deck:
    path: Path
    top: Definition
    global_nodes: set[str] = field(default_factory=set)
    ground_nets: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    """By the DSPF file whose header names them."""
    options: dict[str, Written] = field(default_factory=dict)
    temperatures: list[Written] = field(default_factory=list)
    """From .temp, which overrides the option."""

    def chosen(self, name: str | None) -> Definition:
        """The named subcircuit. Else the netlist itself, or if that has no element, the subcircuit that none calls."""
        library = self.top.children
        if name is None and self.top.elements:
            return self.top
        if name is not None and name.lower() in library:
            return library[name.lower()]
        definitions = list(library.values())
        for definition in definitions:
            definitions += definition.children.values()
        called = {one.find(callee) for one in definitions for _, callee in one.calls}
        roots = [one for one in library.values() if one not in called] or definitions[:1]
        if name is None and len(roots) == 1:
            return roots[0]
        if name is None and not roots:
            raise InputError(f"{self.path} has no elements; check the file, whose first line is a title")
        fault = "is a library" if name is None else f"has no subcircuit {name!r}"
        raise InputError(
            f"{self.path} {fault}; pick one of its subcircuits with --subcircuit NAME: "
            f"{listed([one.name for one in roots], 12) or 'it has none'}. pmor inspect lists them with their pins"
        )


def read_deck(path: Path, notices: Notices) -> Deck:
    deck = Deck(path, definition := Definition(Card(str(path), 1, "")))
    for card in read_cards(path, notices):
        if card.text[0] != ".":
            definition.elements.append(card)
            continue
        written, _, rest = card.text.replace("=", " =", 1).replace("\t", " ").partition(" ")
        keyword, (words, keys) = _keyword(written.lower()), card._replace(text=f". {rest}").parted()
        if keyword in _IDLE_CARDS:
            continue
        if keyword == ".subckt":
            definition = _opened(definition, card, words[1:], keys)
        elif keyword == ".ends" and definition.parent:
            if keys or [word.lower() for word in words[1:]] not in ([], [definition.name.lower()]):
                notices.add(card, f"{card.text[:60]!r} ends the subcircuit {definition.name}", "ends")
            definition = definition.parent
        else:
            try:
                _declare(deck, definition, card, keyword, words[1:], keys)
            except InputError as error:
                if not definition.parent:
                    raise
                definition.fault = definition.fault or error
    if definition.parent:
        raise definition.card.error(f"the subcircuit {definition.name} has no .ends; check that the file is whole")
    return deck


def _keyword(written: str) -> str | None:
    """A keyword may be cut down to three letters."""
    if (written := _SYNONYMS.get(written, written)) in _KEYWORDS:
        return written
    return next((keyword for keyword in _KEYWORDS if len(written) > 3 and keyword.startswith(written)), None)


def _opened(parent: Definition, card: Card, words: list[str], keys: Keys) -> Definition:
    if not words:
        raise card.error("this subcircuit has no name; give it one")
    new = Definition(card, parent, words[0], words[1:], {name: (card, text) for name, text in keys.items()})
    if len({pin.lower() for pin in new.pins}) < len(new.pins):
        new.fault = card.error("this subcircuit names a pin twice; give each once")
    # A library that is included twice repeats the very same card.
    if (first := parent.children.setdefault(new.name.lower(), new)).card != card:
        first.fault = card.error("this subcircuit has the name of an earlier one; give each its own")
    return new


def _declare(deck: Deck, definition: Definition, card: Card, keyword: str | None, words: list[str], keys: Keys) -> None:
    lowered = [word.lower() for word in words if word != "="]
    if keyword == ".parameter" and (keys or words):
        if keys or len(words) % 2 or "=" in words:
            card.require_known(words)
        pairs = keys | dict(zip(lowered[::2], words[1::2], strict=True))
        definition.parameters |= {name: (card, text) for name, text in pairs.items()}
    elif keyword == ".function" and len(lowered) > 1 and not keys and lowered[-1][0] in "{'":
        definition.functions[lowered[0]] = lowered[1:-1], (card, lowered[-1])
    elif keyword == ".model" and len(words) > 1:
        if definition.models.setdefault(lowered[0], card).parted()[1] != card.parted()[1]:
            raise card.error("this model has the name of an earlier one; give each its own")
    elif keyword == ".options":
        card.require_known(lowered, _IDLE_OPTIONS)
        card.require_known(keys, (*_OPTIONS, *_IDLE_OPTIONS))
        deck.options.update({name: (card, text) for name, text in keys.items() if name in _OPTIONS})
    elif keyword == ".temp" and not keys:
        deck.temperatures.extend((card, word) for word in lowered)
    elif keyword in (".global", GROUND_NET) and not keys:
        (deck.global_nodes if keyword == ".global" else deck.ground_nets[card.file]).update(lowered)
    else:
        card.require_known([card.text])
