"""Loads, densities and materials as people type and export them."""

import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pmor
from pmor.io.tables.densities import read_densities
from pmor.io.tables.loads import read_loads
from pmor.io.tables.materials import table_expression
from pmor.model.band import as_band
from pmor.model.coefficient import as_coefficient
from pmor.model.ports import GIVEN, Signals, numbered

ONE, TWO = numbered(1, 1).inputs, numbered(2, 1).inputs


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def save(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return path

    return save


def loads(path, inputs=ONE, notices=None):
    table = read_loads(path, inputs, [] if notices is None else notices)
    return np.c_[table.times, table.values]


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("0 1.5 2\n0.5 3 4\n", None),
        ("2\n0 1.5 2 # at rest\n0.5 3 4\n", None),
        ("u2,Time (s),u1\n2,0,1.5\n4,0.5,3\n", None),
        ("# t  force A [N]  force B [N]\n0 1.5 2\n0.5 3 4\n", None),
        ("Test 7\n\nZeit;F1;F2\nms;N;N\n0;1,5;2\n;;\n500;3;4\n", None),
        ("Started,2026,12\nt,a,b\n0,1.5,2\n0.5,3,4\n", None),
        (',t,a,b,note\n0,0,1.5,2,"first, cold"\n1,0.5,3,4,\n', None),
        ("Lfd. Nr.;Zeit;a;b\n1;0;1,5;2\n2;0,5;3;4\n", None),
        ("#,t,a,b\n1,0,1.5,2\n2,0.5,3,4\n", None),
        ("| t | a | b |\n|---|---|---|\n| 0 | 1.5 | 2 |\n| 0.5 | 3 | 4 |\n", None),
        ("operator\tu1\tu2\tu3\tTIME [MS]\nA B\t1.5\t2\t9\t0\nC\t3\t4\t9\t500\n", "ignoring 'u3'"),
        ('"time" "a (N)" "b (N)"\n"1" 0 1.5 2\n"2" 0.5 3 4\n', None),
        ("Time,a,b\n0 sec,1.5,2\n0.5 sec,3,4\n", None),
        ("x,y,z\n0,1.5,2\n0.5,3,4\n", None),
        ("time,F(t),T\n0,1.5,2\n0.5,3,4\n", None),
    ],
)
def test_loads(saved, text, notice):
    notices = []
    assert loads(saved(text), TWO, notices).tolist() == [[0, 1.5, 2], [0.5, 3, 4]]
    assert notice in " ".join(notices) if notice else not notices


