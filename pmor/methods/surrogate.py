"""The projection on every solve so far, and an estimate of where it is still wrong."""

from dataclasses import dataclass, replace

import numpy as np

from pmor.analysis.grid import is_clear, local_maxima
from pmor.analysis.measure import Scan, Yardstick, resolve, scan_of
from pmor.analysis.sweep import Sweeper, norms, outputs
from pmor.backends.algebra.basis import Sketch
from pmor.backends.backend import Backend
from pmor.backends.journal import Question, Sample
from pmor.errors import SolverError
from pmor.methods.iteration import points_and_values
from pmor.model.matrix import Array
from pmor.model.system import System, project
from pmor.rational.dense import svd

# With at most this many inputs and outputs, a solve adds all its vectors if it adds any.
_FEW_PORTS = 3
_MOST_DIRECTIONS = 12
# How far the residuals may move the estimate from the difference of two projections.
_LARGEST_GAIN = 100.0


@dataclass(frozen=True, eq=False)
class Snapshots:
    """A model's response on a resolving grid, with its states K^-1 B and K^-T C^T there."""

    model: System
    scan: Scan
    states: Array
    adjoint_states: Array


@dataclass(frozen=True, eq=False)
class _Stage:
    model: System
    sketch: Sketch
    scaling: Array
    """The lengths of the model's basis vectors."""


