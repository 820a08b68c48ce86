"""A model as one SPICE subcircuit of C, L and voltage-controlled current sources.

Each pin has a conductance 1 / R0 and a source y / R0 beside it, so that R0 i = v - y. A signal u is formed from v and
y, and y is the response to u of a model that makes the pins show H. Every signal and state is the voltage of a node.
A conductance is a source that senses its own node, since a resistor would add thermal noise of its own.
"""

from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np

from pmor.analysis.response import norms
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.ports import identifier, unique
from pmor.rational.nodal_form import NodalForm

_Element = tuple[str, str, float]
"""A letter, the nodes and a value."""
_REFERENCE, _PINS_A_LINE = "ref", 6
# Simulators take these names for ground, for a variable, or for a keyword of a source.
_RESERVED = "gnd ground null params param time temper hertz value vol cur table poly laplace freq vccs".split()
# u = v - y is R0 i. For scattering, u = v + R0 i is the wave that comes in, and y = v - R0 i the one that leaves.
_INPUTS = {"Z": (1, -1), "Y": (1, 0), "S": (2, -1)}
# Some simulators want a resistor from every node to ground. It carries this part of the node's conductance.
_LEAK = 1e-12
_NOISE = "noiseless: the subcircuit does not model the thermal noise of the original"


def subcircuit_name(stem: str) -> str:
    return unique([identifier(stem)], _RESERVED, str.lower)[0]


def subcircuit(
    form: NodalForm, band: Band, kind: str, z0: float, name: str, ports: Sequence[str], notes: Sequence[str]
) -> bytes:
    # No word of the user's can meet an inner node, which has two underscores in a row.
    pins = unique(map(identifier, ports), (_REFERENCE, *_RESERVED), str.lower)
    lines = [f"* {note}" for note in (*notes, _NOISE)]
    lines += [f"* pin {pin} is {port}" for pin, port in zip(pins, ports, strict=True) if pin != port]
    rows = [" ".join([*pins, _REFERENCE][at : at + _PINS_A_LINE]) for at in range(0, len(pins) + 1, _PINS_A_LINE)]
    lines += [f".subckt {name} {rows[0]}", *(f"+ {row}" for row in rows[1:])]
    elements = zip(count(1), _elements(form, band, kind, z0, pins))
    lines += [f"{letter}{number} {nodes} {value:.17g}" for number, (letter, nodes, value) in elements]
    return "\n".join([*lines, f".ends {name}", ""]).encode("ascii", errors="backslashreplace")


def _elements(form: NodalForm, band: Band, kind: str, z0: float, pins: list[str]) -> Iterator[_Element]:
    typical = float(np.nanmedian(norms(form.as_system().response(1j * band.spread(41))))) or 1.0
    R0, gain, direct = {"Z": (typical, 1 / typical, -1), "Y": (1 / typical, -1 / typical, 1), "S": (z0, 1, 0)}[kind]
    one, states = np.eye(len(pins)), _nodes("x", form.order)
    u, y = _nodes("u", len(pins)), _nodes("y", len(pins))
    yield from _conductances(one / R0, pins, 1 / R0)
    yield from _currents(one / R0, y, pins)
    yield from _conductances(np.eye(2 * len(pins)), [*u, *y])
    yield from _currents(np.kron(_INPUTS[kind], one), [*pins, *y], u)

    yield from _to_reference("C", states, form.storage)
    yield from _conductances(-form.A, states)
    yield from _currents(form.B, u, states)
    yield from _currents(gain * form.C, states, y)
    yield from _currents(gain * form.D[0] + direct * one, u, y)

    for power, matrix in enumerate(form.D[1:], 1):
        # A current through an inductor gives its derivative.
        earlier, u = u, _nodes(f"d{power}", len(pins))
        yield from _to_reference("L", u, np.full(len(pins), 1 / band.high))
        yield from _currents(one, earlier, u)
        yield from _currents(gain * matrix * band.high**power, u, y)


def _nodes(stem: str, number: int) -> list[str]:
    return [f"{stem}__{j + 1}" for j in range(number)]


def _to_reference(letter: str, nodes: list[str], values: Array) -> Iterator[_Element]:
    return ((letter, f"{node} {_REFERENCE}", value) for node, value in zip(nodes, values, strict=True) if value)


def _conductances(matrix: Array, nodes: list[str], size: float = 1.0) -> Iterator[_Element]:
    yield from _to_reference("R", nodes, np.full(len(nodes), 1 / (_LEAK * size)))
    yield from _currents(_LEAK * size * np.eye(len(nodes)) - matrix, nodes, nodes)


def _currents(matrix: Array, controls: list[str], targets: list[str]) -> Iterator[_Element]:
    """Feed the targets with the matrix times the voltages of the controls."""
    return (
        ("G", f"{_REFERENCE} {targets[i]} {controls[j]} {_REFERENCE}", matrix[i, j]) for i, j in np.argwhere(matrix)
    )
