"""Error measures. At each frequency a measure gives weights L and R, and the error of Hr is ||L (H - Hr) R||.

The weights may depend on H at that frequency, and on its level over the band. They also steer the growth of the basis
and its truncation. The measures of this module take H as it comes, in one norm over all ports.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pmor.analysis.error.weights import TINY, Weights
from pmor.analysis.grid import pole_distance, tips, zoom
from pmor.analysis.poles.origin import coverage
from pmor.analysis.response import Response
from pmor.model.band import Band
from pmor.model.matrix import Array

# The floor of the pointwise measure, as parts of |H| nearby and of the peak.
_NEAR_ZERO, _NEGLIGIBLE = 1e-4, 1e-12
_NEARBY = np.array([0.9, 0.95, 1.05, 1.1])
FLAT = 0.6
"""A dip is resolved once its bottom reaches this part of its neighbours."""

Evaluate = Callable[[Array], Array]
"""From frequencies to H there."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ErrorMeasure(ABC):
    """It gives weights once `of` or `fitted` has shown it the level of one response."""

    omega: Array = field(default_factory=lambda: np.zeros(0))
    sizes: Array = field(default_factory=lambda: np.zeros(0))
    """The `sizes_of` that response, on a sorted grid."""
    peak: float = np.nan

    has_dips = False
    """Whether the weights can peak where H dips, so that a grid needs `refined_grid`."""
    weakest_direction = 1.0
    """Directions of H down to this part of its norm may count as much as the strongest."""

    def sizes_of(self, response: Response) -> Array:
        return response.sizes

    def of(self, band: Band, response: Response, poles: Array) -> Self:
        """Fitted to a response on a sorted grid."""
        response = response[np.isfinite(response.sizes)]
        return self.fitted(response, counts_as_peak(band, response.omega, poles), poles)

    def fitted(self, response: Response, counts: Array, poles: Array) -> Self:
        """Likewise, for finite values, of which only those that `counts` marks may be the peak."""
        peak = response.sizes[counts].max() if counts.any() else response.sizes.min(initial=np.inf)
        return replace(self, omega=response.omega, sizes=self.sizes_of(response), peak=max(float(peak), TINY))

    @abstractmethod
    def weights(self, truth: Response) -> Weights:
        """At any frequencies of the band, given H there."""

    def refined_grid(self, band: Band, known: Response, evaluate: Evaluate) -> Array:
        """The sorted grid of the `known` values, with any further frequencies at which the weights peak."""
        return known.omega

    def errors(self, omega: Array, truth: Array, approximation: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return self.weights(Response.of(omega, truth)).errors(truth - approximation)


def counts_as_peak(band: Band, omega: Array, poles: Array) -> Array:
    """The tips of sharp resonances do not count as the peak, or any model would meet any tolerance."""
    counts = np.all([pole_distance(omega, at) >= width * omega for at, width in tips(poles)], axis=0)
    return counts & (omega >= coverage(band, poles).peak_from)


class PeakError(ErrorMeasure):
    def weights(self, truth: Response) -> Weights:
        return Weights.relative_to(np.maximum(truth.sizes, self.peak))


@dataclass(frozen=True, eq=False, kw_only=True)
class PointwiseError(ErrorMeasure):
    """With a floor, since no model has a small relative error at a zero of H."""

    asked_from: float = 0.0
    """The floor falls no further below this frequency, since H may vanish at zero, as that of a coil does."""

    has_dips = True

    def weights(self, truth: Response) -> Weights:
        return Weights.relative_to(np.maximum(truth.sizes, self._floors(truth.omega)))

    def _floors(self, omega: Array) -> Array:
        floors = np.full(len(omega), _NEGLIGIBLE * self.peak)
        if len(self.omega):
            nearby = np.maximum(omega, self.asked_from)[:, None] * _NEARBY
            logarithms = np.interp(nearby, self.omega, np.log(np.maximum(self.sizes, TINY)))
            floors = np.maximum(floors, _NEAR_ZERO * np.exp(np.median(logarithms, axis=1)))
        return floors

    def refined_grid(self, band: Band, known: Response, evaluate: Evaluate) -> Array:
        """Close in on the dips of the sizes."""

        def depth(at: Array) -> Array:
            return 1 / np.maximum(self.sizes_of(Response.of(at, evaluate(at))), TINY) if len(at) else at

        steps, shares = self.zeros_between(known.values)
        dips = known.omega[steps] + shares * np.diff(known.omega)[steps]
        dips = dips[band.contains(dips)]
        omega, first = np.unique(np.r_[known.omega, dips], return_index=True)
        depths = np.r_[1 / np.maximum(self.sizes_of(known), TINY), depth(dips)][first]
        return zoom(band, omega, depths, depth, flat=FLAT)[0]

    @classmethod
    def zeros_between(cls, values: Array) -> tuple[Array, Array]:
        """The steps of a grid whose chord passes near the origin, and how far along them that is."""
        vectors = values.reshape(len(values), -1)
        shares, nearest = nearest_to_origin(vectors)
        lengths = np.linalg.norm(vectors, axis=1)
        is_dip = nearest < FLAT * np.minimum(lengths[:-1], lengths[1:])
        return np.flatnonzero(is_dip), shares[is_dip]


def nearest_to_origin(vectors: Array) -> tuple[Array, Array]:
    """For each chord between two points: how far along it the origin is nearest, and the distance there.

    The first axis has the points, and the last the entries of a vector.
    """
    starts, chords = vectors[:-1], np.diff(vectors, axis=0)
    with np.errstate(all="ignore"):
        shares = np.clip(-np.sum(chords.conj() * starts, axis=-1).real / np.sum(abs(chords) ** 2, axis=-1), 0, 1)
        return shares, np.linalg.norm(starts + shares[..., None] * chords, axis=-1)


class CoupledError(PointwiseError):
    """With H = U S V^H, the norm of S^-1/2 U^H (H - Hr) V S^-1/2. Each singular value has the pointwise floor.

    Whatever is attached to the ports may load the weakest direction of H, so that counts as much as the strongest.
    For a passive impedance, this error bounds that of the scattering matrix at every reference resistance.
    """

    # A weaker direction is lost in the rounding of the entries of H.
    weakest_direction = 1e-9

    def sizes_of(self, response: Response) -> Array:
        """The smallest singular values."""
        smallest = np.linalg.svd(_finite(response.values), compute_uv=False)[:, -1]
        return np.maximum(smallest, self.weakest_direction * response.sizes)

    def weights(self, truth: Response) -> Weights:
        """Hermitian, so that they vary smoothly with the frequency."""
        U, sizes, Vh = np.linalg.svd(_finite(truth.values))
        floors = np.maximum(self._floors(truth.omega), self.weakest_direction * sizes[:, 0])
        roots = np.maximum(sizes, floors[:, None]) ** -0.5

        def side(vectors: Array) -> Array:
            own = np.pad(roots, ((0, 0), (0, vectors.shape[1] - roots.shape[1])), mode="edge")
            return vectors * own[:, None] @ vectors.conj().transpose(0, 2, 1)

        return Weights(side(U), side(Vh.conj().transpose(0, 2, 1)))

    @classmethod
    def zeros_between(cls, values: Array) -> tuple[Array, Array]:
        """A chord H0 + t (H1 - H0) is singular where 1 / t is an eigenvalue of H0^-1 (H0 - H1)."""
        values = _finite(values)
        changes = np.linalg.pinv(values[:-1], cls.weakest_direction) @ -np.diff(values, axis=0)
        with np.errstate(all="ignore"):
            t = 1 / np.linalg.eigvals(changes)
        is_dip = (t.real > 0) & (t.real < 1) & (abs(t.imag) < FLAT * np.minimum(abs(t), abs(1 - t)))
        return np.nonzero(is_dip)[0], t.real[is_dip]


def _finite(values: Array) -> Array:
    """Zero where a matrix is not finite."""
    return np.where(np.isfinite(values).all(axis=(1, 2), keepdims=True), values, 0)
