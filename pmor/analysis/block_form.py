"""The form in which other programs simulate a real model: explicit, block diagonal, and stable if the model is."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg

from pmor.analysis.grid import CLOSEST
from pmor.analysis.measure import Scan, scan
from pmor.analysis.origin import is_rounded_zero
from pmor.analysis.realization import (
    FirstOrder,
    first_that_fits,
    fit_error,
    fitted,
    is_polynomial,
    linearised,
    loewner_fits,
)
from pmor.analysis.response import norms
from pmor.analysis.stability import UNSTABLE, stability
from pmor.errors import InputError
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.system import System, is_real
from pmor.rational.blocks import Block, BlockForm, block_diagonal

# A pole this many times above the band acts there like a polynomial, of which this degree leaves 1e-15.
_FAR, _DEGREE = 1e3, 4
_SINGULAR = 1e-12
# Terms of the polynomial part below these parts of the peak are left out: powers of s, and the constant.
_NEGLIGIBLE_POWER, _NEGLIGIBLE_CONSTANT = 1e-7, 1e-12
# An input in time has frequencies outside the band, so a fit follows the model this far below and above it,
_BELOW, _ABOVE, _OUTSIDE_WEIGHT = 100.0, 2.0, 1e-2
# and must not run away for two more decades.
_BEYOND, _BEYOND_WEIGHT = np.geomspace(1.2, 100, 24), 1e-5
_MOST_EQUATIONS = 20_000


def first_order(model: System, band: Band) -> FirstOrder:
    """For a model that is no polynomial."""
    if not is_real(model, band.centre):
        return fitted(model, band)
    form = block_form(model, band)
    return replace(linearised(form.as_system()), error=form.error)


def block_form(model: System, band: Band, survey: Scan | None = None) -> BlockForm:
    """`survey` is the model's scan of the band, if the caller has it."""
    if not is_real(model, band.centre):
        raise InputError(
            "this model is complex, as with hysteretic damping, so it has no form in the time domain; "
            "reduce one with viscous damping, or export frequency data"
        )
    survey = survey or scan(model, band)
    forms = _exact_forms(model, band, survey) if is_polynomial(model) else _fits(model, band, survey)
    return first_that_fits(measured(form, model, band, survey) for form in forms)


def measured(form: BlockForm, model: System, band: Band, survey: Scan) -> BlockForm:
    return replace(form, error=fit_error(model, band, survey, form.response, form.poles))


def _exact_forms(model: System, band: Band, survey: Scan) -> Iterator[BlockForm]:
    """Balancing usually helps, but can blow up the rounding in a singular E."""
    descriptor = linearised(model)
    for balance in (True, False):
        blocks, D = _parted(descriptor, band, balance=balance)
        sizes = np.linalg.norm(D, axis=(1, 2)) * band.high ** np.arange(len(D)) / survey.yardstick.peak
        D[sizes < np.r_[_NEGLIGIBLE_CONSTANT, np.full(_DEGREE, _NEGLIGIBLE_POWER)]] = 0
        degree = np.flatnonzero(D.any(axis=(1, 2))).max(initial=0)
        yield BlockForm(tuple(_calmed(blocks, model, band)), D[: degree + 1])


def _parted(form: FirstOrder, band: Band, *, balance: bool) -> tuple[list[Block], Array]:
    """The finite poles, and the polynomial of the others. H(s) = C (I + (s - origin) M)^-1 b needs no regular E."""
    origin = band.centre * np.pi / 3
    M, b = np.hsplit(
        np.linalg.solve(origin * form.E.real - form.A.real, np.hstack([form.E, form.B]).real), [len(form.E)]
    )
    M, (lengths, _) = scipy.linalg.matrix_balance(M, permute=False, scale=balance, separate=True)
    inverted = block_diagonal(M, b / lengths[:, None], form.C.real * lengths)
    limit, noise = 0.0, _SINGULAR * np.linalg.norm(M, 1)
    # Rounding splits a multiple infinite pole into far ones that do not decay. All of their size must go together.
    for block in inverted:
        radius, is_damped = abs(block.poles).max(), (block.poles.real > CLOSEST**0.5 * abs(block.poles)).all()
        if radius * _FAR * band.high < 1 and (not is_damped or scipy.linalg.svdvals(block.A)[-1] < noise):
            limit = max(limit, min(10 * radius, 1 / (_FAR * band.high)))
    blocks, D = [], np.pad(form.D.real[None], ((0, _DEGREE), (0, 0), (0, 0)))
    for block in inverted:
        one = np.eye(len(block.A))
        if abs(block.poles).max() > limit:
            inverse = _quasi_triangular(np.linalg.inv(block.A), block.A)
            blocks.append(Block(origin * one - inverse, inverse @ block.B, block.C).scaled(band.low))
            continue
        gain = np.linalg.inv(one - origin * block.A)
        D += [block.C @ np.linalg.matrix_power(-gain @ block.A, k) @ gain @ block.B for k in range(_DEGREE + 1)]
    return sorted(blocks, key=lambda block: abs(block.poles).max()), D


