"""A netlist as the impedance of its ports, in the modified nodal form whose terms show that it is passive.

The unknowns are the voltages of the nodes and then the currents of the branches. With the incidence N of the branches,
K(s) = s [C 0; 0 L] + [G N; -N^T 0], and the output matrix is the transpose of the input matrix.
"""

from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pmor.errors import InputError
from pmor.io.problems.netlist.cards import Deck, Definition, read_deck
from pmor.io.problems.netlist.circuit import GROUND, GROUND_NAMES, Circuit
from pmor.io.problems.problem import Problem
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.ports import DERIVED, Ports, Signals
from pmor.model.system import System

ENDINGS = (".cir", ".sp", ".spi", ".spice", ".ckt", ".net", ".sub", ".subckt")
_WIDTHS = {"r": 2, "c": 2, "l": 3, "v": 3, "k": 2, "e": 5, "f": 3, "g": 4, "h": 4}


def netlist_problem(path: Path, ports: list[str] | None, band: Band) -> Problem:
    notices: list[str] = []
    deck = read_deck(path, notices)
    top = _top(deck, path)
    circuit, reference = Circuit(deck, top), GROUND
    columns = {letter: circuit.elements[letter].columns(width) for letter, width in _WIDTHS.items()}
    pins = [pin for pin in top.pins if pin.lower() not in GROUND_NAMES]
    links = _links(columns)
    if len(pins) > 1 and len(pins) == len(top.pins) and not (_links(columns, driven=False) == GROUND).any():
        reference = circuit.nodes[(last := pins.pop()).lower()]
        notices.append(f"{path.name}: nothing in {top.name} meets ground, so its last pin {last} is the reference")
    if not (names := ports or pins):
        raise InputError(f"{path} is no lone subcircuit with pins; name the nodes of the ports with --ports NODE...")
    nodes = _port_nodes(circuit, names, reference, path)
    _require_connected(circuit, links, reference)
    if circuit.sources:
        notices.append(f"{path.name}: its {circuit.sources} independent sources are off: V as a short, I as a gap")

    kept = _unknowns(circuit, columns, reference)
    storage, conduction = (kept.T @ term @ kept for term in _terms(columns, len(circuit.first_cards), kept.shape[0]))
    if not (B := kept[nodes].T).nnz:
        raise InputError(f"{path}: voltage sources short all its ports, so their impedance is zero; name other nodes")
    system, signals = System([("s", storage), (1, conduction)], B, B.T, symmetric=False), Signals(tuple(names), DERIVED)
    counts = ", ".join(f"{len(own[0])} {letter.upper()}" for letter, own in columns.items() if len(own[0]))
    where = [{"matrix": f"ports({', '.join(names[:6])}{', ...' * (len(names) > 6)})"}]
    tables = {"K": [{"matrix": "storage"}, {"matrix": f"conduction, of {counts}"}], "B": where, "C": where}
    return Problem(str(path), system, band, notices=notices, tables=tables, named_ports=Ports(signals, signals, "Z"))


def _top(deck: Deck, path: Path) -> Definition:
    """The netlist itself, or if that has no element, the one subcircuit that no other calls."""
    if deck.top.elements:
        return deck.top
    definitions = list(deck.top.children.values())
    for definition in definitions:
        definitions += definition.children.values()
    called = {one.called_by(card) for one in definitions for card in one.elements if card.text[0] in "xX"}
    roots = [one for one in deck.top.children.values() if one not in called] or definitions[:1]
    if not roots:
        raise InputError(f"{path} has no elements; check the file, whose first line is a title")
    if len(roots) > 1:
        names = " and ".join(one.name for one in roots[:2])
        raise InputError(f"{path} defines {names}, and calls neither; add an X line for one, and give --ports")
    return roots[0]


def _port_nodes(circuit: Circuit, names: list[str], reference: int, path: Path) -> list[int]:
    nodes = [circuit.nodes.get(name.lower(), -1) for name in names]
    for at, (name, node) in enumerate(zip(names, nodes, strict=True)):
        if node < 0:
            raise InputError(f"{path} has no node {name!r} for a port; write one inside a subcircuit like x1.{name}")
        if node in (GROUND, reference) or node in nodes[:at]:
            raise InputError(f"the port {name!r} is the reference, or is given twice; remove it")
    return nodes


