"""On two ranks: what a node is charged, what a rank allocates, and rows in a file that only the root sees."""

import os
import tracemalloc
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import pmor
from pmor.backends.algebra.rowmatrix import RowMatrix
from pmor.backends.algebra.terms import distribute
from pmor.backends.communication.layout import even_layout, transposed_rows
from pmor.backends.communication.shared_files import StoredArray, read_rows, write_rows
from pmor.backends.communication.stack import open_team
from pmor.backends.planning.room import measure_room
from pmor.model.band import as_band
from pmor.model.matrix import RowShare

team = open_team()

terms, *_ = distribute(team, pmor.System(np.eye(4), np.ones(4), np.ones(4)), as_band((1, 2)), np.ones(1))
before = measure_room(terms, None, 1).held
ballast = np.ones(25_000_000 * team.is_root)
assert abs(measure_room(terms, None, 1).held - before - 100e6) < 10e6, "the root's 200 MB, shared by two"

# The first and the last three rows of a billion.
n = 10**9
layout, whole = [range(3), range(n - 3, n)], np.arange(1.0, 37).reshape(6, 6)
numbers, own = np.r_[0:3, n - 3 : n], slice(3 * team.rank, 3 * team.rank + 3)
rows = sp.csr_array((whole[own].ravel(), np.tile(numbers, 3), [0, 6, 12, 18]), shape=(3, n))
tracemalloc.start()
product = RowMatrix(team, layout, rows).times(np.arange(6.0)[own, None])
flipped = transposed_rows(team, RowShare((n, n), layout[team.rank].start, rows), layout)
assert tracemalloc.get_traced_memory()[1] < 1e6
assert np.array_equal(product[:, 0], whole[own] @ np.arange(6))
assert np.array_equal(flipped.data, whole.T[own].ravel())
assert np.array_equal(flipped.indices, np.tile(numbers, 3))

for shares_the_folder in (True, False):
    if not shares_the_folder and not team.is_root:
        Path("elsewhere").mkdir()
        os.chdir("elsewhere")
        Path("rows").write_bytes(b"another file")
    team.on_root(lambda: Path("rows").write_bytes(bytes(8 + whole.nbytes)))
    stored = [StoredArray(Path("rows"), 8, 6, whole.dtype)]
    assert write_rows(team, even_layout(6, 2), stored, [whole[own]]) is None
    assert team.on_root(lambda: Path("rows").read_bytes()) == bytes(8) + whole.tobytes()
    assert np.array_equal(read_rows(team, even_layout(6, 2), stored)[0], whole[own])
    assert isinstance(read_rows(team, even_layout(7, 2), stored), OSError)
assert team.is_root or Path("rows").read_bytes() == b"another file"
print("agreed")
