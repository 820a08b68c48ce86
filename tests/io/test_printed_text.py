"""Text as finite element libraries print it. The layouts were taken from the output of the programs that name them."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from conftest import ROOT

import pmor
from pmor.io.matrices import open_matrix_file
from pmor.io.problems.problem import build_problem
from pmor.model.matrix import to_dense


def banded(n, imaginary=0):
    values = np.round(np.random.default_rng(0).uniform(1, 2, n), 3)
    return sp.csr_array(sp.diags([-values[1:] / 4, 8 * values, -values[1:] / 2], [-1, 0, 1]) * (1 + imaginary))


def entries(A, pattern, first=0, spell=repr):
    A = sp.coo_array(A)
    rows = zip(A.row + first, A.col + first, A.data.tolist(), strict=True)
    return "".join(pattern.format(i, j, spell(value)) for i, j, value in rows)


def by_rows(A, label, pair, spell=repr):
    rows = (entries(A[[i]], pair, spell=spell) for i in range(A.shape[0]))
    return "".join(label.format(i) + row + "\n" for i, row in enumerate(rows))


def wrapped(b, width, separator=" ", spell=repr):
    words = list(map(spell, b.tolist()))
    return "".join(separator.join(words[i : i + width]) + "\n" for i in range(0, len(words), width))


def in_parentheses(z):
    return f"({z.real!r},{z.imag!r})"


def with_i(z):
    return f"{z.real!r} {'-' if z.imag < 0 else '+'} {abs(z.imag)!r} i"


PETSC = "Mat Object: 1 MPI process\n  type: seqaij\n"
MATRICES = {
    "freefem": lambda A, n: f"# HashMatrix\n# n m nnz\n{n} {n} {A.nnz} 0 0 2 1 \n" + entries(A, "{:9} {:9} {}\n"),
    "freefem morse": lambda A, n: f"# Sparse Matrix\n{n} {n} 0  {A.nnz}\n" + entries(A, "{} {} {}\n", 1),
    "freefem complex": lambda A, n: f"{n} {n} {A.nnz} 0 0 0 0\n" + entries(A, "{} {} {}\n", 0, in_parentheses),
    "hypre": lambda A, n: f"0 {n - 1} 0 {n - 1}\n" + entries(A, "{} {} {}\n"),
    "hypre from 1": lambda A, n: f"1 {n} 1 {n}\n" + entries(A, "{} {} {}\n", 1),
    "deal.II": lambda A, n: entries(A, "({},{}) {}\n"),
    "deal.II complex": lambda A, n: entries(A, "({},{}) {}\n", 0, in_parentheses),
    "deal.II across": lambda A, n: entries(A, " {},{}:{}") + "\n",
    "mfem": lambda A, n: by_rows(A, "[row {}]\n", " ({1},{2})"),
    "mfem matlab": lambda A, n: (
        f"% size {n} {n}\n% Non Zeros {A.nnz}\n" + entries(A, "{} {} {}\n", 1) + f"{n} {n} 0.0\n"
    ),
    "elmer": lambda A, n: entries(A, "{} {}    {}     \n", 1),
    "from 0": lambda A, n: entries(A, "{} {} {}\n"),
    "petsc": lambda A, n: PETSC + by_rows(A, "row {}:", " ({1}, {2}) "),
    "petsc complex": lambda A, n: PETSC + by_rows(A, "row {}:", " ({1}, {2})", with_i),
    "petsc matlab complex": lambda A, n: (
        f"%Mat Object\n% Size = {n} {n} \n% Nonzeros = {A.nnz} \nzzz = zeros({A.nnz},4);\nzzz = [\n"
        + entries(A, "{} {}  {}\n", 1, lambda z: f"{z.real!r} {z.imag!r}")
        + "];\n Mat_0 = spconvert(zzz);\n"
    ),
}
VECTORS = {
    "mfem": lambda b, n: wrapped(b, 8),
    "mfem matlab": lambda b, n: f"% size {n} 1\n" + entries(b[:, None], "{} {} {}\n", 1) + f"{n} 1 0.0\n",
    "freefem": lambda b, n: f"{n}\t\n" + wrapped(b, 5, "\t") + "\t",
    "freefem complex": lambda b, n: f"{n}\t\n" + wrapped(b, 5, "\t", in_parentheses),
    "hypre": lambda b, n: f"{n}\n" + wrapped(b, 1),
    "hypre ij": lambda b, n: f"0 {n - 1}\n" + "".join(f"{i} {v!r}\n" for i, v in enumerate(b.tolist())),
    "deal.II": lambda b, n: wrapped(b, n),
    "elmer": lambda b, n: "".join(f"{i} {v!r}\n" for i, v in enumerate(b.tolist(), 1)),
    "triplets": lambda b, n: "".join(f"{i} 1 {v!r}\n" for i, v in enumerate(b.tolist(), 1)),
    "triplets from 0": lambda b, n: "".join(f"{i} 0 {v!r}\n" for i, v in enumerate(b.tolist())),
    "petsc index": lambda b, n: "Vec Object: 1\n" + "".join(f"{i}: {v!r}\n" for i, v in enumerate(b.tolist())),
    "petsc complex": lambda b, n: (
        "Vec Object: 2 MPI processes\n  type: mpi\n"
        + "".join(f"Process [{k}]\n" + wrapped(part, 1, spell=with_i) for k, part in enumerate(np.array_split(b, 2)))
    ),
    "an assignment": lambda b, n: "b = [" + wrapped(b, 1) + "];\n",
    "petsc matlab": lambda b, n: "%Vec Object\nVec_0 = [\n" + wrapped(b, 1) + "];\n",
}


@pytest.fixture
def problem(tmp_path):
    def build(K, B=None, C=None, **files):
        for name, text in (files | {"K": K} | ({"B": B} if B else {})).items():
            (tmp_path / name).write_text(text)
        ports = {"matrix": "B"} if B else {"dofs": [1]}
        others = [{"matrix": name, "coefficient": "s"} for name in files]
        description = {"band": [1, 2], "K": [{"matrix": "K"}, *others], "B": [ports], "C": [C or ports]}
        return build_problem("p", description, tmp_path, None)

    return build


@pytest.mark.parametrize("name", MATRICES)
def test_matrices(problem, name):
    A = banded(9, -0.5j * ("complex" in name) or 0)
    assert np.array_equal(problem(MATRICES[name](A, 9)).system.K.stack[0], A.toarray())


@pytest.mark.parametrize("n", [10, 16, 21, 40])
@pytest.mark.parametrize("name", VECTORS)
def test_vectors(problem, name, n):
    b = np.round(np.linspace(0, 3, n), 2) * (1 - 0.5j if "complex" in name else 1)
    system = problem(MATRICES["hypre"](banded(n), n), VECTORS[name](b, n)).system
    assert np.array_equal(system.B.stack[0], b[:, None])
    assert np.array_equal(system.C.stack[0], b[None])


def test_a_half_that_the_header_marks_is_mirrored(problem):
    A = banded(9) + banded(9).T
    text = f"9 9 {sp.tril(A).nnz} 1 0 0 0\n" + entries(sp.tril(A), "{} {} {}\n")
    assert np.array_equal(problem(text).system.K.stack[0], A.toarray())


@pytest.mark.parametrize("header", ["0 8 0 8\n{} {} {}\n", "9 9 1 0 0 0 0\n{} {} {}\n", "({},{}) {}\n"])
def test_a_dashpot_counts_from_0_where_its_layout_does(problem, header):
    system = problem(MATRICES["hypre"](banded(9), 9), D=header.format(3, 3, 0.5)).system
    assert np.array_equal(system.K.stack[1], np.diag(0.5 * np.eye(9)[3]))


def test_a_dashpot_that_could_count_either_way_is_refused(problem):
    with pytest.raises(pmor.InputError, match="those of D may count from 0 or 1"):
        problem(MATRICES["from 0"](banded(9), 9), D="3 3 5.0e-01\n")


@pytest.mark.parametrize(
    ("lines", "inputs", "notice"),
    [
        ("{i} {v}", 1, "first column is taken as the row number"),
        ("{i} {whole}", 1, "first column is taken as the row number"),
        ("{i},{v},{whole}", 2, "first column is taken as the row number"),
        ("{i} 1 {whole}", 1, "taken as indices and values"),
        ("{whole} {v}", 2, None),
    ],
)
def test_a_load_of_n_lines_is_never_a_silent_guess(problem, lines, inputs, notice):
    load = "".join(lines.format(i=i, v=i / 8, whole=int(i == 4)) + "\n" for i in range(1, 10))
    found = problem(MATRICES["mfem matlab"](banded(9), 9), load, {"dofs": [1]})
    assert found.system.inputs == inputs
    assert any(notice in said for said in found.notices) if notice else not found.notices


@pytest.mark.parametrize(
    ("lines", "words"), [("{i}.0 {v}", "counts the rows"), ("{i}.0 1.0 {v}", "or indices and values")]
)
def test_a_load_that_fits_in_two_ways_is_refused(problem, lines, words):
    load = "".join(lines.format(i=i, v=i / 8) + "\n" for i in range(1, 10))
    with pytest.raises(pmor.InputError, match=words):
        problem(MATRICES["mfem matlab"](banded(9), 9), load, {"dofs": [1]})


def test_the_files_of_all_ranks_are_joined(cli, tmp_path):
    A, b = banded(9), np.arange(9) / 4
    (tmp_path / "out").mkdir()
    for rank, (first, last) in enumerate([(0, 3), (4, 4), (5, 8)]):
        own = sp.diags(1.0 * np.isin(np.arange(9), range(first, last + 1)))
        for name, matrix in (("K", own @ A), ("M", own)):
            text = f"{first} {last} {first} {last}\n" + entries(sp.csr_array(matrix.toarray()), "{} {} {}\n")
            (tmp_path / f"out/{name}.0000{rank}").write_text(text)
        (tmp_path / f"out/B.{rank}").write_text(f"{last + 1 - first}\n" + wrapped(b[first : last + 1], 1))
        (tmp_path / f"out/B.INFO.{rank}").write_text(f"9\n{first}\n{last + 1}\n")
    cli("run", "out", "--band", 1, 2, "--hysteretic", 0.1, "--tol", 1e-9, "--no-report").succeeded()
    expected = b @ np.linalg.solve((1 + 0.1j) * A.toarray() - 2.25 * np.eye(9), b)
    assert pmor.load("pmor-out/rom.h5").response(1.5j).item() == pytest.approx(expected)
    cli("inspect", "out/K.00002").refused("rows of one rank only")
    (tmp_path / "out/K.00001").unlink()
    cli("inspect", "out/K.00000").refused("rows of one rank only")


@pytest.mark.parametrize("name", ["freefem", "freefem morse", "mfem matlab"])
def test_a_matrix_that_ends_before_its_count_is_truncated(problem, name):
    with pytest.raises(pmor.InputError, match="truncated"):
        problem("".join(MATRICES[name](banded(9), 9).splitlines(keepends=True)[:-3]))


@pytest.mark.parametrize(
    "text",
    [
        "States:\n" + "".join(f"  {i}  0.0E+00  F  2  tower mode {i}\n" for i in range(1, 5)) + "A: 1 x 1\n 1.0\n",
        "2.0 -0.5\n" + "-0.5 2.0 -0.5\n" * 7 + "-0.5 2.0\n",
        "3\n1\n2\n3\n4\n1\n2\n3\n0.5\n0.5\n0.5\n",
    ],
    ids=["a report", "blanks for zeros", "compressed rows"],
)
def test_a_layout_that_is_not_read_is_called_unknown(problem, text):
    with pytest.raises(pmor.InputError, match=r"no matrix format that pmor knows.*Matrix Market"):
        problem(text)


@pytest.mark.parametrize(("kind", "name"), [*(("K", name) for name in MATRICES), *(("B", name) for name in VECTORS)])
def test_memory_grows_with_the_entries_alone(tmp_path, kind, name):
    peaks = []
    for n in (150, 1500) if name in ("mfem", "petsc", "petsc complex") and kind == "K" else (1003, 10_030):
        A = banded(n, -0.5j * ("complex" in name) or 0)
        (tmp_path / "a").write_text(MATRICES[name](A, n) if kind == "K" else VECTORS[name](A.diagonal(), n))
        tracemalloc.start()
        open_matrix_file(tmp_path / "a").get()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 12 * peaks[0]


@pytest.mark.parametrize("ranks", [1, 2])
def test_what_the_viewers_of_petsc_write(petsc, launch, cli, tmp_path, ranks):
    launch(ranks, ROOT / "tests/io/petsc_viewers.py").succeeded()
    expected = np.load(tmp_path / "expected.npz")
    files = sorted(tmp_path.glob("*.txt"))
    assert len(files) == 24
    for path in files:
        found = to_dense(open_matrix_file(path).get().matrix)
        assert np.allclose(found, expected[path.name.partition("-")[0]], rtol=1e-5, atol=0), path.name
    assert (tmp_path / "out/K.dat.info").exists()
    for names in (["out"], sorted(tmp_path.glob("out/*"))):
        assert ".info" not in cli("run", *names, "--band", 1, 2, "--tol", 0.1, "--no-report").succeeded().err


@pytest.mark.parametrize("width", [4, 7, 8])
def test_a_wrapped_vector_whose_first_line_is_all_zeros(problem, width):
    b = np.r_[np.zeros(10), np.arange(1, 20) / 4]
    load = wrapped(b, width, spell="{:g}".format)
    assert np.array_equal(problem(MATRICES["hypre"](banded(29), 29), load).system.B.stack[0], b[:, None])
