"""What an FMU computes: E x' = A x + B u and y = C x + F x' + D u, with matrices that may depend on parameters."""

import ast
from dataclasses import dataclass

import numpy as np

from pmor.analysis.ranges import corners, scattered
from pmor.errors import InputError
from pmor.model.band import Band
from pmor.model.coefficient import Expression
from pmor.model.expression import names_in
from pmor.model.matrix import Array
from pmor.model.parameters import NO_RANGES, Ranges, by_powers, system_at
from pmor.model.system import System, is_real, solve_points
from pmor.rational.blocks import BlockForm

Terms = list[tuple[Expression | None, Array]]
"""Matrices with factors. None is 1."""
# Beyond this, a solve with E leaves too few digits.
_WORST_CONDITION = 1e13


@dataclass(frozen=True, eq=False)
class Equations:
    matrices: dict[str, Terms]
    """By letter. Without E it is the identity, and any other that is missing is zero."""
    ends: Array
    """Of the diagonal blocks of E and A."""
    ranges: Ranges = NO_RANGES
    nominal: tuple[float, ...] = ()

    @property
    def order(self) -> int:
        return int(self.ends[-1])

    def feeds_through(self, output: int) -> bool:
        return any(matrix[output].any() for letter in "DF" for _, matrix in self.matrices.get(letter, ()))


def fixed_equations(form: BlockForm) -> Equations:
    if not form.is_proper:
        raise InputError(
            f"H grows like s^{len(form.D) - 1}, so the outputs need derivatives of the inputs, which FMUs lack; "
            "reduce with the integral of that output, or export a .cir file"
        )
    if not form.order:
        return Equations({"A": [(None, -np.eye(1))], "D": [(None, form.D[0])]}, np.array([0, 1]))
    matrices = form.A, form.B, form.C, form.D[0]
    return Equations({letter: [(None, m)] for letter, m in zip("ABCD", matrices, strict=True)}, form.ends)


def parametric_equations(model: System, ranges: Ranges, band: Band) -> Equations | str:
    """Or else why the parameters cannot stay."""
    K, B = by_powers(model.K, ranges, 2), by_powers(model.B, ranges, 0)
    depth = 2 if K and K[2] else 1
    C, D = by_powers(model.C, ranges, depth), [[]] if model.D is None else by_powers(model.D, ranges, 0)
    if not (K and B and C and D):
        return "it is not of first or second order"
    factors = [factor for powers in (K, B, C, D) for parts in powers for factor, _ in parts]
    rng = np.random.default_rng(0)
    places = np.r_[corners(len(ranges), 16, rng), scattered(len(ranges), 8, rng)]
    models = [system_at(model, ranges.values(place)) for place in places]
    if not all(is_real(one, band.centre) for one in models) or any(map(_has_complex_numbers, factors)):
        return "its coefficients have complex numbers"
    leading = (np.pad(one.K.by_power(), ((0, depth), (0, 0), (0, 0)))[depth] for one in models)
    if not all(_condition(matrix) < _WORST_CONDITION for matrix in leading):
        return "its highest derivative has a singular matrix"

    n, sizes = model.order, _state_sizes(models, band, depth)

    def placed(parts: list[tuple[Expression, Array]], row: int | None, column: int | None, sign: int = 1) -> Terms:
        """Into a block of the companion form, for states of size 1."""
        rows = None if row is None else np.eye(depth * n, n, -row * n)
        columns = None if column is None else np.eye(n, depth * n, column * n) * sizes
        terms = ((factor, sign * (m.real if rows is None else rows @ m.real)) for factor, m in parts)
        return [(factor, m if columns is None else m @ columns) for factor, m in terms]

    last = depth - 1
    matrices = {
        "E": placed(K[depth], last, last),
        "A": [term for power in range(depth) for term in placed(K[power], last, power, -1)],
        "B": placed(B[0], last, None),
        "C": [term for power in range(depth) for term in placed(C[power], None, power)],
        "F": placed(C[depth], None, last),
        "D": placed(D[0], None, None),
    }
    if depth == 2:
        matrices["E"].append((None, np.diag(np.r_[np.ones(n), np.zeros(n)]) * sizes))
        matrices["A"].append((None, np.eye(2 * n, k=n) * sizes))
    nominal = tuple(model.constants[name].real for name in ranges.ends)
    return Equations(matrices, np.array([0, depth * n]), ranges, nominal)


def _has_complex_numbers(factor: Expression) -> bool:
    literals = (node.value for node in ast.walk(factor.tree) if isinstance(node, ast.Constant))
    named = (factor.constants.get(name, 0) for name in names_in(factor.tree))
    return any(isinstance(number, complex) and number.imag for number in (*literals, *named))


def _condition(matrix: Array) -> float:
    lengths = np.sqrt(abs(matrix).max(axis=1, keepdims=True) * abs(matrix).max(axis=0))
    return float(np.linalg.cond(matrix / lengths)) if lengths.all() else np.inf


def _state_sizes(models: list[System], band: Band, depth: int) -> Array:
    """Typical for an input of size 1, so that a solver's absolute tolerance suits every state."""
    s = 1j * band.spread(12)
    x = np.array([abs(solve_points(one.K.stack, one.K.weights(s), one.B.at(s))).max(axis=2) for one in models])
    sizes = np.hstack([np.median(np.nanmax(x * abs(s[:, None]) ** power, axis=1), axis=0) for power in range(depth)])
    return np.exp2(np.round(np.log2(np.where(sizes > 0, sizes, 1))))
