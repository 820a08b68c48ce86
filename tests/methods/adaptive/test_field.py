"""The tolerance on the state and on its quantities, against direct solves."""

import finite_elements
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from conftest import summary_of
from fields import frequencies, gradient, relative_error, true_errors
from models import chain, random_model, second_order, write_problem
from parametric_models import random_family

import pmor


def worst(model, basis, Q, states, omega):
    """The true errors of the state and of the quantity q."""
    found = []
    for s in 1j * omega:
        x = states(s)
        found.append(
            [relative_error(x, model.field(s, basis)), relative_error(Q @ x, model.field(s, basis, quantity="q"))]
        )
    return np.max(found, axis=0)


def dense_states(model):
    return lambda s: np.linalg.solve(*(sum(f(s) * matrix for _, f, matrix in terms) for terms in (model.K, model.B)))


def tips_and_between(model, band):
    return np.r_[np.clip(model.poles().values.imag, *band), np.geomspace(*band, 15)]


def test_a_resonance_that_no_output_sees_is_kept_for_the_field(tmp_path):
    rotation, omega = np.linalg.qr(np.random.default_rng(0).standard_normal((40, 40)))[0], np.geomspace(1, 300, 40)
    M, D, K = (rotation * diagonal @ rotation.T for diagonal in (omega**0, 2e-3 * omega, omega**2))
    model = second_order(M, D, K, rotation @ np.ones((40, 1)), (rotation @ (np.arange(40) != 3))[None], (0.5, 3))
    basis, hidden = tmp_path / "basis.h5", 1j * omega[3]
    truth = dense_states(model)(hidden)

    plain = pmor.reduce(model.system, model.band, tol=1e-3, error="peak").model
    with_basis = pmor.reduce(model.system, model.band, tol=1e-3, error="peak", basis=basis).model
    assert with_basis.order > plain.order
    assert relative_error(truth, with_basis.field(hidden, basis)) <= with_basis.field_errors["state"] <= 1e-3
    assert plain.field_errors == {}


@pytest.mark.parametrize(
    ("kind", "seed", "rows", "error"),
    [
        ("descriptor", 1, 40, "peak"),
        ("light", 2, 3000, "coupled"),
        ("delay", 2, 3, "pointwise"),
        ("complex", 0, 40, "peak"),
    ],
)
def test_models_of_every_kind_keep_the_tolerance_on_their_field(tmp_path, kind, seed, rows, error):
    model, basis = random_model(kind, seed, n=50), tmp_path / "basis.h5"
    Q = sp.random(rows, 50, 0.1, random_state=seed, format="csr")
    result = pmor.reduce(model.system, model.band, tol=1e-3, error=error, quantities={"q": Q}, basis=basis)
    errors = worst(result.model, basis, Q, dense_states(model), model.fine_grid(20)[::2])
    assert result.converged
    assert result.model.order < 50
    assert (errors <= 1.1 * np.array(list(result.model.field_errors.values()))).all()
    assert errors.max() <= 1e-3


def test_the_largest_entry_counts_and_not_only_the_norm(tmp_path):
    """Among 100,000 rows that copy a smooth value, the one that is hard to get hardly shows in the 2-norm."""
    model, basis = chain(), tmp_path / "basis.h5"
    sharp = 30 * (np.eye(60)[[7]] - 2 * np.eye(60)[[8]] + np.eye(60)[[9]])
    Q = sp.vstack([sp.csr_array(np.eye(60)[20:40])] * 5000 + [sp.csr_array(sharp)], format="csr")
    result = pmor.reduce(model.system, model.band, tol=1e-3, quantities={"q": Q}, basis=basis)
    errors = worst(result.model, basis, Q, dense_states(model), np.geomspace(*model.band, 5))
    assert errors.max() <= 1e-3
    assert result.summary["solves"] < 200


@pytest.mark.parametrize(
    ("physics", "way", "settings"),
    [("rayleigh", "row", {}), ("heat", "penalty of 1e30", {}), ("heat", "row and column", {"solver": "iterative"})],
)
def test_the_stress_beside_a_prescribed_motion_keeps_the_tolerance(tmp_path, request, physics, way, settings):
    if settings:
        request.getfixturevalue("petsc")
    model, basis = finite_elements.assemble(physics, 4), tmp_path / "basis.h5"
    Q = gradient(pmor.System([(text, matrix) for text, _, matrix in model.K], model.load, model.C))
    system = finite_elements.constrained(model, way, True)
    reduced = pmor.reduce(system, model.band, tol=1e-4, quantities={"q": Q}, basis=basis, **settings).model
    assert (
        worst(reduced, basis, Q, lambda s: model.states(s, True), tips_and_between(reduced, model.band)).max() <= 1e-4
    )