def _links(columns: dict[str, tuple[Array, ...]], *, driven: bool = True) -> Array:
    """Pairs of nodes that an element joins. A current source joins only nodes that some source senses."""
    pairs = [np.array(columns[letter][:2]) for letter in "rclveh"]
    sources = np.hstack([columns["g"][:2], columns["f"][:2]])
    sensed = np.r_[GROUND, *columns["g"][2:4], *columns["e"][2:4]]
    return np.hstack([*pairs, sources[:, np.isin(sources, sensed).all(axis=0) | (not driven)]])


def _require_connected(circuit: Circuit, links: Array, reference: int) -> None:
    parts = _parts(links, len(circuit.first_cards))
    if len(floating := np.flatnonzero(parts[1:] != parts[reference]) + 1):
        name = next(name for name, number in circuit.nodes.items() if number == floating[0])
        others = f", nor have {len(floating) - 1} more" * (len(floating) > 1)
        raise circuit.first_cards[floating[0]].error(
            f"the node {name} is floating: it has no path to ground{others}; connect or remove it"
        )


def _unknowns(circuit: Circuit, columns: dict[str, tuple[Array, ...]], reference: int) -> sp.csr_array:
    """The matrix that maps them to all nodes and branches. A short joins its nodes, unless its current is sensed.

    Such a current would act on nothing in a projection, and so make that singular.
    """
    nodes, size = len(circuit.first_cards), len(circuit.first_cards) + len(circuit.branches)
    a, b, branch, _ = columns["v"]
    plain = ~np.isin(branch, np.r_[columns["f"][2], columns["h"][2]])
    idle = np.r_[reference, nodes + branch[plain]]
    parts = _parts(np.array([np.r_[a[plain], idle], np.r_[b[plain], np.full(len(idle), GROUND)]]), size)
    rows = np.flatnonzero(parts != parts[GROUND])
    numbers = np.unique(parts[rows], return_inverse=True)[1]
    return sp.csr_array((np.ones(len(rows)), (rows, numbers)), (size, numbers.max(initial=0) + 1))


def _parts(links: Array, count: int) -> Array:
    return connected_components(sp.coo_array((np.ones(links.shape[1]), links), (count, count)), directed=False)[1]


def _terms(columns: dict[str, tuple[Array, ...]], nodes: int, size: int) -> tuple[sp.csr_array, sp.csr_array]:
    """With a row and a column for ground."""

    def stamp(values: Array, rows: tuple[Array, ...], controls: tuple[Array, ...]) -> sp.csr_array:
        """Each side is one index, or the difference of two."""
        total = sp.csr_array((size, size))
        for row, row_sign in zip(rows, (1, -1), strict=False):
            for control, sign in zip(controls, (1, -1), strict=False):
                total += sp.csr_array((row_sign * sign * values, (row, control)), (size, size))
        return total

    r, c, inductors, k, e, f, g, h = (columns[letter] for letter in "rclkefgh")
    mutual = stamp(k[2], (nodes + k[0],), (nodes + k[1],))
    storage = stamp(c[2], c[:2], c[:2]) + stamp(inductors[3], *[(nodes + inductors[2],)] * 2) + mutual + mutual.T
    conduction = stamp(r[2], r[:2], r[:2]) + stamp(g[4], g[:2], g[2:4]) + stamp(f[3], f[:2], (nodes + f[2],))
    conduction += stamp(e[5], (nodes + e[4],), e[2:4]) + stamp(h[4], (nodes + h[3],), (nodes + h[2],))
    for own in (columns[letter] for letter in "lveh"):
        incidence = stamp(np.ones(len(own[0])), own[:2], (nodes + own[-2],))
        conduction += incidence - incidence.T
    return sp.csr_array(storage), sp.csr_array(conduction)
