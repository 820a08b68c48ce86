"""A netlist with its subcircuits expanded: numbered nodes, and arrays of elements."""

from array import array
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from pmor.heartbeat import beat
from pmor.io.problems.netlist.cards import DEEPEST, Card, Deck, Definition
from pmor.io.problems.netlist.values import Scope
from pmor.model.matrix import Array

GROUND, GROUND_NAMES = 0, ("0", "gnd")
_MOST_ELEMENTS = 30_000_000
_NONLINEAR = {
    "b": "a behavioural source", "d": "a diode", "j": "a JFET", "m": "a MOSFET", "q": "a transistor", "s": "a switch",
    "w": "a switch", "z": "a MESFET",
}  # fmt: skip
_BEHAVIOURAL = frozenset(("poly", "value", "vol", "cur", "table", "laplace", "freq"))
# The start of a transient, noise and drift leave the impedance at the nominal temperature as it is.
_IDLE_KEYS = frozenset(("ic", "noisy", "tc", "tc1", "tc2"))


@dataclass
class Elements:
    """Of one letter. Each has the same number of integers: its nodes, and then branches."""

    places: "array[int]" = field(default_factory=lambda: array("q"))
    values: "array[float]" = field(default_factory=lambda: array("d"))

    def add(self, value: float, *places: int) -> None:
        self.places.extend(places)
        self.values.append(value)

    def columns(self, count: int) -> tuple[Array, ...]:
        return *np.array(self.places, dtype=np.int64).reshape(-1, count).T, np.array(self.values)


@dataclass
class _Instance:
    prefix: str
    scope: Scope
    pins: dict[str, int]
    copies: float = 1.0
    """In parallel."""


