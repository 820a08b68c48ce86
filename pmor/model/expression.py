"""Scalar expressions in s: parsed to a checked syntax tree, never executed."""

import ast
import cmath
import keyword
import operator
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pmor.errors import InputError

MAX_LENGTH = 10_000
MAX_DEPTH = 150

FUNCTIONS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "exp": (np.exp, np.exp),
    "log": (np.log, lambda z: 1 / z),
    "sqrt": (np.sqrt, lambda z: 0.5 / np.sqrt(z)),
    "sin": (np.sin, np.cos),
    "cos": (np.cos, lambda z: -np.sin(z)),
    "tan": (np.tan, lambda z: 1 + np.tan(z) ** 2),
    "sinh": (np.sinh, np.cosh),
    "cosh": (np.cosh, np.sinh),
    "tanh": (np.tanh, lambda z: 1 - np.tanh(z) ** 2),
}
"""Each function with its derivative."""

RESERVED = frozenset({"s", "pi", *FUNCTIONS})
Constants = Mapping[str, complex]


def _power(base: Any, exponent: Any) -> Any:
    if np.isrealobj(base) and np.any(base < 0):
        base = np.complex128(base)
    return base**exponent


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: _power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def check_constants(constants: Mapping[str, Any]) -> dict[str, complex]:
    """Return the constants as floats or complex numbers, refusing bad names and values."""
    checked: dict[str, complex] = {}
    for name, value in constants.items():
        usable = isinstance(name, str) and name.isascii() and name.isidentifier()
        if not usable or keyword.iskeyword(name) or name in RESERVED:
            raise InputError(f"{name!r} cannot name a constant; choose another word of letters and digits")
        if not is_finite_number(value):
            raise InputError(f"the constant {name} is {value!r}; give a finite number")
        checked[name] = complex(value) if complex(value).imag else complex(value).real
    return checked


def is_finite_number(value: Any) -> bool:
    if isinstance(value, bool) or not isinstance(value, int | float | complex | np.number):
        return False
    try:
        return cmath.isfinite(value)
    except OverflowError:
        return False


def parse(text: str, constants: Constants) -> ast.expr:
    """Return the tree of an expression, with every node checked."""
    shown = repr(text if len(text) <= 60 else text[:57] + "...")
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression {shown} is longer than {MAX_LENGTH} characters; shorten it")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(" ".join(text.replace("^", "**").split()), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(
            f"cannot read the expression {shown}: {getattr(error, 'msg', 'it is nested too deeply')}; "
            "write it like 2*s**2 + exp(-tau*s)"
        ) from None
    try:
        _check(tree, constants, 0)
    except InputError as error:
        raise InputError(f"in the expression {shown}: {error}") from None
    return tree


def _check(node: ast.expr, constants: Constants, depth: int) -> bool:
    """Refuse what is outside the language. Return whether the node depends on s."""
    if depth > MAX_DEPTH:
        raise InputError(f"it is nested more than {MAX_DEPTH} levels deep; simplify it")
    match node:
        case ast.Constant(number) if is_finite_number(number):
            return False
        case ast.Name(name):
            if name not in ("s", "pi") and name not in constants:
                hint = "write 1j" if name in "ijIJ" else "define it among the constants"
                raise InputError(f"the name {name!r} is unknown; {hint}")
            return name == "s"
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            children = [operand]
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            children = [left, right]
        case ast.Call(ast.Name(name), [argument], []) if name in FUNCTIONS:
            children = [argument]
        case _:
            raise InputError(
                "only finite numbers, s, pi, constants, + - * / ** and the functions "
                f"{' '.join(FUNCTIONS)} of one argument are allowed"
            )
    varies = [_check(child, constants, depth + 1) for child in children]
    if not any(varies):
        with np.errstate(all="ignore"):
            if not np.isfinite(evaluate(node, None, constants)):
                raise InputError(f"{ast.unparse(node)[:40]} is not a finite number; correct it")
    return any(varies)


