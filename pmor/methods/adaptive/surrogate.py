"""The surrogate: the Galerkin projection U^T K U, U^T B, C U on one real orthonormal basis U.

U holds the real and imaginary parts of right vectors K^-1 B and of left vectors K^-T C^T. So the surrogate matches H
and H' at each solve like a two-sided projection, and keeps symmetry and definiteness too (Beattie and Gugercin,
Systems & Control Letters 58, 2009).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pmor.analysis.error import Weights
from pmor.analysis.resolvent import States
from pmor.analysis.response import norms
from pmor.analysis.scan import Scan
from pmor.backends.algebra.basis import Sketch
from pmor.backends.backend import Backend
from pmor.backends.journal import Sample
from pmor.model.matrix import Array
from pmor.model.parameters import system_at
from pmor.model.system import System, project, with_matrices
from pmor.rational.dense import svd

FEW_PORTS = 3
"""With at most this many inputs and outputs, all directions are worth their place."""
# K maps a Lagrange multiplier out of the basis. No more than this part of its image stays inside.
_MULTIPLIER = 1e-11
_MOST_SENSITIVE = 32


@dataclass(frozen=True, eq=False)
class Solve:
    sample: Sample
    directions: Array
    """The inputs along which the surrogate interpolates it."""


@dataclass(frozen=True, eq=False)
class Surrogate:
    model: System
    sketch: Sketch
    solves: tuple[Solve, ...]
    rotations: int = 0
    """How often U was rotated. In between it only grows, so an earlier surrogate's coordinates stay valid."""
    scaling: Array | None = None
    """The lengths of the model's basis vectors, if they are not 1."""

    @property
    def order(self) -> int:
        return self.model.order

    @property
    def samples(self) -> list[Sample]:
        return [solve.sample for solve in self.solves]

    def in_basis(self, vectors: Array) -> Array:
        """From the model's coordinates to those of U."""
        return vectors if self.scaling is None else self.scaling[:, None] * vectors

    def residuals(self, k: Array, ports: Array, states: States, mix: Array, *, left: bool) -> Array:
        """Sketches of the full model's (B - K U x) mix, or of (C^T - K^T U y) mix, at several points.

        `k` and `ports` are the coefficients of K and of B or C there, and `states` is x or y.
        """
        K, loads = (self.sketch.Kt, self.sketch.Ct) if left else (self.sketch.K, self.sketch.B)
        with np.errstate(invalid="ignore"):
            products = states.observed(K.reshape(-1, self.order), mix).reshape(len(k), *K.shape[:2], -1)
            return np.tensordot(ports, loads @ mix, 1) - np.einsum("pj,pjqm->pqm", k, products)


@dataclass(frozen=True, eq=False)
class NestedModels:
    """A model whose leading states matter most, so that each leading block is a model too."""

    whole: System
    basis: Array
    """Its right basis, in terms of the back end's."""

    def at(self, order: int) -> System:
        K, B, C = self.whole.K.stack, self.whole.B.stack, self.whole.C.stack
        return with_matrices(self.whole, K[:, :order, :order], B[:, :order], C[:, :, :order])


def responses(model: System, samples: Sequence[Sample]) -> Array:
    """Of a small model, where these true values were taken."""
    return np.concatenate([system_at(model, sample.parameters).response(sample.point) for sample in samples])


@dataclass(frozen=True, eq=False)
class InterpolationErrors:
    """How far a surrogate is from some of its own solves. In exact arithmetic it would not be, so this is rounding."""

    samples: list[Sample]
    misses: Array
    uncertainties: Array
    """Of the solves themselves."""
    sizes: Array
    """Of H. Like the misses and the uncertainties, they are taken with the weights of the error measure."""

    @property
    def _excess(self) -> Array:
        """The relative misses beyond the solves' own errors, which are known only to a factor of ten."""
        excess = (self.misses - 10 * self.uncertainties) / np.maximum(self.sizes, np.finfo(float).tiny)
        return np.nan_to_num(excess, nan=np.inf)

    @property
    def of_projection(self) -> float:
        return float(self._excess.max(initial=0))

    @property
    def worst_frequency(self) -> float:
        return abs(self.samples[self._excess.argmax()].point)


def interpolation_errors(surrogate: Surrogate, weights_of: Callable[[list[Sample]], Weights]) -> InterpolationErrors:
    """Rounding spoils a surrogate broadly, so the newest solve and the outermost ones are enough to show it."""
    by_frequency = sorted(surrogate.solves, key=lambda solve: solve.sample.point.imag)
    solves = list(dict.fromkeys([by_frequency[0], by_frequency[-1], surrogate.solves[-1]]))
    samples = [solve.sample for solve in solves]
    truth = np.array([sample.value for sample in samples])
    weights = weights_of(samples)
    differences = weights.applied(truth - responses(surrogate.model, samples))
    # Only the weighted loads within the interpolated directions count.
    inverses = weights.inverse.directions(*truth.shape[1:])[0]
    loads = (np.linalg.qr(inverse @ solve.directions)[0] for inverse, solve in zip(inverses, solves, strict=True))
    misses = np.array([np.linalg.norm(difference @ own) for difference, own in zip(differences, loads, strict=True)])
    uncertainties = weights.norms * [sample.uncertainty for sample in samples]
    floors = weights.norms * [_size_without_decay(surrogate.model, sample) for sample in samples]
    return InterpolationErrors(samples, misses, uncertainties, np.maximum(weights.errors(truth), floors))