class Circuit:
    """Inductors and voltage sources of all kinds have a *branch*, whose current is an unknown."""

    def __init__(self, deck: Deck, top: Definition) -> None:
        self.nodes = dict.fromkeys(GROUND_NAMES, GROUND)
        self.first_cards = [top.card]
        """For each node, the card that first names it."""
        self.branches: list[tuple[Card, float]] = []
        """Each with its inductance."""
        self.elements: dict[str, Elements] = defaultdict(Elements)
        self.sources = 0
        self._global = {*deck.global_nodes, *GROUND_NAMES}
        self._branch_numbers: dict[str, int] = {}
        self._waiting: list[tuple[Card, _Instance, list[str]]] = []
        _size(top, {}, ())
        scope = Scope(deck.top.defaults, {}, None)
        whole = _Instance("", scope if top is deck.top else Scope(top.defaults, {}, scope), {})
        for pin in top.pins:
            self._node(top.card, whole, pin)
        self._expand(top, whole)
        for waiting in self._waiting:
            self._add_by_branch(*waiting)

    def _node(self, card: Card, instance: _Instance, word: str) -> int:
        if (name := word.lower()) in instance.pins:
            return instance.pins[name]
        number = self.nodes.setdefault(name if name in self._global else instance.prefix + name, len(self.first_cards))
        if number == len(self.first_cards):
            self.first_cards.append(card)
        return number

    def _expand(self, definition: Definition, instance: _Instance) -> None:
        names: set[str] = set()
        for number, card in enumerate(definition.elements):
            if not number % 10_000:
                beat()
            words, keys = card.parted()
            if not words or (name := words[0].lower()) in names:
                raise card.error("this element has no name, or that of an earlier one; give each its own")
            names.add(name)
            if name[0] in "rcl":
                self._add_passive(card, instance, words, keys)
            elif name[0] == "x":
                self._call(card, instance, definition.called_by(card), words, keys)
            elif name[0] in "vi" and len(words) >= 3:
                a, b = (self._node(card, instance, word) for word in words[1:3])
                self.sources += 1
                if name[0] == "v":
                    self.elements["v"].add(0.0, a, b, self._branch(card, instance, words[0]))
            elif name[0] in "efghk":
                self._add_controlled(card, instance, words, keys)
            elif name[0] in _NONLINEAR:
                raise card.error(
                    f"{words[0]} is {_NONLINEAR[name[0]]}, which is nonlinear; replace it by a linear model"
                )
            else:
                raise card.error(
                    f"{card.text[:40]!r} is no whole R, L, C, K, V, I, E, F, G, H or X; correct or replace it"
                )

    def _branch(self, card: Card, instance: _Instance, name: str, inductance: float = 0.0) -> int:
        self.branches.append((card, inductance))
        return self._branch_numbers.setdefault(instance.prefix + name.lower(), len(self.branches) - 1)

    def _add_passive(self, card: Card, instance: _Instance, words: list[str], keys: dict[str, str]) -> None:
        letter, copies = words[0][0].lower(), instance.copies
        if keys:
            words = words + [keys.pop(key) for key in (letter, "value") if key in keys]
            copies *= _copies(card, instance, keys.pop("m", "1"))
            if unknown := keys.keys() - _IDLE_KEYS:
                raise card.error(
                    f"{words[0]} has {min(unknown)}=, which is not supported; write its effect as elements"
                )
        if len(words) != 4:
            raise card.error(f"{words[0]} needs two nodes and a value, and no model; write it like {words[0]} a b 4.7k")
        a, b = self._node(card, instance, words[1]), self._node(card, instance, words[2])
        value = instance.scope.value(card, words[3])
        if letter == "l":
            self.elements["l"].add(value / copies, a, b, self._branch(card, instance, words[0], value / copies))
        elif value:
            self.elements[letter].add(copies / value if letter == "r" else copies * value, a, b)
        elif letter == "r":
            self.elements["v"].add(0.0, a, b, self._branch(card, instance, words[0]))

    def _add_controlled(self, card: Card, instance: _Instance, words: list[str], keys: dict[str, str]) -> None:
        letter = words[0][0].lower()
        if kind := _BEHAVIOURAL & {*keys, *(word.lower() for word in words[3:4])}:
            raise card.error(f"{words[0]} is a {min(kind).upper()} source, and may be nonlinear; give it a plain gain")
        count, form = {"e": (6, "a b c d 2"), "g": (6, "a b c d 2"), "k": (max(len(words), 4), "L1 L2 0.9")}.get(
            letter, (5, "a b V1 2")
        )
        if keys or len(words) != count:
            raise card.error(f"{words[0]} has other words than it needs; write it like {words[0]} {form}")
        if letter in "eg":
            nodes, gain = (
                [self._node(card, instance, word) for word in words[1:5]],
                instance.scope.value(card, words[5]),
            )
            branch = [self._branch(card, instance, words[0])] if letter == "e" else []
            self.elements[letter].add(gain if branch else gain * instance.copies, *nodes, *branch)
            return
        if letter == "h":
            self._branch(card, instance, words[0])
        self._waiting.append((card, instance, words))

    def _add_by_branch(self, card: Card, instance: _Instance, words: list[str]) -> None:
        """These name other elements, which may come later."""
        letter, gain = words[0][0].lower(), instance.scope.value(card, words[-1])

        def branch(name: str, letters: str) -> int:
            if name[0].lower() not in letters or (key := instance.prefix + name.lower()) not in self._branch_numbers:
                wanted = "inductor" if letter == "k" else "voltage source"
                raise card.error(f"{words[0]} refers to {name}, which is no {wanted} of its subcircuit; correct it")
            return self._branch_numbers[key]

        if letter != "k":
            places = [*(self._node(card, instance, word) for word in words[1:3]), branch(words[3], "veh")]
            own = [branch(words[0], "h")] if letter == "h" else []
            self.elements[letter].add(gain / instance.copies if own else gain, *places, *own)
            return
        for first, second in combinations([branch(name, "l") for name in words[1:-1]], 2):
            product = self.branches[first][1] * self.branches[second][1]
            if abs(gain) > 1 or product < 0 or first == second:
                raise card.error(f"{words[0]} needs a coupling from -1 to 1 between different, positive inductors")
            self.elements["k"].add(gain * product**0.5, first, second)

    def _call(self, card: Card, outer: _Instance, called: Definition, words: list[str], keys: dict[str, str]) -> None:
        if len(words) - 2 != len(called.pins):
            raise card.error(f"{words[0]} has {len(words) - 2} nodes, but {called.name} has {len(called.pins)} pins")
        copies = outer.copies * (1 if "m" in called.defaults else _copies(card, outer, keys.pop("m", "1")))
        if unknown := keys.keys() - called.defaults.keys():
            raise card.error(f"{called.name} has no parameter {min(unknown)}; add it to its .subckt line")
        scope = Scope(
            called.defaults, {name: outer.scope.value(card, text) for name, text in keys.items()}, outer.scope
        )
        pins = {pin.lower(): self._node(card, outer, word) for pin, word in zip(called.pins, words[1:-1], strict=True)}
        self._expand(called, _Instance(f"{outer.prefix}{words[0].lower()}.", scope, pins, copies))


def _copies(card: Card, instance: _Instance, text: str) -> float:
    if (copies := instance.scope.value(card, text)) <= 0:
        raise card.error(f"m is {copies:g}; give a positive number of copies")
    return copies


def _size(
    definition: Definition, known: dict[Definition, tuple[int, int]], callers: tuple[Definition, ...]
) -> tuple[int, int]:
    """The elements and the depth that an expansion would have, found without one."""
    if definition not in known:
        size, depth, chain = len(definition.elements), 0, (*callers, definition)
        for card in (card for card in definition.elements if card.text[0] in "xX"):
            if (called := definition.called_by(card)) in chain:
                raise card.error(f"the subcircuit {called.name} contains itself; remove this call")
            inner, below = _size(called, known, chain) if len(chain) <= DEEPEST else (0, DEEPEST)
            size, depth = size + inner, max(depth, below + 1)
            if depth > DEEPEST or size > _MOST_ELEMENTS:
                raise card.error(
                    f"the nesting is over {DEEPEST} deep, or gives over {_MOST_ELEMENTS:,} elements; check it"
                )
        known[definition] = size, depth
    return known[definition]
