"""Loads and materials, whose columns are found by their headers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pmor
from pmor.io.problems.load_table import read_loads
from pmor.io.problems.material import table_expression
from pmor.model.band import as_band
from pmor.model.coefficient import as_coefficient
from pmor.model.ports import numbered

TWO = numbered(2, 1).inputs


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def save(text):
        path.write_text(text, encoding="utf-8")
        return path

    return save


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("0 1.5 2\n0.5 3 4\n", None),
        ("u2,Time (s),u1\n2,0,1.5\n4,0.5,3\n", None),
        ("# t  force A [N]  force B [N]\n0 1.5 2\n0.5 3 4\n", None),
        ("Test 7\n\nZeit;F1;F2\nms;N;N\n0;1,5;2\n;;\n500;3;4\n", "in ms"),
        (',t,a,b,note\n0,0,1.5,2,"first, cold"\n1,0.5,3,4,\n', "ignoring column 1, 'note'"),
        ("operator\tu1\tu2\tu3\tTIME [MS]\nA B\t1.5\t2\t9\t0\nC\t3\t4\t9\t500\n", "ignoring 'operator', 'u3'"),
        ("x,y,z\n0,1.5,2\n0.5,3,4\n", "'x' is taken for it"),
    ],
)
def test_loads(saved, text, notice):
    times, inputs = read_loads(saved(text), TWO, notices := [])
    assert (times.tolist(), inputs.tolist()) == ([0, 0.5], [[1.5, 2], [3, 4]])
    assert notice in " ".join(notices) if notice else not notices


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,u1\n0,1\n1,2\n", "2 inputs"),
        ("t,u1,u2\n0,1,\n1,2,3\n", "line 2 has an empty cell in 'u2'"),
        ("t,u1,u2\n0,1,2\n1,x,3\n2,1,1\n", "line 3: 'x'"),
        ("t,u1,u2\n0,1,2\n0,5,1,2\n", "line 3 has 4 cells"),
        ("t (days),u1,u2\n0,1,2\n1,2,3\n", "unit"),
    ],
)
def test_loads_that_are_unclear(saved, text, words):
    with pytest.raises(pmor.InputError, match=words):
        read_loads(saved(text), TWO, [])


@settings(max_examples=200)
@given(st.integers(0, 50), st.integers(0, 6), st.text('0123456789-.eE, \n;"%(\tu#', max_size=8))
def test_a_mutated_table_gives_values_or_a_deliberate_error(saved, at, length, noise):
    text = "time (s),u1,u2,note\n0,1.5,2,a\n0.5,3,4,b\n1,0,1e-3,c\n"
    try:
        assert read_loads(saved(text[:at] + noise + text[at + length :]), TWO, [])[1].shape[1] == 2
    except pmor.InputError as error:
        assert "table.csv" in str(error)
        assert error.__cause__ is None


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
        {"f": HERTZ, "tan(delta)": ETA, "E''": MODULUS.imag, "E'": MODULUS.real},
    ],
)
def test_materials(saved, columns):
    rows = [",".join(f"{value:.12g}" for value in row) for row in zip(*columns.values(), strict=True)]
    text = table_expression(saved("\n".join([",".join(columns), *rows, ""])), as_band((2, 90), "hz"), [])
    assert as_coefficient(text, {})(2j * np.pi * HERTZ) == pytest.approx(MODULUS, rel=1e-6)


@pytest.mark.parametrize(
    ("header", "words"), [("f,magnitude,phase", "lacks the real part"), ("f,re (MPa),im (kPa)", "one unit")]
)
def test_materials_that_would_be_misread(saved, header, words):
    with pytest.raises(pmor.InputError, match=words):
        table_expression(saved(f"{header}\n1,2,3\n2,2,3\n3,2,3\n"), as_band((1, 3)), [])


@pytest.mark.parametrize("row", ['1,"1,234.5",(2)', "1;1.234,5;2-", "1;1 234,5;-2"])
def test_numbers_as_a_spreadsheet_dresses_them(saved, row):
    assert read_loads(saved(f"{row}\n"), TWO, [])[1].tolist() == [[1234.5, -2]]


def test_a_column_called_damping_is_a_loss_factor_only_with_a_notice(saved):
    notices, table = [], saved("omega,modulus,damping\n1,5,0.1\n2,5,0.2\n3,5,0.3\n")
    fitted = as_coefficient(table_expression(table, as_band((1, 3)), notices), {})
    assert fitted(np.array(2j)) == pytest.approx(5 + 1j, rel=0.03)
    assert "'damping', with values up to 0.3, is taken as the loss factor" in notices[0]
