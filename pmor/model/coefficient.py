"""The scalar function of s that multiplies a matrix."""

import ast
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from pmor.errors import InputError
from pmor.model import expression, structure
from pmor.model.expression import Constants
from pmor.model.matrix import Array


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


@dataclass(frozen=True)
class Function(Coefficient):
    """A coefficient given as a Python callable of one complex number."""

    function: Callable[[complex], complex]

    def __str__(self) -> str:
        return f"<{getattr(self.function, '__name__', 'callable')}>"

    def __call__(self, s: Array) -> Array:
        with np.errstate(all="ignore"):
            values = [self._at(point) for point in np.asarray(s, dtype=complex).ravel()]
        return np.array(values, dtype=complex).reshape(np.shape(s))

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


def number_text(value: complex) -> str:
    """Write a number so that the expression parser reads it back exactly."""
    number = complex(value)
    return repr(number) if number.imag else repr(number.real).removesuffix(".0")
