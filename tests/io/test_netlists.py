"""Netlists mean to pmor what they mean to ngspice, or are refused with their line."""

import re
from pathlib import Path

import numpy as np
import pytest
from circuits import BAND, grid, port_voltages

import pmor
from pmor.io.problems.netlist.nodal import netlist_problem
from pmor.model.band import as_band

PARTS = """.param unit=1k half = {unit / 2}
.subckt section a b params: r=100 c='2*tiny'
R1 a mid {r} ; the series part
C1 mid 0 {c} ic=0.5
+ m=2
Lone mid b 10uH
.ends section
.SUBCKT Pair In Out
X1 in m section
X2 m OUT section r={half*3}
Rleak m bias 2.2K
.ENDS
"""
WHOLE = """R1 a 0 1 is the title
.include "parts/parts.inc"
.param tiny=1.5n
.global bias
xp a b PAIR
xq b c pair m=2
Rbias bias GND 0.047meg $ a comment
Vsense c d DC 5 AC 0
Rload d 0
* between the lines
+ 470ohm
L1 a e 1m
L2 f 0 4mH
Re e 0 20
Rf f 0 1e3
K1 L1 L2 -0.6
E1 g 0 b f 0.3
Rg g f 2k
G1 0 e (d, 0) 2m
F1 f 0 vsense 0.4
H1 h 0 Vsense 150
Rh h b 5k
Vshort h2 a 0
Ch h2 b 100p
Iidle a 0 SIN(0 1 1k)
"""


def read(text, ports=None, name="net.cir"):
    Path(name).write_text(text)
    return netlist_problem(Path(name), ports, as_band((1, 10)))


def impedance(spice, cards, ports, analysis):
    columns = [spice([*cards, f"Itest 0 {port} AC 1", analysis], [f"v({one})" for one in ports]) for port in ports]
    return 2j * np.pi * columns[0][:, 0].real, np.dstack([table[:, 1:] for table in columns])


def test_all_elements_agree_with_ngspice(cli, spice):
    Path("parts").mkdir()
    Path("parts/parts.inc").write_text(PARTS)
    ports = ["a", "F", "xp.m"]
    # ngspice does not pass m on to nested subcircuits.
    s, truth = impedance(
        spice, WHOLE.replace("pair m=2", "pair\nxr b c pair").splitlines()[1:], ports, ".ac dec 3 1k 10meg"
    )
    problem = read(WHOLE + ".control\nrun\n.endc\n.end\nR9 a 0 1\n", ports)
    assert np.allclose(problem.system.response(s), truth, rtol=1e-8, atol=1e-9)
    assert "is the title" in problem.notices[0]
    cli(
        "run", "net.cir", "--ports", *ports, "--band", 1e3, 1e7, "--unit", "Hz", "--tol", 1e-6, "--no-report"
    ).succeeded()
    assert abs(pmor.load("pmor-out/rom.h5").response(s) - truth).max() < 2e-6 * abs(truth).max()


def test_the_public_netlist(data, cli, spice):
    path, ports = data / "more-formats/part6_simple.cir", ["1", "4", "7"]
    cards = [" ".join(line.split()[:4]) for line in path.read_text().splitlines() if re.match("[RLCVI]", line)]
    s, truth = impedance(spice, cards, ports, ".ac dec 3 0.01 100")
    cli("run", path, "--ports", *ports, "--band", 0.01, 100, "--unit", "Hz", "--tol", 1e-8, "--no-report").succeeded()
    assert abs(pmor.load("pmor-out/rom.h5").response(s) - truth).max() < 1e-8 * abs(truth).max()


def test_from_netlist_to_netlist(cli, spice, tmp_path):
    Path("grid.cir").write_text(grid(400))
    cli(
        "run", "grid.cir", "--band", *BAND, "--unit", "Hz", "--tol", 1e-4, "--error", "pointwise", "--no-report"
    ).succeeded()
    assert "is passive: by" in cli("export", "pmor-out", "--out", "small.cir").succeeded().out
    (full, _), (small, _) = port_voltages(tmp_path, "grid.cir", "grid"), port_voltages(tmp_path, "small.cir", "0 small")
    assert (abs(small - full).max(axis=1) < 1e-3 * abs(full).max(axis=1)).all()
    assert "by structure" in cli("poles", "pmor-out").succeeded().out
    assert "re_y1_u1" in cli("sweep", "pmor-out", "--points", 2).succeeded().out
    cli("export", "pmor-out", "--out", "a.cir", "--as", "Y").refused("netlist")
    assert "is the reference" in cli("verify", "small.cir", "pmor-out", "--points", 10, "--tol", 1e-7).succeeded().err


