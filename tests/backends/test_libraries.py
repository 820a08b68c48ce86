"""What pmor assumes of the libraries that it shares a process with."""

import ctypes.util
import os

import pytest
from conftest import ROOT, lacking, summary_of

from pmor.backends.solvers import libraries

PROGRAMS = ROOT / "tests/backends/programs"
ORDER_AND_SIGNAL = """
import os, signal, threading, numpy as np, scipy.sparse as sp
from pmor.backends.communication.stack import find_stack
from pmor.backends.solvers.ordering import nested_dissection
seen, finished = [], threading.Event()
signal.signal(signal.SIGTERM, lambda *_: seen.append(True))
find_stack()

def send():
    while not finished.wait(0.005):
        os.kill(os.getpid(), signal.SIGTERM)

line = sp.diags([1.0, 1.0], [-1, 1], shape=(200, 200))
graph = sp.csr_array(sp.kronsum(line, line))
undisturbed = nested_dissection(graph, 1)
sender = threading.Thread(target=send)
sender.start()
places = nested_dissection(graph, 1)
finished.set()
sender.join()
assert seen and np.array_equal(np.sort(places), np.arange(200**2)) and np.array_equal(places, undisturbed)
"""


@pytest.fixture
def second_mumps(petsc):
    if os.environ.get("PMOR_STACK") in ("conda", "wheel"):
        pytest.skip("Debian's MUMPS would bring a second BLAS and a second Fortran library into this stack")
    if not ctypes.util.find_library("dmumps_seq-5.5"):
        lacking("libmumps-seq-5.5 is not installed")


@pytest.mark.parametrize("loading", ["before RTLD_LOCAL", "after RTLD_GLOBAL"])
def test_the_mumps_of_another_package_is_not_called(second_mumps, launch, loading):
    assert launch(2, PROGRAMS / "second_mumps.py", *loading.split()).succeeded().out.count("agreed") == 2


def test_a_mumps_that_has_displaced_petscs_is_named(second_mumps, launch):
    done = launch(2, PROGRAMS / "second_mumps.py", "before", "RTLD_GLOBAL")
    assert done.code == 1
    assert "_seq-5.5.so in place of its own MUMPS (import petsc4py.PETSc before" in done.err


def test_sigterm_reaches_the_users_handler_and_leaves_the_ordering_whole(petsc, launch):
    assert libraries.metis()
    launch(1, "-c", ORDER_AND_SIGNAL).succeeded()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGTERM", pytest.param("SIGUSR1", marks=pytest.mark.ci_only)])
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.ci_only)])
def test_a_signal_during_the_ordering_stops_the_run(petsc, launch, tmp_path, ranks, name):
    flags = "sandwich-plate --size 15000 --solver mumps --tol 0.1 --groups 1 --no-report".split()
    done = launch(ranks, PROGRAMS / "signal_in_analysis.py", name, *flags, OMP_NUM_THREADS="2")
    assert done.code == 4, done.out + done.err
    assert not (tmp_path / "pmor-out/rom.h5").exists()


def test_pardiso_works_where_mkl_is_set_to_wide_integers(mkl, launch, tmp_path):
    flags = "heated-rod --size 500 --solver pardiso --tol 1e-3 --no-report".split()
    launch(1, "-m", "pmor.run", *flags, MKL_INTERFACE_LAYER="ILP64").succeeded()
    assert summary_of(tmp_path / "pmor-out")["solver"] == "pardiso"