def _size_without_decay(model: System, sample: Sample) -> float:
    """At a real shift waves do not travel, so H may lie any number of decades below what its rounding is relative to.

    That is at least ||C|| ||B|| / ||K||. Zero at any other point.
    """
    if sample.point.imag:
        return 0.0
    there = system_at(model, sample.parameters)
    K, B, C = (np.linalg.norm(terms.at(np.array(sample.point))) for terms in (there.K, there.B, there.C))
    return float(C * B / (K or np.inf))


def rounding_errors(surrogate: Surrogate, scan: Scan) -> tuple[Array, Array]:
    """The frequencies of a scan of the surrogate where the rounding of its entries matters most, and the errors there.

    It matters most where the states are largest, as at sharp resonances.
    """
    model, omega, weights, solution = scan.sweep.model, scan.omega, scan.weights, scan.solution
    if solution and len(omega) > _MOST_SENSITIVE:
        sides = (solution.right, model.inputs), (solution.left, model.outputs)
        x, y = (side.observed(mixtures(model.order).T, mixtures(ports)) for side, ports in sides)
        sizes = np.linalg.norm(model.K.weights(1j * omega) * np.linalg.norm(model.K.stack, axis=(1, 2)), axis=1)
        rows = np.argsort(-sizes * norms(x) * norms(y) * weights.norms)[:_MOST_SENSITIVE]
        omega, weights, solution = omega[rows], weights[rows], None
    solution = solution or scan.sweep.solution(omega)
    x, y = weights.loaded(solution.right.times(None), left=False), weights.loaded(solution.left.times(None), left=True)
    return omega, rounding_at(surrogate, model.K.weights(1j * omega), x, y)


def rounding_at(surrogate: Surrogate, k: Array, right: Array, left: Array) -> Array:
    """The error that rounding causes at some points, given the coefficients of K and the weighted states there.

    To first order a change dK changes H by y^T dK x, and independent roundings of the entries add up in squares.
    """
    x, y = ((abs(states) ** 2).mean(axis=2) for states in (right, left))
    sizes = zip(surrogate.model.K.stack, surrogate.sketch.cancelled, strict=True)
    entries = (abs(K) ** 2 + size**2 for K, size in sizes)
    squares = np.array([np.sum(y @ term * x, axis=1) for term in entries]).T
    return np.finfo(float).eps * np.nan_to_num(np.sqrt(np.sum(abs(k) ** 2 * squares, axis=1)))


def mixtures(ports: int) -> Array:
    """The size of a state or a residual shows as well in a few generic mixtures of the ports as in all."""
    phases = np.outer(np.arange(ports) ** 2, 1 + np.arange(FEW_PORTS))
    return np.eye(ports) if ports <= FEW_PORTS else np.exp(1j * phases)


def _beside(omega: float) -> Array:
    """A point near this frequency, and far from the poles of a stable model."""
    return np.array(omega * (1 + 0.5j))


def is_singular(surrogate: Surrogate, omega: float) -> bool:
    """To working precision. Its response can be right all the same, by the luck of rounding."""
    K = surrogate.model.K.at(_beside(omega))
    return bool(np.isfinite(K).all() and np.linalg.cond(K, 1) * np.finfo(float).eps * len(K) > 1)


def graded(full: Backend, surrogate: Surrogate, omega: float) -> Surrogate:
    """Rotate U to the singular vectors of the projected K near a frequency, and scale them to condition K well.

    A Gram-Schmidt basis mixes stiff and soft directions, and rounding the projected terms then drowns the soft ones.
    A pure Lagrange multiplier is dropped, since it would make the projected K singular at every s.
    """
    weights = surrogate.model.K.weights(_beside(omega))
    if not np.isfinite(K := np.tensordot(weights, surrogate.model.K.stack, 1)).all():
        return surrogate
    left, sizes, right = svd(K)
    both = np.hstack([left, right.conj().T]) * np.tile(np.sqrt(sizes), 2)
    rotation, roots, _ = svd(np.hstack([both.real, both.imag]))
    inside, whole = (
        sum(np.linalg.norm(matrix @ rotation, axis=0) for matrix in pair)
        for pair in ((K, K.T), np.tensordot([surrogate.sketch.K, surrogate.sketch.Kt], weights, (1, 0)))
    )
    kept = (inside > _MULTIPLIER * whole) | (roots == roots[0])
    model, sketch = full.rotate(rotation[:, kept])
    # Roots below the square root of the precision are noise. Powers of two change no digit.
    scaling = np.exp2(-np.round(np.log2(np.maximum(roots[kept] / (roots[0] or 1), np.finfo(float).eps ** 0.5))))
    sketch = replace(sketch, K=sketch.K * scaling, Kt=sketch.Kt * scaling)
    model = project(model, np.diag(scaling), np.diag(scaling))
    return Surrogate(model, sketch, surrogate.solves, surrogate.rotations + 1, scaling)
