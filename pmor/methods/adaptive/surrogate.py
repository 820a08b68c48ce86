"""The surrogate: a Galerkin projection on one real basis that holds all right and left vectors so far.

It interpolates H and H' like a two-sided projection, and keeps symmetry and definiteness too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pmor.analysis.response import norms
from pmor.backends.algebra.basis import Sketch
from pmor.backends.backend import Backend
from pmor.backends.journal import Sample
from pmor.methods.iteration import points_and_values
from pmor.model.matrix import Array
from pmor.model.parameters import system_at
from pmor.model.system import System, project
from pmor.rational.dense import applied, svd

# Rounding spoils a surrogate broadly, so its newest solves and the outermost ones are enough to show it.
_NEWEST = 2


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
    scaling: Array | None = None
    """The lengths of the model's basis vectors if it is graded, and else they are 1."""

    @property
    def order(self) -> int:
        return self.model.order

    @property
    def samples(self) -> list[Sample]:
        return [solve.sample for solve in self.solves]

    @property
    def solved_frequencies(self) -> Array:
        return np.unique([solve.sample.point.imag for solve in self.solves])

    def is_solved(self, omega: Array) -> Array:
        solved = self.solved_frequencies
        return np.searchsorted(solved, omega * (1 - 1e-9)) < np.searchsorted(solved, omega * (1 + 1e-9), "right")

    def in_basis(self, vectors: Array) -> Array:
        """From the surrogate's coordinates to those of the back end's basis."""
        return vectors if self.scaling is None else self.scaling[:, None] * vectors

    def residuals(self, s: Array, states: Array, mix: Array, *, left: bool) -> Array:
        """Sketches of the full model's (B - K x) mix, or of (C^T - K^T y) mix. `states` include the mix."""
        ports = self.model.C if left else self.model.B
        return self.weighted_residuals(self.model.K.weights(s), ports.weights(s), states, mix, left=left)

    def weighted_residuals(self, k: Array, ports: Array, states: Array, mix: Array, *, left: bool) -> Array:
        """The same, given the coefficients of K and of B or C at each point."""
        K, loads = (self.sketch.Kt, self.sketch.Ct) if left else (self.sketch.K, self.sketch.B)
        products = applied(K.reshape(-1, self.order), states).reshape(len(k), *K.shape[:2], -1)
        return np.tensordot(ports, loads @ mix, 1) - np.einsum("pj,pjqm->pqm", k, products)


@dataclass(frozen=True, eq=False)
class Interpolation:
    """How well a surrogate meets some of its own solves. All are absolute."""

    omega: Array
    misses: Array
    uncertainties: Array
    """Of the solves themselves."""
    sizes: Array

    @property
    def excess(self) -> float:
        """The relative error of the projection beyond that of its solves, which is known to a factor of ten."""
        excess = (self.misses - 10 * self.uncertainties) / np.maximum(self.sizes, np.finfo(float).tiny)
        return float(np.nan_to_num(excess, nan=np.inf).max(initial=0))


def responses(model: System, samples: Sequence[Sample]) -> Array:
    """Of a small model, where these true values were taken."""
    return np.concatenate([system_at(model, sample.parameters).response(sample.point) for sample in samples])


def interpolation(surrogate: Surrogate) -> Interpolation:
    by_frequency = sorted(surrogate.solves, key=lambda solve: solve.sample.point.imag)
    solves = list(dict.fromkeys([by_frequency[0], by_frequency[-1], *surrogate.solves[-_NEWEST:]]))
    points, truth = points_and_values([solve.sample for solve in solves])
    differences = zip(truth - responses(surrogate.model, [solve.sample for solve in solves]), solves, strict=True)
    misses = np.array([np.linalg.norm(difference @ solve.directions) for difference, solve in differences])
    return Interpolation(points.imag, misses, np.array([solve.sample.uncertainty for solve in solves]), norms(truth))


def graded(backend: Backend, surrogate: Surrogate) -> Surrogate:
    """Change to coordinates in which K is well conditioned. The back end's basis turns with them.

    A Gram-Schmidt basis mixes stiff and soft directions, and rounding the projected terms then
    drowns the soft ones. The singular vectors of K keep them apart.
    """
    K = surrogate.model.K.at(np.array(backend.band.high * (1 + 0.5j)))
    if not np.isfinite(K).all():
        return replace(surrogate, scaling=np.ones(surrogate.order))
    left, sizes, right = svd(K)
    both = np.hstack([left, right.conj().T]) * np.tile(np.sqrt(sizes), 2)
    rotation, roots, _ = svd(np.hstack([both.real, both.imag]))
    model, sketch = backend.rotate(rotation)
    # Roots below the square root of the precision are noise. Powers of two change no digit.
    scaling = np.exp2(-np.round(np.log2(np.maximum(roots, 1e-8 * roots[0]))))
    sketch = replace(sketch, K=sketch.K * scaling, Kt=sketch.Kt * scaling)
    return Surrogate(project(model, np.diag(scaling), np.diag(scaling)), sketch, surrogate.solves, scaling)
