"""Parts with an interface, their assembly and their superelements, against the whole model solved directly."""

import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from itertools import count

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from conftest import ROOT, lacking, saved
from scipy.sparse.linalg import splu
from solids import block_matrices

import pmor
from pmor.analysis.response import norms
from pmor.io.matrices import open_matrix_file
from pmor.model.band import as_band
from pmor.model.parameters import as_ranges
from pmor.model.ports import numbered

pytestmark = pytest.mark.filterwarnings("ignore::pmor.PmorWarning")
BAND, FACE = (200.0, 3e4), 12
S = 1j * np.geomspace(*BAND, 120)


def relative(found, truth):
    return (norms(found - truth) / norms(truth)).max()


@dataclass
class Piece:
    """Some faces of a bar of 2 x 2 nodes, with all directions of its end faces as ports. Face 0 is clamped."""

    first: int
    last: int
    stiffness: str = "1 + 1e-6*s"
    constants: dict | None = None

    @property
    def rows(self):
        """Among the unknowns of the whole bar."""
        return np.arange(FACE * max(self.first - 1, 0), FACE * self.last)

    @property
    def ports(self):
        return np.unique(np.r_[self.rows[: FACE * bool(self.first)], self.rows[-FACE:]])

    @property
    def system(self):
        M, K = (
            one[-len(self.rows) :, -len(self.rows) :] for one in block_matrices((self.last - self.first + 1, 2, 2))[:2]
        )
        B = np.eye(len(self.rows))[:, self.ports - self.rows[0]]
        return pmor.System([("s**2 + 5*s", M), (self.stiffness, K)], B, B.T, constants=self.constants)

    def reduced(self, **settings):
        names = list(map(name_of, self.ports))
        settings = {"tol": 1e-5, "error": "coupled"} | settings
        return pmor.reduce(self.system, BAND, input_names=names, output_names=names, **settings).model


def name_of(row):
    return f"{row // 3 + 1}:U{'XYZ'[row % 3]}"


def whole(pieces, names):
    """By adding up the full matrices, as a finite element program would."""
    size = FACE * max(piece.last for piece in pieces)
    K, rows = np.zeros((len(S), size, size), complex), [list(map(name_of, range(size))).index(name) for name in names]
    for piece in pieces:
        K[:, piece.rows[:, None], piece.rows] += piece.system.K.at(S)
    return np.linalg.inv(K)[:, rows][:, :, rows]


@pytest.fixture(scope="module")
def three():
    laws = "1 + 1e-6*s", "1 + 0.03j", "1 + 0.2*(1e-4*s)**0.5/(1 + (1e-4*s)**0.5)"
    pieces = [Piece(*ends, law) for ends, law in zip([(0, 5), (5, 9), (9, 14)], laws, strict=True)]
    return pieces, [piece.reduced() for piece in pieces]


@pytest.mark.ci_only
def test_three_parts_with_different_damping_laws_give_the_whole(three):
    pieces, parts = three
    assembly = pmor.couple(*parts, keep=["17:3"])
    assert assembly.input_names == assembly.output_names == ("17:UZ", *map(name_of, pieces[2].rows[-FACE:]))
    assert assembly.order == sum(part.order for part in parts) - 2 * FACE < 14 * FACE
    assert len(assembly.K) == 4
    assert assembly.K.is_symmetric
    found = relative(assembly.response(S), whole(pieces, assembly.input_names))
    assert found <= 3e-5
    assert found <= assembly.errors["pointwise"] < 0.1
    # An assembly is a part too.
    in_steps = pmor.couple(pmor.couple(parts[:2], keep="17:UZ"), parts[2])
    assert in_steps.errors["parts"] == pytest.approx(assembly.errors["parts"])
    assert relative(in_steps.response(S), assembly.response(S)) < 1e-7


def test_three_parts_meet_at_one_joint(three):
    pieces, parts = three
    again = pmor.couple(parts[0], parts[0], parts[1])
    assert relative(again.response(S), whole([pieces[0], pieces[0], pieces[1]], again.input_names)) <= 1e-4


