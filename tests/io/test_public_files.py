"""Files that other programs wrote, against the values that those programs report."""

import re
import shutil
import tomllib

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from conftest import finish, lacking, start, summary_of
from models import errors

import pmor
from pmor.io.matrices import open_matrix_file
from pmor.io.problems.problem import build_problem
from pmor.io.problems.recognition import recognise
from pmor.model.band import as_band
from pmor.model.matrix import to_dense

ROTOR = {
    "ansys": ("ansys/rotorAnsysMassMatrixSparse.txt", "ansys/rotorAnsysStiffnessMatrixSparse.txt", 1.0),
    "abaqus": ("abaqus/rotorDiscTestMASS1.mtx", "abaqus/rotorDiscTestSTIF1.mtx", 1e-2),
}


@pytest.fixture
def matrix(data):
    return lambda name, variable="": to_dense(open_matrix_file(data / "formats" / name).get(variable).matrix)


def test_every_matrix_file_loads(data, cli):
    pytest.importorskip("pyyeti")
    paths = [
        p
        for folder in ("formats", "more-formats", "models")
        for p in (data / folder).rglob("*")
        if p.is_file() and p.suffix not in (".f06", ".cir")
    ]
    assert len(paths) > 50
    for path in paths:
        assert " x " in cli("inspect", path, path).succeeded().out


@pytest.mark.parametrize("program", ROTOR)
def test_the_rotor_has_six_rigid_modes_and_its_known_frequency(matrix, program):
    mass, stiffness, factor = ROTOR[program]
    hertz = np.sqrt(abs(scipy.linalg.eigvalsh(factor * matrix(stiffness), matrix(mass)))) / (2 * np.pi)
    assert hertz[5] < 0.1
    assert hertz[6] == pytest.approx(104.63701, abs=1e-5)


def test_nastran_eigenvalues(data):
    terms = [{"matrix": f"formats/nastran/sol103_swept_plane.pch:{name}"} for name in ("KAAX", "MAAX")]
    description = {"K": terms, "B": [{"nodes": [[1, 3]]}], "C": [{"dofs": [1]}]}
    K, M = build_problem("plane", description, data, as_band((1, 2))).system.K.stack
    omega = np.sqrt(np.sort(abs(scipy.linalg.eigvals(K, M))))
    assert omega[3:6] == pytest.approx([8.414489, 21.40069, 35.24896], rel=1e-5)


def test_equal_matrices_in_different_files(matrix, data):
    pytest.importorskip("pyyeti")
    for name in ("rmat", "cmat", "rcmat"):
        expected = scipy.io.loadmat(data / "formats/nastran/r_c_rc.mat")[name]
        assert np.allclose(matrix("nastran/r_c_rc.op4", name), expected)
        assert np.allclose(matrix("nastran/double_bigmat_be.op4", name), expected)
    for name in ("complex", "eye", "logical", "random", "zeros", "empty"):
        v6, v7, v73 = (matrix(f"matlab/sparse_{v}.mat", f"sparse_{name}") for v in ("v6", "v7", "v7.3"))
        assert np.array_equal(v6, v7)
        assert np.array_equal(v6, v73)
    assert matrix("matlab/sparse_v7.3.mat", "sparse_complex").imag.any()
    assert np.allclose(matrix("hb/bcsstk01.rsa"), matrix("hb/bcsstk01.rb"), rtol=1e-11)
    for kind in ("spd-real", "nh-complex"):
        assert np.array_equal(matrix(f"petsc/{kind}-int32-float64"), matrix(f"petsc/{kind}-int64-float64"))
    for name in ("abaqus/beam_model_MASS1.mtx", "petsc/spd-real-int32-float64", "ansys/hbmat_can_stiff.txt"):
        assert np.array_equal(matrix(name), matrix(name).T)
        assert np.linalg.eigvalsh(matrix(name)).min() > -1e-12


@pytest.mark.parametrize("name", ["beam", "building", "heat-cont", "iss", "pde"])
def test_slicot_magnitude_tables(data, name):
    path = data / f"models/{name}.mat"
    system = build_problem(name, recognise([path]).description(data), data, as_band((1, 2))).system
    table = scipy.io.loadmat(path)
    omega, expected = table["w"].ravel()[::4], table["mag"][::4]
    magnitudes = abs(system.response(1j * omega)).transpose(0, 2, 1).reshape(expected.shape)
    assert np.allclose(magnitudes, expected, rtol=1e-4, atol=1e-12 * expected.max())


def test_ansys_right_hand_side_and_mapping(data, matrix):
    name = "formats/ansys/hbmat_can_stiff.txt"
    description = {"K": [{"matrix": name}], "B": [{"matrix": f"{name}:rhs"}], "C": [{"nodes": [[2, "UX"], [3, "uy"]]}]}
    system = build_problem("can", description, data, as_band((1, 2))).system
    load = matrix("ansys/hbmat_can_stiff.txt", "rhs")
    assert load[6, 0] == 1e4
    assert np.allclose(system.response(1j)[0], np.linalg.solve(matrix("ansys/hbmat_can_stiff.txt"), load)[[6, 1]])


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("program", ROTOR)
@pytest.mark.ci_only
def test_the_rotor_reduces_from_its_exports(data, matrix, launch, tmp_path, program, ranks):
    mass, stiffness, factor = ROTOR[program]
    ports, mapping = "dofs = [3, 5]", ""
    if program == "ansys":
        ports = 'nodes = [[3, "UZ"], [31, "UY"]]'
        mapping = f"map = '{data}/formats/ansys/rotorAnsysMatrixDofMappingVector.txt'"
    (tmp_path / "rotor.toml").write_text(f"""
        band = [10, 1000]
        unit = "Hz"
        {mapping}
        K = [{{matrix = '{data}/formats/{mass}', coefficient = "s^2"}},
             {{matrix = '{data}/formats/{stiffness}', coefficient = {factor}}}]
        B = [{{{ports}}}]
        C = [{{{ports}}}]
        damping.rayleigh = [0, 1e-6]""")
    launch(ranks, "-m", "pmor.run", "rotor.toml", "--tol", 1e-4, "--no-report").succeeded()
    squares, modes = scipy.linalg.eigh(factor * matrix(stiffness), matrix(mass))
    omega = np.r_[2 * np.pi * np.geomspace(10, 1000, 2000), np.sqrt(squares[(squares > 1e4) & (squares < 3.9e7)])]
    s = 1j * omega[:, None]
    truth = np.einsum("pj,kj,mj->kpm", modes[[2, 4]], 1 / (s**2 + (1 + 1e-6 * s) * squares), modes[[2, 4]])
    assert errors(truth, pmor.load(tmp_path / "pmor-out/rom.h5").response(s))[0] <= 1e-4
    assert summary_of(tmp_path / "pmor-out")["order"] < 40


