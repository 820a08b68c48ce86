"""Find the unknowns whose values an input prescribes, and lift them. Everything here is collective.

A row with only a diagonal reads d(s) x = b(s) u. So does a row with a penalty, if d holds only the huge entries. The
ratio b / d is lifted as in `model.lifting` if it has no dynamics of its own. That is so in two cases:

1. It is a constant, as when the user has multiplied the prescribed value by the diagonal of each term.
2. Only one term has a diagonal there, and the reciprocal of its coefficient has no peak or pole, as for 1 + beta s.

Any other such unknown has a pole of its own, like a mode or a filter, and stays in the model.
"""

from collections.abc import Hashable

import numpy as np

from pmor.backends.prepare.operators import Operators
from pmor.backends.prepare.scaling import Levelling
from pmor.model.band import Band
from pmor.model.coefficient import Coefficient
from pmor.model.lifting import Lifting, Prescribed, Ratio, times
from pmor.model.matrix import Array
from pmor.model.pairing import pairing_factor
from pmor.model.system import System

# A penalty is at least this many times the entries around it. A smaller one costs the basis few digits.
_PENALTY = 1e6
# Two vectors are proportional if they agree to this, which allows for the rounding of exported values.
_ROUNDING = 1e-13
# A coefficient is examined this many times below and above the band.
_REACH = 1e3


def lift(parts: Operators, system: System, band: Band, weights: Array, is_diagonal: Array) -> Lifting:
    """Move the loads of driven rows to new terms in `parts.B`. `is_diagonal` marks the rows with only a diagonal."""
    is_loaded, diagonals = parts.is_loaded(), parts.diagonals()
    is_penalty = _penalties(parts, weights, diagonals, is_loaded & ~is_diagonal)
    constraining = diagonals * ((is_diagonal & is_loaded) | is_penalty)
    if not parts.count(constraining.any(axis=0)):
        return Lifting()
    if pairing_factor(parts.B, parts.Ct, parts.team.sum):
        # Lifting would spoil C = g B^T, and with it a proof of passivity.
        return Lifting()
    values, is_driven = _prescribed_values(parts, system, band, constraining)
    # A driving load and the constraining diagonals cancel. Subtracting them would leave the rounding of a penalty.
    B = [block * ~is_driven for block in parts.B]
    others: Array = diagonals - constraining
    coefficients = [coefficient for coefficient, _ in system.B]
    prescribed, feedthrough = [], []
    loads: list[tuple[int, Ratio]] = []
    for ratio, G in values.items():
        if not parts.count(rows := G.any(axis=1)):
            continue
        prescribed.append(Prescribed(ratio, *(_joined(parts, own[rows]) for own in (parts.numbers, G))))
        for j, term in enumerate(parts.K):
            load = -term.off_diagonal_times(G) - others[j][:, None] * G
            if (coefficient := times(system.K[j].coefficient, ratio, system)).key in (keys := _keys(coefficients)):
                B[keys.index(coefficient.key)] = B[keys.index(coefficient.key)] + load
            elif parts.count(load.any(axis=1)):
                B, coefficients, loads = [*B, load], [*coefficients, coefficient], [*loads, (j, ratio)]
        direct = (parts.team.sum(block.T @ G) for block in parts.Ct)
        feedthrough += [(j, ratio, matrix) for j, matrix in enumerate(direct) if matrix.any()]
    stays = ~(is_diagonal & ~np.any([block.any(axis=1) for block in B], axis=0))
    if not (parts.ports_on(B, stays).any() and parts.ports_on(parts.Ct, stays).any()):
        # H would be D(s) alone, and a reduced model needs a state.
        return Lifting()
    parts.B = B
    return Lifting(tuple(prescribed), tuple(loads), tuple(feedthrough))


def _keys(coefficients: list[Coefficient]) -> list[Hashable]:
    return [coefficient.key for coefficient in coefficients]


def _joined(parts: Operators, rows: Array) -> Array:
    return np.concatenate(parts.team.gather_all(rows))