def test_an_assembly_is_swept_exported_and_reduced_again(cli, three):
    pieces = [three[0][0], Piece(5, 9)]
    three[1][0].save("root.h5")
    pieces[1].reduced().save("tip.h5")
    done = cli("couple", "root.h5", "tip.h5", "--out", "bar.h5").succeeded()
    assert re.search(r"expect about \d\.\de-0[56], .*\(root .*, tip .*\)\n.*sharpest resonance", done.out)
    assert not done.err
    cli("sweep", "bar.h5", "--points", 20, "--out", "bar.csv").succeeded()
    cli("simulate", "bar.h5", "--duration", 1e-3, "--out", "step.h5").refused("zero frequency", "--band 0 30000")
    cli("sweep", "bar.h5", "--points", 20, "--out", "sweep.h5").succeeded()
    cli("export", "bar.h5", "--first-order", "--out", "bar.mat").succeeded()
    cli("run", "bar.h5", "--tol", 1e-4, "--no-report").succeeded()
    bar, small = pmor.load("bar.h5"), pmor.load("pmor-out")
    assert (small.input_names, small.band) == (bar.input_names, bar.band)
    assert small.order < bar.order
    truth = whole(pieces, bar.input_names)
    assert norms(small.response(S) - truth).max() <= 1.2e-4 * norms(bar.sweep().H).max()
    assert small.errors["coupled"] >= bar.errors["coupled"]
    assert relative(small.response(S), truth) <= small.errors["pointwise"]
    assert pmor.reduce(bar, tol=1e-2).model.output_names == bar.output_names
    cli("couple", "root.h5", "tip.h5", "--out", "tip.h5").refused("is an input")
    cli("couple", "root.h5", "tip.h5", "--out", "sweep.h5").refused("no earlier saved model")


def rod(first, last, names, **settings):
    """Unit capacities and conductances between these nodes, with a leak at each, and the two ends as ports."""
    steps = np.diff(np.eye(last - first + 1), axis=0)
    E = np.diag(abs(steps).sum(axis=0) / 2)
    K, B = steps.T @ steps + 0.01 * E, np.eye(len(E))[:, [0, -1]]
    named = {"input_names": names, "output_names": names, "tol": 1e-5, "error": "coupled"}
    return pmor.reduce(pmor.System([("s", E), (1, K)], B, B.T), (0, 100), **named, **settings).model, E, K, B


def test_an_assembly_of_parts_from_zero_has_the_step_response_of_the_whole():
    _, E, K, B = rod(0, 50, ["a", "b"])
    step = pmor.couple(rod(0, 30, ["a", "joint"])[0], rod(30, 50, ["joint", "b"])[0]).simulate(500, points=11)
    settled = np.linalg.solve(K, B)
    truth = np.array([B.T @ (settled - scipy.linalg.expm(-t * np.linalg.solve(E, K)) @ settled) for t in step.times])
    assert (abs(step.outputs - truth).max(axis=0) < 1e-4 * abs(truth).max(axis=0)).all()


def test_the_initial_state_of_a_part_is_not_dropped_unasked():
    parts = rod(0, 5, ["a", "joint"], initial_state=1)[0], rod(5, 9, ["joint", "b"])[0]
    with pytest.raises(pmor.InputError, match="part1 has an initial state"):
        pmor.couple(parts)
    _, E, K, B = rod(0, 9, ["a", "b"])
    assert np.allclose(pmor.couple(parts, from_rest=True).response(0.1j), B.T @ np.linalg.solve(K + 0.1j * E, B))


def test_two_circuits_give_the_whole_netlist(cli, tmp_path):
    def ladder(name, first, last, sections):
        nodes = [first, *(f"{name}{j}" for j in range(1, sections)), last]
        cards = "R{0}{1} {2} {0}m{1} 0.3\nL{0}{1} {0}m{1} {3} 2n\nC{0}{1} {3} 0 1p\nRG{0}{1} {3} 0 20k\n"
        return "".join(cards.format(name, j, *nodes[j : j + 2]) for j in range(sections))

    left, right = ladder("a", "in", "mid", 30) + "Rt in 0 50\n", ladder("b", "mid", "out", 20)
    for name, pins, cards in (
        ("left", "in mid", left),
        ("right", "mid out", right),
        ("all", "in mid out", left + right),
    ):
        (tmp_path / f"{name}.cir").write_text(f"* {name}\n.subckt {name} {pins}\n{cards}.ends\n")
    for name in ("left", "right"):
        cli("run", f"{name}.cir", "--band", 1e6, 2e9, "--unit", "Hz", "--tol", 1e-5, "--no-report", "--out", name)
    assert not cli("couple", "left", "right", "--keep", "mid", "--out", "both.h5").succeeded().err
    both, s = pmor.load("both.h5"), 2j * np.pi * np.geomspace(1e6, 2e9, 100)
    assert both.input_names == ("in", "mid", "out")
    assert relative(both.response(s), pmor.read("all.cir", band=(1e6, 2e9), unit="Hz").system.response(s)) < 1e-4
    assert "passive" in cli("export", "both.h5", "--out", "both.cir").succeeded().out


