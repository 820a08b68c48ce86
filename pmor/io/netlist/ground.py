"""Which nodes are the reference, against which the ports' voltages are measured. Any but node 0 gets a notice."""

import re
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pmor.errors import InputError
from pmor.io.netlist.cards import Notices
from pmor.io.netlist.deck import Deck, Definition
from pmor.io.netlist.network import GROUND, PLACES, Network
from pmor.messages import listed
from pmor.model.matrix import Array

# HSPICE takes these for node 0, and ngspice does not.
_ALIASES = ("gnd!", "ground")
_LIKE_GROUND = re.compile(r"(?:^|[./])(?:[adpsv]?gnd[a-z]?|ground|[ad]?vss[a-z]?|v?subs?|substrate)!?$")
_CANDIDATE = re.compile(r"gnd|ground|vss|sub")


def components(links: Array, count: int) -> Array:
    """For each of so many nodes, the number of the connected part that these pairs put it in."""
    return connected_components(sp.coo_array((np.ones(links.shape[1]), links), (count, count)), directed=False)[1]


class _Graph:
    """Which nodes the elements join."""

    def __init__(self, network: Network) -> None:
        self.count = len(network.first_cards)
        self.pairs = {kind: np.array(network.elements[kind].columns(PLACES[kind])[:2]) for kind in "rclve"}
        gains = np.hstack([one.columns(4)[:4] for one in (network.elements["gain"], *(e for _, e in network.laplace))])
        currents, sensed = gains[:2, gains[0] >= 0], np.r_[GROUND, gains[2:].ravel()]
        self.ends = np.hstack([*self.pairs.values(), currents])
        # A controlled current source links its nodes only if both are sensed, as when it stands for a conductance.
        self.links = np.hstack([*self.pairs.values(), currents[:, np.isin(currents, sensed).all(axis=0)]])
        self.degrees = np.bincount(np.r_[self.ends.ravel(), sensed[sensed > 0]], minlength=self.count)
        self.has_only_capacitors = self.degrees == np.bincount(self.pairs["c"].ravel(), minlength=self.count)

    def parts(self, links: Array, grounded: Sequence[int]) -> Array:
        ties = np.array([grounded, [GROUND] * len(grounded)], dtype=int)
        return components(np.hstack([links, ties]), self.count)


def reference_nodes(
    network: Network, deck: Deck, top: Definition, given: Sequence[str], ports: Sequence[str], notices: Notices
) -> list[int]:
    """The nodes that are joined to node 0. The user has `given` some, and may have named the `ports`."""
    graph, nodes = _Graph(network), network.nodes
    pins, named = ([nodes.get(name.lower(), GROUND) for name in names] for names in (top.pins, ports))
    suspects = {name: node for name, node in nodes.items() if _CANDIDATE.search(name) and _LIKE_GROUND.search(name)}
    suspects = {name: node for name, node in suspects.items() if node not in (GROUND, *named)}
    reasons = {node_named(network, deck, name): f"{name} (as given)" for name in given}
    for net in sorted(set().union(*deck.ground_nets.values()) if top is deck.top else deck.ground_nets[top.card.file]):
        reasons.setdefault(nodes.get(net, GROUND), f"{net} (by the DSPF header)")
    # An element from such a node to node 0 shows that the two are meant to differ.
    beside_ground = graph.ends[::-1][graph.ends == GROUND]
    for name, node in suspects.items():
        if name.rpartition(".")[2] in _ALIASES and node not in beside_ground:
            reasons.setdefault(node, f"{name} (as in HSPICE)")
    reasons.pop(GROUND, None)
    if graph.degrees[GROUND] or GROUND in pins:
        reasons = {GROUND: "node 0"} | reasons
    elif not reasons:
        shared = [name for name, node in suspects.items() if graph.has_only_capacitors[node] or graph.degrees[node] > 2]
        for name in (name for name in shared if suspects[name] not in pins):
            reasons[suspects[name]] = f"{name} (by its name, since nothing meets ground)"
    is_stated = bool(reasons)
    reasons |= _last_pins(graph, top, pins, list(reasons))

    _require_connected(network, graph, list(reasons))
    first, *others = reasons.values() or ["node 0"]
    if others:
        notices.add(deck.path, f"{first} is the reference, and joined to it: {listed(others, 6)}")
    elif first != "node 0":
        notices.add(deck.path, f"{first} is the reference")
    forgotten = _forgotten_ground(graph, suspects, [*reasons, *(named or pins)], list(reasons))
    if forgotten is not None:
        card, name = network.first_cards[forgotten], network.name_of(forgotten)
        if not is_stated and reasons and not reasons.keys() & suspects.values():
            pin = network.name_of(next(iter(reasons)))
            raise card.error(
                f"nothing meets ground, and the reference may be {name} or the last pin; "
                f"give --ground {name} or --ground {pin}"
            )
        notices.add(
            card, f"the node {name} looks like a forgotten ground, and is not one; --ground {name} makes it one"
        )
    return list(reasons)


def node_named(network: Network, deck: Deck, name: str) -> int:
    if name.lower() not in network.nodes:
        raise InputError(f"{deck.path} has no node {name!r}; write one inside a subcircuit like x1.{name}")
    return network.nodes[name.lower()]


def _last_pins(graph: _Graph, top: Definition, pins: list[int], grounded: list[int]) -> dict[int, str]:
    """A part of a subcircuit that does not reach ground, like a transformer's winding, is held at its last pin."""
    parts = graph.parts(graph.links, grounded)
    last = {
        parts[node]: (node, name) for node, name in zip(pins, top.pins, strict=True) if parts[node] != parts[GROUND]
    }
    return {
        node: f"{name} ({'the last pin of a part without ground' if graph.degrees[node] else 'an unused pin'})"
        for node, name in reversed(last.values())
        if len(pins) > 1
    }


def _require_connected(network: Network, graph: _Graph, grounded: list[int]) -> None:
    parts = graph.parts(graph.links, grounded)
    if len(floating := np.flatnonzero(parts != parts[GROUND])):
        others = f", nor have {len(floating) - 1} more" * (len(floating) > 1)
        raise network.first_cards[floating[0]].error(
            f"the node {network.name_of(floating[0])} is floating: it has no path to ground{others}; "
            "connect or remove it, or name the reference with --ground"
        )


def _forgotten_ground(graph: _Graph, suspects: dict[str, int], explained: list[int], grounded: list[int]) -> int | None:
    """A node looks like ground by its name, or if only capacitors meet there, unless they are just two in series."""
    is_doubtful = graph.has_only_capacitors & (graph.degrees != 2) & (graph.degrees > 0)
    is_doubtful[explained] = False
    is_doubtful[list(suspects.values())] = True
    shorted = graph.parts(graph.pairs["v"], grounded)
    doubtful = np.flatnonzero(is_doubtful & (shorted != shorted[GROUND]))
    return int(doubtful[graph.degrees[doubtful].argmax()]) if len(doubtful) else None
