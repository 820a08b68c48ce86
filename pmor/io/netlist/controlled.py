"""E, F, G and H cards, with a plain gain or a Laplace transfer function, and the coupling K of inductors."""

import ast
import re
from itertools import combinations

from pmor.errors import InputError
from pmor.io.netlist.cards import Card, Keys
from pmor.io.netlist.instance import Instance
from pmor.io.netlist.network import GROUND
from pmor.io.netlist.scope import Value

_BEHAVIOURAL = frozenset(("poly", "value", "vol", "cur", "table", "freq", "pole", "foster", "delay", "chebyshev"))
_KINDS = {"e": "vcvs", "f": "cccs", "g": "vccs", "h": "ccvs"}
# These steer how LTspice turns a transfer function into an impulse response.
_IDLE_KEYS = ("window", "nfft", "mtol")
_SENSED = re.compile(r"[{']?\s*([vi])\s*\(([^()]*)\)\s*[}']?", re.IGNORECASE)


def declare(instance: Instance, card: Card, words: list[str]) -> None:
    """Give a voltage source its branch. Any card of the subcircuit may sense that, so the gains are added later."""
    if len(words) < 3:
        raise _malformed(card, words)
    if (letter := words[0][0].lower()) in "eg" and len(words) == 6 and words[3].lower() != "laplace":
        # Checkpoints depend on the order in which the nodes are numbered.
        for word in words[1:5]:
            instance.node(card, word)
    if letter in "eh":
        instance.name_branch(words[0], instance.circuit.network.new_branch(card))


def add_gain(instance: Instance, card: Card, words: list[str], keys: Keys) -> None:
    letter, network = words[0][0].lower(), instance.circuit.network
    copies = instance.copies_of(card, keys) if letter in "fg" else instance.copies
    sensed, gain = _sensed_and_gain(instance, card, words, keys)
    # A branch carries the current of all copies together.
    if len(sensed) == 2:
        control, factor = (instance.node(card, sensed[0]), instance.node(card, sensed[1])), 1.0
    else:
        control, factor = (instance.branch(card, sensed[0], "vehpl"), GROUND), 1 / instance.copies
    output = instance.node(card, words[1]), instance.node(card, words[2])
    if letter in "eh":
        network.elements["e"].add(0.0, *output, branch := instance.branch(card, words[0], letter))
        output = branch, GROUND
    else:
        factor *= copies
    if isinstance(gain, float):
        network.elements["gain"].add(gain * factor, *output, *control)
        return
    try:
        network.add_laplace(ast.unparse(gain), factor, (*output, *control))
    except InputError as error:
        raise card.error(str(error)) from None


def _sensed_and_gain(instance: Instance, card: Card, words: list[str], keys: Keys) -> tuple[list[str], Value]:
    """The two nodes or the one element that a source senses, and its gain. Laplace sources come in three dialects."""
    letter, rest, scope = words[0][0].lower(), words[3:], instance.scope
    count, first = 2 if letter in "eg" else 1, "".join(rest[:1]).lower()
    if first == _KINDS[letter] and len(rest) > count + 1:
        rest = rest[1:]
    if len(rest) == count + 1 and not keys and (first not in ("laplace", *_BEHAVIOURAL) or rest[1][0] not in "{'"):
        return rest[:-1], scope.value(card, rest[-1])
    if kind := _BEHAVIOURAL & {*keys, first}:
        raise card.error(
            f"{words[0]} is a {min(kind).upper()} source, which is not read; give a plain gain, or a Laplace function"
        )
    card.require_known(keys, ("laplace", *_IDLE_KEYS) if "laplace" in keys else ())
    if "laplace" in keys and len(rest) == count:
        # LTspice: G1 a b c d Laplace=1/(1+s)
        return rest, scope.function_of_s(card, keys["laplace"])
    if first != "laplace" or keys:
        raise _malformed(card, words)
    rest = [word for word in rest[1:] if word != "="]
    if len(rest) == 2 and (match := _SENSED.fullmatch(rest[0])):
        # PSpice: G1 a b LAPLACE {V(c,d)} = {1/(1+s)}
        names, is_voltage = match[2].replace(",", " ").split(), match[1] in "vV"
        if 1 <= len(names) <= 1 + is_voltage:
            return [*names, "0"][: 1 + is_voltage], scope.function_of_s(card, rest[1])
    elif count == 2 and (terms := _around_slash(rest[2:])).count("/") == 1:
        # HSPICE: G1 a b LAPLACE c d k0, k1 / d0, d1
        above, below = (
            "+".join(f"({scope.value(card, word)!r})*s**{power}" for power, word in enumerate(side))
            for side in (terms[: terms.index("/")], terms[terms.index("/") + 1 :])
        )
        return rest[:2], scope.function_of_s(card, f"({above})/({below})")
    raise _malformed(card, words)


def _around_slash(words: list[str]) -> list[str]:
    """Make each slash outside an expression a word of its own."""
    return [part for word in words for part in ([word] if word[0] in "{'" else re.findall(r"/|[^/]+", word))]


def _malformed(card: Card, words: list[str]) -> InputError:
    form = f"{words[0]} a b {'c d' if words[0][0] in 'egEG' else 'V1'}"
    return card.error(f"{words[0]} has other words than it needs; write it like {form} 2, or {form} Laplace=1/(1+s)")


def add_coupling(instance: Instance, card: Card, words: list[str], keys: Keys) -> None:
    network, words = instance.circuit.network, words + [keys.pop(key) for key in ("k",) if key in keys]
    card.require_known(keys)
    if len(words) < 4:
        raise card.error(f"{words[0]} has other words than it needs; write it like {words[0]} L1 L2 0.9")
    coupling = instance.scope.value(card, words[-1])
    for pair in combinations([instance.branch(card, name, "l") for name in words[1:-1]], 2):
        first, second = (network.branches[-1 - branch] for branch in pair)
        if abs(coupling) > 1 or (product := first.inductance * second.inductance) < 0 or pair[0] == pair[1]:
            raise card.error(f"{words[0]} needs a coupling from -1 to 1 between different, positive inductors")
        if any("=" in one.card.text and one.card.parted()[1].get("m", "1") != "1" for one in (first, second)):
            raise card.error("simulators disagree on the coupling of an inductor with m=; divide its value instead")
        network.elements["k"].add(coupling * product**0.5, *pair)
