"""R, L and C cards: their value from a number, a model and the temperature, and the parasitics that LTspice adds.

The formulas and their precedence are those of ngspice.
"""

import re

from pmor.io.netlist.cards import Card, Keys
from pmor.io.netlist.instance import Instance
from pmor.io.netlist.numbers import plain_number

_NAMES = {"r": ("r", "res", "resistance"), "c": ("c", "cap", "capacitance"), "l": ("l", "ind", "inductance")}
_DRIFT = ("tc1", "tc2", "tce")
_KEYS = {
    "r": ("ac", "l", "w"),
    "c": ("l", "w", "rser", "lser", "rlshunt", "rpar", "cpar"),
    "l": ("rser", "rpar", "cpar"),
}
_COMMON_KEYS = ("value", "scale", "temp", "dtemp", *_DRIFT)
# The start of a transient, noise, ratings, tolerances and part numbers leave the impedance as it is.
_IDLE_KEYS = ("ic", "noisy", "noise", "bv_max", "v", "irms", "ipk", "pwr", "tol", "mfg", "pn", "type")
_MODEL_KEYS = {
    "r": ("rsh", "defw", "narrow", "short"),
    "c": ("cj", "cjsw", "defw", "narrow", "short"),
    "l": (),
}
_NONLINEAR_MODEL_KEYS = ("vc1", "vc2", "il1", "il2")
_IDLE_MODEL_KEYS = ("kf", "af", "ef", "lf", "wf", "bv_max", "dev", "lot")
_MODEL_SYNONYMS = {"t_measured": "tnom", "tref": "tnom", "tc1r": "tc1", "tc2r": "tc2", "dw": "narrow", "dlr": "short"}
_DEFAULT_WIDTH = 10e-6
_TC = re.compile(r"\btc\s*=\s*\(?\s*({.*?}|[^\s,()]+)(?:[\s,]+({.*?}|[-+.\d][^\s,()=]*))?(?:\s*\))?", re.IGNORECASE)

_Numbers = dict[str, float]


def add_passive(instance: Instance, card: Card, words: list[str], keys: Keys) -> None:
    letter, network, copies = words[0][0].lower(), instance.circuit.network, instance.copies
    if len(words) == 4 and not keys and (value := plain_number(words[3])) and letter != "l":
        # Nearly all cards of a large netlist are like this.
        a, b = instance.node(card, words[1]), instance.node(card, words[2])
        network.elements[letter].add(copies / value if letter == "r" else copies * value, a, b)
        return
    if "tc" in keys:
        split = _TC.sub(lambda tc: f"tc1={tc[1]}" + f" tc2={tc[2]}" * bool(tc[2]), card.text)
        words, keys = card._replace(text=split).parted()
    if len(words) == 4 and not keys and not (words[3][0].isalpha() and instance.model(words[3])):
        value, given = instance.scope.value(card, words[3]), _Numbers()
    else:
        copies = instance.copies_of(card, keys)
        value, given = _value(instance, card, letter, words, keys)
    a, b = instance.node(card, words[1]), instance.node(card, words[2])
    if letter == "r":
        network.add_resistor(card, value / copies, a, b)
        if not value:
            instance.circuit.notices.add(card, "a resistor of 0 ohm is a short; ngspice would take 1 milliohm")
    elif letter == "l":
        instance.name_branch(words[0], network.add_branch(card, a, b, value / copies, given.get("rser", 0) / copies))
    elif value:
        network.elements["c"].add(value * copies, _after_series(instance, card, a, given, copies) if given else a, b)
    if given:
        add_parallel(instance, a, b, given, copies)


def add_parallel(instance: Instance, a: int, b: int, given: _Numbers, copies: float) -> None:
    """Rpar and Cpar lie across the whole element. Zero means that there is none."""
    if resistance := given.get("rpar"):
        instance.circuit.network.elements["r"].add(copies / resistance, a, b)
    if capacitance := given.get("cpar"):
        instance.circuit.network.elements["c"].add(copies * capacitance, a, b)


def _after_series(instance: Instance, card: Card, node: int, given: _Numbers, copies: float) -> int:
    """Add a capacitor's Rser, and its Lser with RLshunt across that. Return the node where they end."""
    network = instance.circuit.network
    resistance, inductance, shunt = (given.get(key, 0) / copies for key in ("rser", "lser", "rlshunt"))
    if resistance:
        network.add_resistor(card, resistance, node, node := network.new_node(card))
    if inductance:
        start, node = node, network.new_node(card)
        network.add_branch(card, start, node, inductance)
        if shunt:
            network.add_resistor(card, shunt, start, node)
    return node


