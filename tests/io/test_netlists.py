"""Netlists mean to pmor what they mean to ngspice, or are refused with their line."""

import contextlib
import re
from pathlib import Path

import numpy as np
import pytest
from circuits import BAND, grid, port_voltages
from random_netlists import PORTS, Writer

import pmor
from pmor.io.netlist.nodal import NetlistOptions, netlist_problem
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
WHOLE = """Resistors and a 2 port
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


def read(text, ports=None, name="net.cir", **options):
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return netlist_problem(Path(name), ports, as_band((1, 10)), NetlistOptions(**options))


def at_a(text, s=1j):
    return read(f"title\n{text}", ["a"]).system.response(s).item()


def parallel(*impedances):
    return 1 / sum(1 / z for z in impedances)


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
    problem = read(WHOLE + ".control\nrun\n.endc\n.end\nThe end of it\n", ports)
    assert np.allclose(problem.system.response(s), truth, rtol=1e-8, atol=1e-9)
    cli(
        "run", "net.cir", "--ports", *ports, "--band", 1e3, 1e7, "--unit", "Hz", "--tol", 1e-6, "--no-report"
    ).succeeded()
    assert abs(pmor.load("pmor-out/rom.h5").response(s) - truth).max() < 2e-6 * abs(truth).max()


@pytest.mark.parametrize("first", range(0, 60, 20))
def test_random_netlists_agree_with_ngspice(first, cli, spice):
    for seed in range(first, first + 20):
        for name, text in (files := Writer(seed).files()).items():
            Path(name).write_text(text)
        s, truth = impedance(spice, files["net.cir"].splitlines()[1:], PORTS, ".ac dec 1 1k 10meg")
        assert np.allclose(read(files["net.cir"], PORTS).system.response(s), truth, rtol=1e-7, atol=1e-9), seed


@pytest.mark.parametrize("word", ["zork", "zork=3"])
def test_an_unknown_word_is_never_dropped_in_silence(word, cli):
    """Every model is used here. A new parameter or global node is a word that was understood."""
    files = Writer(1).files()
    files["net.cir"] += "R01 n1 0 film 1k\nR02 n1 0 fixed\nR03 n1 0 sheet l=9\nC01 n1 0 plate l=9\nC02 n1 0 chip\n"
    files["net.cir"] += "L01 n1 0 coil\nV01 n2 0 sin(0 1 1k) Rser=5\nG01 n1 0 n2 0 Laplace=1m/(1+s)\n.end\n"
    files["corners.lib"] = files["corners.lib"].replace(".param p=9\n", "")
    files = {name: re.sub(r"( ?(;|\$|//).*|\n\*.*)", "", text) for name, text in files.items()}
    declares = (".param", ".subckt", "+ params") if "=" in word else (".global",)
    for name, text in files.items():
        Path(name).write_text(text)
    usual = read(files["net.cir"], PORTS).notices
    for name, text in files.items():
        lines = text.splitlines()
        for at in range(name == "net.cir", len(lines)):
            if not lines[at].lower().startswith(declares):
                Path(name).write_text("\n".join([*lines[:at], f"{lines[at]} {word}", *lines[at + 1 :]]))
                with contextlib.suppress(pmor.InputError):
                    notices = read(Path("net.cir").read_text(), PORTS).notices
                    assert "zork" in "".join(set(notices) - set(usual)), lines[at]
        Path(name).write_text(text)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("L1 a 0 2 Rser=3 Rpar=50 Cpar=0.01", lambda s: parallel(2 * s + 3, 50, 100 / s)),
        ('L1 a 0 2 Rser=3 Rpar=0 Cpar=0 Ipk=2 mfg="A, B" m=2', lambda s: s + 1.5),
        ("C1 a 0 0.1 V=16 Rser=3 Lser=2 RLshunt=7 Rpar=50", lambda s: parallel(10 / s + 3 + parallel(2 * s, 7), 50)),
        ("V1 a 0 Rser=50 AC 1 Cpar=0.01", lambda s: parallel(50, 100 / s)),
        ("P1 a 0 port=1", lambda s: 50),
        (
            "C1 a 0 2fF **FLOATING\nC2 a 0 3f $ **FLOATING\nC3 a 0 5aF ; **FLOATING\nC4 a 0 5a",
            lambda s: 1 / (5.01e-15 * s),
        ),
        (".param FLOAT=2\nR1 a 0 {3 **FLOAT}\n**nodeattr a : x", lambda s: 9),
        ("R1 a 0 2 tc=0.01,0.001 noiseless\n.temp 37", lambda s: 2.4),
        (".model m RES(R=1 TC1=0.01 T_ABS=37 DEV=5%)\nR1 a 0 m 2", lambda s: 2.2),
        ("G1 a 0 a 0 Laplace={1/(2 + 3*sqrt(s))} nfft=64", lambda s: 2 + 3 * s**0.5),
        (".param k=-2\nG1 a 0 LAPLACE {V(a)} = {(k*s)^2 + 1}", lambda s: 1 / (4 * s**2 + 1)),
        ("R1 a b 5\nE1 b 0 LAPLACE a 0 1, 2 / 3, 0, 4", lambda s: 5 / (1 - (1 + 2 * s) / (3 + 4 * s**2))),
        ("V1 a b\nH1 b 0 V1 Laplace=7*exp(-s)", lambda s: 7 * np.exp(-s)),
        ("V1 a b\nE1 b 0 LAPLACE {I(V1)} {abs(s)}", abs),
        (".subc s p\nV1 p b\nH1 b 0 V1 6\n.ends\nX1 a / s m=2", lambda s: 3),
        (".subckt s p PARAMS:\nR1 p 0 {x}\n.ends\nX1 a s PARAMS: x=3 $ comment", lambda s: 3),
        (".para x 3\n# comment\nR1 a $N_1 \\\\\n{x}\nR2 $N_1 0 4$m=2", lambda s: 7),
    ],
    ids=lambda text: text[:24] if isinstance(text, str) else "",
)
def test_what_ngspice_does_not_read(text, truth, cli):
    assert at_a(text, 1.7j) == pytest.approx(truth(1.7j))


def test_laplace_sources_share_terms_and_reduce(cli):
    sections = [
        f"G{j} n{j} m{j} n{j} m{j} Laplace=1/({j + 1}*(1+sqrt(s)))\nL{j} m{j} n{j + 1} 1\nC{j} n{j} 0 1"
        for j in range(30)
    ]
    system = read("\n".join(["title", *sections, "R1 n30 0 1"]), ["n0"]).system
    assert len(system.K) == 3
    cli(
        "run", "net.cir", "--ports", "n0", "--band", 0.01, 10, "--unit", "rad/s", "--tol", 1e-5, "--no-report"
    ).succeeded()
    s, truth = 1j * np.geomspace(0.01, 10, 50), 1
    for j in reversed(range(30)):
        truth = parallel(1 / s, (j + 1) * (1 + np.sqrt(s)) + s + truth)
    assert np.allclose(pmor.load("pmor-out/rom.h5").response(s).ravel(), truth, rtol=1e-5, atol=0)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "cp437", "shift_jis", "gbk", "mac_roman", "utf-16"])
def test_the_micro_sign_in_any_encoding(encoding, cli):
    sign = "\N{GREEK SMALL LETTER MU}" if encoding in ("shift_jis", "gbk") else "\N{MICRO SIGN}"
    pasted = b"\n* Pr\xfcfling" * (encoding != "utf-16")
    problem = read(f"title\nC1 a 0 2.2{sign}F".encode(encoding) + pasted, ["a"])
    assert problem.system.response(1j).item() == pytest.approx(-1j / 2.2e-6)


WIRE = ".subckt wire a b\nR1 a b 10\nC1 a {0} 1\nC2 b {0} 1\n{1}.ends\n"


@pytest.mark.parametrize(
    ("text", "options", "ports", "words"),
    [
        (WIRE.format(0, ""), {}, 2, ""),
        (WIRE.format("GND!", ""), {}, 2, "gnd! (as in HSPICE) is the reference"),
        (WIRE.format("Ground", "R2 a 0 1e15\n"), {}, 2, "joined to it: ground"),
        ("*|GROUND_NET low\n" + WIRE.format("low", ""), {}, 2, "low (by the DSPF header)"),
        (WIRE.format("VSUBS", ""), {}, 2, "vsubs (by its name"),
        (WIRE.format("well", ""), {"ground": ["Well"]}, 2, "Well (as given)"),
        (WIRE.format("vss", "").replace("a b\n", "a b vss\n", 1), {}, 2, "vss (the last pin"),
        (WIRE.format("vss", "C3 a 0 1\n"), {}, 0, "vss looks like a forgotten ground"),
        (WIRE.format("gnd!", "R2 gnd! 0 1\n"), {}, 0, "gnd! looks like a forgotten ground"),
    ],
)
def test_the_reference(text, options, ports, words, cli):
    """`ports` is 2 if the capacitors must end on the reference."""
    problem = read(text, **options)
    assert words in "\n".join(problem.notices)
    H = problem.system.response(1j)[0]
    assert (H.shape == (2, 2) and np.allclose(H, np.linalg.inv([[0.1 + 1j, -0.1], [-0.1, 0.1 + 1j]]))) == (ports == 2)


def test_a_net_that_hangs_on_tiny_capacitors_has_no_false_leak(cli):
    """The conductances, summed in floating point, would leave more than the capacitors' admittance at 1 kHz."""
    resistances = np.random.default_rng(0).uniform(0.02, 3, 12)
    sections = [f"R{j} n{j} n{j + 1} {r}\nC{j} n{j + 1} 0 5e-18" for j, r in enumerate(resistances)]
    Path("net.spf").write_text("\n".join([".subckt net n0 n12", *sections, ".ends"]))
    run = cli("run", "net.spf", "--band", 1e3, 1e10, "--unit", "Hz", "--tol", 1e-4, "--no-report").succeeded()
    assert "WARNING" not in run.err
    s = 2j * np.pi * 1e3
    assert np.allclose(pmor.load("pmor-out/rom.h5").response(s), 1 / (s * 60e-18), rtol=1e-4)
    assert "passive: by structure" in cli("export", "pmor-out", "--out", "small.cir").succeeded().out


