import cmath

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import pmor
from pmor.model.band import as_band
from pmor.model.coefficient import as_coefficient

EXPRESSIONS = {
    "a*s^2 - 3/s": lambda s: 2.5 * s**2 - 3 / s,
    "-exp(-a*s) * log(s)": lambda s: -cmath.exp(-2.5 * s) * cmath.log(s),
    "sqrt(s + 1j) / (1 + (s*pi)**0.6)": lambda s: cmath.sqrt(s + 1j) / (1 + (s * cmath.pi) ** 0.6),
    "sin(s)*cosh(s) + cos(s)*sinh(s)": lambda s: cmath.sin(s) * cmath.cosh(s) + cmath.cos(s) * cmath.sinh(s),
    "tan(s/9) - tanh(s) + 2**s + s**s": lambda s: cmath.tan(s / 9) - cmath.tanh(s) + 2**s + s**s,
    "sqrt(-1) + (-8)**0.5": lambda s: 1j + 8**0.5 * 1j,
}


@pytest.mark.parametrize("text", EXPRESSIONS)
@given(st.floats(0.3, 2), st.floats(-0.9, 3))
def test_expression_has_its_value_and_exact_derivative(text, x, y):
    s, function, coefficient = complex(x, y), EXPRESSIONS[text], as_coefficient(text, {"a": 2.5})
    circle = np.exp(2j * np.pi * np.arange(16) / 16)
    cauchy = np.mean([function(s + 0.03 * z) / (0.03 * z) for z in circle])
    assert coefficient(np.array(s)) == pytest.approx(function(s), rel=1e-13)
    assert coefficient.derivative(np.array(s)) == pytest.approx(cauchy, rel=1e-10, abs=1e-11)
    assert as_coefficient(function, {}).derivative(np.array(s)) == pytest.approx(cauchy, rel=1e-7, abs=1e-8)


def test_square_root_on_its_cut_takes_the_upper_side():
    omega = np.array([1.0, 160.0])
    assert as_coefficient("sqrt(s**2 - z**2)", {"z": 0.0})(1j * omega) == pytest.approx(1j * omega)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("9**9**9", "not a finite number"),
        ("1/0 + s", "not a finite number"),
        ("s" + "+s" * 6000, "longer than"),
        ("-" * 400 + "s", "nested"),
        ("(" * 400 + "s" + ")" * 400, "nested"),
        ("open('x')", "only finite numbers"),
        ("s.real", "only finite numbers"),
        ("True", "only finite numbers"),
        ("i*s", "write 1j"),
        ("tau*s", "'tau' is unknown"),
        ("2s", "cannot read"),
        ("", "cannot read"),
    ],
)
def test_bad_expression_is_refused(text, cause):
    with pytest.raises(pmor.InputError, match=cause):
        as_coefficient(text, {})


@pytest.mark.parametrize(
    ("text", "expected"), [("-(s + 2)**2/4", [-1, -1, -0.25]), ("3", [3]), ("1/s", None), ("s**0.5", None)]
)
def test_polynomials_are_recognised(text, expected):
    found = as_coefficient(text, {}).polynomial
    assert (found if found is None else list(found)) == expected


def test_bands_merge_and_convert():
    band = as_band([[30, 50], [1, 3], [2, 4]], "Hz")
    assert np.allclose(band.intervals, 2 * np.pi * np.array([[1, 4], [30, 50]]))
    assert band.contains(np.r_[band.grid(40), band.spread(7)]).all()


@pytest.mark.parametrize(
    "band", [(2, 1), (1, 1), (-1, 1), (0, np.inf), (np.nan, 1), [], [1, 2, 3], "12", [[1, 2], [3]]]
)
def test_bad_band_is_refused(band):
    with pytest.raises(pmor.InputError, match="band"):
        as_band(band)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"B": np.ones((2, 3))}, "transpose it"),
        ({"K": [("s", np.eye(3)), (1, np.eye(4))]}, "K term 2 is 4 x 4"),
        ({"K": np.diag([1, np.nan, 1])}, "row 2, column 2"),
        ({"D": np.ones((2, 2))}, "outputs x inputs"),
        ({"C": "C"}, "matrix of numbers"),
        ({"constants": {"s": 1}}, "cannot name"),
    ],
)
def test_bad_system_is_refused(change, cause):
    with pytest.raises(pmor.InputError, match=cause):
        pmor.System(**{"K": np.eye(3), "B": np.ones(3), "C": np.ones(3)} | change)


def test_small_integers_do_not_wrap():
    system = pmor.System([("s", np.eye(1)), (-1, np.array([[200]], dtype=np.uint8))], [1], [1])
    assert system.response(1j)[0, 0, 0] == pytest.approx(1 / (1j - 200))


def test_inputs_are_not_changed():
    A = sp.csr_matrix(([1.0, 5.0, 2.0, 700.0], [1, 0, 0, 1], [0, 3, 4]), shape=(2, 2))
    before = A.data.copy(), A.indices.copy()
    pmor.reduce(pmor.System([("s", np.eye(2)), (1, A)], np.ones(2), np.ones(2), symmetric=False), (1, 10), tol=1e-6)
    assert np.array_equal(A.data, before[0])
    assert np.array_equal(A.indices, before[1])
