"""Reduced models as files of matrices: for MATLAB, and in Matrix Market form."""

import ast
import io
import itertools
import json
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from pmor.model.band import Band
from pmor.model.coefficient import number_text
from pmor.model.matrix import Array, to_floating
from pmor.model.parameters import Ranges
from pmor.model.ports import Ports
from pmor.model.system import System
from pmor.rational.realization import FirstOrder

_KEYWORDS = (
    "case",
    "catch",
    "classdef",
    "elseif",
    "end",
    "function",
    "otherwise",
    "parfor",
    "persistent",
    "spmd",
    "switch",
)


def _named_matrices(model: System) -> dict[str, Array]:
    return {f"{role}{j}": to_floating(m) for role, terms in model.sums.items() for j, m in enumerate(terms.stack, 1)}


def _first_order_matrices(form: FirstOrder) -> dict[str, Array]:
    return {name: getattr(form, name) for name in "EABCD"}


def matlab_names(model: System) -> dict[str, str]:
    """A name for each constant. MATLAB's start with a letter, have at most 63, and are none of its keywords."""
    names = {name: name for name in model.constants if name[0] != "_" and len(name) < 64 and name not in _KEYWORDS}
    for name in (name for name in model.constants if name not in names):
        options = (f"x{number or ''}_{name.lstrip('_')}"[:63] for number in itertools.count())
        names[name] = next(option for option in options if option not in names.values())
    return names


class _ForMatlab(ast.NodeTransformer):
    """MATLAB takes a ^ b ^ c from the left, so an exponent that is more than one word gets brackets."""

    def __init__(self, names: dict[str, str]) -> None:
        self._names = names

    def visit_Name(self, node: ast.Name) -> ast.Name:
        return ast.Name(self._names.get(node.id, node.id))

    def visit_BinOp(self, node: ast.BinOp) -> ast.BinOp:
        left, right = self.visit(node.left), self.visit(node.right)
        if isinstance(node.op, ast.Pow) and isinstance(right, ast.BinOp | ast.UnaryOp):
            right = ast.Name(f"({ast.unparse(right)})")
        return ast.BinOp(left, node.op, right)


def mat_variables(model: System, ranges: Ranges, ports: Ports, form: FirstOrder | None) -> dict[str, Any]:
    """K1, K2, ..., with their coefficients in MATLAB's syntax; or E, A, B, C, D of a first-order form."""
    variables: dict[str, Any]
    if form is None:
        variables = dict(_named_matrices(model))
        names = matlab_names(model)
        for role, terms in model.sums.items():
            texts = [
                ast.unparse(_ForMatlab(names).visit(ast.parse(str(c), mode="eval"))).replace("**", "^")
                for c, _ in terms
            ]
            variables[f"{role}_coefficients"] = np.array(texts, dtype=object)
        if model.constants:
            variables["constants"] = {names[name]: value for name, value in model.constants.items()}
        if ranges:
            variables["parameters"] = {names[name]: np.array(ends) for name, ends in ranges.ends.items()}
    else:
        variables = {**_first_order_matrices(form), "fit_error": form.error}
    return variables | {key: np.array(side.names, dtype=object) for key, side in ports.named.items()}


def mat_bytes(variables: dict[str, Any]) -> bytes:
    stream = io.BytesIO()
    scipy.io.savemat(stream, variables, long_field_names=True)
    return stream.getvalue()


def matrix_market_paths(folder: Path, model: System, *, first_order: bool) -> list[Path]:
    if first_order:
        return [folder / f"{name}.mtx" for name in "EABCD"]
    return [*(folder / f"{name}.mtx" for name in _named_matrices(model)), folder / "problem.toml"]


def matrix_market_files(
    folder: Path, model: System, band: Band | None, ranges: Ranges, ports: Ports, form: FirstOrder | None
) -> dict[Path, bytes]:
    """One file a matrix. Structured terms come with a problem file, which holds their coefficients."""
    files, names = {}, [f"{key} = {json.dumps(side.names, ensure_ascii=False)}" for key, side in ports.named.items()]
    for name, matrix in (_named_matrices(model) if form is None else _first_order_matrices(form)).items():
        stream = io.BytesIO()
        comment = (
            ""
            if form is None
            else "\n".join([f"fit error {form.error:.3g}", *names]).encode("ascii", "backslashreplace").decode()
        )
        scipy.io.mmwrite(stream, matrix, comment=comment, precision=17, symmetry="general")
        files[folder / f"{name}.mtx"] = stream.getvalue()
    if form is None:
        lines = [f"band = {json.dumps(band.intervals)}"] if band else []
        lines += names
        lines += [
            "",
            "[constants]",
            *(f'{name} = "{number_text(value)}"' for name, value in model.constants.items()),
        ]
        if ranges:
            lines += ["", "[parameters]", *(f"{name} = {json.dumps(ends)}" for name, ends in ranges.ends.items())]
        for role, terms in model.sums.items():
            for j, (coefficient, _) in enumerate(terms, 1):
                lines += ["", f"[[{role}]]", f'matrix = "{role}{j}.mtx"', f'coefficient = "{coefficient}"']
        files[folder / "problem.toml"] = "\n".join([*lines, ""]).encode()
    return files
