"""From a descriptor form to block-diagonal form, and outputs of that form by least squares."""

import numpy as np
import scipy.linalg

from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.rational.blocks import Block, BlockForm, block_diagonal
from pmor.rational.realization import FirstOrder

# A pole this many times above the band acts there like a polynomial, of which this degree leaves 1e-15.
_FAR, DEGREE = 1e3, 4
_SINGULAR = 1e-12
# A far pole with a smaller damping ratio may be an infinite one that rounding has moved.
_DAMPED = 1e-7**0.5


def separate_poles(form: FirstOrder, band: Band, *, balance: bool) -> tuple[list[Block], Array]:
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
        radius, is_damped = abs(block.poles).max(), (block.poles.real > _DAMPED * abs(block.poles)).all()
        if radius * _FAR * band.high < 1 and (not is_damped or scipy.linalg.svdvals(block.A)[-1] < noise):
            limit = max(limit, min(10 * radius, 1 / (_FAR * band.high)))
    blocks, D = [], np.pad(form.D.real[None], ((0, DEGREE), (0, 0), (0, 0)))
    for block in inverted:
        one = np.eye(len(block.A))
        if abs(block.poles).max() > limit:
            inverse = _quasi_triangular(np.linalg.inv(block.A), block.A)
            blocks.append(Block(origin * one - inverse, inverse @ block.B, block.C).scaled(band.low))
            continue
        gain = np.linalg.inv(one - origin * block.A)
        D += [block.C @ np.linalg.matrix_power(-gain @ block.A, k) @ gain @ block.B for k in range(DEGREE + 1)]
    return sorted(blocks, key=lambda block: abs(block.poles).max()), D


def _quasi_triangular(inverse: Array, pattern: Array) -> Array:
    return np.where(np.tril(pattern == 0, -1), 0, inverse)


def with_fitted_outputs(form: BlockForm, omega: Array, values: Array, weights: Array) -> BlockForm:
    """The C and D with which the form is nearest to these values of H, in weighted least squares."""
    rows, target = regressors(form, omega, weights, len(form.D)), _real_rows(values * weights[:, None, None])
    lengths = np.maximum(np.linalg.norm(rows, axis=0), np.finfo(float).tiny)
    C, D = np.hsplit(np.linalg.lstsq(rows / lengths, target, rcond=1e-13)[0].T / lengths, [form.order])
    return form.with_outputs(C, np.array(np.hsplit(D, len(form.D))))


def regressors(form: BlockForm, omega: Array, weights: Array, powers: int) -> Array:
    """The real matrix that maps [C D0 D1 ...]^T to weighted values of H."""
    s, inputs = 1j * omega, np.eye(form.D.shape[2])
    signals = [form.states(s), *(s[:, None, None] ** power * inputs for power in range(powers))]
    return _real_rows(np.hstack(signals) * weights[:, None, None])


def _real_rows(stack: Array) -> Array:
    rows = stack.transpose(0, 2, 1).reshape(-1, stack.shape[1])
    return np.vstack([rows.real, rows.imag])
