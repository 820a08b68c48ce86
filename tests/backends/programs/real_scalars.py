"""On a PETSc with real scalars: every route to complex solves against dense ones, and every method."""

import sys
from pathlib import Path

import numpy as np

import pmor
from pmor import examples
from pmor.backends.communication.stack import find_stack, open_team
from pmor.backends.journal import Question
from pmor.backends.launch import lead, on_small_system
from pmor.backends.planning.groups import GroupOptions
from pmor.backends.planning.resources import Stopwatch
from pmor.model.band import as_band

sys.path.append(str(Path(__file__).parents[2]))
from models import chain, random_model

assert (find_stack().fault, find_stack().is_complex) == (None, False)
from pmor.backends.solvers.petsc import options_set  # noqa: E402

team, s = open_team(), 0.1 + 0.7j


def solved(backend):
    """H, H' and, elsewhere, the response of a projection on the right and the left solves."""
    right, left = np.ones((backend.system.inputs, 1)), np.ones((backend.system.outputs, 1))
    (sample,) = backend.solve([Question(s, right, left, derivative=True)])
    return sample.value, sample.derivative, backend.project(1, real=False, one_sided=False).response(2 * s)


# An option for MUMPS leads to PETSc's instance of it, and so to the equivalent real system.
for options in ({}, {"mat_mumps_icntl_14": 30}):
    for model in (chain(), random_model("complex", 0, n=80, inputs=40, outputs=40, scaled=False)):
        with options_set(options):
            found = lead(team, model.system, as_band(model.band), GroupOptions("mumps", 1), Stopwatch(), solved)
        expected = model.H([s])[0], *on_small_system(model.system, as_band(model.band), solved)[1:]
        for value, truth in zip(found, expected, strict=True):
            assert np.linalg.norm(value - truth) < 1e-9 * np.linalg.norm(truth)

model = random_model("first-order", 5, n=40, inputs=2, outputs=3)
for method in ("straika", "irka", "tfirka", "sptfirka"):
    ours, dense = (
        pmor.reduce(model.system, model.band, method=method, order=6, solver=one) for one in ("mumps", "dense")
    )
    assert ours.summary["backend"] == "petsc"
    assert model.errors(ours.model)[0] <= 1.1 * model.errors(dense.model)[0]

block = examples.built_in("heated-block", 2000)
results = [pmor.reduce(block.system, block.band.intervals, tol=1e-5, solver=one) for one in ("iterative", "mumps")]
assert results[0].summary["solver"] == "iterative"
by_iteration, by_factors = (result.model.response(1j * block.band.spread(20)) for result in results)
assert abs(by_iteration - by_factors).max() < 2e-5 * abs(by_factors).max()
print("agreed")
