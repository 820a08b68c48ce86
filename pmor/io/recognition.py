"""Describe a model from matrices with the usual names, so that it needs no problem file."""

import json
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pmor.io.readers import MatrixFile, open_matrix_file
from pmor.io.terms import Table
from pmor.io.triangles import occupied

_LETTERS = ("A", "B", "C", "D", "E", "K", "M", "CP", "CV")
_NASTRAN = re.compile(r"([KMB])(AA|AAX|GG|HH|XX|DD)")
_WORDS = {"STIF": "K", "MASS": "M", "DAMP": "D", "DMPV": "D"}


@dataclass(frozen=True)
class Variable:
    file: MatrixFile
    name: str

    @property
    def shape(self) -> tuple[int, int]:
        return self.file.get(self.name).matrix.shape

    def reference(self, folder: Path) -> str:
        path = Path(os.path.relpath(self.file.path, folder)).as_posix()
        return f"{path}:{self.name}" if self.name else path


@dataclass
class Draft:
    """Terms as (role, coefficient, variable, transposed), and what was assumed or is still open."""

    files: list[MatrixFile]
    terms: list[tuple[str, str, Variable, bool]] = field(default_factory=list)
    has_identity: bool = False
    notices: list[str] = field(default_factory=list)
    questions: list[str] = field(default_factory=list)
    unused: list[Variable] = field(default_factory=list)

    def add(self, role: str, coefficient: str, variable: Variable | None, *, transposed: bool = False) -> None:
        if variable is not None:
            self.terms.append((role, coefficient, variable, transposed))

    def description(self, folder: Path) -> Table:
        """The content of a problem file in `folder`."""
        tables: Table = {"K": [{"matrix": "identity", "coefficient": "s"}]} if self.has_identity else {}
        for role, coefficient, variable, transposed in self.terms:
            table: Table = {"matrix": variable.reference(folder), "coefficient": coefficient}
            tables.setdefault(role, []).append(table | ({"transpose": True} if transposed else {}))
        return tables


def model_files(paths: list[Path]) -> list[Path]:
    """Complete a folder, or model.A, or model, to the set of files that belong together."""
    if len(paths) > 1:
        return paths
    path = paths[0]
    if path.is_dir():
        return sorted(p for p in path.iterdir() if p.is_file() and file_letter(p)) or paths
    stem = path.stem if path.suffix[1:].upper() in _LETTERS else path.name
    family = [p for p in path.parent.glob("*") if p.stem == stem and p.suffix[1:].upper() in _LETTERS]
    return paths if not family or (path.exists() and path not in family) else sorted(family)


def file_letter(path: Path) -> str | None:
    """From a name like model.A, A.mtx, model_A.mtx.gz or Job_STIF1.mtx."""
    if path.suffix == ".mapping":
        return None
    name = path.name.upper()
    letter = next((part for part in reversed(re.split(r"[._ -]", name)) if part in _LETTERS), None)
    return letter or next((role for word, role in _WORDS.items() if word in name), None)


def _variable_letter(name: str) -> str | None:
    name = re.split(r"[./]", name.upper())[-1]
    if nastran := _NASTRAN.fullmatch(name):
        return nastran[1].replace("B", "D")
    return name if name in _LETTERS else None


def recognise(paths: list[Path]) -> Draft:
    """Find (E,) A, B, C(, D) or M, (D,) K, B, C. What cannot be decided becomes a question."""
    draft = Draft([open_matrix_file(path) for path in model_files(paths)])
    named: dict[str, Variable] = {}
    loads: list[Variable] = []
    for file in draft.files:
        for name in file.names:
            variable = Variable(file, name)
            letter = _variable_letter(name) or (file_letter(file.path) if len(file.names) == 1 or not name else None)
            if letter in named:
                both = (v.reference(Path()) for v in (named[letter], variable))
                draft.questions.append(f"{' and '.join(both)} could both be {letter}")
            if letter and letter not in named:
                if 0 not in variable.shape:
                    named[letter] = variable
            else:
                (loads if name == "rhs" else draft.unused).append(variable)
    if "B" not in named and loads:
        named["B"] = next((load for load in loads if occupied(load.file.get("rhs").matrix)), loads[0])
        draft.notices.append(f"B is the right-hand side in {named['B'].file.path.name}")
    order = _add_dynamics(draft, named)
    _add_ports(draft, named, order)
    draft.unused += named.values()
    if others := [v.name or v.file.path.name for v in draft.unused]:
        draft.notices.append(f"not used: {', '.join(others[:12])}")
    return draft


