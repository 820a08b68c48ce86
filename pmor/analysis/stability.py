"""A stability verdict that claims only what it has established."""

from dataclasses import dataclass

import numpy as np

from pmor.analysis import contour
from pmor.analysis.dissipation import Dissipation, dissipation
from pmor.analysis.poles import guessed_poles, polynomial_poles, refined_poles
from pmor.analysis.realization import is_polynomial
from pmor.analysis.resonances import SHARP
from pmor.model.affine import AffineSum
from pmor.model.band import Band
from pmor.model.coefficient import Expression
from pmor.model.matrix import Array
from pmor.model.system import System, is_real

STABLE, UNSTABLE, OPEN = "stable", "unstable", "not established"
_WHOLE = "the whole right half-plane"
# Up to this order the poles themselves are found in no time, and say more than the structure does.
_SMALL = 60
# A count takes about ten dense inverses for each pole.
_LARGEST_TO_COUNT = 120


@dataclass(frozen=True)
class Stability:
    verdict: str
    grounds: str
    region: str
    """Where poles were looked for."""
    growth: float = 0.0
    """The largest real part of an unstable pole that was found."""

    def __str__(self) -> str:
        return f"{self.verdict}: {self.grounds} (searched: {self.region})"


def stability(model: System, band: Band, *, hurried: bool = False) -> Stability:
    """`hurried` leaves out a count of the poles that would take longer than the reduction did."""
    real = is_real(model, band.centre)
    structure = dissipation(model, band) if real and model.order > _SMALL else Dissipation.NONE
    if structure is Dissipation.ALL:
        return Stability(STABLE, structure.value, _WHOLE)
    if is_polynomial(model):
        return _from_eigenvalues(model.K, real)
    doubt = "the model is complex, so it has no time-domain meaning"
    seeds = band.spread(8) * np.array([[1], [1 + 1j]])
    if real and hurried and model.order > _LARGEST_TO_COUNT:
        doubt = "its poles are too many to count now, but pmor poles does"
    elif real:
        count, radius, doubt = _count_unstable(model, band)
        if count == 0:
            grounds = f"det K(s) has no zero with Re s >= 0 up to |s| = {radius:.3g}, and one term dominates beyond"
            return Stability(STABLE, grounds, _WHOLE)
        if count:
            seeds = np.geomspace(band.low / 10, radius, 30) * np.array([[1], [0.1 + 1j]])
            poles = _search_right(model, band, seeds)
            grounds = f"the argument principle counts {count} pole{'s' * (count > 1)} with Re s > 0"
            return Stability(UNSTABLE, grounds, _WHOLE, float(poles.real.max(initial=0)))
    if structure is Dissipation.SOME:
        return Stability(OPEN, f"{structure.value}, but one may be undamped", _WHOLE)
    poles = _search_right(model, band, seeds)
    region = f"from starting points around {band}"
    growing = poles[(poles.real > 1e-7 * abs(poles)) & (poles.imag >= 0)]
    if real and len(growing):
        return _unstable(growing, region)
    found = "poles with Re > 0 were" if len(growing) else "no unstable pole was"
    return Stability(OPEN, f"{doubt}; {found} found", region)


def _search_right(model: System, band: Band, seeds: Array) -> Array:
    """A guess that decays clearly would only lead to a pole that does."""
    guesses = guessed_poles(model, band)
    return refined_poles(model, band, np.r_[guesses[guesses.real > -SHARP * abs(guesses)], seeds.ravel()])


def _unstable(poles: Array, region: str) -> Stability:
    worst = poles[np.lexsort((poles.imag, poles.real))[-1]]
    return Stability(UNSTABLE, f"it has a pole at {worst:.6g} rad/s", region, float(worst.real))


def _from_eigenvalues(K: AffineSum, real: bool) -> Stability:
    poles, bounds = polynomial_poles(K)
    right, left = poles.real > 10 * bounds, poles.real < -10 * bounds
    if (growing := right & (real | (poles.imag >= 0))).any():
        return _unstable(poles[growing], _WHOLE)
    if left.all():
        return Stability(STABLE, f"all {len(poles)} finite eigenvalues of its linearisation have Re < 0", _WHOLE)
    if right.any():
        grounds = "it is complex, with poles of Re > 0 at negative frequencies only, as hysteretic damping gives"
        return Stability(OPEN, grounds, _WHOLE)
    return Stability(OPEN, f"{(~left).sum()} poles lie on the imaginary axis, to within rounding", _WHOLE)


def _count_unstable(model: System, band: Band) -> tuple[int | None, float, str]:
    """Return the number of zeros of det K with Re s > 0 and a radius that holds them, or None and why."""
    if not all(isinstance(c, Expression) for terms in model.sums.values() for c, _ in terms):
        return None, 0, "a callable coefficient cannot be shown to be analytic"
    if (radius := _dominance_radius(model.K, band)) is None:
        return None, 0, "no single term dominates K(s) at high frequencies"
    inner = 1e-9 * band.low
    if singular := contour.singular_coefficient(model, inner, 1e3 * radius):
        return None, 0, f"the coefficient {singular:.60} may be singular in the right half-plane"
    function = contour.determinant(model.K)
    angles = contour.trace_angle(function, inner, radius)
    if angles is None:
        return None, 0, "a pole lies on or very near the imaginary axis, or det K(s) oscillates too fast"
    count = contour.enclosed(angles)
    if count < 0 or (not count and inner * function(np.array([inner + 0j]))[1][0] > 0.05):
        return None, 0, "K(s) is singular at or very near s = 0"
    return count, radius, ""


def _dominance_radius(K: AffineSum, band: Band) -> float | None:
    """A radius beyond which one invertible term outweighs all others, on arcs sampled out to 1e6 times it."""
    radii = band.high * np.logspace(0, 16, 65)
    weights = abs(K.weights(radii[:, None] * np.exp(0.5j * np.pi * np.linspace(0, 1, 9))))
    best = np.inf
    for j, leading in enumerate(K.stack):
        if np.linalg.cond(leading) > 1e14:
            continue
        sizes = np.linalg.norm(np.linalg.solve(leading, K.stack), 2, axis=(1, 2))
        with np.errstate(all="ignore"):
            dominates = (weights @ sizes < 1.95 * weights[..., j]).all(axis=1)
        first = len(radii) - np.argmin(np.r_[dominates[::-1], False])
        if first <= len(radii) - 25:
            best = min(best, radii[first])
    return float(best) if best < np.inf else None
