"""Exported subcircuits, as ngspice sees them."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from circuits import ladder
from conftest import saved
from ladders import faults
from models import errors, random_model
from scipy.sparse.linalg import splu

import pmor
from pmor.io.problems.problem import build_problem, read_toml
from pmor.model.matrix import load_whole


def bench(kind, count, drive, z0=50):
    """Cards with a source and a load at each pin, and what to save."""
    pins = [f"n{j}" for j in range(count)]
    cards = [".include small.cir", "X1", *(f"+ {pin}" for pin in pins), "+ 0 small"]
    for j, pin in enumerate(pins):
        forms = {"Z": [f"I{j} 0 {pin}"], "Y": [f"V{j} {pin} 0"], "S": [f"V{j} s{j} 0", f"R{j} s{j} {pin} {z0}"]}
        cards += [f"{forms[kind][0]} DC 0 AC {abs(drive[j])} {np.angle(drive[j], deg=True)}", *forms[kind][1:]]
    return cards, [f"i(v{j})" if kind == "Y" else f"v(n{j})" for j in range(count)]


def response(spice, kind, drive, analysis, z0=50):
    """Frequencies in rad/s, and H times the drive."""
    cards, names = bench(kind, len(drive), drive, z0)
    table = spice([*cards, analysis], names)
    return 2 * np.pi * table[:, 0].real, {"Z": table[:, 1:], "Y": -table[:, 1:], "S": 2 * table[:, 1:] - drive}[kind]


def square(name):
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((6, 6)) - 4 * np.eye(6), rng.standard_normal((6, 2))
    jordan = np.diag([1.0, 1, 1, 0, 1], 1) - 2 * np.eye(6)
    return {
        "unsymmetric": pmor.System([("s", np.eye(6)), (-1, A)], B, B[::-1].T, [[1, 2], [0, -1]]),
        "defective": pmor.System([("s", np.eye(6)), (-1, jordan)], B, -B.T, symmetric=False),
        "improper": pmor.System([("s", np.eye(6)), (-1, A)], [("1 + s**3", B)], B.T),
        "delay": pmor.System([("s", np.eye(6)), (-1, A), ("exp(-s)", np.eye(6))], B, -B.T),
    }[name]


@pytest.mark.parametrize(
    ("name", "kind"),
    [*(("unsymmetric", kind) for kind in "ZYS"), ("defective", "Y"), ("improper", "Z"), ("delay", "Z")],
)
def test_the_pins_show_h(name, kind, cli, spice):
    model = saved(square(name), (0.1, 10))
    run = cli("export", "rom.h5", "--out", "small.cir", "--as", kind.lower(), "--z0", 75).succeeded()
    assert "the model is active" in run.err
    assert set(re.findall(r"^\w", Path("small.cir").read_text(), re.MULTILINE)) <= set("RLCG")
    for drive in np.eye(2):
        omega, seen = response(spice, kind, drive, ".ac dec 8 0.016 1.5", 75)
        assert errors(model.response(1j * omega) @ drive[:, None], seen[..., None])[0] < 1e-6


def test_the_size_follows_order_times_ports(cli):
    rng = np.random.default_rng(1)
    A, B = rng.standard_normal((120, 120)), rng.standard_normal((120, 2))
    saved(pmor.System([("s", np.eye(120)), (1, A - A.T + np.diag(rng.uniform(0.1, 2, 120)))], B, B.T), (0.1, 30))
    assert "is passive: by" in cli("export", "rom.h5", "--out", "small.sp", "--as", "Z").succeeded().out
    assert len(Path("small.sp").read_text().splitlines()) < 120 * (2 * 2 + 4)


def test_names_stay_text(cli, spice):
    names = ["0", "a b\N{GREEK SMALL LETTER OMEGA};$ .end"]
    model = saved(square("unsymmetric"), (0.1, 10), inputs=names)
    cli("export", "rom.h5", "--out", "small.cir", "--as", "Z").succeeded()
    assert ".subckt small n0 a_b_end ref" in Path("small.cir").read_text()
    omega, seen = response(spice, "Z", np.ones(2), ".ac dec 2 0.1 1")
    assert np.allclose(seen, model.response(1j * omega).sum(axis=2))


@pytest.mark.parametrize("name", ["gnd", "Temper"])
def test_no_name_is_a_keyword(name, cli, spice):
    pins = ["null", "Value", "table", "poly", "temper", "gnd"]
    saved(pmor.System([("s + 1", np.eye(6))], np.eye(6), np.eye(6)), (0.1, 10), inputs=pins)
    assert f"called {name}_2" in cli("export", "rom.h5", "--out", f"{name}.cir", "--as", "Z").succeeded().out
    cards = [f".include {name}.cir", f"X1 a b c d e f 0 {name}_2", *(f"I{pin} 0 {pin} AC 1" for pin in "abcdef")]
    table = spice([*cards, ".ac lin 1 1 1"], [f"v({pin})" for pin in "abcdef"])
    assert np.allclose(table[0, 1:], 1 / (1 + 2j * np.pi))


def test_the_subcircuit_adds_no_noise(cli, tmp_path, spice):
    """The noise at a pin is that of the load alone."""
    saved(pmor.System([("s/1000 + 0.02", np.eye(1))], [1], [1]), (0.1, 1000))
    cli("export", "rom.h5", "--out", "small.cir", "--as", "Z").succeeded()
    assert "noiseless" in Path("small.cir").read_text()
    cards = ["a bench", ".include small.cir", "X1 a 0 small", "R1 a 0 1k", "I1 0 a DC 0 AC 1", ".control"]
    cards += ["noise v(a) I1 lin 2 1 2", "setplot noise1", "print inoise_spectrum[0]", ".endc", ".end"]
    run = subprocess.run(["ngspice", "-b", "-n"], input="\n".join(cards), capture_output=True, text=True, timeout=60)
    noise = float(re.search(r"inoise_spectrum\[0\] = (\S+)", run.stdout)[1])
    assert noise == pytest.approx(np.sqrt(4 * 1.380649e-23 * 300.15 / 1e3), rel=1e-4)


@pytest.mark.parametrize(
    ("seed", "measure", "tol"),
    [(0, "coupled", 1e-2), (4, "coupled", 1e-2), (1, "coupled", 1e-6), (2, "pointwise", 1e-4), (4, "peak", 1e-2)],
)
def test_a_power_rail_exports_as_passive_unless_its_error_under_load_is_unknown(seed, measure, tol):
    assert faults(seed, measure, tol) == []


@pytest.mark.parametrize("seed", range(3))
def test_a_power_rail_has_the_transient_of_its_netlist(seed, cli, spice):
    Path("rail.cir").write_text(ladder(seed))
    cli("run", "rail.cir", "--band", 1e3, 1e9, "--unit", "Hz", "--tol", 1e-4, "--no-report").succeeded()
    cli("export", "pmor-out", "--out", "small.cir").succeeded()
    bench = ["Ra a 0 50", "Rb b 0 50", "I1 0 a SIN(0.5 0.5 20meg 0 0 -90)", ".tran 0.1n 200n 0 0.1n"]
    times, tables = np.linspace(0, 2e-7, 500), []
    for file, call in (("rail.cir", "rail"), ("small.cir", "0 small")):
        table = spice([f".include {file}", f"X1 a b {call}", *bench], ["v(a)"])
        tables.append(np.interp(times, *table.T))
    assert abs(tables[0] - tables[1]).max() < 2e-3 * abs(tables[0]).max()


@pytest.mark.parametrize("kind", "ZY")
def test_a_passive_structure_keeps_its_form(kind, cli, spice):
    """With a velocity as its output, a rigid mode, and signs that cancel."""
    K, B = np.array([[1.0, -1], [-1, 1]]), np.array([[1.0], [0.5]])
    model = saved(pmor.System([("-s**2", np.eye(2)), ("-s", 0.1 * K), (-1, K)], B, [("-3*s", B.T)], [[2]]), (0.1, 10))
    assert "passive: by structure" in cli("export", "rom.h5", "--out", "small.cir", "--as", kind).succeeded().out
    omega, seen = response(spice, kind, np.ones(1), ".ac dec 8 0.016 1.5")
    assert np.allclose(seen.ravel(), model.response(1j * omega).ravel(), rtol=1e-8)


@pytest.mark.parametrize("out", ["small.cir", "small.s2p"])
def test_the_error_of_the_scattering_parameters_is_stated(out, cli):
    """Beside the impedance of its capacitors, the wire's resistance is nothing, so the peak error loses it."""
    sections = [f"R{j} n{j} n{j + 1} 10\nC{j} n{j + 1} 0 5f" for j in range(20)]
    Path("wire.cir").write_text("\n".join([".subckt wire n0 n20", *sections, ".ends"]))
    flags = "wire.cir", "--band", 1e3, 1e10, "--unit", "Hz", "--tol", 1e-4, "--no-report"
    cli("run", *flags, "--error", "peak").succeeded()
    cli("export", "pmor-out", "--out", out).refused("error under load", "--error coupled")
    assert not Path(out).exists()
    cli("run", *flags).succeeded()
    assert "WARNING" not in cli("export", "pmor-out", "--out", out).succeeded().err
    assert float(re.search(r"at most about (\S+)", Path(out).read_text())[1]) <= 1e-4
    Z = pmor.load("pmor-out/rom.h5").response(2j * np.pi * 1e3)[0]
    assert np.linalg.solve(Z + 50 * np.eye(2), Z - 50 * np.eye(2))[1, 0] == pytest.approx(1 / 3, abs=1e-4)
    cli("export", "pmor-out", "--out", out, "--band", 1e3, 2e10).refused("checked only", "--band 1000 2e+10 --unit Hz")