def test_the_field_holds_over_a_parameter(tmp_path):
    family, basis, Q = random_family("conduction", 0, n=40, count=1), tmp_path / "basis.h5", np.diff(np.eye(40), axis=0)
    model = pmor.reduce(
        family.system, family.band, tol=1e-2, parameters=family.ranges, quantities={"q": Q}, basis=basis
    ).model
    for values in family.trial_values(2):
        assert (
            worst(model.at(**values), basis, Q, dense_states(family.at(values)), np.geomspace(*family.band, 6)).max()
            <= 1e-2
        )
    with pytest.warns(pmor.PmorWarning, match="outside"):
        assert model.at(p0=1e4).field_errors == {"state": np.inf, "q": np.inf}


def test_a_field_that_misses_the_tolerance_is_no_success_and_other_methods_refuse_a_field(cli, tmp_path):
    problem = write_problem(chain(), tmp_path, "[field]")
    finished = cli("run", problem, "--tol", 1e-3, "--order", 6, "--no-report")
    errors = summary_of("pmor-out")["error"]
    assert finished.code == 3
    assert errors["field"]["state"]["estimate"] >= errors["field"]["state"]["checked"] > 1e-3
    assert cli("field", "pmor-out", "--frequency", 1, "--out", "x.npy").code == 3
    cli("run", problem, "--method", "straika", "--no-report").refused("straika cannot check a field")


def test_ranks_share_the_quantities_and_the_initial_state(launch, tmp_path):
    """One rank has no row of the quantity p."""
    model, Q, x0 = chain(), np.diff(np.eye(60), axis=0), np.sin(np.linspace(0, np.pi, 60))
    scipy.io.savemat(tmp_path / "more.mat", {"Q": sp.csc_matrix(Q), "p": Q[:2], "x0": x0})
    sections = '[field.quantities]\nq = "more.mat:Q"\np = "more.mat:p"\n[initial]\nstate = "more.mat:x0"'
    launch(3, "-m", "pmor.run", write_problem(model, tmp_path, sections), "--tol", 1e-4, "--no-report").succeeded()
    reduced = pmor.load(out := tmp_path / "pmor-out")
    assert worst(reduced, out, Q, dense_states(model), tips_and_between(reduced, model.band)).max() <= 1e-4
    assert np.allclose(reduced.field_at(0, out, "none", quantity="p"), Q[:2] @ x0, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.ci_only)])
def test_the_lug(launch, references, tmp_path, ranks):
    path, out = references / "problems/results/lug.toml", tmp_path / "pmor-out"
    printed = launch(ranks, "-m", "pmor.run", path, "--tol", 1e-3, "--basis").succeeded().out
    with pytest.warns(pmor.PmorWarning):
        problem, model = pmor.read(path), pmor.load(out)
    omega = np.r_[model.poles().values.imag[-3:], frequencies(model, 1e-3)[-1:]]
    errors = true_errors(problem.system, model, out, problem.quantities, omega)
    assert model.order <= 25
    assert 2 * np.pi * 2787 == pytest.approx(omega[abs(omega - 2 * np.pi * 2787).argmin()], rel=1e-3)
    assert all(errors[name] <= 1.05 * model.field_errors[name] <= 1e-3 for name in ("state", "stress"))
    assert "stress: estimate" in printed
    assert "Error of the stress" in (out / "report.html").read_text()


@pytest.mark.parametrize(
    ("section", "words"),
    [
        ("[field]\nmash = 'a.vtu'", ["did you mean 'mesh'"]),
        ("[field]\nmesh = 'absent.vtu'", ["[field]", "absent.vtu"]),
        ("[field]\nquantities = 3", ["[field.quantities]"]),
        ("[field.quantities]\nstress = 'model.mat:B0'", ["stress", "60 columns"]),
        ("[field.quantities]\nstate = 'model.mat:C0'", ["not 'state'"]),
        ("[initial]", ["[initial]", "empty"]),
        ("[initial]\nstate = 'model.mat:B0'", ["state is 60 x 2"]),
        ("[initial]\nstate = [1, 2]", ["give a number"]),
    ],
)
def test_bad_sections_are_refused(cli, tmp_path, section, words):
    cli("run", write_problem(chain(), tmp_path, section), "--tol", 1e-3).refused(*words)
