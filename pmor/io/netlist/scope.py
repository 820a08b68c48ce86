"""The parameters and functions that one instance of a subcircuit sees, and the values of words there."""

import ast
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

from pmor.errors import InputError
from pmor.io.netlist.cards import Card, Notices
from pmor.io.netlist.deck import Written
from pmor.io.netlist.expressions import parse
from pmor.io.netlist.numbers import NUMBER, Ambiguous, number, plain_number
from pmor.model import expression

Value = float | ast.expr
"""A number, or in a Laplace source a function of s, in the language of pmor's coefficients."""
_S = ast.Name("s")


def _power(base: float, exponent: float) -> float:
    if base < 0 and exponent % 2:
        raise Ambiguous("write a power of a negative number with pow()")
    return math.pow(base, exponent)


_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv, ast.Pow: _power,
}  # fmt: skip
_AS_IN_PYTHON = "sqrt exp log10 pow sin cos tan asin acos atan sinh cosh tanh floor ceil".split()
_FUNCTIONS: dict[str, Any] = {name: getattr(math, name) for name in _AS_IN_PYTHON}
_FUNCTIONS |= {"arctan": math.atan, "pwr": _power, "abs": abs, "min": min, "max": max, "int": int}
_FUNCTIONS |= dict.fromkeys(("ln", "log"), lambda x: math.log(x))


class Scope:
    """A parameter is worked out when it is first used, so the order of the cards does not matter."""

    def __init__(
        self,
        notices: Notices,
        written: Mapping[str, Written],
        functions: Mapping[str, tuple[list[str], Written]],
        outer: "Scope | None" = None,
        known: Mapping[str, Value] | None = None,
    ) -> None:
        self.notices, self._written, self._functions, self._outer = notices, written, functions, outer
        self._known: dict[str, Value] = dict(known or {})
        self._open: set[str] = set()
        self.used: set[str] = set()
        """Its own parameters that have been asked for."""

    def value(self, card: Card, text: str, *, is_current: bool = False) -> float:
        if (plain := plain_number(text)) is not None:
            return plain
        if isinstance(value := self._read(card, text, is_current), float):
            return value
        raise card.error(f"{text[:40]!r} depends on s; only a Laplace source may")

    def function_of_s(self, card: Card, text: str) -> Value:
        return Scope(self.notices, {}, {}, self, {"s": _S})._read(card, text)

    def _read(self, card: Card, text: str, is_current: bool = False) -> Value:
        value: Value
        try:
            if match := NUMBER.fullmatch(lowered := text.lower(), int(text[:1] in "+-")):
                size, doubt = number(match, is_current=is_current, is_capacitance=card.text[0] in "cC")
                value, doubts = -size if text[0] == "-" else size, (doubt,) * bool(doubt)
            else:
                parsed = parse(lowered)
                value, doubts = self._evaluated(card, parsed.tree), parsed.doubts
        except InputError:
            raise
        except Ambiguous as remedy:
            raise card.error(f"simulators disagree on {text[:40]!r}; {remedy}") from None
        except (ValueError, TypeError, ArithmeticError, RecursionError):
            value = math.nan
        if isinstance(value, float) and not math.isfinite(value):
            raise card.error(f"{text[:40]!r} is no finite number; write it like 4.7k, 1meg, 1.5e2 or {{2*r}}")
        for doubt in doubts:
            self.notices.add(card, f"in {text[:40]!r}, {doubt}", doubt)
        return value

    def _evaluated(self, card: Card, node: ast.expr) -> Value:
        match node:
            case ast.Constant(float(constant)):
                return constant
            case ast.Name(name):
                return self._parameter(card, name)
            case ast.UnaryOp(op, operand):
                value = self._evaluated(card, operand)
                return -value if isinstance(value, float) else ast.UnaryOp(op, value)
            case ast.BinOp(left, op, right):
                a, b = self._evaluated(card, left), self._evaluated(card, right)
                if isinstance(a, float) and isinstance(b, float):
                    return _OPERATORS[type(op)](a, b)
                return ast.BinOp(as_tree(a), op, as_tree(b))
            case ast.Call(ast.Name("v" | "i" as name)) if not self._function(name):
                raise card.error("this value depends on a voltage or a current, so it is nonlinear; linearise it")
            case ast.Call(ast.Name(name), arguments):
                return self._called(card, name, [self._evaluated(card, argument) for argument in arguments])
        raise ValueError(ast.dump(node))

    def _called(self, card: Card, name: str, arguments: list[Value]) -> Value:
        if function := self._function(name):
            return Scope(self.notices, {}, {}, self, dict(zip(function[0], arguments, strict=True)))._read(*function[1])
        if name not in _FUNCTIONS:
            raise card.error(f"the function {name} is unknown; define it with .func")
        if all(isinstance(argument, float) for argument in arguments):
            return float(_FUNCTIONS[name](*arguments))
        trees, name = list(map(as_tree, arguments)), {"ln": "log"}.get(name, name)
        if name in ("pow", "pwr") and len(trees) == 2:
            return ast.BinOp(trees[0], ast.Pow(), trees[1])
        if name == "abs" and trees == [_S]:
            return ast.parse("sqrt(-s*s)", mode="eval").body
        if name not in expression.FUNCTIONS:
            raise card.error(f"{name} cannot be taken of s; use {', '.join(expression.FUNCTIONS)} and powers")
        return ast.Call(ast.Name(name), trees, [])

    def _function(self, name: str) -> tuple[list[str], Written] | None:
        return self._functions.get(name) or (self._outer._function(name) if self._outer else None)

    def _parameter(self, card: Card, name: str) -> Value:
        """A parameter that names itself, as in r={2*r}, means the one outside."""
        if name not in self._known and name in self._written and name not in self._open:
            self._open.add(name)
            self._known[name] = self.value(*self._written[name])
        if name in self._known:
            self.used.add(name)
            return self._known[name]
        if self._outer:
            return self._outer._parameter(card, name)
        if name == "pi":
            return math.pi
        raise card.error(f"{name!r} is no number, or a .param that is missing or defined by itself; give its value")


def as_tree(value: Value) -> ast.expr:
    """A negative number gets a node for its sign, or it would lose its brackets as the base of a power."""
    if isinstance(value, float):
        return ast.UnaryOp(ast.USub(), ast.Constant(-value)) if value < 0 else ast.Constant(value)
    return value