def test_a_reference_in_doubt_must_be_named(cli):
    text = WIRE.format("well", "C3 a well 1\n")
    with pytest.raises(pmor.InputError, match="--ground well or --ground b"):
        read(text)
    assert read(text, ground=["b"]).system.response(1j).item() == pytest.approx(parallel(10, 1.5 / 1j))


def test_a_first_line_that_joins_two_nodes_is_no_title(cli):
    with pytest.raises(pmor.InputError, match=r"line 1: .* put a title above it"):
        read("R1 a b 10\nR2 a 0 1\nR3 b 0 1", ["a"])
    problem = read("RC line with 40 sections\nR2 a 0 2\n.ac dec 1 1 10", ["a"])
    assert (problem.system.response(1j).item(), problem.notices) == (2, [])


def test_the_band_is_in_hertz_unless_a_unit_is_given(cli):
    Path("net.cir").write_text("title\nR1 a 0 1\nC1 a 0 1")
    assert pmor.read("net.cir", ports=["a"], band=(1, 10)).band.high == pytest.approx(20 * np.pi)
    assert pmor.read("net.cir", ports=["a"], band=(1, 10), unit="rad/s").band.high == 10
    assert "1 to 10 Hz" in cli("run", "net.cir", "--ports", "a", "--band", 1, 10, "--dry-run").succeeded().out


