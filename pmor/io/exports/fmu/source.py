"""The C source of an FMU: the numbers of one model, before the fixed code in the .c files here.

It holds no text of the user's, except the FMU's name, which is an identifier.
"""

import ast
from collections.abc import Iterator
from importlib.resources import files

import numpy as np

from pmor.io.exports.fmu.equations import Equations
from pmor.model.coefficient import Expression
from pmor.model.expression import evaluate, names_in

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.USub: "-", ast.UAdd: "+"}


def model_source(equations: Equations, inputs: int, outputs: int) -> str:
    names = list(equations.ranges.ends)
    sizes = {"NX": equations.order, "NU": inputs, "NY": outputs, "NP": len(names), "BLOCKS": len(equations.ends) - 1}
    lines = ["/* A reduced model, written by pmor. It needs only the C library. */", "#include <math.h>"]
    lines += [f"#define {key} {value}" for key, value in sizes.items()]
    lines += [f"#define HAS_E {int('E' in equations.matrices)}"]
    lines += [f"static const int block_ends[] = {{{', '.join(map(str, equations.ends))}}};"]
    ends = np.array([*equations.ranges.ends.values(), (0, 0)])
    for key, values in (("nominal", [*equations.nominal, 0]), ("lowest", ends[:, 0]), ("highest", ends[:, 1])):
        lines += [f"static const double {key}[] = {{{', '.join(repr(float(value)) for value in values)}}};"]
    return "\n".join([*lines, *_assembly(equations, names), ""])


def whole_source(model: str, name: str, token: str, version: int) -> str:
    fixed = (files("pmor.io.exports.fmu").joinpath(part).read_text() for part in ("core.c", f"fmi{version}.c"))
    prefix = [f"#ifndef FMI{version}_FUNCTION_PREFIX", f"#define FMI{version}_FUNCTION_PREFIX {name}_", "#endif"]
    return "\n".join([model, *prefix, f'#define TOKEN "{token}"', "", *fixed])


def _assembly(equations: Equations, names: list[str]) -> Iterator[str]:
    yield "typedef struct { int at; double value; } Entry;"
    calls = []
    for letter, terms in equations.matrices.items():
        for number, (factor, matrix) in enumerate(term for term in terms if term[1].any()):
            table, flat = f"{letter}_{number}", matrix.ravel()
            yield f"static const Entry {table}[] = {{"
            yield from (f"{{{at}, {float(flat[at])!r}}}," for at in np.flatnonzero(flat))
            yield "};"
            weight = "1.0" if factor is None else _in_c(factor.tree, factor, names)
            calls += [f"    add({letter}, {weight}, {table}, {np.count_nonzero(flat)});"]
    yield "static void add(double *matrix, double weight, const Entry *entries, int count) {"
    yield "    for (int i = 0; i < count; i++) matrix[entries[i].at] += weight * entries[i].value;"
    yield "}"
    yield "static void assemble(const double *p, double *E, double *A, double *B, double *C, double *F, double *D) {"
    yield from [*calls, "}"]


def _in_c(node: ast.expr, factor: Expression, parameters: list[str]) -> str:
    def part(inner: ast.expr) -> str:
        return _in_c(inner, factor, parameters)

    if names_in(node).isdisjoint(parameters):
        return f"({float(np.real(evaluate(node, None, factor.constants)))!r})"
    match node:
        case ast.Name(name):
            return f"p[{parameters.index(name)}]"
        case ast.UnaryOp(op, operand):
            return f"({_OPERATORS[type(op)]}{part(operand)})"
        case ast.BinOp(left, ast.Pow(), right):
            return f"pow({part(left)}, {part(right)})"
        case ast.BinOp(left, op, right):
            return f"({part(left)} {_OPERATORS[type(op)]} {part(right)})"
        case ast.Call(ast.Name(function), [argument]):
            return f"{function}({part(argument)})"
    raise TypeError(f"no expression has a node like {ast.dump(node)}")