def rail(*cards):
    """Thirty sections of 2 ohm and 1 nF, from the pin a to the node n30. They hide all beyond them above 10 MHz."""
    sections = [f"R{j} {f'n{j}' if j else 'a'} n{j + 1} 2\nC{j} n{j + 1} 0 1n" for j in range(30)]
    Path("rail.cir").write_text("\n".join(["* a rail", ".subckt rail a", *sections, *cards, ".ends", ""]))
    return "rail.cir", "--band", 1e7, 1e9, "--unit", "Hz", "--no-report"


def operating_point(spice):
    """The voltage at the pin of the export, with 1 A into it."""
    return spice([".include small.cir", "X1 a 0 small", "I1 0 a DC 0", ".dc I1 0 1 1"], ["v(a)"])[-1, 1]


@pytest.mark.parametrize("goal", [("--tol", 1e-4), ()])
@pytest.mark.parametrize(("end", "ohms"), [("Rend n30 0 440", 500), ("Lend n30 0 1m", 60), ("Lend n5 0 1m", 10)])
def test_a_netlist_keeps_its_operating_point_whatever_its_band(end, ohms, goal, cli, spice):
    cli("run", *rail(end), *goal).succeeded()
    cli("export", "pmor-out", "--out", "small.cir").succeeded()
    assert operating_point(spice) == pytest.approx(ohms, rel=2e-4 if goal else 1e-2)