def test_the_test_bench_of_a_library_is_refused_and_both_remedies_work(cli):
    part, top = ".subckt series a b\nR1 a b 100\n.ends\n", "title\n{} parts.lib\nX1 in out series\nR2 out 0 1k"
    Path("parts.lib").write_text(part + "Rbench out 0 50")
    with pytest.raises(pmor.InputError, match=r"parts.lib, line 4: .* Rbench .* \.include in line 2"):
        read(top.format(".lib"), ["in"])
    assert read(top.format(".include"), ["in"]).system.response(1j).item() == pytest.approx(100 + parallel(1e3, 50))
    Path("parts.lib").write_text(part + "*Rbench out 0 50")
    assert read(top.format(".lib"), ["in"]).system.response(1j).item() == pytest.approx(1100)


def test_each_winding_of_a_transformer_gets_a_reference(cli):
    problem = read(".subckt t p1 p2 nc s1 s2\nL1 p1 p2 4\nL2 s1 s2 1\nK1 L1 L2 0.5\n.ends")
    assert problem.ports.pins == ("p1", "s1")
    assert np.allclose(problem.system.response(1j), [[4j, 1j], [1j, 1j]])
    assert "nc (an unused pin)" in problem.notices[0]


def test_a_library_lists_its_parts_and_a_bad_one_spoils_no_other(cli):
    parts = [".subckt 885012 1 2\nR1 1 2 7\n.ends other", ".subckt Diode a k\nD1 a k d\n.if (1)\n.ends"]
    Path("parts.lib").write_text("\n".join(parts))
    flags = "parts.lib", "--band", 1, 10, "--tol", 1e-3, "--no-report"
    cli("run", *flags).refused("--subcircuit", "885012, Diode")
    cli("run", *flags, "--subcircuit", "none").refused("no subcircuit 'none'")
    cli("run", *flags, "--subcircuit", "diode").refused("line 6")
    assert re.search(r"Diode +1 +a k", cli("inspect", "parts.lib").succeeded().out)
    cli("run", *flags, "--subcircuit", 885012).succeeded()
    assert pmor.load("pmor-out/rom.h5").response(1j).item() == pytest.approx(7)


