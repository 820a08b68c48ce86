"""The smallest projection of the surrogate that is right at a set of points.

As in `adaptive.balancing`, weighted sums of the right and the left states are balanced, and the weights are shifted
towards the largest errors. No single term is the energy of all points, so they are balanced against the mean of K.
"""

from dataclasses import dataclass, replace

import numpy as np

from pmor.analysis.response import norms
from pmor.analysis.sweeps.direct import StoredStates
from pmor.backends.algebra.fields import Split
from pmor.methods.adaptive.balancing import balance, merged
from pmor.methods.adaptive.families import Truncations, projected
from pmor.methods.adaptive.surrogate import Surrogate
from pmor.methods.parametric.points import Points, Rows
from pmor.methods.parametric.study import Study
from pmor.model.affine import combine
from pmor.model.matrix import Array
from pmor.model.system import has_real_matrices
from pmor.rational.dense import applied

# Of many ports, each point keeps this many random mixtures. Other points have others.
_MIXTURES = 8
# An order is tried at all points only if it passes at this many of the worst so far.
_SCREENED = 32
_LEAST_ERROR, _BOLDNESS = 1e-2, 0.5
_PATIENCE = 3


@dataclass(frozen=True, eq=False)
class States(Rows):
    """The surrogate's, at some points."""

    values: Array
    scales: Array
    right: Array
    left: Array
    energies: Array
    """The coefficients of K at the real s of the same size, where it is definite if the model is dissipative."""
    weights: Array


@dataclass(frozen=True, eq=False)
class Training:
    study: Study
    surrogate: Surrogate
    points: Points
    states: States

    def with_points(self, points: Points) -> "Training":
        """New points are there because they are hard, so they start with a high weight."""
        more = training_at(self.study, self.surrogate, points)
        weights = np.maximum(more.states.weights / more.states.weights.max(), 0.1) * np.quantile(
            self.states.weights, 0.99
        )
        states = self.states + replace(more.states, weights=weights)
        return replace(self, points=self.points + more.points, states=states)

    def errors(self, family: Truncations, order: int, rows: Array) -> Array:
        values = self.points[rows].solved(family.at(order), self.study.task.backend.solve_small, left=False)[0]
        with np.errstate(invalid="ignore"):
            return norms(values - self.states.values[rows]) / self.states.scales[rows]


def training_at(study: Study, surrogate: Surrogate, points: Points) -> Training:
    model = surrogate.model
    values, *sides = points.solved(model, study.task.backend.solve_small)
    x, y = (
        z if z.shape[2] <= _MIXTURES else z @ study.rng.standard_normal((len(z), z.shape[2], _MIXTURES)) for z in sides
    )
    energies = study.points(-1j * points.omega, points.places, points.floors).k.real
    energies = np.where(np.isfinite(energies), energies, abs(points.k))
    scales = np.maximum(norms(values), points.floors)
    # An error of H is that of the left states, times K, times that of the right states.
    sizes = [np.sum(_term_energies(model.K.stack, z) * abs(points.k), axis=1) for z in (x, y)]
    states = States(values, scales, x, y, energies, np.sqrt(sizes[0] * sizes[1]) / scales)
    usable = np.flatnonzero(np.isfinite(states.weights) & (states.weights > 0))
    return Training(study, surrogate, points[usable], states[usable])


def _term_energies(K: Array, states: Array) -> Array:
    """|x^H K_j x|, points x terms."""
    return np.array([abs(np.einsum("pij,pij->p", states.conj(), applied(term, states))) for term in K]).T


@dataclass(frozen=True, eq=False)
class Projection:
    one_sided: bool
    fields: tuple[Surrogate, Split] | None = None
    """If each state is to lie in one field: the projection on the split basis."""

    def truncations(self, training: Training, largest: int) -> Truncations:
        surrogate, states = training.surrogate, training.states
        model, weights = surrogate.model, states.weights / states.weights.sum()
        sizes = np.linalg.norm(states.energies * np.linalg.norm(model.K.stack, axis=(1, 2)), axis=1)
        mean = (weights / sizes) @ states.energies
        pivot, real = combine(mean, model.K.stack), self.one_sided or has_real_matrices(model)
        diagonal = abs(np.diagonal(pivot))
        right, left = (
            StoredStates(z).gramian_factor(weights / _lengths(pivot, diagonal, z), real)
            for z in (states.right, states.left)
        )
        if self.fields is None:
            bases = balance(right, left.conj(), pivot, 0.0, one_sided=self.one_sided)
            return Truncations(
                projected(model, bases, largest), bases.sizes, surrogate.in_basis(bases.right[:, :largest])
            )
        model, split = self.fields[0].model, self.fields[1]
        pivot, parts = combine(mean, model.K.stack), []
        for own in (np.flatnonzero(split.fields == number) for number in np.unique(split.fields)):
            right_part, left_part = (split.coordinates[own] @ surrogate.in_basis(side) for side in (right, left))
            parts.append((own, balance(right_part, left_part, pivot[own[:, None], own], 0.0, one_sided=True)))
        bases = merged(parts, model.order)
        basis = np.pad(bases.right[:, :largest], ((split.coordinates.shape[1], 0), (0, 0)))
        return Truncations(projected(model, bases, largest), bases.sizes, basis)


def _lengths(pivot: Array, diagonal: Array, states: Array) -> Array:
    """Squared, in the energy of the pivot. Where that is indefinite, its parts may cancel."""
    return np.maximum(_term_energies(pivot[None], states)[:, 0], 1e-14 * (abs(states) ** 2).sum(axis=2) @ diagonal)


@dataclass(frozen=True, eq=False)
class Fit:
    family: Truncations
    order: int
    error: float
    """At the points of the training."""

    def rank(self, level: float) -> tuple[float, float]:
        return self.order if self.error <= level else np.inf, self.error


def compress(
    training: Training, projection: Projection, level: float, largest: int, rounds: int
) -> tuple[Fit, Training]:
    """The lowest order that keeps this level, or the best of the largest order. Also returns the weights reached."""
    everywhere = np.arange(len(training.points))
    worst = np.argsort(-training.states.weights)[:_SCREENED]
    best: Fit | None = None
    best_training, stale = training, 0
    for _ in range(rounds):
        family = projection.truncations(training, largest)
        top = min(family.whole.order, best.order if best else largest)
        order = _lowest(training, family, level, top, worst)
        errors = training.errors(family, order, everywhere)
        # The weights learn most from an order that just fails.
        lesson = errors
        while errors.max() > level and order < top:
            worst = np.union1d(np.argsort(-errors)[: _SCREENED // 2], worst)
            order = _lowest(training, family, level, top, worst, order + 1)
            errors = training.errors(family, order, everywhere)
        fit = Fit(family, order, float(errors.max()))
        if best is None or fit.rank(level) < best.rank(level):
            best, best_training, stale = fit, training, 0
        elif (stale := stale + 1) == _PATIENCE:
            break
        lesson = np.minimum(lesson, 1e3)
        worst = np.argsort(-lesson)[:_SCREENED]
        weights = training.states.weights * np.maximum(lesson / (lesson.max() or 1), _LEAST_ERROR) ** _BOLDNESS
        training = replace(training, states=replace(training.states, weights=weights / weights.max()))
    return best or fit, best_training


def _lowest(training: Training, family: Truncations, level: float, top: int, rows: Array, bottom: int = 1) -> int:
    """By bisection on a few points."""
    while bottom < top:
        middle = (bottom + top) // 2
        bottom, top = (bottom, middle) if training.errors(family, middle, rows).max() <= level else (middle + 1, top)
    return top