@pytest.mark.parametrize(
    ("head", "seconds"),
    [
        ("Time,Acceleration\nms,g", 1e-3),
        ("Time,Acceleration\n[ms],", 1e-3),
        ("Time,Load\n\N{MICRO SIGN}s,-\nrig 2,left", 1e-6),
        ("ms,N\nTime,Load", 1e-3),
        ("Dauer,Kraft\nmin,N", 60),
        ("ms,g", 1e-3),
        ("t/ms,F/N", 1e-3),
        ("time in hours,power in W", 3600),
        ("time_days,T_degC", 86400),
        ("TimeMs,Load", 1e-3),
        ("Time (msec) measured,u", 1e-3),
        ("t (1e-3 s),T (\N{DEGREE SIGN}C)", 1e-3),
        ("# a half sine of 11 ms\nt,a (m/s\N{SUPERSCRIPT TWO})", 1),
        ("TIME (S),FORCE (N)", 1),
        ('"Time\n(ms)","Force\n(N)"', 1e-3),
        ("Time..ms.,Force..N.", 1e-3),
        ("Time_ms_,Force_N_", 1e-3),
        ("X_Dimension,Time\nDelta_X,0.01\nX_Value,Force", 1),
        ("time,V(in)", 1),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le"])
def test_the_unit_of_the_time_is_applied(saved, head, seconds, encoding):
    assert loads(saved(f"{head}\n0,7\n2,5\n", encoding)) == pytest.approx(np.array([[0, 7], [2 * seconds, 5]]))


@pytest.mark.parametrize(
    ("name", "header", "factor"),
    [
        ("force (N)", "force (kN)", 1e3),
        ("force (N)", "u1 [lbf]", 4.4482216),
        ("base (mm/s^2)", "a (g)", 9806.65),
        *(("force (N)", header, 1e3) for header in ("Force..kN.", "forceKN", "kN force", "F_kN_filtered", "F <kN>")),
        ("force (N)", "force_lbs", 4.4482216),
        ("base (m/s^2)", "Accel G", 9.80665),
        ("torque (Nm)", "M (Nmm)", 1e-3),
        ("gap (mm)", "Gap (mm)", 1),
        ("force_kN", "force_kN", 1),
        ("V(in)", "V(in) [V]", 1),
        ("T", "T", 1),
        ("t", "t", 1),
    ],
)
def test_values_are_converted_to_the_unit_that_an_input_names(saved, name, header, factor):
    found = loads(saved(f"t,{header}\n0,7\n2,5\n"), Signals((name,), GIVEN))
    assert found == pytest.approx(np.array([[0, 7 * factor], [2, 5 * factor]]))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,u1\n0,1\n1,2\n", "lacks the input u2"),
        ("t,u1,u3\n0,1,1\n1,2,5\n", "lacks the input u2"),
        ("Index,t,F\n1,0,1\n2,0.5,2\n", "lacks the input u2"),
        ("row,a,b\n1,0,1\n2,0.5,2\n", "lacks the input u2"),
        ("t,a,b,c\n0,1,2,3\n1,2,3,4\n", "columns 'a', 'b' and 'c' could each be"),
        ("0,0,2,3\n1,0.5,3,4\n", "column 2, column 3 and column 4 could each be"),
        ("time (s),time (ms),a,b\n0,0,1,2\n1,1000,2,3\n", "could each be the time"),
        ("t,u1,u2\n0,1,\n1,2,3\n", "line 2 has an empty cell in 'u2'"),
        ("t,u1,u2\n0,,\n1,2,3\n2,2,3\n", "line 2 has an empty cell"),
        ("t,u1,u2\nNaN,NaN,NaN\n1,2,3\n2,2,3\n", "line 2: 'NaN'"),
        ("t,u1,u2\n0,1,2\n1,x,3\n2,1,1\n", "line 3: 'x'"),
        ("t,u1,u2\n0,1,2\n0,5,1,2\n", "line 3 has 4 cells"),
        ('t,u1,u2\n0,"1,200",2\n1,1,2\n', "'1,200' may be 1200 or 1.2"),
        ("t;u1;u2\n0;1,5;2\n1;2.25;2\n", "another decimal mark"),
        ("t (kg),u1,u2\n0,1,2\n1,2,3\n", "cannot be converted to s"),
        ("Zeit,u1,u2\nStunden,N,N\n0,1,2\n1,2,3\n", "'stunden' is unknown"),
        ("# all times in ms\n0,1,2\n1,2,3\n", "speaks of ms"),
        ("Forces in kN\n0,1,2\n1,2,3\n", "speaks of kN"),
        ("Vertical Units,mV\n\nTIME,CH1,CH2\n0,1,2\n1,2,3\n", "speaks of mV"),
        ("t,a (kN),b (N)\n0,1,2\n1,2,3\n", "has a factor in its unit"),
        ("t,a_mm,b\n0,1,2\n1,2,3\n", "has a factor in its unit"),
        ("t,a (dingbats),b\n0,1,2\n1,2,3\n", "unknown unit"),
        ("t,a,b\n0,1,2\n1,2,3\n1,2,4\n1,2,5\n", "stands 3 times"),
        ("0.1\n0.2\n0.4\n", "a column for the time"),
    ],
)
def test_loads_that_are_unclear(saved, text, words):
    with pytest.raises(pmor.InputError, match=f"table.csv: .*{words}"):
        loads(saved(text), TWO)


