"""Formats, on generated files."""

import gzip
import io
import re
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import writers
from conftest import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st

import pmor
from pmor.io.matrices import open_matrix_file
from pmor.model.matrix import RowSource, load_whole, to_dense


def random_matrix(seed, *, symmetric=False, real=True, short=False, n=7):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n)) * 10.0 ** rng.integers(-9, 9, (n, n))
    A = rng.integers(1, 999, (n, n)) * rng.choice([-0.5, 0.5], (n, n)) if short else A
    A = (A if real else A + 1j * A[::-1]) * ((rng.random((n, n)) < 0.4) | np.eye(n, dtype=bool))
    return sp.csr_array(A + A.T if symmetric else A)


BY_NODE = [(-2, 1), (-1, 1), (3, 1), (3, 2), (3, 6), (10, 1), (10, 3)]
GRID = [(1, 0), (2, 0), *BY_NODE[2:]]
FORMATS = {
    "market": (writers.matrix_market, {"real": False}),
    "market symmetric": (lambda A: writers.matrix_market(A, symmetry="symmetric"), {"symmetric": True}),
    "market array": (lambda A: writers.matrix_market(A.toarray()), {}),
    "harwell-boeing": (writers.harwell_boeing, {"real": False}),
    "harwell-boeing symmetric": (lambda A: writers.harwell_boeing(A, True), {"symmetric": True}),
    "abaqus": (writers.abaqus_coordinate, {}),
    "abaqus by node": (lambda A: writers.abaqus_by_node(A, BY_NODE), {"symmetric": True}),
    "csv": (writers.dense_text, {}),
    "petsc": (writers.petsc_binary, {}),
    "petsc 64": (lambda A: writers.petsc_binary(A, ">i8"), {"real": False}),
    "triplets": (writers.triplets, {}),
    "dmig large": (lambda A: writers.dmig(A, GRID), {"real": False, "short": True}),
    "dmig small": (lambda A: writers.dmig(A, GRID, "small", symmetric=True), {"symmetric": True, "short": True}),
    "dmig free": (lambda A: writers.dmig(A, GRID, "free"), {"real": False, "short": True}),
    "octave": (writers.octave_text, {"real": False}),
    "octave sparse": (lambda A: writers.octave_text(A, sparse=True), {}),
    "substructure": (lambda A: writers.substructure(A, [4, 7, 8, 30]), {"symmetric": True}),
    "substructure unsymmetric": (lambda A: writers.substructure(A, [4, 7, 8, 30], symmetric=False), {}),
    "matlab": (lambda A: writers.matlab({"s": {"A": A}}), {"real": False}),
    "matlab packed": (lambda A: writers.matlab({"A": A.toarray()}, do_compression=True), {}),
    "matlab big-endian": (writers.big_endian_matlab, {"real": False}),
    "matlab 4": (lambda A: writers.matlab({"A": A}, format="4"), {"real": False}),
}
TEXT = [name for name in FORMATS if name.split()[0] not in ("petsc", "matlab")]
WITHOUT_SIZE = ("abaqus", "csv", "dmig", "triplets", "octave", "substructure")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "matrice à lire.bin"

    def matrix_in(content, name=""):
        path.write_bytes(content)
        return load_whole(open_matrix_file(path).get(name).matrix)

    return matrix_in


def sample(name, seed=0):
    write, options = FORMATS[name]
    matrix = random_matrix(seed, **options)
    return matrix.toarray(), write(matrix)


@pytest.mark.parametrize("name", FORMATS)
@given(seed=st.integers(0, 10_000))
def test_round_trip(read, name, seed):
    expected, content = sample(name, seed)
    assert np.array_equal(to_dense(read(content)), expected)


@pytest.mark.parametrize("name", FORMATS)
@settings(max_examples=120)
@given(
    where=st.floats(0, 1),
    length=st.integers(0, 9),
    noise=st.binary(max_size=4) | st.text('0123456789-.eE, \n;"%(', max_size=12).map(str.encode),
)
def test_a_mutated_file_gives_a_matrix_or_a_deliberate_error(read, name, where, length, noise):
    content = sample(name)[1]
    at = int(where**2 * len(content))
    try:
        assert read(content[:at] + noise + content[at + length :]).ndim == 2
    except pmor.InputError as error:
        assert "à lire.bin" in str(error)
        assert error.__cause__ is None, "the parser crashed, and only the last resort caught it"