def test_current_sources_are_grouped_by_waveform(cli, spice):
    """ngspice's transient with all sources is that of the few inputs with their unit waveforms."""
    rng, lines = np.random.default_rng(0), ["title", "Vdd top 0 0", "R0 top n0 0.5"]
    for j in range(60):
        a, b = rng.uniform(0.1, 1, 2).round(3)
        waves = [f"pulse(0, {a}, 1n, 1n, 1n, 1n, 1u)", f"PWL(0 0 2n {a} 5n {a / 4})", f"SIN(0 {a}m 200meg)"]
        lines += [f"R{j + 1} n{j} n{j + 1} {b}", f"C{j} n{j} 0 10p", f"I{j} n{j} 0 0 {waves[j % 3]}"]
    Path("net.cir").write_text("\n".join(lines))
    flags = "--ports", "n60", "n9", "--sources", "--band", 0, 2e10, "--unit", "Hz", "--tol", 1e-5, "--no-report"
    assert "PWL(0 0 2e-09 1 5e-09 0.25), and drives 20" in cli("run", "net.cir", *flags).succeeded().err
    model, times = pmor.load("pmor-out/rom.h5"), np.linspace(0, 8e-9, 801)
    assert model.input_names == ("pulse", "pwl", "sin")
    units = [np.interp(1e9 * times, *table) for table in (([1, 2, 3, 4], [0, 1, 1, 0]), ([0, 2, 5], [0, 1, 0.25]))]
    seen = model.simulate(8e-9, (times, np.column_stack([*units, np.sin(4e8 * np.pi * times)])), points=801).outputs
    table = spice([*lines[1:], ".tran 10p 8n 0 10p"], ["v(n60)", "v(n9)"])
    truth = np.column_stack([np.interp(times, table[:, 0], column) for column in table[:, 1:].T])
    assert abs(seen - truth).max() < 1e-3 * abs(truth).max()


