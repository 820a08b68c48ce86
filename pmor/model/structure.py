"""What the tree of an expression reveals: whether it is a polynomial, and where it can be singular."""

import ast
from collections.abc import Collection, Iterable, Iterator
from functools import reduce

import numpy as np
from numpy.polynomial import polynomial as poly

from pmor.model.expression import Constants, depends_on_s, evaluate, names_in
from pmor.model.matrix import Array

MAX_DEGREE = 12


Ratio = tuple[Array, Array]
"""A numerator and a denominator, each as the coefficients of 1, s, s**2, ..."""


def polynomial(node: ast.expr, constants: Constants) -> Array | None:
    """Return the coefficients of 1, s, s**2, ..., or None if this is no polynomial of modest degree."""
    found = ratio(node, constants)
    return found[0] if found and len(found[1]) == 1 else None


def ratio(node: ast.expr, constants: Constants) -> Ratio | None:
    """With a monic denominator. None if this is no rational function of modest degree. Nothing is cancelled."""
    if not depends_on_s(node):
        return np.array([evaluate(node, None, constants)]), np.ones(1)
    match node:
        case ast.Name():
            return np.array([0.0, 1.0]), np.ones(1)
        case ast.UnaryOp(op, operand) if inner := ratio(operand, constants):
            return (-inner[0], inner[1]) if isinstance(op, ast.USub) else inner
        case ast.BinOp(left, op, right) if (a := ratio(left, constants)) and (b := ratio(right, constants)):
            if (result := _combine(a, op, b)) and max(map(len, result)) <= MAX_DEGREE + 1 and result[1][-1] != 0:
                return result[0] / result[1][-1], result[1] / result[1][-1]
    return None


def _combine(left: Ratio, op: ast.operator, right: Ratio) -> Ratio | None:
    (a, b), (c, d) = left, right
    match op:
        case ast.Add() if np.array_equal(b, d):
            return poly.polyadd(a, c), b
        case ast.Add():
            return poly.polyadd(poly.polymul(a, d), poly.polymul(c, b)), poly.polymul(b, d)
        case ast.Sub():
            return _combine(left, ast.Add(), (-c, d))
        case ast.Mult():
            return poly.polymul(a, c), poly.polymul(b, d)
        case ast.Div():
            return _combine(left, ast.Mult(), (d, c))
        case ast.Pow() if len(c) == len(d) == 1 and c[0] in range(-MAX_DEGREE, MAX_DEGREE + 1):
            top, bottom = (poly.polypow(part, int(abs(c[0]))) for part in left)
            return (top, bottom) if c[0].real >= 0 else (bottom, top)
    return None


def critical_parts(
    tree: ast.expr, constants: Constants, variables: Collection[str] = ("s",)
) -> Iterator[tuple[ast.expr, bool]]:
    """Yield (part, has_cut). The tree is analytic where no part vanishes, or is negative if it has a cut."""

    def varies(part: ast.expr) -> bool:
        return not names_in(part).isdisjoint(variables)

    for node in ast.walk(tree):
        match node:
            case ast.BinOp(_, ast.Div(), denominator) if varies(denominator):
                yield denominator, False
            case ast.BinOp(base, ast.Pow(), exponent) if varies(base):
                power = 0.5 if varies(exponent) else complex(evaluate(exponent, None, constants))
                if power != round(power.real):
                    yield base, True
                elif power.real < 0:
                    yield base, False
            case ast.Call(ast.Name("sqrt" | "log"), [argument]) if varies(argument):
                yield argument, True
            case ast.Call(ast.Name("tan" | "tanh" as name), [argument]) if varies(argument):
                yield ast.Call(ast.Name("cos" if name == "tan" else "cosh"), [argument], []), False


def powers_of_s(
    node: ast.expr, constants: Constants, varied: Collection[str], degree: int
) -> dict[int, ast.expr] | None:
    """The factor of each power of s, if this is a polynomial of at most this degree for all `varied` values."""

    def parts(node: ast.expr) -> dict[int, ast.expr] | None:
        return powers_of_s(node, constants, varied, degree)

    if not depends_on_s(node):
        return {0: node}
    match node:
        case ast.Name():
            return {1: ast.Constant(1)}
        case ast.UnaryOp(op, operand) if inner := parts(operand):
            return {power: ast.UnaryOp(op, factor) for power, factor in inner.items()}
        case ast.BinOp(left, ast.Sub(), right):
            return parts(ast.BinOp(left, ast.Add(), ast.UnaryOp(ast.USub(), right)))
        case ast.BinOp(left, ast.Add(), right) if (a := parts(left)) and (b := parts(right)):
            return _collected([*a.items(), *b.items()])
        case ast.BinOp(left, ast.Mult(), right) if (a := parts(left)) and (b := parts(right)):
            products = [(i + j, ast.BinOp(x, ast.Mult(), y)) for i, x in a.items() for j, y in b.items()]
            return _collected(products) if max(a) + max(b) <= degree else None
        case ast.BinOp(left, ast.Div(), right) if not depends_on_s(right) and (a := parts(left)):
            return {power: ast.BinOp(factor, ast.Div(), right) for power, factor in a.items()}
        case ast.BinOp(base, ast.Pow(), exponent) if names_in(exponent).isdisjoint({"s", *varied}):
            if (power := evaluate(exponent, None, constants)) in range(degree + 1):
                return parts(
                    reduce(lambda x, y: ast.BinOp(x, ast.Mult(), y), [base] * int(power.real) or [ast.Constant(1)])
                )
    return None


def _collected(parts: Iterable[tuple[int, ast.expr]]) -> dict[int, ast.expr]:
    sums: dict[int, ast.expr] = {}
    for power, factor in parts:
        sums[power] = ast.BinOp(sums[power], ast.Add(), factor) if power in sums else factor
    return sums