@pytest.mark.parametrize("name", [name for name in FORMATS if name.split()[0] not in WITHOUT_SIZE])
def test_every_truncation_of_a_file_that_states_its_size_is_refused(read, name):
    content = sample(name)[1]
    for length in range(220 * ("boeing" in name), len(content) - 1 - 7 * ("matlab" in name), 3):
        with pytest.raises(pmor.InputError):
            read(content[:length])


@pytest.mark.parametrize("name", TEXT)
@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace("\n", "\n\n").replace("A title", "Poutré ").encode("cp1252"),
        lambda text: text.replace("e-", "D-").replace("e+", "D+").encode(),
        lambda text: gzip.compress(text.rstrip().encode()),
    ],
)
def test_files_as_people_save_them(read, name, resave):
    expected, content = sample(name)
    assert np.array_equal(to_dense(read(resave(content.decode()))), expected)


@pytest.mark.parametrize(
    "text",
    [
        "Load case 1;Load case 2\n1,5;-2\n\n0;3,25e1\n;\n",
        'sep=,\n"1,5","-2"\n"0","32,5"\n',
        "1,5\t\N{MINUS SIGN}2\n0\t32,5\n",
        "# loads\n1.5, -2,\n0, 32.5,\n",
    ],
)
def test_spreadsheet_dialects(read, text):
    assert read(text.encode()).tolist() == [[1.5, -2], [0, 32.5]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"1,5\n2,25\n", "decimal comma"),
        (b"1.234,5;2\n", "thousands"),
        (b"1.0,,2.0\n1.0,2.0,\n", "empty cell"),
        (b"1 2\n3 x\n", "line 2: 'x'"),
        (b"1 2\n3\n", "line 2 has 1"),
        (b"a,b\nn/a,2.5\n1.5,2\n", "line 2: 'n/a,2.5' mixes"),
        (b"#DIV/0!\n1.5\n", "line 1"),
        (b"1.5\n5%\n", "line 2: '5%'"),
        (b"", "empty"),
        (b"\x80\x04\x95 pickled", "no matrix format"),
        (b"%%MatrixMarket matrix array real general\n99999999 99999999\n1\n", "promises"),
        (b"%%MatrixMarket matrix coordinate real general\n99999999999 2 1\n1 1 1\n", "limit"),
        (b"%%MatrixMarket matrix coordinate real general\n2 2 1\n3 1 1\n", "row 3"),
        (b"T\n1 1 1 1\nRUA 400000000 400000000 999999999999 0\n(2I5) (2I5) (2E9.2)\n    1    2\n", "promises"),
        (np.array([1211216, 4e8, 4e8, 2e9], ">i4").tobytes(), "truncated"),
    ],
)
def test_ambiguous_and_absurd_files_are_refused_in_little_memory(read, content, cause):
    tracemalloc.start()
    with pytest.raises(pmor.InputError, match=cause):
        read(content)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6


@pytest.mark.parametrize("layout", [np.asarray, sp.coo_array])
@pytest.mark.parametrize("symmetry", ["hermitian", "skew-symmetric"])
def test_matrix_market_symmetries(read, layout, symmetry):
    A = random_matrix(1, real=False).toarray()
    A = A + A.conj().T if symmetry == "hermitian" else A.real - A.real.T
    assert np.array_equal(to_dense(read(writers.matrix_market(layout(A), symmetry=symmetry))), A)


def saved(save, *arguments, **named):
    stream = io.BytesIO()
    save(stream, *arguments, **named)
    return stream.getvalue()


def test_numpy_scipy_and_matlab_files(read):
    A = random_matrix(2, real=False)
    assert np.array_equal(read(saved(np.save, A.toarray())), A.toarray())
    assert np.array_equal(read(saved(np.savez, K=A.toarray(), M=A.real.toarray()), "k"), A.toarray())
    assert np.array_equal(read(saved(sp.save_npz, A.tocsc())).toarray(), A.toarray())
    assert np.array_equal(read(saved(scipy.io.savemat, {"sys": {"A": A}}), "sys.A").toarray(), A.toarray())
    with pytest.raises(pmor.InputError, match="truncated"):
        read(saved(scipy.io.savemat, {"A": A})[:-9])


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_nothing_is_unpickled(read, save):
    with pytest.raises(pmor.InputError, match="pickled"):
        read(saved(save, np.array([{}, None], dtype=object)))


