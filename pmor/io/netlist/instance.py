"""One call of a subcircuit: what the names on its cards mean in the flat network."""

from dataclasses import dataclass
from functools import cached_property

from pmor.io.netlist.cards import Card, Keys, Notices
from pmor.io.netlist.deck import Deck, Definition
from pmor.io.netlist.network import Network
from pmor.io.netlist.scope import Scope

_ROOM_TEMPERATURE = 27.0


class Circuit:
    """What all instances share."""

    def __init__(self, deck: Deck, notices: Notices, *, groups_sources: bool) -> None:
        self.deck, self.notices, self.groups_sources = deck, notices, groups_sources
        self.network = Network(deck.top.card)
        self.global_nodes = {*deck.global_nodes, *self.network.nodes, "gnd!"}
        temperature = [*deck.temperatures, deck.options.get("temp", (deck.top.card, str(_ROOM_TEMPERATURE)))][0]
        self.scope = Scope(notices, {"temper": temperature} | deck.top.parameters, deck.top.functions)
        self.options = {name: self.scope.value(*written) for name, written in deck.options.items()}
        self._temperatures = [self.scope.value(*written) for written in deck.temperatures or [temperature]]
        self.nominal_temperature = self.options.get("tnom", _ROOM_TEMPERATURE)
        self.branches: dict[str, int] = {}
        """By the full names of their elements."""

    @cached_property
    def temperature(self) -> float:
        if len(set(self._temperatures)) > 1:
            raise self.deck.temperatures[-1][0].error("the values depend on the temperature, so give .temp only one")
        return self._temperatures[0]


@dataclass(eq=False)
class Instance:
    circuit: Circuit
    definition: Definition
    scope: Scope
    caller: "Instance | None"
    pins: dict[str, int]
    prefix: str = ""
    copies: float = 1.0
    """In parallel."""

    def node(self, card: Card, word: str) -> int:
        if (name := word.lower()) in self.pins:
            return self.pins[name]
        network = self.circuit.network
        if self.prefix and name not in self.circuit.global_nodes:
            name = self.prefix + name
        if (node := network.nodes.get(name)) is None:
            node = network.nodes[name] = network.new_node(card)
        return node

    def name_branch(self, name: str, branch: int) -> None:
        self.circuit.branches[self.prefix + name.lower()] = branch

    def branch(self, card: Card, name: str, letters: str) -> int:
        """Of the element that has this name, and starts with one of these letters."""
        if name[0].lower() not in letters or (key := self.prefix + name.lower()) not in self.circuit.branches:
            wanted = "inductor" if letters == "l" else "voltage source"
            raise card.error(f"it names {name}, which is no {wanted} of its subcircuit; correct it")
        return self.circuit.branches[key]

    def model(self, name: str) -> tuple[Card, Scope] | None:
        """With the parameters that are seen where it is defined."""
        owner = next((one for one in self.definition.and_parents() if name.lower() in one.models), None)
        instance = self
        while owner and instance.caller and instance.definition is not owner:
            instance = instance.caller
        return (owner.models[name.lower()], instance.scope) if owner else None

    def copies_of(self, card: Card, keys: Keys) -> float:
        """Of an element in this instance. Takes m= from its keys."""
        if (copies := self.scope.value(card, keys.pop("m", "1"))) <= 0:
            raise card.error(f"m is {copies:g}; give a positive number of copies")
        return self.copies * copies
