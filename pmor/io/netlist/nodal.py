"""A netlist as the impedance of its ports, in the modified nodal form whose terms show that it is passive.

The unknowns are the voltages of the nodes and then the currents of the branches. With the incidence N of the branches,
K(s) = s [C 0; 0 L] + [G N; -N^T R], and the output matrix is the transpose of the input matrix. Each function of s
in a Laplace source adds one term.
"""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from pmor.errors import InputError
from pmor.io.netlist.cards import Notices
from pmor.io.netlist.deck import Deck, read_deck
from pmor.io.netlist.expansion import expanded
from pmor.io.netlist.ground import node_named, reference_nodes
from pmor.io.netlist.network import GROUND, PLACES, Network
from pmor.io.netlist.unknowns import rows_of, unknowns_of
from pmor.io.problems.problem import Problem
from pmor.messages import listed
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.ports import DERIVED, Ports, Signals, unique
from pmor.model.system import System

ENDINGS = (".cir", ".sp", ".spi", ".spice", ".ckt", ".net", ".sub", ".subckt", ".lib", ".mod", ".spf", ".dspf")


@dataclass(frozen=True)
class NetlistOptions:
    subcircuit: str | None = None
    ground: Sequence[str] = ()
    """Nodes that the user wants as the reference."""
    sources: bool = False
    """Whether the inputs are the netlist's current sources, and the ports only outputs."""


@contextmanager
def _without_collection() -> Iterator[None]:
    """A million cards hold no garbage, and looking for some among them would take a fifth of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_without_collection()
def netlist_problem(path: Path, ports: list[str] | None, band: Band, options: NetlistOptions | None = None) -> Problem:
    options, notices = options or NetlistOptions(), Notices()
    deck = read_deck(path, notices)
    top = deck.chosen(options.subcircuit)
    network = expanded(deck, top, notices, groups_sources=options.sources)
    grounded = reference_nodes(network, deck, top, options.ground, ports or (), notices)
    if not (names := ports or [pin for pin in top.pins if network.nodes[pin.lower()] not in (GROUND, *grounded)]):
        raise InputError(f"{path} is no lone subcircuit with pins; name the nodes of the ports with --ports NODE...")
    unknowns = unknowns_of(network, grounded, band.from_zero.low)
    if not (C := unknowns[_port_nodes(network, deck, names, grounded)]).nnz:
        raise InputError(f"{path}: voltage sources short all its ports, so their impedance is zero; name other nodes")
    outputs, terms = Signals(tuple(names), DERIVED), _terms(network, unknowns)
    inputs, B = _source_inputs(network, deck, unknowns, notices) if options.sources else (outputs, C.T)
    if off := sum(network.counts[letter] for letter in "vp" + "i" * (not options.sources)):
        notices.add(path, f"its independent sources ({off}) are off: V as a short or its inner resistance, I as a gap")

    counts = ", ".join(f"{network.counts[letter]} {letter.upper()}" for letter in "rclvkefgh" if network.counts[letter])
    labels = ["storage", f"conduction, of {counts}", *(f"laplace{j}" for j in range(1, len(terms) - 1))]
    tables = {
        "K": [{"matrix": label} for label in labels],
        "B": [{"matrix": f"{'sources' if options.sources else 'ports'}({listed(inputs.names, 6)})"}],
        "C": [{"matrix": f"ports({listed(names, 6)})"}],
    }
    system = System(terms, B, C, symmetric=False)
    # Anything may be attached to the ports of an impedance, so its error must be small in every direction.
    kind, defaults = (None, {}) if options.sources else ("Z", {"error": "coupled"})
    problem = Problem(
        str(path), system, band, defaults, list(notices), tables, named_ports=Ports(inputs, outputs, kind)
    )
    return replace(problem, needs_zero=True, has_supplies=network.has_supplies)


def _port_nodes(network: Network, deck: Deck, names: list[str], grounded: list[int]) -> list[int]:
    nodes = [node_named(network, deck, name) for name in names]
    for at, (name, node) in enumerate(zip(names, nodes, strict=True)):
        if node in (GROUND, *grounded) or node in nodes[:at]:
            raise InputError(f"the port {name!r} is the reference, or is given twice; remove it, or give --ground")
    return nodes


def _source_inputs(network: Network, deck: Deck, unknowns: sp.csr_array, notices: Notices) -> tuple[Signals, Any]:
    """One input for each unit waveform. A source draws its current from its first node."""
    if not network.waveforms:
        raise InputError(f"{deck.path} has no current source with a value; leave out --sources")
    names, columns = unique(kind for kind, _ in network.waveforms), []
    for name, ((kind, numbers), (card, sources)) in zip(names, network.waveforms.items(), strict=True):
        a, b, amplitudes = sources.columns(2)
        columns.append(sp.csr_array(amplitudes[None]) @ _differences(network, unknowns, (b, a)))
        waveform = f"{kind.upper()}({' '.join(f'{number:.9g}' for number in numbers)})"
        notices.add(card, f"the input {name} is {waveform}, and drives {len(a)} of the sources")
    return Signals(tuple(names), DERIVED), sp.vstack(columns).T


def _differences(network: Network, unknowns: sp.csr_array, places: Sequence[Array]) -> sp.csr_array:
    """For each element, its voltage or its current in terms of the unknowns. What both ends share cancels exactly."""
    first, *second = (unknowns[rows_of(network, end)] for end in places)
    return first - second[0] if second else first


def _terms(network: Network, unknowns: sp.csr_array) -> list[tuple[Any, sp.csr_array]]:
    """Each with its coefficient."""

    def stamp(values: Array, *sides: Sequence[Array]) -> sp.csr_array:
        """The sum of values times an equation times an unknown. Each side is one place, or the difference of two."""
        differences = [_differences(network, unknowns, side) for side in sides]
        return sp.csr_array(differences[0].T @ sp.csr_array(differences[-1].multiply(values[:, None])))

    r, c, inductors, shorts, k, e, gains = (network.elements[kind].columns(count) for kind, count in PLACES.items())
    mutual, resistances = stamp(k[2], k[:1], k[1:2]), np.array([branch.resistance for branch in network.branches])
    storage = stamp(c[2], c[:2]) + stamp(inductors[3], inductors[2:3]) + mutual + mutual.T
    conduction = stamp(r[2], r[:2]) + stamp(resistances, [-1 - np.arange(len(resistances))])
    conduction += stamp(gains[4], gains[:2], gains[2:4])
    for a, b, branch, values in (inductors, shorts, e):
        incidence = stamp(np.ones(len(values)), (a, b), (branch,))
        conduction += incidence - incidence.T
    laplace = [(factor, elements.columns(4)) for factor, elements in network.laplace]
    return [("s", storage), (1, conduction), *((factor, stamp(own[4], own[:2], own[2:4])) for factor, own in laplace)]