@pytest.mark.parametrize("layout", ["csr", "csc", "unmarked"])
def test_sparse_hdf5(tmp_path, layout):
    A = random_matrix(3)
    stored = A.tocsc() if layout == "csc" else A
    with h5py.File(tmp_path / "a.h5", "w") as file:
        group = file.create_group("model/A")
        group.update(data=stored.data, indices=stored.indices, indptr=stored.indptr)
        group.attrs.update({"shape": A.shape} | ({} if layout == "unmarked" else {"encoding-type": f"{layout}_matrix"}))
    if layout == "unmarked":
        with pytest.raises(pmor.InputError, match="by rows or by columns"):
            open_matrix_file(tmp_path / "a.h5").get()
        return
    matrix = open_matrix_file(tmp_path / "a.h5").get("model/A").matrix
    assert np.array_equal(to_dense(matrix), A.toarray())
    if layout == "csr":
        assert isinstance(matrix, RowSource)
        assert np.array_equal(matrix.rows(2, 5).toarray(), A.toarray()[2:5])


@pytest.mark.parametrize(
    "write",
    [
        writers.matrix_market,
        writers.abaqus_coordinate,
        writers.triplets,
        lambda A: writers.harwell_boeing(A, width=7),
        lambda A: writers.octave_text(A, sparse=True),
        lambda A: writers.dmig(A, [(node, 1) for node in range(1, A.shape[0] + 1)]),
    ],
)
def test_memory_grows_with_the_entries_alone(read, write):
    peaks = []
    for n in (1_500, 15_000):
        content = write(sp.diags([0.1, 0.2, 0.3], [-1, 0, 1], shape=(n, n)))
        tracemalloc.start()
        read(content)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 12 * peaks[0]
    assert peaks[1] < 200 * 3 * n, "bytes, of which the file itself has up to 80 an entry"


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"%%MatrixMarket matrix coordinate real general\n2 2 2\n0 0 1\n1 1 1\n", "count from 0"),
        (b"%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 1 0\n", "1 lines of 4"),
        (b"%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 1\n2 2 1\n", "2 lines of 3"),
        (b"%%MatrixMarket matrix coordinate real symmetric\n2 3 1\n1 1 1\n", "not square"),
        (b"1 2\n3 4 5\n", "line 2 has 3"),
        (b"\x93NUMPY\x01\x00\x08\x00nonsense", "rules of NumPy"),
        (b"Octave-1-L\0", "Octave's binary"),
        (b"DMIG,K,1,1,,1,1,2.\n", "no header card"),
        (b"DMIG,K,0,1,2\nDMIG,K,1,1,,1,1,2.,3.\n", "marked real"),
        (b"DMIG,K,0,1,2\nDMIG,K,1,1,,1,1,2.\nDMIG,K,1,1,,1,1,2.\n", "twice"),
        (b"DMIG,K,0,1,2\nDMIG,K,1,1,,1,1,x\n", "line 2"),
    ],
)
def test_a_whole_file_is_not_called_damaged(read, content, words):
    with pytest.raises(pmor.InputError, match=words) as caught:
        read(content)
    assert not re.search("truncated|damaged|Error", str(caught.value))


