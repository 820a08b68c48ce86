"""The scalar function of s that multiplies a matrix."""

import ast
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from pmor.errors import InputError
from pmor.model import expression, structure
from pmor.model.expression import Constants
from pmor.model.matrix import Array

# Sweeps run in several threads, and a user's callable need not allow for that.
_ONE_CALL_AT_A_TIME = threading.RLock()


class Coefficient(ABC):
    """A complex function of s, evaluated elementwise. Overflow gives Inf or NaN, which callers check."""

    @abstractmethod
    def __call__(self, s: Array) -> Array: ...

    @abstractmethod
    def derivative(self, s: Array) -> Array: ...

    def sensitivity(self, s: Array, constant: str) -> Array:
        """The derivative with respect to a named constant."""
        return np.zeros(np.shape(s), dtype=complex)

    @property
    def polynomial(self) -> Array | None:
        """The coefficients of 1, s, s**2, ..., if this is known to be a polynomial."""
        return None

    @property
    def number(self) -> complex | None:
        """Its value, if it depends on neither s nor a named constant."""
        powers = None if self.names else self.polynomial
        return complex(powers[0]) if powers is not None and len(powers) == 1 else None

    @property
    def names(self) -> set[str]:
        """Of the constants that it uses."""
        return set()

    @property
    @abstractmethod
    def key(self) -> Hashable:
        """Coefficients of one system that have equal keys are the same function."""

    @property
    def components(self) -> dict[Hashable, complex]:
        """It is the sum of these multiples of powers of s or of keys, whatever values the constants take."""
        return {self.key: 1} if self.names or self.polynomial is None else dict(enumerate(self.polynomial))


@dataclass(frozen=True)
class Expression(Coefficient):
    """A coefficient written as text. Its derivative is exact, and it can be stored."""

    tree: ast.expr
    constants: Constants = field(default_factory=dict)

    def __str__(self) -> str:
        return ast.unparse(self.tree)

    def __repr__(self) -> str:
        return repr(str(self))

    def __call__(self, s: Array) -> Array:
        return self._apply(expression.evaluate, s)

    def derivative(self, s: Array) -> Array:
        return self._apply(expression.differentiate, s)

    def sensitivity(self, s: Array, constant: str) -> Array:
        return self._apply(partial(expression.differentiate, by=constant), s)

    def _apply(self, rule: Callable[[ast.expr, Any, Constants], Any], s: Array) -> Array:
        result = np.empty(np.shape(s), dtype=complex)
        with np.errstate(all="ignore"):
            result[...] = rule(self.tree, np.asarray(s, dtype=complex), self.constants)
        return result

    @cached_property
    def polynomial(self) -> Array | None:
        return structure.polynomial(self.tree, self.constants)

    @property
    def names(self) -> set[str]:
        return expression.names_in(self.tree) - expression.RESERVED

    @property
    def key(self) -> Hashable:
        return str(self)


@dataclass(frozen=True)
class Function(Coefficient):
    """A coefficient given as a Python callable of one complex number."""

    function: Callable[[complex], complex]

    def __str__(self) -> str:
        return f"<{getattr(self.function, '__name__', 'callable')}>"

    def __call__(self, s: Array) -> Array:
        with np.errstate(all="ignore"), _ONE_CALL_AT_A_TIME:
            values = [self._at(point) for point in np.asarray(s, dtype=complex).ravel()]
        return np.array(values, dtype=complex).reshape(np.shape(s))

    @property
    def key(self) -> Hashable:
        return "callable", id(self.function)

    def _at(self, s: complex) -> complex:
        try:
            return complex(self.function(s))
        except (OverflowError, ZeroDivisionError):
            return complex("nan")

    def derivative(self, s: Array) -> Array:
        # Steps parallel to the imaginary axis stay on one side of a cut along it.
        step = 1e-5j * np.where(s == 0, 1.0, np.abs(s))
        near, far = self(s + step) - self(s - step), self(s + 2 * step) - self(s - 2 * step)
        return (8 * near - far) / (12 * step)


@dataclass(frozen=True)
class Product(Coefficient):
    """left * right**power, where one of them is no expression."""

    left: Coefficient
    right: Coefficient
    power: int

    def __str__(self) -> str:
        return f"({self.left}) {'*' if self.power > 0 else '/'} ({self.right})"

    def __call__(self, s: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.left(s) * self.right(s) ** self.power

    def derivative(self, s: Array) -> Array:
        return self._slope(s, self.left.derivative(s), self.right.derivative(s))

    def sensitivity(self, s: Array, constant: str) -> Array:
        return self._slope(s, self.left.sensitivity(s, constant), self.right.sensitivity(s, constant))

    def _slope(self, s: Array, of_left: Array, of_right: Array) -> Array:
        with np.errstate(all="ignore"):
            right = self.right(s)
            return of_left * right**self.power + self.power * self.left(s) * right ** (self.power - 1) * of_right

    @property
    def names(self) -> set[str]:
        return self.left.names | self.right.names

    @property
    def key(self) -> Hashable:
        return self.left.key, self.right.key, self.power


def as_coefficient(value: Any, constants: Constants) -> Coefficient:
    """Accept a number, an expression or a callable."""
    if isinstance(value, Coefficient):
        return value
    if expression.is_finite_number(value):
        value = number_text(value)
    if isinstance(value, str):
        return Expression(expression.parse(value, constants), constants)
    if callable(value):
        return Function(value)
    raise InputError(f"{value!r} is no coefficient; give a finite number, an expression in s or a callable")


def quotient(factors: list[Coefficient], divisor: Coefficient) -> Coefficient:
    """The product of the factors over the divisor. Equal ones cancel, so that a polynomial stays one."""
    keys = [factor.key for factor in factors]
    if cancels := divisor.key in keys:
        factors = [factor for number, factor in enumerate(factors) if number != keys.index(divisor.key)]
    product = reduce(partial(_combined, ast.Mult()), [one for one in factors if one.key != "1"] or factors[:1])
    return product if cancels or divisor.key == "1" else _combined(ast.Div(), product, divisor)


def _combined(operation: ast.Mult | ast.Div, left: Coefficient, right: Coefficient) -> Coefficient:
    if isinstance(left, Expression) and isinstance(right, Expression):
        return Expression(ast.BinOp(left.tree, operation, right.tree), {**left.constants, **right.constants})
    return Product(left, right, 1 if isinstance(operation, ast.Mult) else -1)


def number_text(value: complex) -> str:
    """Write a number so that the expression parser reads it back exactly."""
    number = complex(value)
    return repr(number) if number.imag else repr(number.real).removesuffix(".0")