def _penalties(parts: Operators, weights: Array, diagonals: Array, candidates: Array) -> Array:
    """Terms x rows: the penalties on these rows. None count unless some input has its largest load on one."""
    team, none = parts.team, np.zeros(diagonals.shape, dtype=bool)
    sizes = weights[:, None] * abs(diagonals)
    couplings = Levelling(parts.K, parts.Kt, weights, lambda term: term.off_diagonal(candidates))
    ones = np.ones(len(candidates))
    is_huge = candidates & (sizes > _PENALTY**0.5 * 2 * couplings.sums(ones, ones))
    if not parts.count(is_huge.any(axis=0)):
        return none
    # A diagonal can also be huge through the units of its unknown, so the test is repeated after levelling.
    # That leaves the square root of the ratio.
    scale = Levelling(parts.K, parts.Kt, weights).untilted()
    is_huge &= scale * sizes > _PENALTY**0.5 * 2 * couplings.sums(scale, ones)
    loads = scale[:, None] * np.max([abs(block) for block in parts.B], axis=0)
    on_penalty, elsewhere = (
        np.max(team.gather_all(loads[rows].max(axis=0, initial=0)), axis=0)
        for rows in (is_huge.any(axis=0), ~is_huge.any(axis=0))
    )
    return is_huge if (on_penalty > elsewhere).any() else none


def _prescribed_values(
    parts: Operators, system: System, band: Band, diagonals: Array
) -> tuple[dict[Ratio, Array], Array]:
    """The matrix G for each f, and the entries of B that they replace. `diagonals` is zero on free rows."""
    rows = np.flatnonzero(diagonals.any(axis=0))
    diagonals, loads = diagonals[:, rows], np.array([block[rows] for block in parts.B])
    constants, is_constant = _constant_ratios(system, diagonals, loads)
    found: dict[Ratio, Array] = {None: constants}
    is_driven, has_one_term = is_constant.copy(), np.count_nonzero(diagonals, axis=0) == 1
    for j, (coefficient, _) in enumerate(system.K):
        own = ~is_constant & (has_one_term & (diagonals[j] != 0))[:, None]
        if any(parts.team.gather_all(bool(own.any()))) and _has_safe_reciprocal(coefficient, band):
            is_driven |= own
            divisors = np.where(own, diagonals[j][:, None], 1)
            found |= {(m, j): load * own / divisors for m, load in enumerate(loads)}

    def spread(values: Array) -> Array:
        whole = np.zeros((len(parts.numbers), *values.shape[1:]), dtype=values.dtype)
        whole[rows] = values
        return whole

    return {ratio: spread(values) for ratio, values in found.items()}, spread(is_driven)


def _constant_ratios(system: System, diagonals: Array, loads: Array) -> tuple[Array, Array]:
    """For each row and input, a real g with b(s) = g d(s) at all s and constants, and a mask of where it exists."""
    components = [coefficient.components for terms in (system.K, system.B) for coefficient, _ in terms]
    keys = dict.fromkeys(key for own in components for key in own)
    table = np.array([[own.get(key, 0) for key in keys] for own in components])
    d, b = diagonals.T @ table[: len(diagonals)], np.einsum("mip,mk->ipk", loads, table[len(diagonals) :])
    rows, largest = np.arange(len(d)), abs(d).argmax(axis=1)
    with np.errstate(all="ignore"):
        g = (b[rows, :, largest] / d[rows, largest][:, None]).real
        is_constant = (abs(b - g[:, :, None] * d[:, None]) <= _ROUNDING * abs(b)).all(axis=2)
    return np.where(is_constant, g, 0), is_constant


def _has_safe_reciprocal(coefficient: Coefficient, band: Band) -> bool:
    """Whether k(s) / k(0) keeps a real part above 1 / 2 in the right half-plane, so that 1 / k has no peak or pole."""
    radii = np.geomspace(band.low / _REACH, band.high * _REACH, 200)
    s = radii[:, None] * np.exp(0.5j * np.pi * np.linspace(0, 1, 5))
    with np.errstate(all="ignore"):
        return bool(((coefficient(s) / coefficient(np.array(0j))).real > 1 / 2).all() and coefficient(np.array(0j)))