def small(names, outputs=None, *, seed=0, band=(1, 10), stiffness="1", ranges=None, constants=None, **terms):
    """A model that is taken as exact."""
    rng, outputs = np.random.default_rng(seed), outputs or names
    K, B = rng.standard_normal((6, 6)), rng.standard_normal((6, len(names)))
    sums = {"B": B, "C": B.T if outputs == names else rng.standard_normal((len(outputs), 6))} | terms
    system = pmor.System([("s", np.eye(6)), (stiffness, K @ K.T)], **sums, constants=constants)
    ports = numbered(len(names), len(outputs)).renamed(names, outputs, ("", ""))
    return pmor.ReducedModel(system, as_band(band), as_ranges(ranges or {}), ports, {"coupled": 0})


def joined_by_hand(Ha, Hb):
    """The last port of a to the first of b, by the frequency responses alone."""
    H = np.zeros((len(Ha), 4, 4), complex)
    H[:, :2, :2], H[:, 2:, 2:], L = Ha, Hb, np.array([[0, 1, -1, 0]])
    return (H - H @ L.T @ np.linalg.solve(L @ H @ L.T, L @ H))[:, [0, 3]][:, :, [0, 3]]


@pytest.mark.parametrize("extra", ["D", "B", "C", "unpaired"])
def test_ports_with_any_terms_are_joined(extra):
    rng, s = np.random.default_rng(3), 1j * np.linspace(1, 10, 7)
    first, second = rng.standard_normal((2, 6, 2))
    terms = {
        "D": {"D": [("exp(-s)", first[:2])]},
        "B": {"B": [(1, first), ("1/(s + 1)", second)]},
        "C": {"C": [(2, first.T), ("s", second.T)]},
        "unpaired": {"C": first.T},
    }[extra]
    a, b = small(["a", "joint"], **terms), small(["joint", "b"], seed=1)
    assert np.allclose(pmor.couple(a, b).response(s), joined_by_hand(a.response(s), b.response(s)))


def test_constraints_that_follow_from_others_are_left_out():
    s, rng = 1j * np.linspace(1, 10, 7), np.random.default_rng(0)
    a, b = (small(names, seed=seed) for seed, names in enumerate((["a", "joint"], ["joint", "b"])))
    twice = [
        small(names, seed=seed, B=[("1 + 0*exp(s)", (B := one.B.stack[0][:, columns]) / 3), (1, 2 * B / 3)], C=B.T)
        for seed, (one, names, columns) in enumerate(((a, ["a", "x", "y"], [0, 1, 1]), (b, ["x", "y", "b"], [0, 0, 1])))
    ]
    assert np.allclose(pmor.couple(iter(twice)).response(s), joined_by_hand(a.response(s), b.response(s)))
    unequal = small(["x", "y", "b"], B=twice[1].B.stack[0], C=rng.standard_normal((3, 6)))
    with pytest.raises(pmor.InputError, match="not determined"):
        pmor.couple(twice[0], unequal)


def test_constants_and_parameters_keep_their_meanings(tmp_path):
    own = {"stiffness": "k*h"}
    a = small(["a", "joint"], **own, constants={"k": 2, "h": 5}, ranges={"h": (1, 8)})
    b = small(["joint", "b"], **own, constants={"k": 3, "h": 3}, ranges={"h": (2, 9)}, seed=1, band=(2, 20))
    with pytest.warns(pmor.PmorWarning) as notices:
        pmor.couple(a, b).save(tmp_path / "both.h5")
    both, s = pmor.load(tmp_path / "both.h5"), 1j * np.linspace(2, 10, 5)
    assert any("k of part2 is called k_2" in str(notice.message) for notice in notices)
    assert (both.parameters, both.band) == ({"h": (2, 8)}, ((2, 10),))
    assert np.allclose(both.at(h=7).response(s), joined_by_hand(a.at(h=7).response(s), b.at(h=7).response(s)))


