"""Small dense tasks on several ranks."""

from contextlib import closing

import numpy as np
import pytest
from mpi4py import MPI

import pmor
from pmor.backends.communication.stack import open_team
from pmor.backends.launch import lead
from pmor.backends.planning.groups import GroupOptions
from pmor.backends.planning.resources import Stopwatch
from pmor.model.band import as_band


def closure_of_rank(number):
    rank = team.rank
    return lambda: rank


def rank_and_inverse(number):
    return MPI.COMM_WORLD.rank, 1 / number


def work(backend):
    dense, rng = backend.dense, np.random.default_rng(0)
    assert dense.map(rank_and_inverse, [1, 2, 4, 8]) == [(0, 1), (1, 1 / 2), (2, 1 / 4), (0, 1 / 8)]
    assert [unsent() for unsent in dense.map(closure_of_rank, [1, 2])] == [0, 0]
    assert dense.map(lambda number: rank_and_inverse(number), [1, 2]) == [(0, 1), (0, 1 / 2)]
    with pytest.raises(ZeroDivisionError):
        dense.map(rank_and_inverse, [1, 0, 4])
    K, weights, loads = rng.random((2, 60, 60)), rng.random((200, 2)) + 1j, rng.random((200, 60, 2)) + 0j
    assert np.allclose(np.tensordot(weights, K, 1) @ dense.solve(K, weights, loads, 0), loads)
    print("done")


with closing(open_team()) as team:
    system = pmor.System([("s", np.eye(9)), (1, np.eye(9))], np.ones(9), np.ones(9))
    lead(team, system, as_band((1, 2)), GroupOptions(), Stopwatch(), work)