def _quasi_triangular(inverse: Array, pattern: Array) -> Array:
    return np.where(np.tril(pattern == 0, -1), 0, inverse)


def _calmed(blocks: list[Block], model: System, band: Band) -> Iterator[Block]:
    """Put poles that grow by rounding alone back on the axis."""
    poles = np.concatenate([np.zeros(0, dtype=complex), *(block.poles for block in blocks)])
    rounded = poles[is_rounded_zero(model.K, band, poles) | (abs(poles.real) < CLOSEST * abs(poles))]
    for block in blocks:
        own = np.isin(block.poles, rounded)
        yield block.with_real_parts(block.poles.real * ~own) if (block.poles.real[own] > 0).any() else block


def _fits(model: System, band: Band, survey: Scan) -> Iterator[BlockForm]:
    """The poles of Loewner models, with those that grow mirrored, and outputs by least squares."""
    wide = Band(((band.low / _BELOW if band.intervals[0][0] else 0, _ABOVE * band.high),))
    outer = scan(model, wide)
    step = 1 + len(outer.omega) * model.inputs // _MOST_EQUATIONS
    omega = np.r_[outer.omega[::step], survey.omega[[0, -1]], wide.high * _BEYOND]
    values = model.response(1j * omega)
    weights = np.where(band.contains(omega), 1, np.where(omega > wide.high, _BEYOND_WEIGHT, _OUTSIDE_WEIGHT))
    weights = weights / np.maximum(norms(values), survey.yardstick.peak)
    usable = np.isfinite(weights) & (omega > 0)
    keeps_growth = stability(model, band, hurried=True).verdict == UNSTABLE
    target = _real_rows(values[usable] * weights[usable, None, None])
    no_feedthrough = np.zeros((1 + _growth(model, band), model.outputs, model.inputs))
    for descriptor in loewner_fits(model, wide, outer):
        blocks = list(_calmed(_parted(descriptor, wide, balance=True)[0] if len(descriptor.A) else [], model, band))
        blocks = [block if keeps_growth else block.with_real_parts(-abs(block.poles.real)) for block in blocks]
        form = BlockForm(tuple(blocks), no_feedthrough)
        rows = regressors(form, omega[usable], weights[usable], len(form.D))
        lengths = np.maximum(np.linalg.norm(rows, axis=0), np.finfo(float).tiny)
        C, D = np.hsplit(np.linalg.lstsq(rows / lengths, target, rcond=1e-13)[0].T / lengths, [form.order])
        yield form.with_outputs(C, np.array(np.hsplit(D, len(form.D))))


def _growth(model: System, band: Band) -> int:
    """The power of s that H follows far above the band. A root of s has none, and is left to the poles."""
    near, far = np.linalg.norm(model.response(band.high * np.array([1e4, 1e6])), axis=(1, 2))
    with np.errstate(all="ignore"):
        return int(np.clip(np.nan_to_num(np.log10(far / near) / 2 + 0.1), 0, 2))


def regressors(form: BlockForm, omega: Array, weights: Array, powers: int) -> Array:
    """The real matrix that maps [C D0 D1 ...]^T to weighted values of H."""
    s, inputs = 1j * omega, np.eye(form.D.shape[2])
    signals = [form.states(s), *(s[:, None, None] ** power * inputs for power in range(powers))]
    return _real_rows(np.hstack(signals) * weights[:, None, None])


def _real_rows(stack: Array) -> Array:
    rows = stack.transpose(0, 2, 1).reshape(-1, stack.shape[1])
    return np.vstack([rows.real, rows.imag])
