"""SPICE's arithmetic, parsed into Python's syntax trees."""

import ast
import re
from dataclasses import dataclass
from functools import lru_cache

from pmor.io.netlist.numbers import NUMBER, Ambiguous, number

_TOKEN = re.compile(rf"{NUMBER.pattern}|[^\W\d]\w*|\*\*|\S")
_BRACES = str.maketrans("{}", "()", "'\"")
_SUMS = {"+": ast.Add(), "-": ast.Sub()}
_PRODUCTS = {"*": ast.Mult(), "/": ast.Div()}
_POWERS = ("**", "^")
_LONGEST = 2000


@dataclass(frozen=True)
class Parsed:
    tree: ast.expr
    doubts: tuple[str, ...]
    """What the user should know about this reading."""


@lru_cache(maxsize=4096)
def parse(text: str) -> Parsed:
    """The text is in lower case. Raises ValueError."""
    if len(text) > _LONGEST:
        raise ValueError("too long")
    parser = _Parser(text.translate(_BRACES))
    tree = parser.sum()
    parser.expect("")
    return Parsed(tree, tuple(parser.doubts))


class _Parser:
    """By recursive descent, with one method for each level of precedence."""

    def __init__(self, text: str) -> None:
        self._tokens = [token[0] for token in _TOKEN.finditer(text)][::-1]
        self.doubts: list[str] = []

    @property
    def _next(self) -> str:
        return self._tokens[-1] if self._tokens else ""

    def _take(self) -> str:
        return self._tokens.pop() if self._tokens else ""

    def expect(self, token: str) -> None:
        if self._take() != token:
            raise ValueError(f"{token!r} is missing")

    def sum(self) -> ast.expr:
        tree = self._product(is_first=True)
        while self._next in _SUMS:
            tree = ast.BinOp(tree, _SUMS[self._take()], self._product(is_first=False))
        return tree

    def _product(self, *, is_first: bool) -> ast.expr:
        tree = self._power(is_first=is_first)
        while self._next in _PRODUCTS:
            tree = ast.BinOp(tree, _PRODUCTS[self._take()], self._power(is_first=False))
        return tree

    def _power(self, *, is_first: bool) -> ast.expr:
        is_negative, tree, powers = self._sign(), self._operand(), 0
        while self._next in _POWERS:
            self._take()
            exponent = _signed(self._sign(), self._operand())
            tree, powers = ast.BinOp(tree, ast.Pow(), exponent), powers + 1
        if powers and is_negative and not is_first:
            raise Ambiguous("put brackets around the power that follows a minus sign")
        if powers > 1:
            raise Ambiguous("put brackets around one of its powers")
        return _signed(is_negative, tree)

    def _sign(self) -> bool:
        """Whether the signs that come next are negative in all."""
        is_negative = False
        while self._next in _SUMS:
            is_negative ^= self._take() == "-"
        return is_negative

    def _operand(self) -> ast.expr:
        if (token := self._take()) == "(":
            tree = self.sum()
            self.expect(")")
            return tree
        if match := NUMBER.fullmatch(token):
            if match[2] == "mil":
                raise Ambiguous("write mil as *25.4e-6 in an expression")
            value, doubt = number(match)
            self.doubts += [doubt] * bool(doubt)
            return ast.Constant(value)
        if not token.isidentifier():
            raise ValueError(f"{token!r} is no operand")
        if self._next != "(":
            return ast.Name(token)
        arguments: list[ast.expr] = []
        while self._next == ("," if arguments else "("):
            self._take()
            arguments.append(self.sum())
        self.expect(")")
        return ast.Call(ast.Name(token), arguments, [])


def _signed(is_negative: bool, tree: ast.expr) -> ast.expr:
    return ast.UnaryOp(ast.USub(), tree) if is_negative else tree