def evaluate(node: ast.expr, s: Any, constants: Constants) -> Any:
    """Evaluate on principal branches. Real parts stay real, so that no zero changes its sign on a cut."""
    match node:
        case ast.Constant(number):
            return _scalar(number)
        case ast.Name(name):
            return s if name == "s" else _scalar(np.pi if name == "pi" else constants[name])
        case ast.UnaryOp(op, operand):
            return _OPERATORS[type(op)](evaluate(operand, s, constants))
        case ast.BinOp(left, op, right):
            return _OPERATORS[type(op)](evaluate(left, s, constants), evaluate(right, s, constants))
        case ast.Call(ast.Name(name), [argument]):
            return FUNCTIONS[name][0](np.asarray(evaluate(argument, s, constants), dtype=complex)[()])
    raise TypeError(f"unchecked node {node!r}")


def _scalar(number: Any) -> Any:
    return np.complex128(number) if isinstance(number, complex) else np.float64(number)


def names_in(node: ast.AST) -> set[str]:
    return {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}


def substituted(node: ast.expr, meanings: Mapping[str, ast.expr]) -> ast.expr:
    """A new tree, in which names are replaced."""
    match node:
        case ast.Name(name):
            return meanings.get(name, node)
        case ast.UnaryOp(op, operand):
            return ast.UnaryOp(op, substituted(operand, meanings))
        case ast.BinOp(left, op, right):
            return ast.BinOp(substituted(left, meanings), op, substituted(right, meanings))
        case ast.Call(function, [argument]):
            return ast.Call(function, [substituted(argument, meanings)], [])
    return node


def depends_on_s(node: ast.AST) -> bool:
    return "s" in names_in(node)


def differentiate(node: ast.expr, s: Any, constants: Constants, by: str = "s") -> Any:
    """Evaluate the exact derivative with respect to s or a constant, by the chain rule."""
    return _with_slope(node, s, constants, by)[1]


def _with_slope(node: ast.expr, s: Any, constants: Constants, by: str) -> tuple[Any, Any]:
    match node:
        case ast.Name(name) if name == by:
            return evaluate(node, s, constants), 1.0
        case ast.UnaryOp(op, operand):
            value, slope = _with_slope(operand, s, constants, by)
            return _OPERATORS[type(op)](value), _OPERATORS[type(op)](slope)
        case ast.BinOp(left, op, right):
            (a, da), (b, db) = _with_slope(left, s, constants, by), _with_slope(right, s, constants, by)
            value = _OPERATORS[type(op)](a, b)
            return value, 0.0 if _is_flat(da) and _is_flat(db) else _binary_slope(op, value, a, da, b, db)
        case ast.Call(ast.Name(name), [argument]):
            inner, slope = _with_slope(argument, s, constants, by)
            inner = np.asarray(inner, dtype=complex)[()]
            return FUNCTIONS[name][0](inner), 0.0 if _is_flat(slope) else FUNCTIONS[name][1](inner) * slope
    return evaluate(node, s, constants), 0.0


def _is_flat(slope: Any) -> bool:
    """Whether this is the slope of a constant part, which must stay zero even where a rule is singular."""
    return type(slope) is float and not slope


def _binary_slope(op: ast.operator, value: Any, a: Any, da: Any, b: Any, db: Any) -> Any:
    match op:
        case ast.Mult():
            return da * b + a * db
        case ast.Div():
            return (da - value * db) / b
        case ast.Pow() if _is_flat(db):
            # The base of (s*tau)**alpha does not move with tau at s = 0, though the power is infinitely steep there.
            return np.where(da == 0, 0, b * _power(a, b - 1) * da)
        case ast.Pow():
            base = np.asarray(a, dtype=complex)
            return np.where((value == 0) & (da == 0), 0, value * (db * np.log(base) + b * da / base))
    return _OPERATORS[type(op)](da, db)
