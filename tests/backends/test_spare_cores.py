"""Rank 0 works on the cores of ranks that sleep."""

import threading
import time

import numpy as np
import pytest

import pmor
from pmor.backends.communication.team import allowed_cores
from pmor.backends.planning.cores import Cores
from pmor.spare_cores import parallel_map

TWO = Cores(1, 2, frozenset(allowed_cores()))


def test_parts_run_at_once_and_return_in_order():
    meeting = threading.Barrier(2, timeout=30)

    def work(part):
        meeting.wait()
        return np.float64(part) / 0

    with TWO.lent_to_loops(), np.errstate(divide="ignore"):
        assert list(parallel_map(work, [1, -1, -2, 2])) == [(1, np.inf), (-1, -np.inf), (-2, -np.inf), (2, np.inf)]


def test_threads_change_no_digit_of_a_sweep():
    rng = np.random.default_rng(0)
    model = pmor.System([("s", np.eye(60)), (1, rng.standard_normal((60, 60)))], np.ones(60), np.ones(60))
    s = 1j * np.linspace(1, 2, 300)
    with TWO.lent_to_loops():
        threaded = model.response(s)
    assert np.array_equal(threaded, model.response(s))


def test_a_users_coefficient_is_never_called_twice_at_once():
    inside, counts = [], []

    def coefficient(s):
        inside.append(s)
        time.sleep(1e-3)
        counts.append(len(inside))
        return inside.pop()

    K = pmor.System([(coefficient, np.eye(2))], np.ones(2), np.ones(2)).K
    with TWO.lent_to_loops():
        list(parallel_map(K.weights, np.ones((6, 5), dtype=complex)))
    assert set(counts) == {1}


BOUND = """
import os
from pmor.backends.communication.stack import open_team
from pmor.backends.planning.cores import count_cores
from pmor.spare_cores import parallel_map
team, pair = open_team(), sorted(os.sched_getaffinity(0))[:2]
os.sched_setaffinity(0, [pair[team.rank]])
cores = count_cores(team)
assert (cores.own, cores.pooled) == (1, 2)
with cores.lent_to_loops():
    assert dict(parallel_map(os.sched_getaffinity, [0, 0])) == {0: set(pair)}
with cores.lent_to_blas():
    assert os.sched_getaffinity(0) == set(pair)
assert os.sched_getaffinity(0) == {pair[team.rank]}
"""


@pytest.mark.ci_only
@pytest.mark.skipif(len(allowed_cores()) < 2, reason="needs two cores")
def test_ranks_that_are_bound_to_one_core_each_pool_them(petsc, launch):
    launch(2, "-c", BOUND, OMP_NUM_THREADS="1").succeeded()