class Surrogate:
    """A Galerkin projection on one real basis that holds the right and the left solves.

    It interpolates H and H' like a two-sided projection, and keeps symmetry and definiteness too.
    """

    def __init__(self, backend: Backend, measure: str, clearance: float, sweeper: Sweeper) -> None:
        self.backend, self.measure, self.sweeper = backend, measure, sweeper
        self.clearance = clearance
        self.graded = False
        self.samples: list[Sample] = []
        self._directions: list[Array] = []
        self._stages: list[_Stage] = []
        self._yardstick: Yardstick | None = None
        self.survey: Snapshots
        self.estimates: Array
        """The estimated error at each frequency of the survey."""

    @property
    def model(self) -> System:
        return self._stages[-1].model

    def solve(self, points: Array) -> list[Sample]:
        """Solve the full model, and keep the vectors ready for `absorb`."""
        system = self.backend.system
        return self.backend.solve([Question(s, np.eye(system.inputs), np.eye(system.outputs)) for s in points])

    def absorb(self, samples: list[Sample], negligible: float) -> bool:
        """Add the latest solves along the directions in which they reveal an error. Return whether it grew."""
        grew = False
        for slot, sample in enumerate(samples):
            right, left = self._error_directions(sample, negligible)
            model, sketch = self.backend.extend(slot, right, left)
            self.samples.append(sample)
            self._directions.append(right)
            if model is not None:
                grown = not self._stages or model.order > self.model.order
                stage = _Stage(model, sketch, np.ones(model.order))
                self._stages = [*(self._stages[-1:] if grown else self._stages[:-1]), stage]
                grew |= grown
        if not self._stages:
            raise SolverError("the solves at all points are zero; check the coefficients of B and C")
        self._review(self.graded or self._is_spoilt_by_rounding(negligible))
        return grew

    def grade(self) -> None:
        """Keep K well conditioned from now on, at the price of projecting anew after each solve."""
        if not self.graded:
            self._review(True)

    def _review(self, regrade: bool) -> None:
        if regrade:
            self.graded = True
            self._regrade()
        self.survey = self.snapshots(fine=False)
        self._yardstick = self.survey.scan.yardstick
        omega, solved = self.survey.scan.omega, self._solved_frequencies()
        is_fresh = abs(omega[:, None] - solved).min(axis=1) > 1e-9 * omega
        self.estimates = self._estimate(self.survey) * is_fresh

    def _solved_frequencies(self) -> Array:
        return np.unique([sample.point.imag for sample in self.samples])

    def _is_spoilt_by_rounding(self, negligible: float) -> bool:
        misses, uncertainties, sizes = self._own_points()
        return not (misses <= 10 * uncertainties + negligible * sizes).all()

    def _regrade(self) -> None:
        """Change to coordinates in which K is well conditioned.

        A Gram-Schmidt basis mixes stiff and soft directions, and rounding the projected terms then
        drowns the soft ones. The singular vectors of K keep them apart.
        """
        K = self.model.K.at(np.array(self.backend.band.high * (1 + 0.5j)))
        if not np.isfinite(K).all():
            return
        left, sizes, right = svd(K)
        both = np.hstack([left, right.conj().T]) * np.tile(np.sqrt(sizes), 2)
        rotation, roots, _ = svd(np.hstack([both.real, both.imag]))
        model, sketch = self.backend.rotate(rotation)
        scaling = np.exp2(-np.round(np.log2(np.maximum(roots, 1e-8 * roots[0]))))
        sketch = replace(sketch, K=sketch.K * scaling, Kt=sketch.Kt * scaling)
        self._stages[-1] = _Stage(project(model, np.diag(scaling), np.diag(scaling)), sketch, scaling)

    def in_basis(self, vectors: Array) -> Array:
        """From the surrogate's coordinates to those of the back end's basis."""
        return self._stages[-1].scaling[:, None] * vectors

    def _error_directions(self, sample: Sample, negligible: float) -> tuple[Array, Array]:
        outputs, inputs = sample.value.shape
        if max(outputs, inputs) <= _FEW_PORTS:
            return np.eye(inputs), np.eye(outputs)
        error, scale = sample.value, norms(sample.value[None])
        if self._stages:
            error = error - np.nan_to_num(self.model.response(sample.point)[0])
        if self._yardstick:
            scale = self._yardstick.scale(np.array([sample.point.imag]), scale)
        left, sizes, right = np.linalg.svd(error, full_matrices=False)
        count = np.clip((sizes > negligible * scale).sum(), 1, _MOST_DIRECTIONS)
        return right[:count].conj().T, left[:, :count]

    def snapshots(self, *, fine: bool) -> Snapshots:
        band, model = self.backend.band, self.model
        omega, poles = resolve(model, band, self.measure, self.sweeper, fine=fine, clearance=self.clearance)
        states, adjoint = self.sweeper.both_states(model, 1j * omega, symmetric=self.backend.plan.symmetric)
        finite = np.isfinite(states).all(axis=(1, 2)) & np.isfinite(adjoint).all(axis=(1, 2))
        if not finite.any():
            raise SolverError("the projected K(s) is singular at every frequency; try --method straika")
        omega, states, adjoint = omega[finite], states[finite], adjoint[finite]
        return Snapshots(
            model,
            scan_of(outputs(model, 1j * omega, states), omega, poles, band, self.measure),
            states,
            adjoint,
        )

    def _estimate(self, now: Snapshots) -> Array:
        """Scale the last change of the response by the residuals that are left, over those it removed.

        The error is r_left^T K^-1 r_right, and the change is the same form of the removed residuals.
        """
        scan = now.scan
        if len(self._stages) == 1:
            return np.ones(len(scan.omega))
        s, (before, latest) = 1j * scan.omega, self._stages
        old = self.sweeper.both_states(before.model, s, symmetric=self.backend.plan.symmetric)
        change = scan.yardstick.errors(scan.omega, scan.values, outputs(before.model, s, old[0]))
        gain = np.ones(len(s))
        pairs = zip(_residuals(latest, s, now.states, now.adjoint_states), _residuals(before, s, *old), strict=True)
        with np.errstate(all="ignore"):
            for left_over, earlier in pairs:
                gain *= np.linalg.norm(left_over, axis=(1, 2)) / np.linalg.norm(earlier - left_over, axis=(1, 2))
        return np.minimum(change, 1e3) * np.minimum(np.nan_to_num(gain, nan=1.0), _LARGEST_GAIN)

    def doubts(self, count: int, above: float = 0.0) -> Array:
        """Up to `count` fresh frequencies of large estimated error, far apart if possible."""
        omega, peaks = self.survey.scan.omega, local_maxima(self.estimates)
        peaks = peaks[self.estimates[peaks] > above]
        gaps = np.searchsorted(self._solved_frequencies(), omega[peaks])
        first_in_gap = np.zeros(len(peaks), dtype=bool)
        first_in_gap[np.unique(gaps, return_index=True)[1]] = True
        return omega[np.r_[peaks[first_in_gap], peaks[~first_in_gap]][:count]]

    def errors_at(self, samples: list[Sample]) -> Array:
        """The true relative errors of the surrogate."""
        points, truth = points_and_values(samples)
        return self.survey.scan.yardstick.errors(points.imag, truth, self.model.response(points))

    def _own_points(self) -> tuple[Array, Array, Array]:
        """At each solve: the error along the directions that are interpolated, the solve's own error, and |H|."""
        points, truth = points_and_values(self.samples)
        differences = zip(truth - self.model.response(points), self._directions, strict=True)
        misses = np.array([np.linalg.norm(difference @ right) for difference, right in differences])
        return misses, np.array([sample.uncertainty for sample in self.samples]), norms(truth)

    def noise(self) -> float:
        """How far rounding keeps the solves from the truth, and the surrogate from interpolating them."""
        misses, uncertainties, sizes = self._own_points()
        omega = np.array([sample.point.imag for sample in self.samples])
        relative = (misses + uncertainties) / self.survey.scan.yardstick.scale(omega, sizes)
        return float(np.nan_to_num(relative, nan=1.0)[self.judges(self.samples)].max(initial=0))

    def judges(self, samples: list[Sample]) -> Array:
        """Which samples the error is measured at: not those outside the band, or too near an undamped pole."""
        scan, omega = self.survey.scan, np.array([sample.point.imag for sample in samples])
        covered = self.backend.band.contains(omega) & (omega >= scan.omega[0])
        return covered & is_clear(omega, scan.poles, 0.99 * self.clearance)


def _residuals(stage: _Stage, s: Array, states: Array, adjoint_states: Array) -> list[Array]:
    """Sketches of B - K x and C^T - K^T y of the full model."""
    model, sketch, weights = stage.model, stage.sketch, stage.model.K.weights(s)
    sides = (sketch.K, sketch.B, model.B, states), (sketch.Kt, sketch.Ct, model.C, adjoint_states)
    residuals = []
    for K, loads, terms, x in sides:
        products = np.tensordot(K, x, axes=(2, 1))
        applied = np.einsum("pj,jqpm->pqm", weights, products)
        residuals.append(np.tensordot(terms.weights(s), loads, axes=1) - applied)
    return residuals