def _add_dynamics(draft: Draft, named: dict[str, Variable]) -> int:
    """Move the terms of K from `named` to the draft. Return their size."""
    if "A" in named:
        if "M" in named and ("K" in named or "E" not in named):
            draft.questions.append("there are both A and M, so the model may be of first or of second order")
        order, draft.has_identity = named["A"].shape[0], "E" not in named
        draft.add("K", "s", named.pop("E", None))
        draft.add("K", "-1", named.pop("A"))
        return order
    if not {"M", "K"} <= named.keys():
        draft.questions.append("there is neither an A nor a pair of M and K")
        return 0
    order = max(named["K"].shape[0], named["M"].shape[0])
    draft.add("K", "s**2", named.pop("M"))
    for letter in "DEC":
        if letter in named and named[letter].shape[0] == named[letter].shape[1] > order / 2:
            if letter == "C" and "B" in named:
                draft.questions.append("C is square, so it may be the damping or the output matrix")
            draft.add("K", "s", named.pop(letter))
            break
    draft.add("K", "1", named.pop("K"))
    return order


def _add_ports(draft: Draft, named: dict[str, Variable], order: int) -> None:
    def turned(variable: Variable, axis: int) -> bool:
        wrong_way = variable.shape[axis] != order == variable.shape[1 - axis]
        if wrong_way and 1 not in variable.shape:
            draft.notices.append(f"{variable.reference(Path())} is transposed to fit")
        return wrong_way

    if (B := named.pop("B", None)) is None:
        draft.questions.append("there is no input matrix B")
    else:
        draft.add("B", "1", B, transposed=turned(B, 0))
    outputs = [(c, named.pop(letter)) for letter, c in (("C", "1"), ("CP", "1"), ("CV", "s")) if letter in named]
    for coefficient, C in outputs:
        draft.add("C", coefficient, C, transposed=turned(C, 1))
    if B is not None and not outputs:
        draft.add("C", "1", B, transposed=not turned(B, 0))
        draft.notices.append("there is no C, so it is taken as the transpose of B")
    if (D := named.pop("D", None)) and occupied(D.file.get(D.name).matrix):
        draft.add("D", "1", D)


def problem_text(draft: Draft, folder: Path, settings: dict[str, Any]) -> str:
    """Write a commented problem file. `settings` are top-level keys and sections that the user gave."""
    lines = ["# H(s) = C(s) K(s)^-1 B(s) + D(s). Each of K, B, C and D is a sum of terms: coefficient * matrix."]
    lines += [f"# To settle: {question}." for question in draft.questions]
    lines += [f"# Note: {notice}." for notice in draft.notices]
    band = f"band = {json.dumps(settings['band'])}" if "band" in settings else "# band = [LOW, HIGH]  # required"
    lines += ["", band, f'unit = "{settings.get("unit", "rad/s")}"  # or "Hz"; s itself is always in rad/s']
    lines += ['# map = "FILE"  # ANSYS mapping file or node list, to name inputs and outputs by node']
    tables = draft.description(folder)
    for role in "KBCD":
        for table in tables.get(role, []):
            lines += [
                "",
                f"[[{role}]]",
                *(f"{k} = {json.dumps(v, ensure_ascii=False)}" for k, v in table.items()),
            ]
        if role in "BC" and role not in tables:
            lines += [
                "",
                f"[[{role}]]  # give one of these",
                "# dofs = [1]",
                '# nodes = [[12, "UZ"]]',
                '# matrix = "FILE"',
            ]
    for variable in draft.unused[:12] if "K" not in tables else ():
        lines += [
            "",
            "# [[K]]",
            f"# matrix = {json.dumps(variable.reference(folder))}",
            '# coefficient = "1"',
        ]
    if damping := settings.get("damping"):
        lines += ["", "[damping]", *(f"{key} = {json.dumps(value)}" for key, value in damping.items())]
    elif not draft.has_identity:
        lines += ["", "# [damping]", "# rayleigh = [0.0, 1e-6]  # alpha M + beta K", "# hysteretic = 0.02"]
    return "\n".join([*lines, "", "[reduce]  # defaults for the flags of pmor run", "tol = 1e-4", ""])
