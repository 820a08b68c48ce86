"""Every run ends, soon, and says truly what limited it."""

import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from conftest import summary_of
from hypothesis import given, settings
from hypothesis import strategies as st
from models import KINDS, chain, errors, random_model
from parametric_models import KINDS as FAMILIES
from parametric_models import random_family
from scipy.sparse.linalg import splu

import pmor
from pmor.backends.launch import on_small_system
from pmor.methods.adaptive import reduce_adaptively, task_for
from pmor.methods.settings import Settings
from pmor.model.band import as_band
from pmor.model.parameters import as_ranges, system_at

TOLERANCES = st.sampled_from([1e-16, 1e-14, 1e-12, 1e-9, 1e-3])
MEASURES = st.sampled_from(["peak", "pointwise"])


def counted_run(system, band, ranges=None, most_steps=None, **options):
    """The outcome, the steps of all loops, and the factorisations."""

    def work(backend):
        task = task_for(backend, Settings(**options), lambda event: None, as_ranges(ranges or {}))
        task.budget.most_steps = most_steps or task.budget.most_steps
        return reduce_adaptively(task), task.budget.steps_taken, backend.factorizations

    return on_small_system(system, as_band(band), work)


@settings(max_examples=16)
@given(st.sampled_from(KINDS), st.integers(0, 10_000), st.sampled_from([12, 16, 30]), TOLERANCES, MEASURES)
@pytest.mark.slow
@pytest.mark.ci_only
def test_a_fixed_run_ends_within_a_counted_number_of_steps(kind, seed, n, tol, measure):
    model = random_model(kind, seed, n=n)
    outcome, steps, factorizations = counted_run(model.system, model.band, tol=tol, error=measure)
    assert steps <= 1000
    assert factorizations <= 100
    assert outcome.stop_reason in ("tolerance reached", "rounding", "stagnation")
    if outcome.converged:
        # The reference solves are themselves uncertain by rounding.
        assert model.errors(outcome.model, refine=True)[measure == "pointwise"] <= tol + 1e-11


@settings(max_examples=6)
@given(st.sampled_from(FAMILIES), st.integers(0, 10_000), st.sampled_from([6, 10]), TOLERANCES, MEASURES)
@pytest.mark.ci_only
def test_a_run_over_ranges_ends_within_a_counted_number_of_steps(kind, seed, n, tol, measure):
    family = random_family(kind, seed, n=n, count=1)
    outcome, steps, factorizations = counted_run(family.system, family.band, family.ranges, tol=tol, error=measure)
    assert steps <= 2500
    assert factorizations <= 100
    assert outcome.stop_reason in ("tolerance reached", "rounding", "stagnation")
    s = 1j * np.geomspace(*family.band, 50)
    for values in family.trial_values(2):
        error = errors(family.at(values).H(s), system_at(outcome.model, values).response(s))[measure == "pointwise"]
        assert error <= (tol if outcome.converged else 3 * outcome.estimate) + 1e-11


def test_a_tolerance_below_rounding_over_ranges_writes_its_best_model(cli, tmp_path):
    family = random_family("conduction", 0, n=6, count=1)
    done = cli("run", family.write(tmp_path), "--tol", 1e-16, "--no-report")
    assert (done.code, summary_of("pmor-out")["stop_reason"]) == (3, "rounding")
    assert 1e-18 < float(re.search(r"rounding alone causes an error of about (\S+)", done.err)[1]) < 1e-10
    assert family.worst_errors(pmor.load("pmor-out/rom.h5"))[0] < 1e-10


def test_a_spent_budget_ends_every_loop_and_claims_nothing():
    model = chain(200)
    outcome, steps, _ = counted_run(model.system, model.band, most_steps=6, tol=1e-8)
    assert (outcome.converged, outcome.stop_reason) == (False, "step limit")
    assert steps < 40
    assert 1e-8 < model.errors(outcome.model)[0] <= 3 * outcome.estimate


@pytest.mark.parametrize("masses", [2, 3, 4, 6])
@pytest.mark.parametrize("seed", range(3))
def test_a_basis_that_holds_a_pure_lagrange_multiplier(masses, seed):
    """Two masses are tied together, and the basis soon fills the space that the constraint leaves."""
    rng, tie = np.random.default_rng(seed), np.eye(masses)[:1] - np.eye(masses)[-1:]
    springs = np.diag(rng.uniform(2.5, 4, masses)) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    K, M = np.block([[springs, tie.T], [tie, np.zeros((1, 1))]]), np.diag([*rng.uniform(1, 2, masses), 0])
    b, c = np.eye(masses + 1)[:2]
    system, s = pmor.System([("s**2 + 0.05*s", M), (1, K)], b, c), 1j * np.linspace(0.1, 3, 300)
    result = pmor.reduce(system, (0.1, 3), tol=1e-6)
    assert result.converged
    assert (
        errors(np.array([[[c @ np.linalg.solve((z**2 + 0.05 * z) * M + K, b)]] for z in s]), result.model.response(s))[
            0
        ]
        <= 1e-6
    )


@pytest.mark.slow
def test_a_cavity_whose_solves_rounding_spoils(references, cli):
    """The truth comes from solves that are refined in extended precision."""
    cli("run", references / "problems/hard/probes.toml", "--tol", 1e-4, "--error", "peak", "--no-report").succeeded()
    stored, s = scipy.io.loadmat(references / "problems/hard/probes.mat"), 2j * np.pi * np.array([1e3, 1.7e3, 1e8])
    M, S, K, B, C = (sp.csr_array(stored[name]) for name in "MSKBC")
    truth = []
    for z in s:
        lu, x = splu(sp.csc_matrix(z**2 * M + z * S + K)), np.zeros(B.shape, dtype=np.clongdouble)
        for _ in range(8):
            terms = zip((np.clongdouble(z) ** 2, z, 1), (M, S, K), strict=True)
            x += lu.solve((z * B.toarray() - sum(c * (A.astype(np.clongdouble) @ x) for c, A in terms)).astype(complex))
        truth.append(C @ x.astype(complex))
    assert errors(np.array(truth), pmor.load("pmor-out/rom.h5").response(s))[0] <= 1e-4
    assert summary_of("pmor-out")["factorizations"] < 60


@pytest.mark.slow
@pytest.mark.long
def test_thousands_of_poles_that_move_are_recognised_early():
    n = 3000
    K, port = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n)), np.eye(n, 1, -700)
    system = pmor.System([("s**2 + 1e-4*s", sp.identity(n)), ("k", K)], port, port.T, constants={"k": 1})
    with pytest.warns(pmor.PmorWarning, match="too rich.*narrower ranges"):
        result = pmor.reduce(system, (0.01, 2), tol=1e-3, parameters={"k": (0.8, 1.2)})
    assert (result.converged, result.stop_reason) == (False, "too rich")
    assert result.model.order < 700
