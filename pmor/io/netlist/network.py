"""A netlist with its subcircuits expanded: numbered nodes, and arrays of elements between them."""

from array import array
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pmor.io.netlist.cards import Card
from pmor.model.coefficient import Coefficient, as_coefficient
from pmor.model.matrix import Array

GROUND, GROUND_NAMES = 0, ("0", "gnd")
PLACES = {"r": 2, "c": 2, "l": 3, "v": 3, "k": 2, "e": 3, "gain": 4}
"""How many integers an element of each kind has.

| Kind | Integers | Value |
| --- | --- | --- |
| r, c | Two nodes | Conductance, capacitance |
| l, v | Two nodes and a branch | Inductance; zero for a short |
| e | Two nodes and a branch, for a controlled voltage source | Zero |
| k | Two branches | Mutual inductance |
| gain | The two equations that a controlled source acts on, and the two unknowns that it senses | Gain |

A *branch* is an element whose current is an unknown. Nodes count up from 0, and branches down from -1.
"""


@dataclass
class Elements:
    places: "array[int]" = field(default_factory=lambda: array("q"))
    values: "array[float]" = field(default_factory=lambda: array("d"))

    def add(self, value: float, *places: int) -> None:
        self.places.extend(places)
        self.values.append(value)

    def columns(self, count: int) -> tuple[Array, ...]:
        """Views, so no element may be added afterwards."""
        return *np.frombuffer(self.places, dtype=np.int64).reshape(-1, count).T, np.frombuffer(self.values)


class Branch(NamedTuple):
    card: Card
    inductance: float
    resistance: float
    """In series."""


class Network:
    def __init__(self, card: Card) -> None:
        self.nodes = dict.fromkeys(GROUND_NAMES, GROUND)
        self.first_cards = [card]
        """For each node, the card that first names it."""
        self.branches: list[Branch] = []
        self.elements: dict[str, Elements] = defaultdict(Elements)
        self.laplace: list[tuple[Coefficient, Elements]] = []
        """Gains that are multiplied by a function of s."""
        self._by_shape: dict[bytes, tuple[float, Elements]] = {}
        self.waveforms: dict[tuple[str, tuple[float, ...]], tuple[Card, Elements]] = {}
        """Current sources with their amplitudes, by the kind and the numbers of a unit waveform."""
        self.counts: dict[str, int] = defaultdict(int)
        """Of the cards, by their letter."""
        self.has_supplies = False
        """Whether a source that is switched off would have driven the circuit at DC or in a transient."""

    def new_node(self, card: Card) -> int:
        self.first_cards.append(card)
        return len(self.first_cards) - 1

    def add_resistor(self, card: Card, resistance: float, a: int, b: int) -> None:
        if resistance:
            self.elements["r"].add(1 / resistance, a, b)
        else:
            self.add_branch(card, a, b)

    def add_branch(self, card: Card, a: int, b: int, inductance: float = 0.0, resistance: float = 0.0) -> int:
        """Without inductance and resistance it is a short."""
        branch = self.new_branch(card, inductance, resistance)
        self.elements["l" if inductance or resistance else "v"].add(inductance, a, b, branch)
        return branch

    def new_branch(self, card: Card, inductance: float = 0.0, resistance: float = 0.0) -> int:
        self.branches.append(Branch(card, inductance, resistance))
        return -len(self.branches)

    def add_laplace(self, text: str, gain: float, places: tuple[int, ...]) -> None:
        """Functions that are multiples of each other share one term of K, since each term costs a matrix."""
        coefficient = as_coefficient(text, {})
        values = coefficient(np.geomspace(1e-3, 1e12, 16) * np.exp(1.2j))
        with np.errstate(all="ignore"):
            size = float(abs(values[0]))
            shape = np.round(np.log(values / size), 11) + 0
        key = shape.tobytes() if np.isfinite(shape).all() else text.encode()
        if key not in self._by_shape:
            self._by_shape[key] = size, Elements()
            self.laplace.append((coefficient, self._by_shape[key][1]))
        first, elements = self._by_shape[key]
        elements.add(gain * (size / first if np.isfinite(shape).all() else 1), *places)

    def name_of(self, node: int) -> str:
        """An inner node of an element is named after that."""
        own = (name for name, number in self.nodes.items() if number == node)
        return next(own, f"inside {self.first_cards[node].text.split()[0]}")
