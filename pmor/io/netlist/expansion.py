"""Expand a subcircuit, and all that it calls, into one flat network."""

import math
from contextlib import suppress

from pmor.errors import InputError
from pmor.heartbeat import beat
from pmor.io.netlist import controlled
from pmor.io.netlist.cards import Card, Keys, Notices
from pmor.io.netlist.deck import Deck, Definition
from pmor.io.netlist.files import DEEPEST
from pmor.io.netlist.instance import Circuit, Instance
from pmor.io.netlist.network import GROUND, Network
from pmor.io.netlist.passives import add_passive
from pmor.io.netlist.scope import Scope
from pmor.io.netlist.sources import add_source

_MOST_ELEMENTS = 30_000_000
_NONLINEAR = {
    "b": "a behavioural source", "d": "a diode", "j": "a JFET", "m": "a MOSFET", "q": "a transistor", "s": "a switch",
    "w": "a switch", "z": "a MESFET",
}  # fmt: skip


def expanded(deck: Deck, top: Definition, notices: Notices, *, groups_sources: bool) -> Network:
    _size(top, {}, ())
    circuit = Circuit(deck, notices, groups_sources=groups_sources)
    instance = Instance(circuit, deck.top, circuit.scope, None, {})
    if top is not deck.top:
        instance = Instance(circuit, top, Scope(notices, top.parameters, top.functions, circuit.scope), instance, {})
    for pin in top.pins:
        instance.node(top.card, pin)
    _expand(instance)
    _add_shunts(circuit)
    return circuit.network


def _expand(instance: Instance) -> None:
    if instance.definition.fault:
        raise instance.definition.fault
    names, counts, sensing = set(), instance.circuit.network.counts, []
    for number, card in enumerate(instance.definition.elements):
        if not number % 10_000:
            beat()
        words, keys = card.parted()
        if not words or (name := words[0].lower()) in names:
            raise card.error("this element has no name, or that of an earlier one; give each its own")
        names.add(name)
        counts[letter := name[0]] += 1
        if letter in "rcl":
            add_passive(instance, card, words, keys)
        elif letter in "vip":
            add_source(instance, card, words, keys)
        elif letter == "x":
            _call(instance, card, words, keys)
        elif letter in "efghk":
            sensing.append((card, words, keys))
            if letter != "k":
                controlled.declare(instance, card, words)
        elif letter in _NONLINEAR:
            raise card.error(f"{words[0]} is {_NONLINEAR[letter]}, which is nonlinear; replace it by a linear model")
        else:
            raise card.error(f"{card.text[:40]!r} is no R, L, C, K, V, I, P, E, F, G, H or X; correct or replace it")
    for card, words, keys in sensing:
        (controlled.add_coupling if words[0][0] in "kK" else controlled.add_gain)(instance, card, words, keys)


def _call(caller: Instance, card: Card, words: list[str], keys: Keys) -> None:
    circuit, called = caller.circuit, _called(caller.definition, card, "".join(words[1:][-1:]))
    # CDL puts a slash between the nodes and the name.
    nodes = words[1 : -2 if words[-2] == "/" else -1]
    if len(nodes) != len(called.pins):
        raise card.error(f"{words[0]} has {len(nodes)} nodes, but {called.name} has {len(called.pins)} pins")
    copies = caller.copies if "m" in called.parameters else caller.copies_of(card, keys)
    if copies != caller.copies and any(one.text[0] in "kKxX" or "m" in one.parted()[1] for one in called.elements):
        circuit.notices.add(card, "m= copies the whole subcircuit; ngspice 39 fails to for K, X and cards with m=")
    scope = Scope(
        circuit.notices, called.parameters, called.functions, caller.scope, _given(caller, card, called, keys)
    )
    instance = Instance(circuit, called, scope, caller, {}, f"{caller.prefix}{words[0].lower()}.", copies)
    for pin, word in zip(called.pins, nodes, strict=True):
        node = caller.node(card, word)
        if pin.lower() not in circuit.global_nodes or (
            pin.lower() == "gnd!" and "gnd!" not in circuit.deck.global_nodes
        ):
            instance.pins[pin.lower()] = node
        elif instance.node(card, pin) != node:
            raise card.error(
                f"simulators disagree on whether the pin {pin} of {called.name} is {word} or the global node {pin}; "
                f"rename the pin within {called.name}, or connect it to {pin} here"
            )
    for net in circuit.deck.ground_nets.get(called.card.file, ()):
        instance.pins.setdefault(net, GROUND)
    _expand(instance)
    if unused := sorted(keys.keys() - called.parameters.keys() - scope.used):
        circuit.notices.add(card, f"{called.name} neither declares nor uses the parameter {', '.join(unused)}")


def _given(caller: Instance, card: Card, called: Definition, keys: Keys) -> dict[str, float]:
    """The parameters of a call. ngspice lets them see those of the subcircuit, and others only those of the caller."""
    written = called.parameters | {name: (card, text) for name, text in keys.items()}
    inside, given = Scope(caller.circuit.notices, written, called.functions, caller.scope), {}
    for name, text in keys.items():
        outer = given[name] = inside.value(card, name)
        with suppress(InputError):
            outer = caller.scope.value(card, text)
        if not math.isclose(outer, given[name]):
            raise card.error(
                f"simulators disagree on {name}={text}, which is {given[name]:g} with the parameters of {called.name} "
                f"and {outer:g} with those outside; rename one of them"
            )
    return given


def _called(caller: Definition, card: Card, name: str) -> Definition:
    if called := caller.find(name):
        return called
    raise card.error(f"it calls the subcircuit {name!r}, which is not defined; add or include it")


def _add_shunts(circuit: Circuit) -> None:
    """The options rshunt and cshunt tie every named node to ground."""
    options, network = circuit.options, circuit.network
    shunts = {"r": options.get("rshunt") and 1 / options["rshunt"], "c": options.get("cshunt")}
    for kind, value in shunts.items():
        for node in set(network.nodes.values()) - {GROUND} if value else ():
            network.elements[kind].add(value or 0, node, GROUND)
    if options.get("gshunt"):
        card, _ = circuit.deck.options["gshunt"]
        raise card.error("simulators disagree on whether gshunt counts here; give its inverse as rshunt, or remove it")


def _size(
    definition: Definition, known: dict[Definition, tuple[int, int]], callers: tuple[Definition, ...]
) -> tuple[int, int]:
    """The elements and the depth that an expansion would have, found without one."""
    if definition not in known:
        size, depth, chain = len(definition.elements), 0, (*callers, definition)
        for card, name in definition.calls:
            if (called := _called(definition, card, name)) in chain:
                raise card.error(f"the subcircuit {called.name} contains itself; remove this call")
            inner, below = _size(called, known, chain) if len(chain) <= DEEPEST else (0, DEEPEST)
            size, depth = size + inner, max(depth, below + 1)
            if depth > DEEPEST or size > _MOST_ELEMENTS:
                raise card.error(
                    f"the nesting is over {DEEPEST} deep, or gives over {_MOST_ELEMENTS:,} elements; check it"
                )
        known[definition] = size, depth
    return known[definition]
