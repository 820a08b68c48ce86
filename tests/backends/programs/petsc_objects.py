"""On any number of ranks: PETSc objects of each usual type give the model that their entries give."""

import numpy as np
import pytest
from mpi4py import MPI  # noqa: F401  The wheel finds its MPI only in this order.
from petsc4py import PETSc

import pmor

WORLD, N, CUT = PETSc.COMM_WORLD, 24, 18
rng = np.random.default_rng(0)
A = np.diag(rng.uniform(3, 9, N)) - sum(np.eye(N, k=k) for k in (-2, 2)) - 0.3 * sum(np.eye(N, k=k) for k in (-7, 7))
B, C, D = rng.standard_normal((N, 2)), rng.standard_normal((3, N)), rng.standard_normal((3, 2))


def matrix(dense, kind="aij", block=1, assembled=True):
    made = PETSc.Mat().create(WORLD)
    made.setSizes(dense.shape, bsize=block)
    made.setType(kind)
    made.setUp()
    for i in range(*made.getOwnershipRange()):
        columns = np.flatnonzero(dense[i]).astype(PETSc.IntType)
        columns = columns[columns >= i - i % block] if kind == "sbaij" else columns
        made.setValues([i], columns, dense[i, columns])
    if assembled:
        made.assemble()
    return made


def vector(values):
    made = PETSc.Vec().createMPI(len(values), comm=WORLD)
    made.setArray(values[slice(*made.getOwnershipRange())])
    return made


def nest(dense, kinds, cut=CUT):
    """Also the number that PETSc gives each row of `dense`."""
    parts = slice(0, cut), slice(cut, None)
    blocks = [
        [kind(dense[rows, columns]) if dense[rows, columns].any() else None for columns, kind in zip(parts, row)]  # noqa: B905
        for rows, row in zip(parts, kinds, strict=True)
    ]
    made = PETSc.Mat().createNest(blocks, comm=WORLD)
    return made, np.concatenate([rows.allGather().getIndices() for rows in made.getNestISs()[0]])


def check(K, B_given, C_given, D_given=None, mass=None):
    system = pmor.System([("s", np.eye(N) if mass is None else mass), (1, K)], B_given, C_given, D_given)
    model = pmor.reduce(system, (0.1, 10), tol=1e-9).model
    expected = C @ np.linalg.solve(2j * np.eye(N) + A, B) + (0 if D_given is None else D)
    assert np.allclose(model.response(2j)[0], expected[: model.outputs, : model.inputs], atol=1e-7)
    assert np.isrealobj(model.K.stack)


for kind, block in (("aij", 1), ("aij", 2), ("baij", 2), ("sbaij", 1), ("sbaij", 2), ("dense", 1)):
    K = matrix(A, kind, block)
    stored = K.getType(), K.norm()
    check(K, B, C)
    assert (K.getType(), K.norm()) == stored
check(A, vector(B[:, 0]), vector(C[0]))
check(A, [vector(b) for b in B.T], [(1, [vector(c) for c in C])], matrix(D, "dense"))
check(A, matrix(B, "dense"), matrix(C, "dense"), matrix(D))
check(PETSc.Mat().createTranspose(matrix(A.T)), B, PETSc.Mat().createTranspose(matrix(C.T)))

plain = [[matrix, matrix], [matrix, matrix]]
mixed = [
    [lambda part: matrix(part, "sbaij"), lambda part: matrix(part, "dense")],
    [lambda part: PETSc.Mat().createTranspose(matrix(part.T)), lambda part: matrix(part, "baij", 2)],
]
for kinds in (plain, mixed):
    (K, numbers), (mass, _) = nest(A, kinds), nest(np.eye(N), plain)
    inputs, outputs = ([PETSc.Vec().createNest([vector(v[:CUT]), vector(v[CUT:])]) for v in side] for side in (B.T, C))
    check(K, inputs, outputs, mass=mass)
    check(K, B[np.argsort(numbers)], C[:, np.argsort(numbers)], mass=mass)


class Product:
    def mult(self, _, x, y):
        x.copy(y)


shell = PETSc.Mat().createPython((N, N), Product(), comm=WORLD)
shell.setUp()
waiting = matrix(A, assembled=False)
for K, words in (
    (shell, "type python, which stores no entries; assemble"),
    (PETSc.Mat().createNest([[matrix(A), None], [None, shell]]), "a block of K term 1 .* stores no entries"),
    (waiting, "not assembled; call its assemble"),
    (PETSc.Mat(), "empty or destroyed"),
    (PETSc.Mat().create(WORLD), "empty or destroyed"),
):
    with pytest.raises(pmor.InputError, match=words):
        pmor.System(K, B, C)
with pytest.raises(pmor.InputError, match="differ in size"):
    pmor.System(A, [vector(B[:, 0]), vector(B[1:, 1])], C)
waiting.assemble()
print("agreed")
