"""Which MUMPS pmor calls directly, and what it says where it cannot."""

import ctypes
import os

import pytest

from pmor.backends.solvers.base import Unavailable
from pmor.backends.solvers.mumps.instance import recognised

# By offsetof on the headers of 5.6.2 and 5.7.3: rhs, nrhs, infog and version_number.
OLD = {ctypes.c_float: (4624, 4696, 5072, 5776), ctypes.c_double: (5600, 5672, 6048, 7072)}
NEW = {ctypes.c_float: (4664, 4760, 5144, 5848), ctypes.c_double: (5640, 5736, 6120, 7144)}


def memory_with(version, place):
    return bytes(place) + version.encode() + bytes(100)


@pytest.mark.parametrize("real", OLD)
@pytest.mark.parametrize(
    ("version", "offsets", "moved"),
    [("5.3.5", OLD, 0), ("5.4.1", OLD, 0), ("5.6.2", OLD, 0), ("5.7.3", NEW, 0), ("5.9.0", NEW, 8), ("5.9.0", NEW, -8)],
)
def test_a_version_gets_the_layout_of_its_header(version, offsets, moved, real):
    *members, place = offsets[real]
    found, layout = recognised(memory_with(version, place + moved), real)
    assert (found, [layout.rhs.offset, layout.nrhs.offset, layout.infog.offset]) == (version[:3], members)


@pytest.mark.parametrize(
    ("version", "place", "cause"),
    [("5.2.1", 7064, "is 5.2,"), ("5.10.0", 7144, "is 5.10,"), ("5.6.2", 10_000, "64-bit"), ("", 0, "unknown")],
)
def test_any_other_is_refused_with_the_cause(version, place, cause):
    with pytest.raises(Unavailable, match=cause):
        recognised(memory_with(version, place), ctypes.c_double)


def test_the_doctor_tells_whether_there_are_real_factors(petsc, cli):
    (line,) = [line for line in cli("doctor").succeeded().out.splitlines() if line.startswith("real factors")]
    assert ("not available" if os.environ.get("PMOR_STACK") == "wheel" else "by MUMPS 5.") in line


def test_a_run_that_could_use_real_factors_says_why_it_does_not(petsc, launch):
    job = "-m", "pmor.run", "sandwich-plate", "--size", 14_000, "--tol", 1e-3, "--dry-run"
    done = launch(1, *job, PETSC_OPTIONS="-mat_mumps_icntl_14 30").succeeded()
    assert "real factors would be several times faster, but the options for MUMPS" in done.out + done.err
