"""Numbers with SPICE's suffixes, and arithmetic on parameters."""

import ast
import math
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

from pmor.errors import InputError
from pmor.io.problems.netlist.cards import Card

_SUFFIXES = {
    "t": 1e12, "g": 1e9, "meg": 1e6, "k": 1e3, "mil": 25.4e-6, "m": 1e-3, "u": 1e-6, "\N{MICRO SIGN}": 1e-6,
    "\N{GREEK SMALL LETTER MU}": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15, "a": 1e-18, "": 1.0,
}  # fmt: skip
# Simulators disagree on 1x and 4k7, so these match nothing.
_DIGITS = rf"((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?)(?!x)({'|'.join(_SUFFIXES)})[^\W\d_]*"
_NUMBER, _PART = re.compile(rf"([-+]?){_DIGITS}"), re.compile(rf"(?<![\w.]){_DIGITS}(?![\w.])|([^\W\d]\w*)")
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.Pow: math.pow, ast.USub: operator.neg, ast.UAdd: operator.pos,
}  # fmt: skip
_FUNCTIONS: dict[str, Any] = {
    **{name: getattr(math, name) for name in ("sqrt", "exp", "log10", "sin", "cos", "tan", "atan", "pow")},
    **{"ln": math.log, "abs": abs, "min": min, "max": max},
}
_LONGEST = 2000


class Scope:
    """The parameters of one instance. Each is worked out when it is first used, so their order does not matter."""

    def __init__(self, written: Mapping[str, tuple[Card, str]], given: dict[str, float], outer: "Scope | None") -> None:
        self._written, self._known, self._outer = written, given, outer
        self._open: set[str] = set()

    def value(self, card: Card, text: str) -> float:
        try:
            if number := _NUMBER.fullmatch(text := text.lower()):
                value = float(number[1] + number[2]) * _SUFFIXES[number[3]]
            else:
                value = self._evaluated(card, ast.parse(_as_python(text), mode="eval").body)
        except InputError:
            raise
        except (SyntaxError, ValueError, TypeError, ArithmeticError, RecursionError):
            value = math.nan
        if not math.isfinite(value):
            raise card.error(f"{text[:40]!r} is no finite number; write it like 4.7k, 1meg or {{2*r}}")
        return value

    def _evaluated(self, card: Card, node: ast.expr) -> float:
        match node:
            case ast.Constant(float(number)):
                return number
            case ast.Name(name):
                return self._parameter(card, name[1:])
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._evaluated(card, operand))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._evaluated(card, left), self._evaluated(card, right))
            case ast.Call(ast.Name("_v" | "_i")):
                raise card.error("this value depends on a voltage or a current, so it is nonlinear; linearise it")
            case ast.Call(ast.Name(name), arguments, []) if name[1:] in _FUNCTIONS:
                return _FUNCTIONS[name[1:]](*(self._evaluated(card, argument) for argument in arguments))
        raise ValueError(ast.dump(node))

    def _parameter(self, card: Card, name: str) -> float:
        if name in self._known:
            return self._known[name]
        if name in self._written and name not in self._open:
            self._open.add(name)
            self._known[name] = self.value(*self._written[name])
            return self._known[name]
        if self._outer:
            return self._outer._parameter(card, name)
        if name == "pi":
            return math.pi
        raise card.error(f"{name!r} is no number, or a .param that is missing or defined by itself; give its value")


def _as_python(text: str) -> str:
    """Names get an underscore, since some are Python's keywords."""
    if len(text) > _LONGEST:
        raise ValueError("too long")
    text = text.translate(str.maketrans("{}", "()", "'\"")).replace("^", "**").strip()
    return _PART.sub(lambda part: f"_{part[3]}" if part[3] else repr(float(part[1]) * _SUFFIXES[part[2]]), text)
