"""On any number of ranks: the entries of a nest lie where its index sets say, whatever these are."""

from itertools import product

import numpy as np
import pytest
from mpi4py import MPI  # noqa: F401  The wheel finds its MPI only in this order.
from petsc4py import PETSc

import pmor
from pmor.model.petsc_objects import gathered

WORLD, N = PETSc.COMM_WORLD, 24
RANK, RANKS = WORLD.getRank(), WORLD.getSize()
rng = np.random.default_rng(0)
A = rng.standard_normal((N, N)) * (rng.random((N, N)) < 0.4)
b = rng.standard_normal(N)


def fields(kind, order):
    """Two index sets, each as a list of the indices that every rank gives."""
    owned = np.arange(order).reshape(RANKS, -1)
    if kind == "interleaved":
        return owned[:, 0::2], owned[:, 1::2]
    if kind == "swapped":
        return owned[:, 2:], owned[:, :2]
    if kind == "across ranks":
        owned = rng.permutation(order).reshape(RANKS, -1)
    shuffled = rng.permuted(owned, axis=1)
    return shuffled[:, :2], shuffled[:, 2:]


def index_set(field):
    own = field[RANK].astype(PETSc.IntType)
    steps = np.unique(np.diff(field, axis=1))
    if len(steps) == 1:
        return PETSc.IS().createStride(len(own), own[0], steps[0], comm=WORLD)
    return PETSc.IS().createGeneral(own, comm=WORLD)


def matrix(dense):
    made = PETSc.Mat().createAIJ(dense.shape, comm=WORLD)
    made.setUp()
    for i in range(*made.getOwnershipRange()):
        columns = np.flatnonzero(dense[i]).astype(PETSc.IntType)
        made.setValues([i], columns, dense[i, columns])
    made.assemble()
    return made


def vector(values):
    made = PETSc.Vec().createMPI(len(values), comm=WORLD)
    made.setArray(values[slice(*made.getOwnershipRange())])
    return made


def nested_matrix(dense, row_kind, column_kind, last=matrix):
    rows, columns = fields(row_kind, dense.shape[0]), fields(column_kind, dense.shape[1])
    parts = [[dense[np.ix_(i.ravel(), j.ravel())] for j in columns] for i in rows]
    blocks = [[matrix(parts[0][0]), matrix(parts[0][1])], [matrix(parts[1][0]), last(parts[1][1])]]
    return PETSc.Mat().createNest(blocks, list(map(index_set, rows)), list(map(index_set, columns)), comm=WORLD)


def nested_vector(values, kind, last=vector):
    first, second = fields(kind, len(values))
    blocks = [vector(values[first.ravel()]), last(values[second.ravel()])]
    return PETSc.Vec().createNest(blocks, [index_set(first), index_set(second)], comm=WORLD)


def inner_matrix(dense):
    return nested_matrix(dense, "shuffled", "interleaved")


def inner_vector(values):
    return nested_vector(values, "interleaved")


def transposed_matrix(dense):
    return PETSc.Mat().createTranspose(inner_matrix(dense.T))


ON_OWN_RANK = ["interleaved", "swapped", "shuffled"]
KINDS = [*ON_OWN_RANK, "across ranks"]
for row_kind, column_kind, last in product(KINDS, KINDS, [matrix, inner_matrix, transposed_matrix]):
    K = nested_matrix(A, row_kind, column_kind, last)
    # PETSc's own product shows that the test means by a nest what PETSc does.
    result = vector(np.zeros(N))
    K.mult(vector(b), result)
    assert np.allclose(gathered(result, "K b")[:, 0], A @ b)
    assert np.array_equal(gathered(K, "K"), A), (row_kind, column_kind, last)

for kind, last in product(ON_OWN_RANK, [vector, inner_vector]):
    assert np.array_equal(gathered(nested_vector(b, kind, last), "b")[:, 0], b), (kind, last)

if RANKS > 1:
    with pytest.raises(pmor.InputError, match="plain vector"):
        gathered(nested_vector(b, "across ranks"), "b")
print("agreed")
