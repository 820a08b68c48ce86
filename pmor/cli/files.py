"""pmor inspect, init and convert: working with matrix files."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from pmor.cli import arguments, console
from pmor.cli.arguments import AddCommand, Options
from pmor.errors import InputError
from pmor.io.problems.convert import convert_files
from pmor.io.problems.naming import left_out, model_files, named_files
from pmor.io.problems.netlist import nodal
from pmor.io.problems.netlist.cards import Notices
from pmor.io.problems.netlist.deck import read_deck
from pmor.io.problems.readers import open_matrix_file
from pmor.io.problems.recognition import problem_text, recognise
from pmor.io.problems.triangles import symmetry
from pmor.io.storage.atomic import write_together
from pmor.model.affine import size_text
from pmor.model.band import as_band
from pmor.model.matrix import load_whole


def register(add: AddCommand) -> None:
    parser = add(
        "inspect", "List the matrices in files, with their sizes, types and symmetry, or the subcircuits of a netlist."
    )
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE")
    parser.set_defaults(command=inspect)

    parser = add("init", "Write a commented problem file for matrix files.")
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE")
    arguments.add_band(parser)
    arguments.add_damping(parser)
    arguments.add_ports(parser)
    parser.add_argument("--out", type=Path, default=Path("problem.toml"), metavar="FILE", help="(problem.toml)")
    parser.set_defaults(command=init)

    parser = add("convert", "Collect matrices in one HDF5 file, of which each rank reads its own rows.")
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE")
    parser.add_argument("--out", type=Path, default=Path("model.h5"), metavar="FILE", help="(model.h5)")
    parser.add_argument(
        "--symmetric", choices=["true", "false"], help="whether to mirror a triangle without a symmetry mark"
    )
    parser.set_defaults(command=convert)


def inspect(options: Options) -> None:
    for path in (files := named_files(options.files)):
        if path.suffix.lower() in nodal.ENDINGS:
            _list_subcircuits(path)
            continue
        file, rows = open_matrix_file(path), []
        for name in file.names:
            entry = file.get(name)
            matrix = load_whole(entry.matrix)
            values = matrix.data if sp.issparse(matrix) else matrix
            kind = f"{'sparse' if sp.issparse(matrix) else 'dense'} {matrix.dtype.name}"
            remarks = ["dof map"] * (entry.dofs is not None) + ["NaN or Inf"] * (not np.isfinite(values).all())
            facts = size_text(matrix.shape), kind, str(np.count_nonzero(values)), symmetry(matrix)
            rows.append((name or "-", *facts, "; ".join([*remarks, *entry.notices])))
        rows += [(name, "-", "-", "-", "-", f"skipped: {kind}") for name, kind in file.skipped.items()]
        console.say(f"{path}: {file.format}")
        console.say(console.table(("variable", "size", "type", "nonzeros", "symmetry", ""), rows, left=6))
    console.notify(f"not listed, since its name tells no role: {path}" for path in left_out(options.files, files))


def _require_new(path: Path) -> None:
    if path.exists():
        raise InputError(f"{path} exists already; remove it, or choose another --out")


def _list_subcircuits(path: Path) -> None:
    parts = read_deck(path, Notices()).top.children.values()
    rows = [(part.name, len(part.elements), " ".join(part.pins)) for part in parts]
    console.say(f"{path}: netlist")
    console.say(console.table(("subcircuit", "cards", "pins"), rows, left=3))


def init(options: Options) -> None:
    _require_new(options.out)
    settings: dict[str, Any] = {"unit": options.unit or "rad/s", "damping": arguments.given_damping(options)}
    settings["fixed"] = arguments.given_fixed(options, options.out.parent)
    if options.band:
        as_band(options.band)
        settings["band"] = options.band[0] if len(options.band) == 1 else options.band
    draft = recognise(options.files, arguments.given_ports(options))
    write_together({options.out: problem_text(draft, options.out.parent, settings).encode()})
    console.say(f"wrote {options.out}")
    console.notify(draft.notices + [f"not used: {', '.join(map(str, draft.unused))}"] * bool(draft.unused))
    console.notify(draft.questions + ["the band is missing"] * (not options.band), "to settle")


def convert(options: Options) -> None:
    _require_new(options.out)
    files = model_files(options.files)
    notices = [f"not used: {path}" for path in left_out(options.files, files)]
    symmetric = None if options.symmetric is None else options.symmetric == "true"
    names = convert_files(files, options.out, symmetric, notices)
    console.notify(notices)
    console.say(f"wrote {options.out}: {', '.join(names)}")
