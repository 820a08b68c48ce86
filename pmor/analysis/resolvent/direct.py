"""One LU for each frequency: the sweep that always works, and the interface of the faster ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np
from scipy.linalg import get_lapack_funcs

from pmor.analysis.poles.resonances import SHARP, Resonances, find_resonances
from pmor.analysis.response import norms, outputs
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.system import System, solve_points
from pmor.rational.dense import applied, triangle

PointSolver = Callable[[Array, Array, Array, int], Array]
"""Like `solve_points`, perhaps shared among ranks."""
_PROBED_POLES = 2


class States(Protocol):
    """x = K^-1 B or K^-T C^T on a grid, in whatever form is cheapest."""

    def times(self, mix: Array | None) -> Array:
        """x @ mix, as points x order x columns. None takes all ports."""

    def observed(self, observer: Array, mix: Array) -> Array:
        """observer @ x @ mix."""

    def energies(self, K: Array, mix: Array) -> Array:
        """z^H K_j z for z = x @ mix and the model's own terms, as points x terms."""

    def gramian_factor(self, weights: Array, real: bool) -> Array:
        """R with R R^H = sum_i weights[i] x_i x_i^H, or its real part."""


@dataclass(frozen=True, eq=False)
class StoredStates:
    x: Array

    def times(self, mix: Array | None) -> Array:
        if mix is None:
            return self.x
        return (self.x.reshape(-1, len(mix)) @ mix).reshape(*self.x.shape[:2], mix.shape[1])

    def observed(self, observer: Array, mix: Array) -> Array:
        return applied(observer, self.times(mix))

    def energies(self, K: Array, mix: Array) -> Array:
        z = self.times(mix)
        return np.array([np.einsum("pij,pij->p", z.conj(), applied(term, z)) for term in K]).T

    def gramian_factor(self, weights: Array, real: bool) -> Array:
        used = weights > 0
        rows = (np.sqrt(weights[used])[:, None, None] * self.x[used]).transpose(0, 2, 1)
        return factor_of(rows.reshape(-1, self.x.shape[1]), real)


def factor_of(rows: Array, real: bool) -> Array:
    return triangle(np.vstack([rows.real, rows.imag]) if real else rows).T


def gramian_root(gramian: Array) -> Array:
    """A Cholesky factor with no more columns than the numerical rank."""
    sizes = np.sqrt(np.maximum(np.diagonal(gramian).real, np.finfo(float).tiny))
    (pstrf,) = get_lapack_funcs(("pstrf",), (gramian,))
    factor, pivots, rank, _ = pstrf(gramian / sizes[:, None] / sizes, lower=1, tol=1e-15)
    return sizes[:, None] * np.tril(factor)[np.argsort(pivots), :rank]


@dataclass(frozen=True, eq=False)
class Solution:
    """NaN where K is singular."""

    values: Array
    right: States
    left: States


class Sweep:
    """Evaluates one small model on a band."""

    state_accuracy = 0.0
    """The relative error of the states that this route puts up with on purpose."""

    def __init__(self, model: System, band: Band, solve: PointSolver = solve_points) -> None:
        self.model, self.band, self._solve = model, band, solve

    def response(self, omega: Array) -> Array:
        model, s = self.model, 1j * omega
        return outputs(model, s, self._solve(model.K.stack, model.K.weights(s), model.B.at(s), 0))

    def solution(self, omega: Array) -> Solution:
        model, s = self.model, 1j * omega
        loads = np.dstack([model.B.at(s), model.C.at(s).transpose(0, 2, 1)])
        flipped = 0 if model.K.is_symmetric else model.outputs
        right, left = np.dsplit(self._solve(model.K.stack, model.K.weights(s), loads, flipped), [model.inputs])
        return Solution(outputs(model, s, right), StoredStates(right), StoredStates(left))

    def states(self, omega: Array) -> Array:
        """K^-1 B, as points x order x inputs."""
        return self.solution(omega).right.times(None)

    def resonances(self, samples: int) -> Resonances:
        """The poles that shape the response on the band. `samples` bounds a search, if one is needed."""
        return find_resonances(self.model, self.band, samples)


def sweep_operations(model: System, points: int) -> float:
    """About what a solution at this many points costs, by the direct route at the most."""
    return points * (3 * model.order + 150 + 8 * (model.inputs + model.outputs)) * model.order**2


_Fast = TypeVar("_Fast", bound=Sweep)


def checked(sweep: _Fast, poles: Array, accuracy: float) -> _Fast | None:
    """A fast sweep, if plain solves confirm this relative accuracy at the band's ends and at its sharpest poles."""
    band = sweep.band
    poles = poles[band.contains(poles.imag) & (poles.imag > 0)]
    sharpest = poles[np.argsort(abs(poles.real / poles.imag))[:_PROBED_POLES]]
    omega = np.r_[band.low, band.high, sharpest.imag + np.maximum(abs(sharpest.real), SHARP**2 * sharpest.imag)]
    exact = sweep.model.response(1j * omega)
    return sweep if (norms(sweep.response(omega) - exact) <= accuracy * norms(exact)).all() else None
