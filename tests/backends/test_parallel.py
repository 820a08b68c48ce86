"""Real MPI jobs."""

import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT, lacking, summary_of
from models import chain, errors, first_order, random_model, write_problem

import pmor

PROGRAMS = Path(__file__).parent / "programs"
pytestmark = pytest.mark.filterwarnings("ignore::pmor.PmorWarning")


def run(launch, ranks, problem, *flags, **variables):
    return launch(ranks, "-m", "pmor.run", problem, "--no-report", *flags, **variables)


def assert_same(folder, reference, model, tolerance):
    reduced, s = pmor.load(folder / "rom.h5"), 1j * model.fine_grid(60)
    assert reduced.order == reference.model.order
    assert errors(reference.model.response(s), reduced.response(s))[0] < tolerance


@pytest.mark.parametrize(
    ("ranks", "groups", "symmetric"),
    [(2, 1, True), (2, 1, False), (3, 2, False), (3, 3, True), pytest.param(16, 16, False, marks=pytest.mark.ci_only)],
)
def test_ranks_and_groups_do_not_change_the_model(launch, tmp_path, ranks, groups, symmetric):
    model = chain(symmetric=symmetric)
    done = run(launch, ranks, write_problem(model, tmp_path), "--groups", groups, "--solver", "mumps").succeeded()
    summary = summary_of(tmp_path / "pmor-out")
    assert (summary["backend"], summary["ranks"], summary["groups"]) == ("petsc", ranks, groups)
    assert done.out.count("result ") == 1
    assert_same(tmp_path / "pmor-out", pmor.reduce(model.system, model.band, solver="dense"), model, 1e-6)


@pytest.mark.parametrize(
    ("method", "ranks"), [("irka", 1), ("irka", 2), ("tfirka", 1), ("tfirka", 3), ("sptfirka", 1), ("sptfirka", 2)]
)
@pytest.mark.slow
def test_each_method_on_ranks_and_on_the_fallback(launch, tmp_path, ranks, method):
    model = random_model("first-order", 5, n=40, inputs=2, outputs=3)
    variables = {"PMOR_STACK": "serial"} if ranks == 1 else {}
    flags = "--method", method, "--order", 6, "--groups", min(ranks, 2)
    done = run(launch, ranks, write_problem(model, tmp_path), *flags, **variables).succeeded()
    assert ("fallback" in done.err) == (ranks == 1)
    reference = pmor.reduce(model.system, model.band, method=method, order=6, solver="dense")
    assert_same(tmp_path / "pmor-out", reference, model, 1e-3)


@pytest.mark.parametrize(("kind", "ranks", "groups"), [("complex", 2, 1), ("two-delays", 3, 2)])
def test_adaptive_with_its_basis(launch, tmp_path, kind, ranks, groups):
    model = random_model(kind, 3, n=50)
    run(launch, ranks, write_problem(model, tmp_path), "--tol", 1e-6, "--groups", groups, "--basis").succeeded()
    reduced, s = pmor.load(tmp_path / "pmor-out/rom.h5"), 1j * model.band[1]
    assert model.errors(reduced)[0] <= 1e-6
    feedthrough = model.D[0][2] if model.D else 0
    assert np.allclose(
        model.C[0][2] @ reduced.field(s, tmp_path / "pmor-out/basis.h5") + feedthrough, reduced.response(s)[0], atol=0
    )


@pytest.mark.parametrize("flags", [("--groups", 1), ("--tol", 1e-6, "--groups", 3)])
@pytest.mark.ci_only
def test_more_ranks_than_unknowns(launch, tmp_path, flags):
    model = first_order(np.eye(2), np.array([[-1.0, 2], [-3, -1]]), np.ones((2, 1)), np.ones((1, 2)), (0.1, 10))
    run(launch, 3, write_problem(model, tmp_path), *flags).succeeded()
    assert model.errors(pmor.load(tmp_path / "pmor-out/rom.h5"))[0] < 1e-10


@pytest.mark.ci_only
def test_groups_whose_first_solves_suffice_stop_there(launch, tmp_path):
    """One group takes 8 factorisations, of which 3 are checks."""
    run(launch, 4, "heated-rod", "--tol", 1e-5, "--solver", "mumps", "--groups", 4).succeeded()
    summary = summary_of(tmp_path / "pmor-out")
    assert summary["factorizations"] <= 2 * 4 + 3
    assert summary["error"]["checked"] <= 1e-5


