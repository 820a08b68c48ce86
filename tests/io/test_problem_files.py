import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import writers
from conftest import summary_of
from models import chain, random_model

import pmor
from pmor.io.problems.problem import build_problem, read_toml

K = np.array([[4.0, -1, 0], [-1, 3, -1], [0, -1, 2]])
GOOD = """band = [1, 2]
[[K]]
matrix = "identity"
coefficient = "s^2"
[[K]]
matrix = "m.mat:K"
[[B]]
dofs = [1]
[[C]]
matrix = "m.mat:c"
"""


@pytest.fixture
def problem(tmp_path):
    scipy.io.savemat(
        tmp_path / "m.mat", {"K": K, "c": [[0], [0], [1]], "wide": np.ones((3, 2)), "bad": K * [1, np.nan, 1]}
    )

    def build(text, encoding="utf-8"):
        (tmp_path / "p.toml").write_bytes(text.encode(encoding))
        return build_problem("p.toml", read_toml(tmp_path / "p.toml"), tmp_path, None)

    return build


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("band", "bnad", ["'bnad'", "did you mean 'band'"]),
        ("band = [1, 2]", "", ["band is missing", "--band"]),
        ("[1, 2]", "[2, 1]", ["reversed"]),
        ("[1, 2]", "[1, 2", ["line 2"]),
        ('"s^2"', '"9**9**9"', ["[[K]] term 1", "not a finite number"]),
        ('coefficient = "s^2"', 'coeficient = "s"', ["[[K]] term 1", "did you mean"]),
        ("m.mat:K", "n.mat:K", ["[[K]] term 2", "n.mat does not exist"]),
        ("m.mat:K", "m.mat:Q", ["no variable 'Q'", "K, c"]),
        ("m.mat:K", "m.mat:bad", ["[[K]] term 2", "NaN"]),
        ("m.mat:c", "m.mat:wide", ["[[C]] term 1", "3 x 2", "transpose = true"]),
        ("dofs = [1]", "dofs = [0]", ["[[B]] term 1", "from 1 to 3"]),
        ("dofs = [1]", 'nodes = [[1, "UX"]]', ["no map"]),
        ("[[B]]", "[B]", ["double brackets"]),
        ("[[B]]", "[reduce]\norder = -1\n[[B]]", ["[reduce]", "order"]),
    ],
)
def test_one_message_names_the_file_the_place_and_the_remedy(problem, cli, tmp_path, old, new, words):
    (tmp_path / "p.toml").write_text(GOOD.replace(old, new))
    cli("run", "p.toml").refused("p.toml", *words)
    assert not (tmp_path / "pmor-out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_windows_files_with_accents_in_paths(problem, tmp_path, encoding):
    (tmp_path / "mes données").mkdir()
    (tmp_path / "mes données/K.npy").write_bytes(writers.matrix_market(K))
    text = GOOD.replace('"m.mat:K"', "'mes données\\K.npy'").replace("\n", "\r\n")
    assert problem(text, encoding).system.response(1j) == pytest.approx(np.linalg.inv(K - np.eye(3))[2, 0])


def test_a_lone_triangle_is_never_settled_silently(problem, tmp_path):
    (tmp_path / "half.mtx").write_bytes(writers.matrix_market(sp.coo_array(np.triu(K))))
    np.save(tmp_path / "half.npy", np.triu(K))
    for name in ("half.mtx", "half.npy"):
        with pytest.raises(pmor.InputError, match="only its upper triangle"):
            problem(GOOD.replace("m.mat:K", name))
    for answer, expected in (("true", K), ("false", np.triu(K))):
        system = problem(GOOD.replace('m.mat:K"', f'half.mtx"\nsymmetric = {answer}')).system
        assert np.array_equal(system.K.stack[1], expected)


def test_a_size_that_the_entries_cannot_fill_is_refused(problem, tmp_path):
    (tmp_path / "big.mtx").write_text("%%MatrixMarket matrix coordinate real general\n400000000 400000000 1\n1 1 1\n")
    with pytest.raises(pmor.InputError, match="only 1 entries"):
        problem(GOOD.replace("m.mat:K", "big.mtx"))


def test_a_mass_matrix_that_omits_dofs_is_aligned(problem, cli, tmp_path):
    (tmp_path / "Job_STIF1.mtx").write_bytes(writers.abaqus_by_node(K, [(-1, 1), (5, 3), (9, 2)]))
    (tmp_path / "Job_MASS1.mtx").write_bytes(writers.abaqus_by_node(np.diag([2.0, 7.0]), [(9, 2), (-1, 1)]))
    cli("convert", "Job_MASS1.mtx", "Job_STIF1.mtx").succeeded()
    expected = np.linalg.inv(K - np.diag([7, 0, 2]))[2, 1]
    for mass, stiffness in (("Job_MASS1.mtx", "Job_STIF1.mtx"), ("model.h5:M", "model.h5:K")):
        text = GOOD.replace("identity", mass).replace("m.mat:K", stiffness).replace("dofs = [1]", 'nodes = [[5, "UZ"]]')
        assert problem(text.replace('matrix = "m.mat:c"', "nodes = [[9, 2]]")).system.response(1j) == pytest.approx(
            expected
        )
    with pytest.raises(pmor.InputError, match="node 5, direction 1 is not among"):
        problem(text.replace("UZ", "UX"))


def test_a_coordinate_file_without_its_last_rows_is_padded(problem, tmp_path):
    (tmp_path / "mass.mtx").write_bytes(writers.abaqus_coordinate(np.eye(2)))
    assert np.array_equal(problem(GOOD.replace("identity", "mass.mtx")).system.K.stack[0], np.diag([1, 1, 0]))


def test_damping_short_forms(problem):
    system, s = problem(GOOD + "[damping]\nrayleigh = [0.2, 0.03]\nhysteretic = 0.04").system, 1.5j
    assert np.allclose(system.K.at(np.array(s)), (s**2 + 0.2 * s) * np.eye(3) + (1 + 0.03 * s + 0.04j) * K)


@pytest.mark.parametrize(("noise", "allowed"), [(0, 1.5e-3), (0.01, 0.02)])
def test_a_measured_table_becomes_an_expression(problem, cli, tmp_path, noise, allowed):
    def modulus(hertz):
        return (1 + 5 * (0.1j * hertz) ** 0.6) / (1 + (0.1j * hertz) ** 0.6)

    hertz = np.geomspace(0.1, 100, 60)
    values = modulus(hertz) * (1 + noise * np.random.default_rng(0).standard_normal(60))
    rows = [f"{f:.9g};{v.real:.9g};{v.imag:.9g}".replace(".", ",") for f, v in zip(hertz, values, strict=True)]
    (tmp_path / "G.csv").write_text("\n".join(["f [Hz];G';G''", *rows]))
    text = 'unit = "Hz"\n' + GOOD.replace('K"\n', 'K"\ntable = "G.csv"\n')
    problem(text)
    assert "fit error" in cli("run", "p.toml", "--no-report").succeeded().err
    stored, between = pmor.load(tmp_path / "pmor-out/rom.h5").K[1].coefficient, np.geomspace(0.11, 99, 500)
    assert abs(stored(2j * np.pi * between) / modulus(between) - 1).max() < allowed
    with pytest.raises(pmor.InputError, match=r"covers 0\.1 to 100 Hz"):
        problem(text.replace("[1, 2]", "[1, 200]"))


def reduced_error(cli, tmp_path, model, *arguments):
    done = cli("run", *arguments, "--band", *model.band, "--tol", 1e-6, "--no-report").succeeded()
    return model.errors(pmor.load(tmp_path / "pmor-out/rom.h5"))[0], done.err


def test_usual_names_need_no_problem_file(cli, tmp_path):
    model = chain(20)
    (M, D, stiffness), B = (term[2] for term in model.K), model.B[0][2]
    scipy.io.savemat(tmp_path / "second.mat", {"m": M, "d": D, "k": stiffness, "b": B, "c": model.C[0][2]})
    assert reduced_error(cli, tmp_path, model, "second.mat")[0] < 1e-6
    cli("run", "second.mat").refused("band is missing")

    model = random_model("descriptor", 1, n=20)
    model.C = [("1", lambda s: 1, model.B[0][2].T)]
    for letter, terms in zip("EAB", (model.K[0], model.K[1], model.B[0]), strict=True):
        (tmp_path / f"model.{letter}").write_bytes(writers.matrix_market(terms[2]))
    error, notices = reduced_error(cli, tmp_path, model, "model.A")
    assert error < 1e-6
    assert "transpose of B" in notices


def test_init_writes_what_run_accepts_and_overwrites_nothing(cli, tmp_path):
    scipy.io.savemat(tmp_path / "m.mat", {"M": np.eye(3), "C": K / 50, "K": K})
    cli("run", "m.mat", "--band", 1, 2).refused("no input matrix", "pmor init")
    assert "no input matrix" in cli("init", "m.mat", "--band", 1, 2).succeeded().err
    cli("init", "m.mat").refused("exists already")
    path = tmp_path / "problem.toml"
    path.write_text(path.read_text().replace("# dofs", "dofs"))
    cli("run", path, "--no-report").succeeded()
    assert pmor.load("pmor-out/rom.h5").response(1j) == pytest.approx(np.linalg.inv(K + 1j * K / 50 - np.eye(3))[0, 0])


def test_each_rank_reads_its_rows_of_the_parallel_forms(cli, launch, tmp_path):
    model = random_model("first-order", 2, n=30)
    (tmp_path / "A.petsc").write_bytes(writers.petsc_binary(model.K[1][2]))
    np.savez(tmp_path / "ports.npz", B=model.B[0][2], C=model.C[0][2])
    cli("convert", "ports.npz").succeeded()
    launch(3, "-m", "pmor.run", "A.petsc", "model.h5", "--band", *model.band, "--tol", 1e-6, "--no-report").succeeded()
    assert model.errors(pmor.load(tmp_path / "pmor-out/rom.h5"))[0] < 1e-6
    assert summary_of(tmp_path / "pmor-out")["ranks"] == 3