@pytest.mark.parametrize("name", ["triplets", "octave", "octave sparse", "substructure"])
def test_a_text_that_lacks_promised_lines_is_called_truncated(read, name):
    with pytest.raises(pmor.InputError, match="truncated"):
        read(b"".join(sample(name)[1].splitlines(keepends=True)[:-2]))


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ("DMIG,P,0,9,2,0,,,3\nDMIG,P,3,0,,7,,1.+1\nDMIG,P,1,,,5,2,-2.-1", [[-0.2, 0, 0], [0, 0, 10]]),
        ("DMIG,P,0,9,2,0,,,3\nDMIG,P,28,1,,7,1,1.\nDMIG,P,27,1,,5,2,2.", [[2, 0, 0], [0, 1, 0]]),
        ("DMIG,P,0,2,2\nDMIG,P,9,1,,1,1,1.,,+A\n+A,2,1,+2.,,3,1,3.", [[1], [2], [3]]),
        ("dmig\tP\t0\t1\t3\t0\t1\ndmig\tP\t1\t1\t\t1\t1\t2.\t90.\nENDDATA\nDMIG,P,0,1,1", [[2j]]),
        ("DMIG*,P,0,1,4\nDMIG*,P,1,1\n*,1,1,2.\nGRID,1,,0.\n,5,5,5.", [[2]]),
    ],
)
def test_forms_of_dmig(read, cards, expected):
    assert read(f"{cards}\n".encode()).toarray() == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ("0,0,0\n1,0,0\n0,0,2.5e-05\n", (3, 3)),
        ("1 1 2.5e+00\n1 1 3.5e+00\n2 1 1.0e+00\n1 2 1.0e+00\n", (4, 3)),
        ("1 1 2.5e+00\n5 1 3.5e+00\n", (5, 5)),
        ("9 4 2\n1 1 2\n5 1 3\n", (9, 4)),
        ("9 4\n1 1 2\n5 1 3\n", (9, 4)),
        ("3 2 1\n1 1 2\n2 1 3\n0 0 1\n", (4, 3)),
    ],
)
def test_three_columns_are_indices_only_on_evidence(read, text, shape):
    assert read(text.encode()).shape == shape


def test_cells_and_structure_arrays_of_matlab(tmp_path):
    cells, records = np.empty((2, 2), dtype=object), np.zeros((1, 2), dtype=[("K", object)])
    cells[:] = [[np.eye(2), "text"], [sp.csc_array(2 * np.eye(3)), np.ones((2, 2, 2))]]
    records["K"] = [[np.eye(4), np.eye(5)]]
    (tmp_path / "v5.mat").write_bytes(writers.matlab({"sys": {"A": cells}, "part": records}))
    with h5py.File(tmp_path / "v73.mat", "w", userblock_size=512) as file:

        def stored(name, value, kind="double"):
            file[name] = value
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        parts = [np.eye(2), 2 * np.eye(3), np.ones((4, 1), "u2"), np.ones((2, 2, 2)), np.eye(4), np.eye(5)]
        references = [stored(f"#refs#/{j}", part, "char" if j == 2 else "double") for j, part in enumerate(parts)]
        stored("sys/A", np.array(references[:4], dtype=h5py.ref_dtype).reshape(2, 2), "cell")
        file["part/K"] = np.array(references[4:], dtype=h5py.ref_dtype)[:, None]
        file["sys"].attrs["MATLAB_class"] = file["part"].attrs["MATLAB_class"] = np.bytes_("struct")
    for name in ("v5.mat", "v73.mat"):
        file = open_matrix_file(tmp_path / name)
        assert sorted(file.names) == ["part(1).K", "part(2).K", "sys.A{1}", "sys.A{2}"]
        assert file.skipped == {"sys.A{3}": "text", "sys.A{4}": "an array of 3 dimensions"}
        assert np.array_equal(to_dense(file.get("sys.A{2}").matrix), 2 * np.eye(3))
        with pytest.raises(pmor.InputError, match="is text"):
            file.get("sys.A{3}")


@pytest.mark.parametrize("name", ["text.mat", "hdf5.mat", "v7.mat"])
def test_what_octave_wrote(name):
    """The script beside the files made them."""
    file, A = open_matrix_file(ROOT / "tests/io/octave" / name), np.array([[1, 2, 3], [4, 5, 6]])
    expected = {
        "A": A,
        "Z": A * (1 + 2j),
        "S": A * (A > 2),
        "SZ": 1j * A,
        "I": np.eye(2),
        "L": A > 2,
        "N": A,
        "x": [[2.5]],
    }
    for variable, values in (expected | {"sys.K": A.T, "sys.parts{2}": 2 * A}).items():
        assert np.array_equal(to_dense(file.get(variable).matrix), values), variable
    assert {"title", "sys.parts{1}"} <= file.skipped.keys()


def test_rows_of_a_long_petsc_file(tmp_path):
    A = sp.csr_array(sp.diags([np.arange(39_999) % 3, np.arange(1.0, 40_001)], [-1, 0]))
    A.eliminate_zeros()
    (tmp_path / "A").write_bytes(writers.petsc_binary(A))
    stored = open_matrix_file(tmp_path / "A").get().matrix
    for start, stop in ((0, 5), (16_383, 16_385), (32_768, 40_000), (40_000, 40_000)):
        assert not (stored.rows(start, stop) - A[start:stop]).nnz