@pytest.mark.parametrize(
    ("text", "value"),
    [("1MEG", 1e6), ("1M", 1e-3), ("2mil", 50.8e-6), ("1F", 1e-15), ("4.7\N{MICRO SIGN}Ohm", 4.7e-6), ("1e3k", 1e6),
     (".5", 0.5), ("{2^3 + sqrt(4)*1k}", 2008), ("r = 3", 3), ("6 M=2", 3)],
)  # fmt: skip
def test_values(text, value, cli):
    assert read(f"title\nR1 a 0 {text}", ["a"]).system.response(1j).item() == pytest.approx(value)


DOUBLING = "".join(f".subckt s{j + 1} a\nX1 a s{j}\nX2 a s{j}\n.ends\n" for j in range(60))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("D1 a 0 fast", "line 3: D1 is a diode"),
        ("M1 a a 0 0 nmos w=1u", "line 3: M1 is a MOSFET"),
        ("E1 b 0 POLY(1) a 0 0 1 1", "line 3: E1 is a POLY"),
        ("G1 a 0 value={v(a)**2}", "line 3: G1 is a VALUE"),
        ("R2 a 0 {1 + v(a)}", "line 3: this value depends on a voltage"),
        ("T1 a 0 b 0 z0=50 td=1n", "line 3: 'T1"),
        ("\nR2 b c 1", "line 4: the node b is floating"),
        ("E1 b 0 c 0 1", "line 3: the node c is floating"),
        ("I1 a b 1", "line 3: the node b is floating"),
        ("R2 a 0 4k7", "'4k7' is no finite number"),
        ("R2 a 0 1,5", "two nodes and a value"),
        ("R2 a 0 {9**9**9}", "no finite number"),
        ("R2 a 0 1 scale=2", "scale="),
        (".param x={y} y={x}\nR2 a 0 {x}", "defined by itself"),
        ("r1 a 0 2", "that of an earlier one"),
        ("K1 L1 R1 0.5", "no inductor"),
        ("L1 a 0 1\nL2 a 0 1\nK1 L1 L2 1.5", "from -1 to 1"),
        ("x=1", "not defined"),
        ("X1 a none", "'none', which is not defined"),
        (".subckt s a b\n.ends\nX1 a s", "1 nodes, but s has 2"),
        (".subckt s a\nX1 a s\n.ends\nX1 a s", "contains itself"),
        (f".subckt s0 a\n.ends\n{DOUBLING}X1 a s60", "nesting"),
        (".subckt s a\nR1 a 0 1", "no .ends"),
        (".include net.cir", "cycle"),
        (".include gone.inc", "does not exist"),
        (".lib models.lib typical", "not understood"),
        ("V1 a 0 1", "short all its ports"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, words, cli):
    Path("net.cir").write_text(f"* title\nR1 a 0 1\n{text}\n")
    cli("run", "net.cir", "--ports", "a", "--band", 1, 10, "--tol", 0.1).refused("net.cir", words)


@pytest.mark.parametrize(
    ("ports", "words"), [((), "--ports"), (("--ports", "b"), "no node 'b'"), (("--ports", "a", "A"), "twice")]
)
def test_bad_ports(ports, words, cli):
    Path("net.sp").write_text("* title\nR1 a 0 1\n")
    cli("run", "net.sp", *ports, "--band", 1, 10).refused(words)


def test_a_mutated_netlist_gives_a_model_or_a_deliberate_error(cli):
    text, rng, refused = WHOLE.replace('.include "parts/parts.inc"\n', PARTS), np.random.default_rng(0), 0
    for _ in range(300):
        at, noise = rng.integers(len(text)), "".join(rng.choice(list("xkXlfe0.= \n+-(){}',;*\0"), rng.integers(4)))
        try:
            assert read(text[:at] + noise + text[at + rng.integers(6) :], ["a"]).system.inputs == 1
        except pmor.InputError:
            refused += 1
    assert 50 < refused < 280