@pytest.mark.parametrize("supply", ["Vdd vdd 0 DC 1.8", "Vdd vdd 0 PULSE(0 1.8 1n 1n 1n 1u 2u)"])
def test_an_inner_supply_is_not_dropped_unasked(supply, cli, spice):
    cli("run", *rail("Rend n30 vdd 40", supply), "--tol", 1e-4).succeeded()
    for out in ("small.cir", "small.fmu"):
        cli("export", "pmor-out", "--out", out).refused("sources of its own", "--from-rest")
        assert not Path(out).exists()
    cli("export", "pmor-out", "--out", "small.cir", "--from-rest").succeeded()
    assert operating_point(spice) == pytest.approx(100, rel=2e-4)


def test_a_source_of_zero_volts_is_no_supply(cli, spice):
    cli("run", *rail("Rend n30 probe 40", "Vprobe probe 0 0"), "--tol", 1e-4).succeeded()
    cli("export", "pmor-out", "--out", "small.cir").succeeded()
    assert operating_point(spice) == pytest.approx(100, rel=2e-4)


def test_an_initial_state_is_not_dropped_unasked(cli, spice):
    rates = np.array([1.0, 2, 5, 10])
    system = pmor.System([("s", np.eye(4)), (1, np.diag(rates))], np.ones(4), np.ones(4))
    pmor.reduce(system, (0, 100), tol=1e-6, error="coupled", initial_state=[1, 0, 2, 0]).model.save("rom.h5")
    for out, *flags in (("small.cir", "--as", "Z"), ("small.fmu",), ("small.mat",), ("abcd.mat", "--first-order")):
        cli("export", "rom.h5", "--out", out, *flags).refused("initial state", "--from-rest")
        assert not Path(out).exists()
    cli("export", "rom.h5", "--out", "small.cir", "--as", "Z", "--from-rest").succeeded()
    assert operating_point(spice) == pytest.approx(np.sum(1 / rates), rel=1e-5)


