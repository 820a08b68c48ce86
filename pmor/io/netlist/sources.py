"""Independent sources and ports. They are turned off, which leaves their inner impedance.

On request, current sources become inputs instead. Each waveform is an offset plus an amplitude times a *unit waveform*,
and all sources with the same unit waveform share one input. The offsets share the input `dc`.
"""

import math
from collections.abc import Iterator

from pmor.io.netlist.cards import Card, Keys
from pmor.io.netlist.instance import Instance
from pmor.io.netlist.network import Elements
from pmor.io.netlist.passives import add_parallel

# Each word that may stand on a source, with the most numbers that may follow it.
_WAVEFORMS = {"pulse": 8, "sin": 7, "exp": 6, "sffm": 7, "pwl": math.inf, "am": 7, "trnoise": 7, "trrandom": 5}
_OF_ALL = {"dc": 1, "ac": 2, "distof1": 2, "distof2": 2, "r": 1, "td": 1, **_WAVEFORMS}
_OF_VOLTAGES = _OF_ALL | dict.fromkeys(("rser", "cpar", "portnum", "z0", "pwr", "freq", "phase"), 1)
_WORDS = {"i": _OF_ALL, "v": _OF_VOLTAGES, "p": _OF_VOLTAGES}
_SYNONYMS = {"sine": "sin", "port": "portnum"}
_PORT_RESISTANCE = 50.0

_Clauses = dict[str, list[float]]


def add_source(instance: Instance, card: Card, words: list[str], keys: Keys) -> None:
    letter, network = words[0][0].lower(), instance.circuit.network
    if len(words) < 3:
        raise card.error(f"{words[0]} needs two nodes; write it like {words[0]} a b 0")
    a, b = instance.node(card, words[1]), instance.node(card, words[2])
    copies = instance.copies_of(card, keys) if letter == "i" and keys else instance.copies
    clauses = _clauses(instance, card, letter, words[3:], keys)
    if letter != "i" or not instance.circuit.groups_sources:
        network.has_supplies |= any(clauses["dc"]) or any(kind in clauses for kind in _WAVEFORMS)
    if letter != "i":
        given = {key: numbers[0] for key, numbers in clauses.items() if numbers}
        if "z0" in given and "portnum" not in given and letter == "v":
            raise card.error("z0 belongs to a port; add portnum, or write Rser= for a plain source")
        is_port = "portnum" in given or letter == "p"
        resistance = given.get("rser", 0) + given.get("z0", _PORT_RESISTANCE) * is_port
        instance.name_branch(words[0], network.add_branch(card, a, b, resistance=resistance / copies))
        add_parallel(instance, a, b, given, copies)
    elif instance.circuit.groups_sources:
        for kind, numbers, amplitude in _unit_waveforms(card, clauses):
            if amplitude:
                shape = kind, tuple(float(f"{number:.9g}") for number in numbers)
                network.waveforms.setdefault(shape, (card, Elements()))[1].add(amplitude * copies, a, b)


def _clauses(instance: Instance, card: Card, letter: str, words: list[str], keys: Keys) -> _Clauses:
    """The numbers after each word. Those before any word are the DC value."""
    known, value, is_current = _WORDS[letter], instance.scope.value, letter == "i"
    clauses: _Clauses = {"dc": []}
    numbers = clauses["dc"]
    for word in words:
        if word[0].isalpha() and (name := _SYNONYMS.get(word.lower(), word.lower())) in known:
            numbers = clauses.setdefault(name, [])
        else:
            numbers.append(value(card, word, is_current=is_current))
    for key, text in keys.items():
        card.require_known([name := _SYNONYMS.get(key, key)], known)
        clauses.setdefault(name, []).insert(0, value(card, text, is_current=is_current))
    for name, numbers in clauses.items():
        if len(numbers) > known[name]:
            raise card.error(f"{name.upper()} has {len(numbers)} numbers, but takes {known[name]}; remove the others")
    return clauses


def _unit_waveforms(card: Card, clauses: _Clauses) -> Iterator[tuple[str, list[float], float]]:
    """Each as its kind, its numbers and its amplitude. As in a transient, a waveform replaces the DC and AC values."""
    kinds = [kind for kind in _WAVEFORMS if kind in clauses]
    if not kinds:
        yield "dc", [1], sum(clauses["dc"])
        if "ac" in clauses:
            yield "ac", [1, sum(clauses["ac"][1:])], [*clauses["ac"], 1][0]
        return
    kind, numbers = kinds[0], clauses[kinds[0]]
    is_whole = len(numbers) > 1 and not (kind == "pwl" and len(numbers) % 2)
    if len(kinds) > 1 or not is_whole or kind in ("am", "trnoise", "trrandom") or clauses.keys() & {"r", "td"}:
        raise card.error("this waveform cannot become an input; give one whole PULSE, SIN, EXP, SFFM or plain PWL")
    if kind == "pwl":
        offset, unit = numbers[1], numbers[:]
        amplitude = max((value - offset for value in numbers[1::2]), key=abs)
        unit[1::2] = [round((value - offset) / (amplitude or 1), 9) for value in numbers[1::2]]
    else:
        offset, unit = numbers[0], [0, 1, *numbers[2:]]
        amplitude = numbers[1] - offset * (kind in ("pulse", "exp"))
    yield "dc", [1], offset
    yield kind, unit, amplitude
