"""Error measures. At each frequency a measure gives weights L and R, and the error of Hr is ||L (H - Hr) R||.

The weights may depend on H at that frequency, and on its level over the band. A new measure is one subclass of
`ErrorMeasure`, listed in `MEASURES`. Its weights also steer the growth of the basis and its truncation.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from pmor.analysis.grid import pole_distance, tips, zoom
from pmor.analysis.origin import coverage
from pmor.analysis.response import Response, norms
from pmor.analysis.sweeps import Sweep
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.rows import Rows

# The floor of the pointwise measure, as parts of |H| nearby and of the peak.
_NEAR_ZERO, _NEGLIGIBLE = 1e-4, 1e-12
_NEARBY = np.array([0.9, 0.95, 1.05, 1.1])
# A dip is resolved once its bottom reaches this part of its neighbours.
_FLAT = 0.6
_TINY = float(np.finfo(float).tiny) ** 0.5


@dataclass(frozen=True, eq=False)
class Weights(Rows):
    """L and R at some frequencies, as stacks of square matrices. A 1 x 1 matrix stands for a multiple of I."""

    left: Array
    right: Array

    @classmethod
    def relative_to(cls, scales: Array) -> Self:
        """The weights that divide the error by these numbers."""
        return cls(1 / np.maximum(scales, _TINY)[:, None, None], np.ones((len(scales), 1, 1)))

    @property
    def are_scalar(self) -> bool:
        return self.left.shape[1] == self.right.shape[1] == 1

    @property
    def norms(self) -> Array:
        """||L|| ||R||, the most that a difference of norm 1 can count."""
        return abs(self.left * self.right)[:, 0, 0] if self.are_scalar else norms(self.left) * norms(self.right)

    @property
    def inverse(self) -> "Weights":
        return Weights(np.linalg.inv(self.left), np.linalg.inv(self.right))

    def applied(self, values: Array) -> Array:
        """L values R. Further axes may come before that of the frequencies."""
        with np.errstate(invalid="ignore", over="ignore"):
            if self.are_scalar:
                return values * (self.left * self.right)
            return _full(self.left, values.shape[-2]) @ values @ _full(self.right, values.shape[-1])

    def errors(self, differences: Array) -> Array:
        """Inf where a difference is not finite."""
        return norms(self.applied(differences))

    def of_residuals(self, left: Array, right: Array) -> Array:
        """||l L^T|| ||r R|| in the Frobenius norm, for stacks of residuals with one column for each port."""
        if self.are_scalar:
            return np.linalg.norm(left, axis=(1, 2)) * np.linalg.norm(right, axis=(1, 2)) * self.norms
        R, Lt = self.directions(left.shape[2], right.shape[2])
        return np.linalg.norm(left @ Lt, axis=(1, 2)) * np.linalg.norm(right @ R, axis=(1, 2))

    def directions(self, outputs: int, inputs: int) -> tuple[Array, Array]:
        """R and L^T in full. Their columns are the loads of the right and of the left solves that count."""
        return _full(self.right, inputs), _full(self.left, outputs).transpose(0, 2, 1)


def _full(weights: Array, size: int) -> Array:
    return weights * np.eye(size) if weights.shape[1] == 1 else weights


@dataclass(frozen=True, eq=False)
class ErrorMeasure(ABC):
    """An instance belongs to one response, whose peak it holds, and whose `sizes_of` on a sorted grid."""

    omega: Array
    sizes: Array
    peak: float

    name: ClassVar[str]
    relative_to: ClassVar[str]
    """Completes the phrase "relative to" in reports."""
    needs_small_values: ClassVar[bool] = False
    """Whether a check must compute H accurately also where it is far below its peak, which an iteration cannot."""
    weakest_direction: ClassVar[float] = 1.0
    """Directions of H down to this part of its norm may count as much as the strongest."""
    is_always_reported: ClassVar[bool] = True
    """Or else only by a run that works for it."""

    @classmethod
    def sizes_of(cls, response: Response) -> Array:
        return response.sizes

    @classmethod
    def of(cls, band: Band, response: Response, poles: Array) -> Self:
        """The tips of sharp resonances do not count as the peak, or any model would meet any tolerance."""
        finite = np.isfinite(response.sizes)
        omega, sizes = response.omega[finite], response.sizes[finite]
        counts = np.all([pole_distance(omega, at) >= width * omega for at, width in tips(poles)], axis=0)
        counts &= omega >= coverage(band, poles).peak_from
        peak = sizes[counts].max() if counts.any() else sizes.min(initial=np.inf)
        return cls(omega, cls.sizes_of(response[finite]), max(float(peak), _TINY))

    @abstractmethod
    def weights(self, truth: Response) -> Weights:
        """At any frequencies of the band, given H there."""

    @classmethod
    def refined_grid(cls, sweep: Sweep, omega: Array, known: Response | None = None) -> Array:
        """A sorted grid, with any further frequencies at which the weights peak. `known` is H on that grid."""
        return omega

    def errors(self, omega: Array, truth: Array, approximation: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return self.weights(Response.of(omega, truth)).errors(truth - approximation)


class PeakError(ErrorMeasure):
    name, relative_to = "peak", "the peak of |H| in the band"

    def weights(self, truth: Response) -> Weights:
        return Weights.relative_to(np.maximum(truth.sizes, self.peak))


class PointwiseError(ErrorMeasure):
    """With a floor, since no model has a small relative error at a zero of H."""

    name, relative_to = "pointwise", "|H| at each frequency"
    needs_small_values = True

    def weights(self, truth: Response) -> Weights:
        return Weights.relative_to(np.maximum(truth.sizes, self._floors(truth.omega)))

    def _floors(self, omega: Array) -> Array:
        floors = np.full(len(omega), _NEGLIGIBLE * self.peak)
        if len(self.omega):
            logarithms = np.interp(omega[:, None] * _NEARBY, self.omega, np.log(np.maximum(self.sizes, _TINY)))
            floors = np.maximum(floors, _NEAR_ZERO * np.exp(np.median(logarithms, axis=1)))
        return floors

    @classmethod
    def refined_grid(cls, sweep: Sweep, omega: Array, known: Response | None = None) -> Array:
        """Close in on the dips of the sizes."""
        response = Response.of(omega, sweep.response(omega)) if known is None else known

        def depth(at: Array) -> Array:
            return 1 / np.maximum(cls.sizes_of(Response.of(at, sweep.response(at))), _TINY) if len(at) else at

        steps, shares = cls.zeros_between(response.values)
        dips = omega[steps] + shares * np.diff(omega)[steps]
        dips = dips[sweep.band.contains(dips)]
        omega, first = np.unique(np.r_[omega, dips], return_index=True)
        depths = np.r_[1 / np.maximum(cls.sizes_of(response), _TINY), depth(dips)][first]
        return zoom(sweep.band, omega, depths, depth, flat=_FLAT)[0]

    @classmethod
    def zeros_between(cls, values: Array) -> tuple[Array, Array]:
        """The steps of a grid whose chord passes near the origin, and how far along them that is."""
        starts, chords = values[:-1], np.diff(values, axis=0)
        with np.errstate(all="ignore"):
            shares = -np.einsum("pij,pij->p", chords.conj(), starts).real / np.linalg.norm(chords, axis=(1, 2)) ** 2
            nearest = np.linalg.norm(starts + shares[:, None, None] * chords, axis=(1, 2))
        lengths = np.linalg.norm(values, axis=(1, 2))
        is_dip = (shares > 0) & (shares < 1) & (nearest < _FLAT * np.minimum(lengths[:-1], lengths[1:]))
        return np.flatnonzero(is_dip), shares[is_dip]


class CoupledError(PointwiseError):
    """With H = U S V^H, the norm of S^-1/2 U^H (H - Hr) V S^-1/2. Each singular value has the pointwise floor.

    Whatever is attached to the ports may load the weakest direction of H, so that counts as much as the strongest.
    For a passive impedance, this error bounds that of the scattering matrix at every reference resistance.
    """

    name, relative_to = "coupled", "H in each of its directions, at each frequency"
    # A weaker direction is lost in the rounding of the entries of H.
    weakest_direction = 1e-9
    is_always_reported = False

    @classmethod
    def sizes_of(cls, response: Response) -> Array:
        """The smallest singular values."""
        smallest = np.linalg.svd(_finite(response.values), compute_uv=False)[:, -1]
        return np.maximum(smallest, cls.weakest_direction * response.sizes)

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
        is_dip = (t.real > 0) & (t.real < 1) & (abs(t.imag) < _FLAT * np.minimum(abs(t), abs(1 - t)))
        return np.nonzero(is_dip)[0], t.real[is_dip]


def _finite(values: Array) -> Array:
    """Zero where a matrix is not finite."""
    return np.where(np.isfinite(values).all(axis=(1, 2), keepdims=True), values, 0)


MEASURES: dict[str, type[ErrorMeasure]] = {kind.name: kind for kind in (PeakError, PointwiseError, CoupledError)}


def reported_with(name: str) -> dict[str, type[ErrorMeasure]]:
    """The measures in which a run states its error, if it works for this one."""
    return {other: kind for other, kind in MEASURES.items() if kind.is_always_reported or other == name}
