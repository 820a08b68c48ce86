"""A model as formulas, with the source of every term, so that users see what was understood."""

from collections.abc import Mapping, Sequence
from itertools import accumulate

from pmor.io.problems.terms import IDENTITY, Table
from pmor.model.system import System

_MOST_PORTS = 6


def formulas(system: System, tables: Mapping[str, Sequence[Table]] | None = None) -> list[str]:
    """Without the tables of a problem file, the matrices are called K1, K2, and so on."""
    lines = []
    for role, terms in system.sums.items():
        own = tables[role] if tables else [{"matrix": f"{role}{j}"} for j in range(1, len(terms) + 1)]
        parts = (
            _factor(str(coefficient), table) + _source(table)
            for (coefficient, _), table in zip(terms, own, strict=True)
        )
        lines.append(f"{role}(s) = {' + '.join(parts).replace(' + -', ' - ')}")
    return lines


def _factor(text: str, table: Table) -> str:
    if "table" in table:
        return f"{_factor(str(table.get('coefficient', 1)), {})}fit({table['table']}) "
    text = text.replace(" ** ", "^").replace(" * ", "*").replace(" / ", "/")
    depths = accumulate((mark == "(") - (mark == ")") for mark in text)
    is_sum = any(
        mark in "+-" and not depth and at and text[at - 1] != "e"
        for at, (mark, depth) in enumerate(zip(text, depths, strict=True))
    )
    return {"1": "", "-1": "-"}.get(text, f"({text}) " if is_sum else f"{text} ")


def _source(table: Table) -> str:
    for key in ("dofs", "nodes"):
        if key in table:
            ports = [":".join(map(str, port)) if key == "nodes" else str(port) for port in table[key]]
            return f"{key}({', '.join(ports[:_MOST_PORTS])}{', ...' * (len(ports) > _MOST_PORTS)})"
    return "I" if table["matrix"] == IDENTITY else table["matrix"] + "^T" * bool(table.get("transpose"))
