"""A failure on some ranks ends the job with its cause, and one of MUMPS names the right remedy."""

import re

import pytest
from conftest import ROOT, summary_of

PROGRAMS = ROOT / "tests/backends/programs"
JOB = "heated-block", "--size", 1000, "--tol", 1e-3, "--no-report"
MUMPS = "--solver", "mumps", "--groups", 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "cause", "has_solved"),
    [
        pytest.param(
            ("solvers.mumps.through_petsc", "_call", 1, "petsc"), "PETSc's analysis failed", False, id="analysis"
        ),
        pytest.param(
            ("solvers.mumps.through_petsc", "_call", 3, "petsc"),
            "PETSc's factorisation failed",
            True,
            id="factorisation",
        ),
        pytest.param(
            ("solvers.mumps.through_petsc", "as_scalars", 1, "pmor"), "this rank is broken", False, id="solve"
        ),
        pytest.param(("algebra.basis", "_inner", 1, "memory"), "this rank is broken", True, id="projection"),
        pytest.param(("communication.shared_files", "StoredArray.write", 3, "disk"), "No space", True, id="writing"),
    ],
)
@pytest.mark.ci_only
def test_a_failure_of_one_rank_ends_the_job_and_spares_the_checkpoint(launch, cli, fault, cause, has_solved):
    done = launch(2, PROGRAMS / "failing_phase.py", f"backends.{fault[0]}", *fault[1:], *JOB, *MUMPS, timeout=40)
    assert done.code != 0
    assert cause in done.err
    resumed = cli("run", *JOB, "--resume").succeeded()
    assert bool(re.search("resuming .* after [1-9]", resumed.err)) == has_solved


@pytest.mark.parametrize(("option", "is_finished"), [("-ksp_monitor", False), ("-log_view", True)])
@pytest.mark.ci_only
def test_a_file_that_only_rank_0_cannot_open_ends_the_job(launch, tmp_path, option, is_finished):
    options = f"{option} :missing/file.txt"
    done = launch(2, "-m", "pmor.run", *JOB, "--solver", "iterative", timeout=40, PETSC_OPTIONS=options)
    assert done.code != 0
    assert "missing/file.txt" in done.err
    assert (tmp_path / "pmor-out/rom.h5").exists() == is_finished
    assert not is_finished or summary_of(tmp_path / "pmor-out")["converged"]


def test_a_failure_of_all_ranks_is_one_message(launch):
    done = launch(2, "-m", "pmor.run", *JOB, "--solver", "iterative", timeout=40, PETSC_OPTIONS="-pc_type nonsense")
    done.refused("PETSC_OPTIONS", "nonsense")
    assert "ends the job" not in done.err


@pytest.mark.parametrize("where", ["rows", "coefficient"])
@pytest.mark.ci_only
def test_an_error_in_the_users_code_ends_the_job(launch, where):
    done = launch(2, PROGRAMS / "failing_rank.py", where, timeout=60)
    assert done.code != 0
    assert "this rank is broken" in done.err


def test_a_killed_rank_is_reported(launch):
    done = launch(2, PROGRAMS / "failing_rank.py", "killed", timeout=60)
    assert done.code != 0
    assert "signal 9" in done.out + done.err


@pytest.mark.parametrize(
    ("options", "remedy"), [("-mat_mumps_icntl_23 1", "raise -mat_mumps_icntl_23"), ("-mat_mumps_icntl_22 1", "TMPDIR")]
)
def test_mumps_failures_name_their_remedy(petsc, launch, options, remedy):
    job = "heated-block", "--size", 5000, *MUMPS
    done = launch(1, "-m", "pmor.run", *job, PETSC_OPTIONS=options, MUMPS_OOC_TMPDIR="missing")
    assert done.code == 1
    assert remedy in done.err
    assert "more nodes" not in done.err