@pytest.mark.parametrize(
    ("parts", "keep", "words"),
    [
        ([small(["a", "x"])], (), "two or more"),
        ([small(["a", "x"]), small(["b", "y"])], (), "part2 shares no port with part1: it has b, y"),
        ([small(["a", "x"]), small(["x"], ["b"])], (), "in part2 it is only an input"),
        ([small(["a", "x"]), small(["x", "b"], C=[("s", np.eye(2, 6))])], (), "different quantities"),
        ([small(["a", "x"]), small(["x", "b"], band=(20, 30))], (), "share no frequency"),
        ([small(["a", "x"]), small(["x", "b"])], ["a"], "a, which is no joined port"),
        ([small(["x"]), small(["x"])], (), "--keep x"),
        ([small(["1:3", "1:UZ"]), small(["1:UZ"])], (), "under two names"),
        ([small(["x"]), 7], (), "not int"),
    ],
)
def test_ports_that_do_not_match_are_refused(parts, keep, words):
    with pytest.raises(pmor.InputError, match=words):
        pmor.couple(*parts, keep=keep)


def test_default_names_are_never_joined(cli):
    saved(small(["a", "b"]), (1, 10), "one.h5")
    cli("couple", "one.h5", "one.h5", "--out", "two.h5").refused("shares no port", "u1@one")


def test_a_direction_that_only_one_part_has_is_announced():
    with pytest.warns(pmor.PmorWarning, match="only one part has 1:UY"):
        pmor.couple(small(["1:UX", "1:UY"]), small(["1:1", "b"]))


def test_parts_whose_error_under_load_is_unknown_are_refused():
    rough = [piece.reduced(tol=0.1, error="peak") for piece in (Piece(0, 5), Piece(5, 9))]
    with pytest.raises(pmor.InputError, match=r"part1 under load is not known.*--error coupled"):
        pmor.couple(rough)


@pytest.fixture(scope="module")
def halves(tmp_path_factory):
    """As CalculiX writes them, and the whole strip."""
    if not shutil.which("ccx"):
        lacking("CalculiX is not installed")
    folder = tmp_path_factory.mktemp("halves")
    whole_job = "import make_halves as m; open('all.inp', 'w').write(m.job(m.ELEMENTS))"
    for command in (
        [sys.executable, ROOT / "examples/make_halves.py"],
        [sys.executable, "-c", f"import sys; sys.path.append({str(ROOT / 'examples')!r}); {whole_job}"],
        *(["ccx", name] for name in ("root", "tip", "all")),
    ):
        subprocess.run(command, cwd=folder, check=True, capture_output=True, timeout=60)
    return folder


def test_the_halves_from_calculix_give_the_whole_strip(halves):
    def read(name, **more):
        return pmor.read(halves / f"{name}.sti", band=(10, 2000), unit="Hz", rayleigh=(2, 2e-6), **more)

    root, tip = (
        read("root", interface=halves / "cut.nam"),
        read("tip", interface=[halves / "cut.nam"], outputs="521:3", inputs="400:UY"),
    )
    assert root.ports.inputs.names[:4] == ("247:UX", "247:UY", "247:UZ", "248:UX")
    strip, s = (
        pmor.couple(pmor.reduce(root, tol=1e-4).model, pmor.reduce(tip, tol=1e-4).model),
        2j * np.pi * np.geomspace(10, 2000, 30),
    )
    assert strip.input_names == strip.output_names == ("400:UY", "521:UZ")
    assert relative(strip.response(s), read("all", inputs=["400:UY", "521:UZ"]).system.response(s)) < 3e-4