def test_further_public_files(data):
    def matrix(name, variable=""):
        return to_dense(open_matrix_file(data / "more-formats" / name).get(variable).matrix)

    thruster = scipy.io.loadmat(data / "models/microthruster.mat")
    for number in range(1, 5):
        cell = open_matrix_file(data / "more-formats/T2DAL_BCI.mat").get(f"sys.A{{{number}}}").matrix
        assert not (cell - thruster[f"A{number}"]).count_nonzero()
    assert (matrix("abcd_mimo.mat", "nx").item(), matrix("abcd_mimo.mat", "ABCD").shape) == (3, (5, 5))
    assert matrix("dmig.bdf", "POLE")[0, 0] == pytest.approx(np.exp(0.25j * np.pi))
    assert matrix("dmig.bdf", "REALS").tolist() == [[1, 0.5, 0.25], [0.5, 2, 0.75], [0.25, 0.75, 3]]
    assert matrix("dmig.pch", "MUG1T").shape == (15, 90)
    substructure = matrix("substructure.mtx")
    assert (substructure.shape, substructure[0, 0]) == ((6, 6), 1.247435897436e9)
    assert np.array_equal(substructure, substructure.T)
    draft = recognise([data / "more-formats/dmig.pch"], {"B": {"dofs": [1]}})
    system = build_problem("punch", draft.description(data), data, as_band((1, 2))).system
    assert (system.order, system.D, system.K.stack[1].any(axis=0).sum()) == (15, None, 4)


@pytest.mark.slow
def test_the_small_cases_with_known_answers(data, cli, tmp_path, monkeypatch):
    for name, case in tomllib.loads((data / "cases/cases.toml").read_text()).items():
        monkeypatch.chdir(data / "cases" / name)
        done = cli(*case["command"].split(), *(("--no-report", "--out", tmp_path) if "H" in case else ()))

        def says(key, case=case, done=done):
            return key in case and re.search(case[key], done.out + done.err, re.IGNORECASE)

        if "H" not in case or done.code:
            assert says("prints") or (done.code == 2 and says("or_refusal")), name
        elif not says("or_notice"):
            H = pmor.load(tmp_path / "rom.h5").response(1j * case["omega"])[0]
            assert H[0, 0] == pytest.approx(complex(*case["H"]), rel=case.get("within", 1e-2), abs=0), name
            assert H.shape[1] == case.get("inputs", H.shape[1]), name


def bar_of_bricks(step):
    """Steel, clamped at one end. Node 36 is a corner of the other."""
    corners = [(x, y, z) for x in range(9) for y in range(2) for z in range(2)]
    lines = [
        "*NODE, NSET=ALL",
        *(f"{j},{0.04 * x:.2f},{0.02 * y},{0.01 * z}" for j, (x, y, z) in enumerate(corners, 1)),
    ]
    lines += ["*ELEMENT, TYPE=C3D8, ELSET=BAR"]
    lines += [",".join(map(str, [j + 1, *(4 * j + np.array([1, 5, 7, 3, 2, 6, 8, 4]))])) for j in range(8)]
    lines += ["*BOUNDARY", *(f"{node},1,3" for node in range(1, 5)), "*MATERIAL, NAME=STEEL", "*ELASTIC", "2.1e11,0.3"]
    return "\n".join(
        [*lines, "*DENSITY", "7850", "*SOLID SECTION, ELSET=BAR, MATERIAL=STEEL", "*STEP", step, "*END STEP", ""]
    )


def test_a_job_of_calculix_has_the_frequencies_that_calculix_finds(cli, tmp_path):
    if not shutil.which("ccx"):
        lacking("CalculiX's ccx is not installed")
    for job, step in (("modes", "*FREQUENCY\n4"), ("job", "*FREQUENCY, SOLVER=MATRIXSTORAGE")):
        (tmp_path / f"{job}.inp").write_text(bar_of_bricks(step))
        finish(start(["ccx", job], tmp_path))
    table = re.findall(r"^ +\d+ +\S+E\S+ +\S+ +(\S+) +\S+$", (tmp_path / "modes.dat").read_text(), re.MULTILINE)
    hertz = np.array(table[:4], dtype=float)
    flags = "--band", 10, 1.05 * hertz[-1], "--unit", "hz", "--rayleigh", 1, 1e-8, "--tol", 1e-7, "--no-report"
    done = cli("run", "job", "--input", "36:UZ", "--input", "36:2", *flags).succeeded()
    assert "job.mas + (1 + 1e-08*s) job.sti" in done.out
    assert abs(pmor.load("pmor-out/rom.h5").poles().values[:4]) / (2 * np.pi) == pytest.approx(hertz, rel=1e-5)