def test_offsets_of_waveforms_share_one_input(cli):
    problem = read("title\nR1 a 0 2\nI1 0 a 3A\nI2 a 0 PULSE(1 5 0 1 1) m=2\nI3 0 a AC 7", ["a"], sources=True)
    assert problem.ports.inputs.names == ("dc", "pulse", "ac")
    assert np.allclose(problem.system.response(1j), [[2 * (3 - 2), -2 * 8, 2 * 7]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("R2 a 0 1kx", "'x' mean nothing"),
        ("R2 a b 0\nR3 b 0 1", "0 ohm"),
        (".subckt s p\nR1 p 0 1\n.ends\nX1 a s rr=2", "nor uses the parameter rr"),
        (".control\nalter R1 5\n.endc", "are not run"),
    ],
)
def test_notices(text, words, cli):
    assert words in "\n".join(read(f"title\nR1 a 0 1\n{text}", ["a"]).notices)


def test_the_public_netlist(data, cli, spice):
    path, ports = data / "more-formats/part6_simple.cir", ["1", "4", "7"]
    cards = [" ".join(line.split()[:4]) for line in path.read_text().splitlines() if re.match("[RLCVI]", line)]
    s, truth = impedance(spice, cards, ports, ".ac dec 3 0.01 100")
    cli("run", path, "--ports", *ports, "--band", 0.01, 100, "--unit", "Hz", "--tol", 1e-8, "--no-report").succeeded()
    assert abs(pmor.load("pmor-out/rom.h5").response(s) - truth).max() < 1e-8 * abs(truth).max()


def test_from_netlist_to_netlist(cli, spice, tmp_path):
    Path("grid.cir").write_text(grid(400))
    cli("run", "grid.cir", "--band", *BAND, "--unit", "Hz", "--tol", 1e-4, "--no-report").succeeded()
    assert "is passive: by" in cli("export", "pmor-out", "--out", "small.cir").succeeded().out
    (full, _), (small, _) = port_voltages(tmp_path, "grid.cir", "grid"), port_voltages(tmp_path, "small.cir", "0 small")
    assert (abs(small - full).max(axis=1) < 1e-3 * abs(full).max(axis=1)).all()
    assert "by structure" in cli("poles", "pmor-out").succeeded().out
    assert "re_y1_u1" in cli("sweep", "pmor-out", "--points", 2).succeeded().out
    cli("export", "pmor-out", "--out", "a.cir", "--as", "Y").refused("netlist")
    cli("verify", "small.cir", "pmor-out", "--points", 10, "--tol", 1e-7).succeeded()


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
        ("R2 a 0 {9**(9**9)}", "no finite number"),
        ("R2 a 0 1.5D+02", "1.5D+02"),
        ("R2 a 0 1\N{CYRILLIC SMALL LETTER KA}", "no finite number"),
        ("R2 a 0 {2mil}", "disagree"),
        ("R2 a 0 {2**3**2}", "brackets"),
        (".param i=5A\nR2 a 0 {1/i}", "atto"),
        (".subckt s p gnd\nR1 p gnd 1\n.ends\nX1 a a s", "pin gnd of s"),
        (".end\nR2 a 0 1", "after .end"),
        (".options gshunt=1m", "rshunt"),
        ("R2 a 0 {10 + -2**2}", "disagree"),
        ("R2 a 0 {10 + (-2)**3}", "disagree"),
        ("R2 a 0 1 m=2 M=3", "twice"),
        ("R2 a 0 1 vc1=2", "'vc1' is not understood"),
        (".model m res r=2\nR2 a 0 m 1", "disagree"),
        (".model m cap vc1=2\nC2 a 0 m 1", "nonlinear"),
        ("R2 a 0 1 tc1=1\n.temp 0 50", "only one"),
        (".options rseries=1", "'rseries' is not understood"),
        ("simulator lang = spectre", "Spectre"),
        ("* LTspice Encrypted File\n4C 48 10", "encrypted"),
        ("V1 b 0 1 2", "DC has 2 numbers"),
        ("V1 b 0 z0=50", "portnum"),
        ("L1 a 0 1 m=2\nL2 a 0 1\nK1 L1 L2 0.5", "disagree"),
        (".param r=1\n.subckt s p r=2 q=1\nR1 p 0 {q}\n.ends\nX1 a s q={2*r}", "disagree on q"),
        ("G1 a 0 a 0 Laplace={min(s,1)}", "cannot be taken of s"),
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
        (".lib net.cir typical", "it has none"),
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