def test_the_key_and_the_flag_for_an_interface(cli, halves, tmp_path):
    files = halves / "tip.sti", halves / "tip.mas", "--band", 10, 2000
    cli("init", *files, "--interface", 521, halves / "cut.nam", "--fixed", "521:UY").succeeded()
    problem = pmor.read("problem.toml")
    assert (problem.system.inputs, problem.defaults["error"]) == (89, "coupled")
    assert problem.ports.outputs.names[:3] == ("521:UX", "521:UZ", "247:UX")
    cli("run", *files, "--interface", 1).refused("interface: node 1 has no unknowns")
    cli("run", *files, "--interface", "absent.txt").refused("absent.txt does not exist")
    cli("run", *files, "--interface", halves / "tip.inp").refused("tip.inp", "only *NSET is read")
    cli("run", ROOT / "data/cantilever.toml", "--interface", 3).refused("no map of nodes")
    with (tmp_path / "problem.toml").open("a") as file:
        file.write('[[C]]\nnodes = [[521, "UZ"]]\ncoefficient = "s**2"\n')
    cli("run", "problem.toml").refused("C has the coefficient s ** 2")


def attached(matrices, labels, piece):
    """The response at the far end of a full piece, with a superelement added at its rows of the same node."""
    own = {(row // 3 + 1, row % 3 + 1): number for number, row in enumerate(piece.rows)}
    rows = np.array([own.setdefault(label, len(own)) for label in labels])
    K = np.pad(piece.system.K.at(S), ((0, 0), *[(0, len(own) - len(piece.rows))] * 2))
    for factor, matrix in matrices:
        K[:, rows[:, None], rows] += np.reshape(factor, (-1, 1, 1)) * matrix
    far = slice(len(piece.rows) - FACE, len(piece.rows))
    return np.linalg.inv(K)[:, far, far]


def from_dmig(path):
    """By pyYeti."""
    frames = pytest.importorskip("pyyeti.nastran.bulk").rddmig(str(path), expanded=False)
    factors, labels = {"kaax": 1, "baax": S, "maax": S**2, "k4aax": 1j}, frames["maax"].index
    aligned = {name: frame.reindex(index=labels, columns=labels, fill_value=0.0) for name, frame in frames.items()}
    return [(factors[name], frame.to_numpy()) for name, frame in aligned.items()], list(labels)


def from_abaqus(path):
    factors, text = {"STIFFNESS": 1, "VISCOUS DAMPING": S, "MASS": S**2, "STRUCTURAL DAMPING": 1j}, path.read_text()
    tables = {
        name: np.loadtxt(body.splitlines(), delimiter=",")
        for name, body in re.findall(r"INPUT, NAME=(\w+).*\n([^*]*)", text)
    }
    labels = sorted({(int(node), int(dof)) for table in tables.values() for node, dof in table[:, :2]})
    matrices = []
    for role, name in re.findall(r", ([A-Z ]+)=(\w+)", text.splitlines()[-1]):
        rows, columns = ([labels.index(tuple(pair)) for pair in tables[name][:, side : side + 2]] for side in (0, 2))
        half = sp.coo_array((tables[name][:, 4], (rows, columns)), shape=(len(labels),) * 2).toarray()
        matrices.append((factors[role], half + half.T - np.diag(np.diagonal(half))))
    return matrices, labels


def from_mat(path):
    file = scipy.io.loadmat(path, squeeze_me=True)
    labels = [(int(name[:-3]), 1 + "XYZ".index(name[-1])) for name in file["ports"]]
    matrices = [(factor, file[name]) for name, factor in {"K": 1, "D": S, "M": S**2, "KS": 1j}.items()]
    return matrices, labels + [(-j, 0) for j in range(len(file["K"]) - len(labels))]


@pytest.mark.parametrize(("name", "read"), [("a.pch", from_dmig), ("a.inp", from_abaqus), ("a.mat", from_mat)])
def test_a_superelement_attached_to_the_other_full_half_gives_the_whole(cli, tmp_path, name, read):
    root, tip = Piece(0, 5, "1 + 0.01j + 1e-6*s"), Piece(5, 9)
    root.reduced().save("root.h5")
    for _ in range(2):
        assert not cli("export", "root.h5", "--superelement", "--out", name).succeeded().err
    truth = whole([root, tip], map(name_of, tip.rows[-FACE:]))
    assert relative(attached(*read(tmp_path / name), tip), truth) < 3e-5


def test_too_few_digits_for_a_soft_direction_are_refused(cli, tmp_path):
    """A link joins the two ports, and is 3e11 times as stiff as the spring that holds them."""
    K = np.pi * 1e11 * np.array([[1, -1], [-1, 1]]) + np.diag([1.045, 0])
    saved(pmor.System([("1 + 0.1*s", K), ("s**2", np.eye(2))], np.eye(2), np.eye(2)), (0.1, 10), "link.h5")
    cli("export", "link.h5", "--superelement", "--out", "a.pch").refused("the digits of a .pch file", ".mat")
    assert not (tmp_path / "a.pch").exists()
    cli("export", "link.h5", "--superelement", "--out", "a.mat").succeeded()


def test_a_superelement_has_static_shapes_and_unit_modes_and_pmor_reads_it(tmp_path):
    free = Piece(5, 9)
    free.reduced().export(tmp_path / "free.bdf", superelement=True, first_point=500)
    text, file, ports = (tmp_path / "free.bdf").read_text(), open_matrix_file(tmp_path / "free.bdf"), 2 * FACE
    assert "SPOINT       500     501" in text
    assert max(map(len, text.splitlines()[3:])) <= 80
    K, M = (sp.csr_array(file.get(name).matrix).toarray() for name in ("KAAX", "MAAX"))
    assert np.allclose(M[ports:, ports:], np.eye(len(M) - ports), atol=1e-9)
    assert abs(K[:ports, ports:]).max() < 1e-9 * K.max()
    assert (np.diff(np.diagonal(K)[ports:]) > -1e-6 * K.max()).all()


def test_what_a_superelement_cannot_hold_is_refused_by_name(cli, three):
    three[1][2].save("tip.h5")
    export = "export", "tip.h5", "--superelement", "--out"
    cli(*export, "tip.pch").refused("0.2 * (0.0001 * s) ** 0.5", ".mat")
    cli(*export, "tip.mat").succeeded()
    assert "0.0001 * s" in str(scipy.io.loadmat("tip.mat")["K_coefficients"])
    cli(*export, "tip.fmu").refused("no format of a superelement")
    cli("export", "tip.h5", "--out", "tip.pch").refused("--superelement")
    three[1][0].save("root.h5")
    cli("export", "root.h5", "--superelement", "--out", "root.pch", "--first-point", 10).refused("node 17")
    for model, words in (
        (small(["a", "b"], ["c"]), "each output at the place of an input"),
        (small(["a", "b"], C=[("s", np.eye(2, 6))]), "term of C with the factor s"),
        (Piece(0, 5).reduced(tol=0.1, error="peak"), "--error coupled"),
    ):
        model.save("other.h5")
        cli("export", "other.h5", "--superelement", "--out", "other.pch").refused(words)


@pytest.mark.slow
def test_the_public_bar_from_its_halves_and_from_a_superelement(references, tmp_path):
    problems = [pmor.read(references / f"problems/parts/bar-{name}.toml") for name in ("root", "tip")]
    root, tip = (pmor.reduce(problem, tol=1e-4, error="coupled").model for problem in problems)
    reference = np.load(references / "reference/parts/bar.npz")
    assert max(root.order, tip.order) <= 180
    assert relative(pmor.couple(root, tip).response(1j * reference["omega"]), reference["H"]) < 3e-4

    tip.export(tmp_path / "tip.pch", superelement=True)
    matrices, labels = from_dmig(tmp_path / "tip.pch")
    host, size = problems[0].system, problems[0].system.order
    own = {
        (int(name[:-3]), 1 + "XYZ".index(name[-1])): row
        for name, row in zip(root.input_names, sp.csc_array(host.B.matrices[0]).indices, strict=True)
    }
    added = count(size)
    rows = np.array([own[label] if label in own else next(added) for label in labels])
    place = sp.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))
    loads = place.toarray()[:, -3:] + 0j
    for omega, truth in zip(reference["omega"][::8], reference["H"][::8], strict=True):
        part = sum((1j * omega) ** power * matrix for power, (_, matrix) in zip((0, 1, 2), matrices, strict=True))
        K = (
            sp.block_diag([host.K.sparse_at(1j * omega), sp.csr_array((place.shape[0] - size,) * 2)])
            + place @ sp.csr_array(part) @ place.T
        )
        assert np.linalg.norm(loads.T @ splu(sp.csc_matrix(K)).solve(loads) - truth) < 3e-4 * np.linalg.norm(truth)