def test_a_simulator_needs_a_band_from_zero(cli, spice):
    rates = np.geomspace(1e-3, 1e3, 40)
    system = pmor.System([("s", np.eye(40)), (1, np.diag(rates))], np.ones(40), np.ones(40))
    pmor.reduce(system, (10, 100), tol=1e-4, error="coupled").model.save("rom.h5")
    for flags in (("--out", "small.cir", "--as", "Z"), ("--out", "small.fmu")):
        cli("export", "rom.h5", *flags).refused("zero frequency", "--band 0 100 ")
    pmor.reduce(system, (0, 100), tol=1e-4, error="coupled").model.export("small.cir", kind="Z")
    assert operating_point(spice) == pytest.approx(np.sum(1 / rates), rel=2e-4)


@pytest.mark.parametrize(
    ("system", "flags", "words"),
    [
        (square("delay"), ("--out", "a.cir"), "--as Z"),
        (square("delay"), ("--out", "a.cir", "--as", "S", "--z0", 0), "positive"),
        (square("delay"), ("--out", "a.s3p", "--as", "S"), ".s2p"),
        (square("delay"), ("--out", "a.mat", "--as", "S"), "SPICE and Touchstone"),
        (square("delay"), ("--out", "a.cir", "--as", "S", "--fmi", 3), ".fmu"),
        (square("improper"), ("--out", "a.fmu"), "derivatives of the inputs"),
        (pmor.System([("s + 1j", np.eye(1))], [1], [1]), ("--out", "a.cir", "--as", "Z"), "complex"),
        (pmor.System([("s + 1", np.eye(1))], [[1, 2]], [1]), ("--out", "a.ts", "--as", "Z"), "square"),
    ],
)
def test_refusals(system, flags, words, cli):
    saved(system, (0.1, 10))
    cli("export", "rom.h5", *flags).refused(words)
    assert not Path(flags[1]).exists()


@pytest.mark.parametrize("kind", ["second-order", "descriptor", "delay", "fractional"])
def test_the_first_order_form_of_a_stable_model_is_stable(kind):
    source = random_model(kind, 3)
    model = pmor.reduce(source.system, source.band, tol=1e-3, stability="require", solver="dense").model
    with np.testing.suppress_warnings() as quiet:
        quiet.filter(pmor.PmorWarning, "this first-order form is a fit")
        form = model.to_control()
    s = 1j * source.fine_grid(100)
    assert np.linalg.eigvals(form.A).real.max() < 0
    assert errors(model.response(s), form(s, squeeze=False).transpose(2, 0, 1))[0] < 1e-5


