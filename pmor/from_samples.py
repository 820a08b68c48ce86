"""First-order models from values of H alone: the Loewner framework, and TF-IRKA on plain functions."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from pmor.errors import InputError, PmorWarning
from pmor.methods.iteration import Limits
from pmor.methods.method import even_points
from pmor.methods.settings import as_settings
from pmor.methods.tfirka import TfIrka, tfirka_on_function
from pmor.model.band import as_band
from pmor.model.matrix import Array
from pmor.rational import loewner as framework
from pmor.rational.shifts import shifts_at
from pmor.rational.statespace import lapack_eigensolver
from pmor.rom import ReducedModel


def loewner(
    s: ArrayLike,
    H: ArrayLike,
    *,
    order: int | None = None,
    tol: float = 1e-12,
    form: str = "tangential",
    real: bool = True,
    seed: int = 0,
) -> ReducedModel:
    """Return a first-order model of the samples H (points x outputs x inputs) at the points s.

    The pencil is cut where its singular values fall below `tol` times the largest, and at `order`.
    The 'block' form uses all of each sample, the 'tangential' form one random direction. With `real`,
    H(conj s) = conj H(s) is assumed, and the matrices are real.
    """
    as_settings({"order": order, "tol": tol, "seed": seed})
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
        points, values = (
            np.where(below, points.conj(), points),
            np.where(below[:, None, None], values.conj(), values),
        )
    distinct, first, which = np.unique(points, return_index=True, return_inverse=True)
    on_axis = values[points.imag == 0].imag if real else np.zeros(1)
    if max(abs(values - values[first][which]).max(), abs(on_axis).max(initial=0)) > 1e-6 * abs(values).max():
        remedy = "for a complex model pass real=False" if real else "give each point once"
        raise InputError(f"the samples contradict each other at one point or its conjugate; {remedy}")
    if len(distinct) < 2:
        raise InputError("the Loewner framework needs two or more distinct points; give more")
    rng = np.random.default_rng(seed) if form == "tangential" else None
    sizes = abs(distinct[distinct != 0])
    pencil = framework.interpolant(distinct, values[first], real=real, rng=rng)
    pencil = framework.truncate(pencil, float(np.sqrt(sizes.min() * sizes.max())), tol, order)
    band = as_band((sizes.min(), sizes.max())) if sizes.min() < sizes.max() else None
    return ReducedModel(pencil.as_system(), band)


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
) -> ReducedModel:
    """Return a locally H2-optimal first-order model of a strictly proper H with derivative dH.

    The iteration starts across the band (rad/s), or at `shifts`. It warns if it does not converge.
    """
    given = {
        "order": order,
        "shifts": shifts,
        "shift_tol": shift_tol,
        "max_iterations": max_iterations,
        "seed": seed,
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
    return ReducedModel(last.model, intervals)