@pytest.mark.ci_only
def test_generated_rows_make_the_same_model(launch, tmp_path):
    run(launch, 3, "sandwich-plate", "--size", 500, "--tol", 1e-4).succeeded()
    done = launch(2, "-m", "pmor", "verify", "sandwich-plate", "pmor-out", "--size", 500, "--tol", 1e-4, "--points", 30)
    assert "peak" in done.succeeded().out


@pytest.mark.slow
def test_bad_input_gives_one_message(launch):
    run(launch, 2, "nothing.toml").refused("nothing.toml does not exist")
    run(launch, 2, "heated-rod", "--groups", 3).refused("3 groups")


def test_several_ranks_without_petsc_name_the_remedy(launch):
    done = run(launch, 2, "heated-rod", PMOR_STACK="serial")
    assert done.code == 1
    assert "run on one rank" in done.err


def test_petsc_matrices_on_a_subcommunicator(launch):
    assert launch(3, PROGRAMS / "subcommunicator.py").succeeded().out.count("agreed") == 3


def test_memory_and_files_are_shared_out(launch):
    assert launch(2, PROGRAMS / "large_shares.py").succeeded().out.count("agreed") == 2


def test_parallel_analysis_and_distributed_right_hand_sides(launch, tmp_path):
    """Where MUMPS has no parallel ordering, it analyses on one rank."""
    options = "-mat_mumps_icntl_28 2 -mat_mumps_icntl_4 2 -mat_mumps_icntl_3 6"
    done = run(launch, 2, "heated-block", "--size", 13_000, "--tol", 1e-2, "--groups", 1, PETSC_OPTIONS=options)
    assert re.search(r"mumps LDL\^T, (?!given)\w+ ordering", done.succeeded().out)
    assert re.search(r"\(20\) +[=:] +10\b", done.out)
    assert summary_of(tmp_path / "pmor-out")["error"]["checked"] <= 1e-2


def test_import_and_load_start_no_mpi(launch, tmp_path):
    pmor.loewner([1j, 2j], [1 / (1j + 1), 1 / (2j + 1)]).save(tmp_path / "rom.h5")
    program = "import sys, pmor; m = pmor.load('rom.h5'); m.poles(); m.simulate(1, 'impulse', strict=False)"
    program += "; print(*sys.modules)"
    modules = launch(1, "-c", program).succeeded().out.split()
    assert "pmor" in modules
    assert not {"mpi4py", "petsc4py", "slepc4py"} & set(modules)


@pytest.mark.parametrize("ranks", [1, 3])
def test_petsc_objects_of_every_usual_type(petsc, launch, ranks):
    program = ROOT / "tests/backends/programs/petsc_objects.py"
    assert launch(ranks, program).succeeded().out.count("agreed") == ranks


@pytest.mark.parametrize("ranks", [1, 2])
def test_petsc_nests_with_any_index_sets(petsc, launch, ranks):
    program = ROOT / "tests/backends/programs/petsc_nests.py"
    assert launch(ranks, program).succeeded().out.count("agreed") == ranks


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.ci_only)])
@pytest.mark.parametrize("kind", ["real", pytest.param("rough", marks=pytest.mark.ci_only)])
def test_real_factors(petsc, launch, ranks, kind):
    if os.environ.get("PMOR_STACK") == "wheel":
        pytest.skip("the wheel has no real MUMPS")
    done = launch(
        ranks, ROOT / f"tests/backends/programs/{kind}_factors.py", PYTHONPATH=str(ROOT / "scripts/experiments")
    )
    assert done.succeeded().out.count("agreed") == ranks


@pytest.mark.slow
@pytest.mark.ci_only
def test_a_petsc_with_real_scalars(petsc, launch):
    """Debian's lies beside its complex one, and uses the same MPI."""
    if sys.base_prefix != "/usr":
        pytest.skip("Debian's real PETSc fits only Debian's Python")
    if not (folders := sorted(Path("/usr/lib/petscdir").glob("*/*-real/lib/python3/dist-packages"))):
        lacking("python3-petsc4py-real is not installed")
    assert launch(2, PROGRAMS / "real_scalars.py", PYTHONPATH=str(folders[-1])).succeeded().out.count("agreed") == 2


def test_dense_tasks_are_dealt_out_and_a_failure_is_raised_on_the_root(launch):
    assert "done" in launch(3, Path(__file__).parent / "programs/dense_tasks.py").succeeded().out