def loaded_transient(system, load, pulse, times):
    """By the trapezoidal rule on K x = B u and u + (a + s b) C x = the pulse at the first port."""
    (E, A), B, C = map(load_whole, system.K.matrices), system.B.stack[0].real, system.C.stack[0].real
    A, one = A * system.K.weights(np.array(0j))[1].real, sp.identity(len(C))
    slope = sp.bmat([[E, None], [load[1] * sp.csr_array(C), 0 * one]]) * (2 / times[1])
    rest = sp.bmat([[A, -sp.csr_array(B)], [load[0] * sp.csr_array(C), one]])
    solver, x, outputs = splu(sp.csc_matrix(slope + rest).real), np.zeros(rest.shape[0]), [np.zeros(len(C))]
    explicit, unit = sp.csr_array(slope - rest).real, np.eye(1, len(x), system.order)[0]
    for level in pulse[1:] + pulse[:-1]:
        x = solver.solve(explicit @ x + level * unit)
        outputs.append(C @ x[: system.order])
    return np.array(outputs)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind", "tol", "share", "load"),
    [
        pytest.param("field/power-net", "Z", 1e-3, 1, (0.1, 2e-11), marks=pytest.mark.long),
        # Over its whole band, rounding decides whether this circuit reaches a coupled tolerance.
        ("circuit", "Y", 1e-2, 0.1, (5, 1e-9)),
    ],
)
@pytest.mark.ci_only
def test_public_circuits(name, kind, tol, share, load, references, cli, spice):
    path, reference = references / f"problems/{name}.toml", np.load(references / f"reference/{name}.npz")
    top = share * reference["omega"].max()
    flags = "--error", "coupled", "--band", 0, top, "--unit", "rad/s"
    cli("run", path, "--tol", tol, *flags, "--no-report").succeeded()
    assert "is passive" in cli("export", "pmor-out", "--out", "small.cir", "--as", kind).succeeded().out
    count, peak = reference["H"].shape[1], np.linalg.norm(reference["H"], 2, axis=(1, 2)).max()
    drive = np.exp(1j * np.arange(count) ** 2) / count**0.5
    for at in np.linspace(0, (reference["omega"] <= top).sum() - 1, 5).astype(int):
        hertz = repr(float(reference["omega"][at] / (2 * np.pi)))
        seen = response(spice, kind, drive, f".ac lin 1 {hertz} {hertz}")[1][0]
        assert np.linalg.norm(seen - reference["H"][at] @ drive) <= 2 * tol * peak

    times = np.linspace(0, 4e-9, 801)
    pulse = np.sin(np.pi * np.minimum(times / 2e-9, 1)) ** 4
    source = [
        "+ PWL(",
        *(f"+ {t!r} {u!r}" for t, u in zip(times[::2].tolist(), pulse[::2].tolist(), strict=True)),
        "+ )",
    ]
    cards, names = bench(kind, count, np.zeros(count))
    cards = [card for card in cards if card[0] not in "IV"]
    for j in range(count):
        shunt = [f"R{j} n{j} 0 {1 / load[0]}", f"C{j} n{j} 0 {load[1]}", f"I{j} 0 n{j} DC 0"]
        series = [f"R{j} n{j} m{j} {load[0]}", f"L{j} m{j} s{j} {load[1]}", f"V{j} s{j} 0 DC 0"]
        cards += (shunt if kind == "Z" else series) + source * (j == 0)
    table = spice([*cards, ".tran 10p 4n"], names)
    seen = np.array([np.interp(times, table[:, 0], column) for column in table[:, 1:].T]).T * (1 if kind == "Z" else -1)
    truth = loaded_transient(build_problem(name, read_toml(path), path.parent, None).system, load, pulse, times)
    assert abs(seen - truth).max() <= 5e-3 * abs(truth).max()