def test_columns_that_resemble_the_inputs_are_not_taken_in_the_wrong_order(saved):
    inputs = Signals(("Fx (N)", "Fy (N)"), GIVEN)
    assert loads(saved("t,F_y,F_x\n0,1,2\n1,3,4\n"), inputs)[0].tolist() == [0, 2, 1]
    assert loads(saved("t,Force X,Force Y\n0,1,2\n1,3,4\n"), inputs)[0].tolist() == [0, 1, 2]
    with pytest.raises(pmor.InputError, match="in another order"):
        loads(saved("t,Force Y,Force X\n0,1,2\n1,3,4\n"), inputs)


@settings(max_examples=200, deadline=None)
@given(st.integers(0, 50), st.integers(0, 6), st.text('0123456789-.eE, \n;"%(\tu#', max_size=8))
def test_a_mutated_table_gives_values_or_a_deliberate_error(saved, at, length, noise):
    text = "time (s),u1,u2,note\n0,1.5,2,a\n0.5,3,4,b\n1,0,1e-3,c\n"
    try:
        assert loads(saved(text[:at] + noise + text[at + length :]), TWO).shape[1] == 3
    except pmor.InputError as error:
        assert "table.csv" in str(error)
        assert error.__cause__ is None


@pytest.mark.parametrize("row", ['1,"1,234.5",(2)', "1;1.234,5;2-", "1;1 234,5;-2", "1 1.2345D+03 \N{MINUS SIGN}2"])
def test_numbers_as_a_spreadsheet_dresses_them(saved, row):
    assert loads(saved(f"{row}\n2{row[1:]}\n"), TWO).tolist() == [[1, 1234.5, -2], [2, 1234.5, -2]]


def test_a_gzipped_table(tmp_path):
    (tmp_path / "load.csv.gz").write_bytes(gzip.compress(b"t,u\n0,7\n2,5\n"))
    assert loads(tmp_path / "load.csv.gz").tolist() == [[0, 7], [2, 5]]


RECORD = (
    "PEER STRONG MOTION DATABASE RECORD\nMade up, 1/1/2000, 90\n{}\n{}\n  .1000000E-02 -.2500000E-01-.3000000E+00\n{}"
)
IN_G = "ACCELERATION TIME SERIES IN UNITS OF G"


@pytest.mark.parametrize("sizes", ["NPTS=    4, DT=   .0050 SEC,", "4    0.00500   NPTS, DT"])
def test_peer_records(saved, sizes):
    found = loads(saved(RECORD.format(IN_G, sizes, "  .4000000E+00  .0000000E+00\n")))
    assert found == pytest.approx(np.array([[0, 0.001], [0.005, -0.025], [0.01, -0.3], [0.015, 0.4]]))


def test_peer_records_that_are_cut_short_or_in_centimetres(saved):
    with pytest.raises(pmor.InputError, match="NPTS = 4, but 3 samples"):
        loads(saved(RECORD.format(IN_G, "NPTS= 4, DT= .005 SEC", "")))
    velocity = saved(RECORD.format("VELOCITY TIME SERIES IN UNITS OF CM/S", "NPTS= 3, DT= .005 SEC", ""))
    with pytest.raises(pmor.InputError, match="has a factor in its unit"):
        loads(velocity)
    assert loads(velocity, Signals(("ground (m/s)",), GIVEN))[-1, 1] == pytest.approx(-0.003)


def densities(path, hertz, unit=None, inputs=ONE):
    omega = 2 * np.pi * np.array(hertz, dtype=float)
    return read_densities(path, inputs, unit, []).at(omega, omega)[:, 0]


