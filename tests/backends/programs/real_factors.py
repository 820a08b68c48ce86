"""On any number of ranks: MUMPS' real library against dense solves, and the way over to complex factors."""

import numpy as np
import scipy.sparse as sp

import pmor
from pmor import examples
from pmor.backends.algebra.terms import distribute
from pmor.backends.communication.stack import open_team
from pmor.backends.journal import Question
from pmor.backends.launch import lead
from pmor.backends.planning.groups import GroupOptions
from pmor.backends.planning.resources import Stopwatch
from pmor.backends.solvers.mumps.library import MumpsLibrarySolver
from pmor.backends.solvers.ordering import unknowns_a_node
from pmor.model.band import as_band

team, rng, line = open_team(), np.random.default_rng(0), sp.diags([1.0, 1, 1], [-1, 0, 1], shape=(10, 10))
for size, symmetric in ((1, True), (2, False), (3, True), (6, False)):
    pattern = sp.kron(sp.kron(line, line), np.ones((size, size))).toarray()
    A, n = pattern * rng.standard_normal(pattern.shape), len(pattern)
    A = A + A.T if symmetric else A
    system = pmor.System([("s", np.eye(n)), (1, A)], np.ones(n), np.ones(n))
    terms = distribute(team, system, as_band((1, 2)), np.ones(2))[0]
    solver, own = MumpsLibrarySolver(terms, real=True), slice(terms.rows.start, terms.rows.stop)
    assert unknowns_a_node(team, solver.assembly.pattern, own.start) == size
    assert solver.estimate.entries < n**2 / 3

    rows, columns = (np.concatenate(team.gather_all(side)) for side in (terms.scaling.rows, terms.scaling.columns))
    K, b = rows[:, None] * (0.5 * np.eye(n) + A) * columns, rng.standard_normal((n, 40)).view(complex)
    b[:, 3] = b[:, 3].real
    assert solver.factorize(solver.assembly.values(np.array([0.5, 1 + 0j])))
    assert np.allclose(solver.solve(b[own]), np.linalg.solve(K, b)[own])
    assert np.allclose(solver.solve(b[own], transposed=True), np.linalg.solve(K.T, b)[own])
    assert not solver.factorize(solver.assembly.values(np.zeros(2, dtype=complex)))
    assert solver.factorize(solver.assembly.values(np.array([0.5, 1 + 0j])))
    solver.close()


def real_then_complex(backend):
    points = [backend.plan.real_shift, 1j * backend.band.centre]
    values = [backend.solve([Question(s)])[0].value for s in points]
    return (
        np.allclose(values, plate.system.response(points), rtol=1e-6, atol=0),
        backend.factorizations,
        backend.notices,
    )


plate, options = examples.built_in("sandwich-plate", 14_000), GroupOptions(groups=1, keeps_factors=True)
assert lead(team, plate.system, plate.band, options, Stopwatch(), real_then_complex) == (True, 2, [])


def hysteretic(loss_factor):
    (mass, faces, core), B, C = plate.system.K.matrices, plate.system.B, plate.system.C
    return pmor.System([("s**2", mass), (1 + 1j * loss_factor, faces), (5e6, core)], B, C)


def at_real_shift(backend):
    s = backend.plan.real_shift
    return s and (s, backend.solve([Question(s)])[0], backend.prices.factors.is_real)


s, sample, stays_real = lead(team, hysteretic(0.1), plate.band, options, Stopwatch(), at_real_shift)
assert stays_real and not sample.refined
assert np.allclose(sample.value, team.on_root(lambda: hysteretic(0.1).response(s)[0]), rtol=1e-6, atol=0)
assert lead(team, hysteretic(1.0), plate.band, options, Stopwatch(), at_real_shift) is None
print("agreed")