def _value(instance: Instance, card: Card, letter: str, words: list[str], keys: Keys) -> tuple[float, _Numbers]:
    """Of one copy at its temperature. Also the numbers of all keys."""
    card.require_known(keys, (*_NAMES[letter], *_KEYS[letter], *_COMMON_KEYS, *_IDLE_KEYS))
    rest = [word for word in words[3:] if word.lower() != "noiseless"]
    models = [word for word in rest if instance.model(word)]
    values = [word for word in rest if word not in models]
    values += [keys.pop(key) for key in (*_NAMES[letter], "value") if key in keys]
    if len(words) < 3 or len(values) > 1 or len(models) > 1 or not (values or models):
        extra = f"; which of {' and '.join(values)} is no value must be a .model" * (len(values) == 2)
        raise card.error(f"{words[0]} needs two nodes and a value, like {words[0]} a b 4.7k{extra}")
    given = {key: instance.scope.value(card, text) for key, text in keys.items() if key not in _IDLE_KEYS}
    model = _model(instance, card, letter, models[0]) if models else {}
    if values and model.get(letter, 1) != 1:
        raise card.error(
            f"simulators disagree on whether {letter.upper()}= of the model {models[0]} multiplies this value; "
            "put the product here, and remove it there"
        )
    value = instance.scope.value(card, values[0]) if values else _from_model(instance, card, letter, given, model)
    return given.get("ac", value) * given.get("scale", 1) * _drift(instance, given, model), given


def _model(instance: Instance, element: Card, letter: str, name: str) -> _Numbers:
    card, scope = instance.model(name) or (element, instance.scope)
    words, keys = card.parted()
    if words[2].lower() not in _NAMES[letter]:
        raise element.error(f"{name} is a model of the type {words[2]}; give one of the type {letter.upper()}")
    keys = {_MODEL_SYNONYMS.get(key, key): text for key, text in keys.items() if key not in _IDLE_MODEL_KEYS}
    card.require_known(words[3:])
    card.require_known(
        keys, (*_NAMES[letter][:2], *_MODEL_KEYS[letter], *_DRIFT, *_NONLINEAR_MODEL_KEYS, "tnom", "t_abs")
    )
    numbers = {key: scope.value(card, text) for key, text in keys.items()}
    if nonlinear := [key for key in _NONLINEAR_MODEL_KEYS if numbers.get(key)]:
        raise card.error(f"{nonlinear[0]}= makes this model nonlinear; remove it for small signals around zero")
    return numbers


def _from_model(instance: Instance, card: Card, letter: str, given: _Numbers, model: _Numbers) -> float:
    """For a card without a value: from a resistor's size, else from the model's value, else from a capacitor's size."""
    own = next((model[key] for key in _NAMES[letter][1::-1] if key in model), None)
    scale, edges = instance.circuit.options.get("scale", 1), 2 if letter == "r" else 1
    length = given.get("l", 0) * scale - edges * model.get("short", 0)
    width = (given["w"] * scale if "w" in given else model.get("defw", _DEFAULT_WIDTH)) - edges * model.get("narrow", 0)
    if own is not None and not model.get("rsh"):
        return own
    if min(length, width) <= 0 or not model.keys() & {"rsh", "cj", "cjsw"}:
        raise card.error("neither this card nor its model gives a value; give one, or a length and a width above zero")
    if letter == "r":
        return model["rsh"] * length / width
    return model.get("cj", 0) * length * width + 2 * model.get("cjsw", 0) * (length + width)


def _drift(instance: Instance, given: _Numbers, model: _Numbers) -> float:
    """The value at the element's temperature, over that at the nominal one."""
    numbers, circuit = model | given, instance.circuit
    if not any(numbers.get(key) for key in _DRIFT):
        return 1.0
    own = given.get("temp", model.get("t_abs"))
    rise = circuit.temperature + given.get("dtemp", 0) if own is None else own
    rise -= model.get("tnom", circuit.nominal_temperature)
    if "tce" in numbers:
        return float(1.01 ** (numbers["tce"] * rise))
    return 1 + numbers.get("tc1", 0) * rise + numbers.get("tc2", 0) * rise**2
