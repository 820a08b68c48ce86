"""Flags that several commands share, and what they stand for."""

import argparse
import os
import re
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from pmor import examples
from pmor.analysis.ranges import require_defined
from pmor.backends.communication.team import Team
from pmor.cli import console
from pmor.errors import InputError
from pmor.io.problems import problem as problem_files
from pmor.io.problems.naming import model_files
from pmor.io.problems.netlist import nodal
from pmor.io.problems.problem import Problem
from pmor.io.problems.recognition import recognise
from pmor.io.problems.terms import Table, within
from pmor.methods.settings import Settings, as_settings
from pmor.model.band import UNITS, Band, as_band
from pmor.model.parameters import NO_RANGES, Ranges, as_ranges

AddCommand = Callable[[str, str], argparse.ArgumentParser]
Options = argparse.Namespace
SOLVER_SETTINGS = ("groups", "solver", "memory")


def unit(text: str) -> str:
    return {known.lower(): known for known in UNITS}.get(text.lower(), text)


def add_ports(parser: argparse.ArgumentParser) -> None:
    for flag in ("input", "output"):
        purpose = f"for matrix files: an {flag} at a dof like 39, or at a node and direction like 28:3; repeat for more"
        parser.add_argument(f"--{flag}", action="append", metavar="DOF", help=purpose)
    purpose = "for matrix files: clamp a dof, a node and direction, or those that a text file lists; repeat for more"
    parser.add_argument("--fixed", action="append", metavar="DOF", help=purpose)


def given_fixed(options: Options, folder: Path) -> list[Any]:
    """As the key of a problem file in this folder would list them."""

    def item(word: str) -> Any:
        if node := re.fullmatch(r"(-?\d+):(\w+)", word):
            return [int(node[1]), node[2]]
        return int(word) if re.fullmatch(r"-?\d+", word) else os.path.relpath(os.path.realpath(word), folder.resolve())

    return list(map(item, options.fixed or ()))


def given_ports(options: Options) -> dict[str, Table]:
    ports: dict[str, Table] = {}
    for role, flag in (("B", "input"), ("C", "output")):
        if words := getattr(options, flag):
            if all(re.fullmatch(r"\d+", word) for word in words):
                ports[role] = {"dofs": list(map(int, words))}
            elif all(re.fullmatch(r"-?\d+:\w+", word) for word in words):
                ports[role] = {"nodes": [[int(node), way] for node, way in (word.split(":") for word in words)]}
            else:
                raise InputError(f"--{flag} is {' '.join(words)}; give all as dofs like 39, or all like 28:3 or 28:UZ")
    return ports


def add_band(parser: argparse.ArgumentParser) -> None:
    purpose = "frequencies of interest; repeat for a union"
    parser.add_argument("--band", nargs=2, type=float, action="append", metavar=("LO", "HI"), help=purpose)
    parser.add_argument(
        "--unit", type=unit, choices=list(UNITS), help="of frequencies (the problem's or model's own, else rad/s)"
    )


def add_damping(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--rayleigh", nargs=2, type=float, metavar=("ALPHA", "BETA"), help="add damping alpha M + beta K"
    )
    parser.add_argument("--hysteretic", type=float, metavar="ETA", help="add damping i eta K")


def add_problem(parser: argparse.ArgumentParser, count: str) -> None:
    purpose = f"a problem file, matrix files, a netlist, or one of: {', '.join(examples.NAMES)}"
    parser.add_argument("problem", nargs=count, metavar="PROBLEM", help=purpose)
    add_band(parser)
    add_damping(parser)
    add_ports(parser)
    parser.add_argument("--ports", nargs="+", metavar="NODE", help="for a netlist: the nodes of its ports")
    parser.add_argument("--subcircuit", metavar="NAME", help="for a netlist: the part of a library to take")
    parser.add_argument("--ground", nargs="+", metavar="NODE", help="for a netlist: nodes that are the reference")
    purpose = "for a netlist: make its current sources the inputs, one for each waveform"
    parser.add_argument("--sources", action="store_true", help=purpose)
    parser.add_argument("--size", type=int, metavar="N", help="about how many unknowns a generated model gets")


def add_settings(parser: argparse.ArgumentParser, names: Collection[str] | None = None) -> None:
    for option in fields(Settings):
        if names is None or option.name in names:
            rule = option.metadata
            purpose = rule["help"] + ("" if option.default is None else f" ({option.default})")
            parser.add_argument(
                f"--{option.name.replace('_', '-')}",
                type=rule["kind"],
                choices=rule.get("choices"),
                nargs="+" if rule.get("many") else None,
                metavar={int: "N", float: "X", complex: "S"}.get(rule["kind"]),
                help=purpose,
            )


def add_vary(parser: argparse.ArgumentParser) -> None:
    purpose = "make a constant a parameter with this range; repeat for more"
    parser.add_argument("--vary", nargs=3, action="append", metavar=("NAME", "LO", "HI"), help=purpose)


def given_ranges(options: Options) -> Ranges:
    given = [(name, [number(f"--vary {name}", end) for end in ends]) for name, *ends in options.vary or ()]
    return as_ranges(once_each("--vary", given))


def number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag}: {text!r} is not a number; write it like 50 or 1e-3") from None


