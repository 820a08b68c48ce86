"""An export replaces earlier exports, and no other file."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
from conftest import saved

import pmor

SYSTEM = pmor.System([("s + a", np.eye(2))], [1, 2], [1, 2], constants={"a": 1})


@pytest.mark.parametrize(
    ("out", "flags", "file"),
    [
        *((name, ("--as", "Z"), name) for name in ("a.cir", "a.s1p", "a.ts")),
        *((name, (), name) for name in ("a.fmu", "a.mat")),
        ("a.mat", ("--first-order",), "a.mat"),
        ("folder", (), "folder/K1.mtx"),
        ("folder", (), "folder/problem.toml"),
        ("folder", ("--first-order",), "folder/A.mtx"),
    ],
)
def test_only_exports_and_empty_files_are_replaced(out, flags, file, cli):
    saved(SYSTEM, (0.1, 10), ranges={"a": (1, 2)}, inputs=["force"])
    command, path = ("export", "rom.h5", "--out", out, *flags), Path(file)
    path.parent.mkdir(exist_ok=True)
    path.touch()
    cli(*command).succeeded()
    cli(*command).succeeded()
    if path.suffix == ".mat":
        scipy.io.savemat(path, {name: np.eye(2) for name in "ABC"})
    else:
        path.write_text("* my own\n" + path.read_text(errors="ignore").replace("PK", ""))
    own = path.read_bytes()
    cli(*command).refused("no earlier export", "--force")
    assert path.read_bytes() == own
    cli(*command, "--force").succeeded()
    assert path.read_bytes() != own


def test_long_names(cli):
    Path("net.cir").write_text(f".subckt part {'p' * 300}\nR1 {'p' * 300} 0 1\n.ends")
    cli("run", "net.cir", "--band", 1, 10, "--tol", 0.1, "--no-report").succeeded()
    assert pmor.load("pmor-out/rom.h5").input_names == ("p" * 300,)
    cli("export", "pmor-out", "--out", "o" * 250 + ".cir").succeeded()
    cli("export", "pmor-out", "--out", "o" * 260 + ".cir").refused("too long")
    cli("run", "net.cir", "--band", 1, 10, "--out", "o" * 260).refused("too long")


def test_an_export_to_a_folder_leaves_no_matrices_of_an_earlier_one(tmp_path):
    model = pmor.ReducedModel(pmor.System([("s + 1", [[1.0]])], [[1.0]], [[1.0]]))
    model.export(tmp_path / "out")
    (tmp_path / "out/mine.mtx").write_text("mine")
    model.export(tmp_path / "out", first_order=True)
    assert {path.stem for path in (tmp_path / "out").iterdir()} == {*"EABCD", "mine"}