@pytest.mark.parametrize(
    ("head", "per_hertz", "level"),
    [
        ("Frequency (Hz),ASD (g^2/Hz)", 1, 0.04),
        ("f (kHz),psd", 1e-3, 0.04),
        ("f (kHz),psd (g\N{SUPERSCRIPT TWO}/kHz)", 1e-3, 40),
        ("Freq,PSD\nKHZ,G^2/HZ", 1e-3, 0.04),
        ("omega (rad/s),S", 2 * np.pi, 0.04 / (2 * np.pi)),
        ("omega (rad/s),S [N^2/Hz]", 2 * np.pi, 0.04),
        ("f,S [(m/s^2)^2/(rad/s)]", 1, 0.04 / (2 * np.pi)),
        ("f,PSD (m/s\N{SUPERSCRIPT TWO})\N{SUPERSCRIPT TWO}/Hz", 1, 0.04),
        ("f,S (Pa^2 Hz^-1)", 1, 0.04),
        ("speed (rpm),S", 60, 0.04),
        ("Hz,g2/Hz", 1, 0.04),
        ("f,ASD (g/sqrt(Hz))", 1, 0.2),
        ("f,ASD g/sqrt(Hz)", 1, 0.2),
        ("f,noise [V/\N{SQUARE ROOT}Hz]", 1, 0.2),
        ("f,noise [V/rtHz]", 1, 0.2),
        ("f,noise [V/Hz^0.5]", 1, 0.2),
    ],
)
def test_the_units_of_a_density_are_applied(saved, head, per_hertz, level):
    table = saved(f"{head}\n{20 * per_hertz},{level}\n{2000 * per_hertz},{level}\n")
    assert densities(table, [21, 1999]) == pytest.approx([0.04, 0.04])
    assert read_densities(table, ONE, None, []).span.high == pytest.approx(2 * np.pi * 2000)


def test_a_density_is_converted_to_the_unit_that_the_input_names(saved):
    table = saved("Point,Frequency (Hz),Level (g^2/Hz)\n1,20,0.04\n2,2000,0.04\n")
    assert densities(table, [100]) == pytest.approx(0.04)
    assert densities(table, [100], inputs=Signals(("base (m/s^2)",), GIVEN)) == pytest.approx(0.04 * 9.80665**2)


@pytest.mark.parametrize(
    "text",
    [
        "Frequency (Hz),ASD (g^2/Hz)\n20,0.01\n20-80,+3 dB/oct\n80-350,0.04\n350-1400,-3 dB/oct\n1400,0.01\n",
        "Hz;g2/Hz\n20 \N{EN DASH} 80;+3,01 dB/Octave\n80 \N{EN DASH} 350;0,04\n350 \N{EN DASH} 1400;-10 dB/decade\n",
        "20 to 80 Hz  +3.01 dB/oct\n80 to 350 Hz  0.04 g^2/Hz\n350 to 1400 Hz  -3.01 dB/oct\nOverall  5.9 Grms\n",
        "All in g^2/Hz\nFrom (Hz),To (Hz),Level\n20,80,3.01 dB/oct\n80,350,0.04\n350,1400,-3.01 dB/oct\n",
        "f\tPSD\n20\t0.01\n\t+3 dB/oct\n80\t0.04\n350\t0.04\n\t-3 dB/oct\n1400\t0.01\n",
        "f,ASD (g/sqrt(Hz))\n20,0.1\n20-40,3.01 dB/oct\n40-80,3.01 dB/oct\n80-350,0.2\n350-1400,-3.01 dB/oct\n",
        "Frequency,Slope (dB/oct),PSD\n20,,0.01\n80,3,0.04\n350,0,0.04\n1400,-3,0.01\n",
    ],
)
def test_specifications_with_ranges_and_slopes(saved, text):
    assert densities(saved(text), [20.001, 40, 200, 700, 1399.9]) == pytest.approx([0.01, 0.02, 0.04, 0.02, 0.01], 1e-3)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("f,a,b\n20,1,2\n80,1,2\n", "'a' and 'b' could each be"),
        ("frequency,V(onoise)\n20,1\n80,1\n", "may be in V/sqrt"),
        ("f,PSD (dB)\n20,1\n80,1\n", "decibels"),
        ("f,level (g)\n20,1\n80,1\n", "not that of a spectral density"),
        ("f,level (g/Hz)\n20,1\n80,1\n", "not that of a spectral density"),
        ("f,level (mg^2/Hz)\n20,1\n80,1\n", "has a factor"),
        ("f (1/s),psd\n20,1\n80,1\n", "cannot be converted"),
        ("omega,psd\n20,1\n80,1\n", "may be in Hz or in rad/s"),
        ("PSD in g/sqrt(Hz)\n20,1\n80,1\n", "speaks of g/sqrt"),
        ("f,psd\n20-80,+3 dB/oct\n", "no level is given"),
        ("f,psd\n20,+3 dB/oct\n80,1\n", "a slope needs a range"),
        ("f,psd\n20,1\n20-80,+6 dB/oct\n80,4\n", "leads to 15.8, but the next row starts at 4"),
        ("f,psd\n20-80,1\n100-200,4\n", "line 3: its range does not start"),
    ],
)
def test_densities_that_are_unclear(saved, text, words):
    with pytest.raises(pmor.InputError, match=words):
        densities(saved(text), [50])