def once_each(flag: str, given: list[tuple[str, list[float]]]) -> dict[str, list[float]]:
    if repeated := [name for name, count in Counter(name for name, _ in given).items() if count > 1]:
        raise InputError(f"{flag} names {repeated[0]} twice; give it once")
    return dict(given)


def given_settings(options: Options) -> dict[str, Any]:
    return {f.name: value for f in fields(Settings) if (value := getattr(options, f.name, None)) is not None}


def settings_for(options: Options, problem: Problem, **fixed: Any) -> Settings:
    return as_settings(problem.defaults | given_settings(options) | fixed)


def given_damping(options: Options) -> dict[str, Any]:
    return {name: value for name in ("rayleigh", "hysteretic") if (value := getattr(options, name)) is not None}


def given_band(options: Options, own: Band | None, own_unit: str) -> Band | None:
    """--band is in --unit, else in the unit of the problem. --unit alone changes only how it is shown."""
    if options.band:
        return as_band(options.band, options.unit or own_unit)
    return own and replace(own, unit=options.unit or own.unit)


def open_problem(team: Team, options: Options, default_band: Band | None = None, varied: Ranges = NO_RANGES) -> Problem:
    """Read the problem on the root, show what was understood, and tell the other ranks. Collective."""
    problem = None
    with team.abort_on_error():
        with team.agree():
            if team.is_root:
                problem = _read_problem(options, default_band, varied)
                with within(problem.name):
                    require_defined(problem.system, problem.band, problem.ranges)
                console.describe(problem)
        return problem_files.shared(team, problem)


def _read_problem(options: Options, default_band: Band | None, varied: Ranges) -> Problem:
    names = options.problem or [examples.DEFAULT]
    name, paths, damping = " ".join(names), [Path(name) for name in names], given_damping(options)
    ports = given_ports(options)
    if any(path.suffix.lower() in nodal.ENDINGS for path in paths):
        return _read_netlist(options, paths, default_band, has_extras=bool(damping or ports or varied or options.fixed))
    for flag in ("ports", "subcircuit", "ground", "sources"):
        if getattr(options, flag):
            raise InputError(f"--{flag} is for a netlist, which ends in {', '.join(nodal.ENDINGS)}; leave it out")
    if name in examples.NAMES and not paths[0].is_file():
        if damping or ports or options.fixed:
            raise InputError(
                f"{name} is complete; --rayleigh, --hysteretic, --input, --output and --fixed apply to files"
            )
        given_band(options, None, "rad/s")
        problem = examples.built_in(name, options.size)
        own_band = given_band(options, default_band or problem.band, problem.band.unit) or problem.band
        return replace(problem, band=own_band, ranges=varied)
    if not next(iter(model_files(paths)), paths[0]).exists():
        raise InputError(
            f"{names[0]} does not exist; give a problem file, matrix files or one of: {', '.join(examples.NAMES)}"
        )
    examples.refuse_size(name, options.size)
    files, notices = None, []
    if len(paths) == 1 and problem_files.is_problem_file(paths[0]):
        description, folder = problem_files.read_toml(paths[0]), paths[0].parent
        description |= {role: [table] for role, table in ports.items()}
    else:
        draft, folder = recognise(paths, ports), Path()
        if draft.questions:
            raise InputError(f"{name}: {draft.questions[0]}; write a problem file, which pmor init starts for you")
        description, notices = draft.description(folder), draft.notices
        files = {Path(os.path.relpath(file.path)): file for file in draft.files}
    if damping:
        description["damping"] = damping
    if options.fixed:
        own = description.get("fixed", [])
        description["fixed"] = (own if isinstance(own, list) else [own]) + given_fixed(options, folder)
    if isinstance(own := description.get("parameters", {}), dict):
        description["parameters"] = own | dict(varied.ends)
    band = given_band(options, default_band, description.get("unit", "rad/s"))
    problem = problem_files.build_problem(name, description, folder, band, files)
    return replace(
        problem,
        band=replace(problem.band, unit=options.unit or problem.band.unit),
        notices=notices + problem.notices,
    )


def _read_netlist(options: Options, paths: list[Path], default_band: Band | None, *, has_extras: bool) -> Problem:
    examples.refuse_size(str(paths[0]), options.size)
    if len(paths) > 1 or has_extras:
        raise InputError(
            "a netlist stands alone: add files with .include, and leave out damping, --vary, --input and --fixed"
        )
    if (band := given_band(options, default_band, default_band.unit if default_band else "rad/s")) is None:
        raise InputError("the frequency band is missing; give --band LOW HIGH --unit Hz")
    chosen = nodal.NetlistOptions(options.subcircuit, options.ground or (), options.sources)
    problem = nodal.netlist_problem(paths[0], options.ports, band, chosen)
    guesses = ["the band is in rad/s; --unit Hz takes it in hertz, as SPICE does"] * (
        not options.unit and not default_band
    )
    return replace(problem, notices=problem.notices + guesses)


def add_points(parser: argparse.ArgumentParser, default: int) -> None:
    def count(text: str) -> int:
        if int(text) < 8:
            raise argparse.ArgumentTypeError("give 8 or more")
        return int(text)

    parser.add_argument(
        "--points",
        type=count,
        default=default,
        metavar="N",
        help=f"full-order solves of the sweep ({default})",
    )
