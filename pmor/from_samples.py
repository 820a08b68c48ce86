"""First-order models from values of H alone: the Loewner framework, and TF-IRKA on plain functions."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from pmor.analysis.error import MEASURES, Measures
from pmor.analysis.error.known import units_of
from pmor.analysis.poles.reflection import stable_fit
from pmor.analysis.resolvent.nested import nested_responses
from pmor.analysis.response import Response
from pmor.errors import InputError, PmorWarning, SolverError
from pmor.methods.irka.iteration import Limits
from pmor.methods.irka.method import even_points
from pmor.methods.irka.tfirka import TfIrka, tfirka_on_function
from pmor.methods.settings import as_settings
from pmor.model.band import Band, as_band
from pmor.model.findings import Findings
from pmor.model.matrix import Array
from pmor.model.system import System
from pmor.rational import loewner as framework
from pmor.rational.modes import lapack_eigensolver
from pmor.rational.realization import FirstOrder, linearised
from pmor.rational.shifts import shifts_at
from pmor.rom import ReducedModel

_RANK_TOLERANCE = 1e-12
_HELD_OUT_STEP, _MOST_HELD_OUT = 5, 24
# The misses have levelled off if this factor above their least is reached within this part of the orders.
_AS_WELL, _LEVEL_FROM = 1.5, 0.6
_LARGE_MISS, _NO_PREDICTION = 1e-2, 0.3
# Making a fit stable may raise its miss by this factor, and in any case to the second.
_PRICE_OF_STABILITY, _SMALL_MISS = 3, 1e-6
_LOWER_ORDERS, _CHECKED_POINTS = 8, 200


def loewner(
    s: ArrayLike,
    H: ArrayLike,
    *,
    order: int | None = None,
    tol: float | None = None,
    form: str = "tangential",
    real: bool = True,
    seed: int = 0,
    stability: str = "prefer",
) -> ReducedModel:
    """Return a stable first-order model of the samples H (points x outputs x inputs) at the points s.

    The pencil is cut where its singular values fall below `tol` times the largest, and at `order`. Without
    either, it is cut at the noise floor: where more states no longer help to predict samples that were held out.
    A model that misses those samples by more than 1% comes with a PmorWarning, and `errors` has all its misses.
    Growing poles are mirrored. If no stable model fits, it raises a SolverError, unless `stability` is "ignore".
    The 'block' form uses all of each sample, the 'tangential' form one random direction. With `real`,
    H(conj s) = conj H(s) is assumed, and the matrices are real.
    """
    as_settings({"order": order, "tol": tol, "seed": seed, "stability": stability})
    points, values = np.asarray(s, dtype=complex), np.asarray(H, dtype=complex)
    values = values[:, None, None] if values.ndim == 1 else values
    if form not in ("tangential", "block"):
        raise InputError(f"the form {form!r} is unknown; use 'tangential' or 'block'")
    if points.ndim != 1 or values.ndim != 3 or len(values) != len(points):
        raise InputError(f"H has the shape {values.shape}; give points x outputs x inputs, one sample for each s")
    if not (np.isfinite(points).all() and np.isfinite(values).all() and values.any()):
        raise InputError("the samples are all zero, or hold NaN or Inf; remove those points")
    if real:
        below = points.imag < 0
        points = np.where(below, points.conj(), points)
        values = np.where(below[:, None, None], values.conj(), values)
    distinct, first, which = np.unique(points, return_index=True, return_inverse=True)
    on_axis = values[points.imag == 0].imag if real else np.zeros(1)
    if max(abs(values - values[first][which]).max(), abs(on_axis).max(initial=0)) > 1e-6 * abs(values).max():
        remedy = "for a complex model pass real=False" if real else "give each point once"
        raise InputError(f"the samples contradict each other at one point or its conjugate; {remedy}")
    if len(distinct) < 2:
        raise InputError("the Loewner framework needs two or more distinct points; give more")
    sizes, values = abs(distinct[distinct != 0]), values[first]

    def pencil_of(rows: Array, largest: int | None) -> FirstOrder:
        rng = np.random.default_rng(seed) if form == "tangential" else None
        whole = framework.interpolant(distinct[rows], values[rows], real=real, rng=rng)
        return framework.truncate(whole, float(np.sqrt(sizes.min() * sizes.max())), tol or _RANK_TOLERANCE, largest)

    by_size = np.argsort(abs(distinct), kind="stable")
    held_out = by_size[2 : -1 : max(_HELD_OUT_STEP, len(by_size) // _MOST_HELD_OUT)]
    misses = np.zeros(0)
    if len(held_out):
        misses = _misses(pencil_of(np.setdiff1d(by_size, held_out), order), distinct[held_out], values[held_out])
        order = order if order or tol else _order_at_noise_floor(misses)
    band = as_band((sizes.min(), sizes.max())) if sizes.min() < sizes.max() else None
    pencil, distinct, values = pencil_of(by_size, order), distinct[by_size], values[by_size]
    miss = float(misses[: pencil.order][-1:].max(initial=0))
    system = pencil.as_system() if stability == "ignore" else _stable(pencil, distinct, values, miss, real=real)
    if miss > _LARGE_MISS:
        cause = "that is their noise, or they are too few, or the order is wrong"
        message = f"a fit of this order misses samples that were held out by {miss:.1e}; {cause}"
        warnings.warn(message, PmorWarning, stacklevel=2)
    return _with_errors(system, band, distinct, values)


def _stable(pencil: FirstOrder, s: Array, H: Array, noise: float, *, real: bool) -> System:
    """Mirror the growing poles of the pencil, or else of a lower order. `noise` is its miss of fresh samples."""

    def miss_of(system: System) -> float:
        return float(np.linalg.norm(system.response(s) - H) / np.linalg.norm(H))

    allowed = max(_PRICE_OF_STABILITY * max(miss_of(pencil.as_system()), min(noise, _LARGE_MISS)), _SMALL_MISS)
    for order in range(pencil.order, max(pencil.order - _LOWER_ORDERS, 0), -1):
        E, A = pencil.E[:order, :order], pencil.A[:order, :order]
        leading = FirstOrder.without_feedthrough(E, A, pencil.B[:order], pencil.C[:, :order])
        system = stable_fit(leading.as_system(), s, H, np.ones(len(s)), real=real)
        if system and not miss_of(system) > allowed:
            return system
    raise SolverError(
        "no stable model fits these values; if the system is unstable, or the fit is for the frequency domain only, "
        'pass stability="ignore"'
    )


def _with_errors(system: System, band: Band | None, s: Array, H: Array) -> ReducedModel:
    """Those at the points, which are sorted by size. It holds down to zero if that is one of them."""
    if band is None:
        return ReducedModel(system)
    units, fitted, truth = units_of(system, band, Findings()), system.response(s), Response.of(abs(s), H)
    measures = (Measures(units).in_user_units(name).of(band, truth, s[:0]) for name in MEASURES)
    errors = {name: float(one.errors(abs(s), H, fitted).max()) for name, one in zip(MEASURES, measures, strict=True)}
    below = max(errors.values()) if s[0] == 0 else None
    return ReducedModel(system, band, errors=errors, findings=Findings(error_below_band=below))


def _misses(pencil: FirstOrder, s: Array, H: Array) -> Array:
    """For the leading 1, 2, ... states of a pencil, the relative root mean square of its errors at these samples."""
    K = s[:, None, None] * pencil.E - pencil.A
    B, C = (np.repeat(side[None] + 0j, len(s), axis=0) for side in (pencil.B, pencil.C))
    with np.errstate(all="ignore"):
        squares = [(abs(values - H) ** 2).sum(axis=(1, 2, 3)) for _, values in nested_responses(K, B, C, 1)]
        return np.nan_to_num(np.sqrt(np.concatenate(squares)) / np.linalg.norm(H), nan=np.inf)


def _order_at_noise_floor(misses: Array) -> int | None:
    """The lowest order that predicts about as well as any. None if the misses never level off, as for exact data."""
    order = 1 + int(np.argmax(misses <= _AS_WELL * misses.min()))
    return order if order <= _LEVEL_FROM * len(misses) and misses.min() < _NO_PREDICTION else None


def tfirka(
    H: Callable[[complex], ArrayLike],
    dH: Callable[[complex], ArrayLike],
    band: tuple[float, float],
    order: int,
    *,
    real: bool = True,
    shifts: Sequence[complex] | None = None,
    shift_tol: float = 1e-3,
    max_iterations: int = TfIrka.iteration_limit,
    seed: int = 0,
    stability: str = "prefer",
) -> ReducedModel:
    """Return a locally H2-optimal first-order model of a strictly proper H with derivative dH.

    The iteration starts across the band (rad/s), or at `shifts`. It warns if it does not converge.
    `stability` is as for `loewner`, and `errors` has its misses on a grid of the band.
    """
    given = {
        "order": order,
        "shifts": shifts,
        "shift_tol": shift_tol,
        "max_iterations": max_iterations,
        "seed": seed,
        "stability": stability,
    }
    settings, intervals = as_settings(given), as_band(band)

    def hermite_data(points: Array) -> tuple[Array, Array]:
        values, slopes = (np.array([np.atleast_2d(f(complex(s))) for s in points], dtype=complex) for f in (H, dH))
        if values.shape != slopes.shape or values.ndim != 3:
            raise InputError("H and dH must return numbers, or matrices of one size, outputs x inputs")
        return values, slopes

    points = even_points(intervals, order, real) if settings.shifts is None else np.array(settings.shifts)
    _, outputs, inputs = hermite_data(points[:1])[0].shape
    start = shifts_at(points, outputs, inputs, real, np.random.default_rng(seed))
    if start.order != order:
        raise InputError(f"the shifts, with their conjugates, give order {start.order}, not {order}; change one")
    last, stop_reason = tfirka_on_function(hermite_data, start, Limits(shift_tol, max_iterations), lapack_eigensolver)
    if stop_reason != "converged":
        warnings.warn(f"TF-IRKA did not converge ({stop_reason}); this is its last iterate", PmorWarning, stacklevel=2)
    s = 1j * intervals.grid(_CHECKED_POINTS)
    values = hermite_data(s)[0]
    s, values = (part[np.isfinite(values).all(axis=(1, 2))] for part in (s, values))
    system = last.model if stability == "ignore" else _stable(linearised(last.model), s, values, 0.0, real=real)
    return _with_errors(system, intervals, s, values)