HERTZ = np.geomspace(1, 100, 30)
MODULUS = (2 + 0.3j * HERTZ) / (1 + 0.05j * HERTZ)
ETA = MODULUS.imag / MODULUS.real


@pytest.mark.parametrize(
    "columns",
    [
        {"a": HERTZ, "b": MODULUS.real, "c": MODULUS.imag},
        {"Im": MODULUS.imag, "T (K)": 0 * HERTZ, "Re": MODULUS.real, "f": HERTZ},
        {"Frequency [KHZ]": HERTZ / 1e3, "G\N{DOUBLE PRIME}": MODULUS.imag, "G\N{PRIME}": MODULUS.real},
        {"omega (rad/s)": 2 * np.pi * HERTZ, "loss modulus": MODULUS.imag, "storage modulus": MODULUS.real},
        {"freq_Hz": HERTZ, "Loss factor": ETA, "Modulus (Pa)": MODULUS.real},
        {"f": HERTZ, "E": MODULUS.real, "\N{GREEK SMALL LETTER ETA} [%]": 100 * ETA},
        {"f": HERTZ, "E_storage": MODULUS.real, "eta_percent": 100 * ETA},
        {"f": HERTZ, "tan(delta)": ETA, "E''": MODULUS.imag, "E'": MODULUS.real},
        {"f": HERTZ, "Re(E) [Pa]": MODULUS.real, "Im(E) [kPa]": MODULUS.imag / 1e3},
    ],
)
def test_materials(saved, columns):
    rows = [",".join(f"{value:.12g}" for value in row) for row in zip(*columns.values(), strict=True)]
    text = table_expression(saved("\n".join([",".join(columns), *rows, ""])), as_band((2, 90), "hz"), [])
    assert as_coefficient(text, {})(2j * np.pi * HERTZ) == pytest.approx(MODULUS, rel=1e-6)


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ("omega,magnitude,phase", "lacks the real part"),
        ("omega,modulus,damping", "lacks the imaginary part or the loss factor.*'damping'"),
        ("omega,E,ratio", "lacks the imaginary part"),
        ("omega,re (Pa),im (N)", "cannot be converted"),
        ("omega,log E' (Pa),eta", "logarithms"),
        ("All moduli in MPa\nomega,E,eta", "speaks of MPa"),
        ("# frequency storage modulus loss factor", "no headers"),
        ("f,re,im", "may be in Hz or in rad/s"),
    ],
)
def test_materials_that_would_be_misread(saved, header, words):
    with pytest.raises(pmor.InputError, match=words):
        table_expression(saved(f"{header}\n1,2,3\n2,2,3\n3,2,3\n"), as_band((1, 3)), [])


def test_a_modulus_in_megapascals_needs_its_factor(tmp_path):
    (tmp_path / "rubber.csv").write_text("omega,E' (MPa),E'' (MPa)\n1,2,0\n2,2,0\n3,2,0\n")
    np.save(tmp_path / "K.npy", np.eye(2))
    problem = "band = [1, 3]\n[[B]]\ndofs = [1]\n[[C]]\ndofs = [1]\n[[K]]\nmatrix = 'K.npy'\ntable = 'rubber.csv'\n"
    (tmp_path / "p.toml").write_text(problem)
    with pytest.raises(pmor.InputError, match="factor from MPa"):
        pmor.read(tmp_path / "p.toml")
    (tmp_path / "p.toml").write_text(problem + "coefficient = 1e6\n")
    with pytest.warns(pmor.PmorWarning, match="rational fit"):
        assert pmor.read(tmp_path / "p.toml").system.response(2j).item() == pytest.approx(0.5e-6)
