"""The smallest model within a tolerance of the surrogate, or the best one of a given order."""

from dataclasses import dataclass, replace

import numpy as np

from pmor.analysis.grid import CLOSEST, is_clear, is_undamped, zoom
from pmor.analysis.measure import Yardstick, clearance_for
from pmor.analysis.resonances import find_resonances
from pmor.analysis.sweep import Sweeper, norms
from pmor.backends.backend import Backend
from pmor.backends.launch import on_small_system
from pmor.errors import PmorError
from pmor.methods.balancing import Bases, balance, pivot_terms, quadrature_weights
from pmor.methods.iteration import Limits, iterate
from pmor.methods.settings import Settings
from pmor.methods.straika import Straika
from pmor.methods.surrogate import Snapshots
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.system import System, has_real_matrices, project

_REWEIGHTINGS = 8
_STRAIKA_ITERATIONS = 4
_LARGEST_STRAIKA_ORDER = 40
_WITNESSES = 8
_POLE_SEARCH_SAMPLES = 400


@dataclass(frozen=True, eq=False)
class Candidate:
    model: System
    right: Array
    """Its right basis, in the coordinates of the surrogate."""
    yardstick: Yardstick
    omega: Array
    errors: Array
    """Against the surrogate, at omega."""
    verified: bool = False

    @property
    def error(self) -> float:
        return float(self.errors.max())


class Compressor:
    """`tolerance` 0 asks for the best model of the largest order."""

    def __init__(
        self, snapshots: Snapshots, backend: Backend, settings: Settings, sweeper: Sweeper, tolerance: float
    ) -> None:
        self.snapshots, self.settings, self.sweeper, self.tolerance = snapshots, settings, sweeper, tolerance
        self.band: Band = backend.band
        self.symmetric = backend.plan.symmetric
        self.surrogate, self.yardstick = snapshots.model, snapshots.scan.yardstick
        self.largest = min(settings.order or self.surrogate.order, self.surrogate.order)
        self.omega, self.values = snapshots.scan.omega, snapshots.scan.values
        self._scale = self.yardstick.scale(self.omega, norms(self.values))
        self._pivots = pivot_terms(snapshots)
        self._witnesses = np.zeros(0, dtype=int)
        self._to_beat: float | None = None
        """The lowest verified error. Once it is set, every promising candidate is verified, not only the winner."""

    def run(self) -> Candidate:
        projection = self.settings.projection
        if projection != "auto" or not self.symmetric:
            return self._best(one_sided=projection == "one-sided")
        if _is_collocated(self.surrogate) and has_real_matrices(self.surrogate):
            return self._best(one_sided=True)
        free = self._best(one_sided=False)
        mechanical = any(len(c.polynomial) == 3 for c, _ in self.surrogate.K if c.polynomial is not None)
        if not mechanical:
            return free
        structured = self._best(one_sided=True)
        if free.error <= self.tolerance:
            return structured if self._rank(structured)[0] <= 2 + 1.25 * free.model.order else free
        return structured if structured.error <= max(self.tolerance, 2 * free.error) else free

    def _rank(self, candidate: Candidate) -> tuple[float, float]:
        """Smaller is better: order counts within the tolerance, and error outside it."""
        within = candidate.error <= self.tolerance
        return candidate.model.order if within else np.inf, candidate.error

    def _whole(self) -> Candidate:
        identity = np.eye(self.surrogate.order)
        return Candidate(self.surrogate, identity, self.yardstick, self.omega, np.zeros(len(self.omega)))

    def _best(self, *, one_sided: bool) -> Candidate:
        """Search on the surrogate's grid, and verify the winner. If it had hidden an error, verify all."""
        found = []
        self._to_beat = None
        for _ in range(2):
            candidate = self._search(one_sided)
            found.append(self._verified(candidate))
            promised = self.tolerance if candidate.error <= self.tolerance else 1.3 * candidate.error
            if found[-1].error <= promised:
                break
            self._to_beat = found[-1].error
        best = min(found, key=self._rank)
        whole_is_allowed = self.largest == self.surrogate.order
        return self._whole() if whole_is_allowed and best.error > self.tolerance else best

    def _search(self, one_sided: bool) -> Candidate:
        best = None
        for term in self._pivots:
            best = self._balanced(term, one_sided, best)
        best = best or self._whole()
        order = best.model.order - (best.error <= self.tolerance)
        if 0 < order <= _LARGEST_STRAIKA_ORDER and order < self.surrogate.order:
            best = min([best, *self._straika(order, one_sided, best)], key=self._rank)
        return best

    def _balanced(self, term: int, one_sided: bool, best: Candidate | None) -> Candidate | None:
        """Balance, then shift weight to where the error is largest, as in Lawson's iteration."""
        weights = quadrature_weights(self.snapshots, self.band, term)
        own, stale = np.inf, 0
        for _ in range(_REWEIGHTINGS):
            bases = balance(self.snapshots, term, weights, one_sided=one_sided)
            limit = min(self.largest, len(bases.sizes))
            lowest = max(1, int((bases.sizes > 30 * self.tolerance).sum()))
            if best is not None and best.error <= self.tolerance:
                limit = min(limit, best.model.order - 1)
                lowest = max(1, limit - 2)
            if not limit:
                break
            passing, failing = self._descend(bases, min(lowest, limit), limit)
            found = [one for one in (best, passing, failing) if one is not None]
            best = min(found, key=self._rank)
            if failing is None:
                break
            stale = 0 if passing or failing.error < 0.9 * own else stale + 1
            own = failing.error if passing else min(own, failing.error)
            if stale == 2 or (best.error <= self.tolerance and failing.error > 30 * self.tolerance):
                break
            errors = np.minimum(np.interp(self.omega, failing.omega, failing.errors), 1e300)
            weights = weights * np.sqrt(np.maximum(errors / (errors.max() or 1.0), 1e-2))
        return best

    def _descend(self, bases: Bases, order: int, limit: int) -> tuple[Candidate | None, Candidate | None]:
        """Try from `order` to `limit`. Return the smallest truncation that passes, and the next smaller one."""

        def truncation(order: int) -> System:
            return project(self.surrogate, bases.left[:, :order], bases.right[:, :order])

        def candidate(order: int) -> Candidate:
            return self._measured(truncation(order), bases.right[:, :order], bases.left is bases.right)

        if not self.tolerance:
            # An order that splits a pair of poles can be far worse than the one below it.
            splits_pair = 1 < limit < len(bases.sizes) and bases.sizes[limit] > 0.8 * bases.sizes[limit - 1]
            return None, min(map(candidate, [limit, limit - 1][: 1 + splits_pair]), key=self._rank)
        while order <= limit:
            if self._plausible(truncation(order)) and (passing := candidate(order)).error <= self.tolerance:
                for smaller in map(candidate, range(order - 1, 0, -1)):
                    if smaller.error > self.tolerance:
                        return passing, smaller
                    passing = smaller
                return passing, None
            order += 1 + order // 100
        return None, candidate(limit)

    def _plausible(self, model: System) -> bool:
        """A quick test at the frequencies where earlier candidates failed."""
        at = self._witnesses
        return bool((self._errors(model.response(1j * self.omega[at]), at) <= self.tolerance).all())

    def _errors(self, values: Array, at: Array | slice = slice(None)) -> Array:
        with np.errstate(invalid="ignore"):
            return norms(self.values[at] - values) / self._scale[at]

    def _measured(self, model: System, right: Array, one_sided: bool) -> Candidate:
        if one_sided and self.symmetric:
            K = model.K.with_matrices((model.K.stack + model.K.stack.transpose(0, 2, 1)) / 2)
            model = System(K, model.B, model.C, model.D)
        errors = self._errors(self.sweeper.response(model, 1j * self.omega))
        worst = errors.argmax()
        self._witnesses = np.r_[worst, self._witnesses[self._witnesses != worst]][:_WITNESSES]
        candidate = Candidate(model, right, self.yardstick, self.omega, errors)
        if self._to_beat is None:
            return candidate
        if candidate.error <= self.tolerance or (model.order >= self.largest - 1 and candidate.error < self._to_beat):
            candidate = self._verified(candidate)
            self._to_beat = min(self._to_beat, candidate.error)
        return candidate

    def _straika(self, order: int, one_sided: bool, balanced: Candidate) -> list[Candidate]:
        """StrAIKA's iterates on the surrogate, started from the poles of the balanced model."""
        projection = "one-sided" if one_sided else "two-sided"
        settings = replace(self.settings, order=order, projection=projection, shifts=None, samples=40 + 2 * order)
        found: list[Candidate] = []

        def work(backend: Backend) -> None:
            method = Straika(backend, settings)

            def keep(model: System) -> None:
                parts: list[Array] = []
                backend.stream_basis(np.eye(model.order), lambda rows, block: parts.append(block))
                if not self.tolerance or self._plausible(model):
                    found.append(self._measured(model, parts[0], one_sided))

            start = method.shifts_from(balanced.model, order)
            limits = Limits(settings.shift_tol, _STRAIKA_ITERATIONS)
            if len(start):
                iterate(method.step, start, limits, on_iterate=lambda _, latest: keep(latest.model))

        try:
            on_small_system(self.surrogate, self.band, work)
        except PmorError:
            # A surrogate that is singular at StrAIKA's shifts still has its balanced truncations.
            return found
        return found

    def _verified(self, candidate: Candidate) -> Candidate:
        """Measure again with plain solves, also at the candidate's own resonances and around each maximum."""
        if candidate.verified:
            return candidate
        poles, clearance = self.snapshots.scan.poles, clearance_for(self.settings.tol)

        resonances = find_resonances(candidate.model, self.band, self.sweeper, _POLE_SEARCH_SAMPLES)
        own_poles = resonances.poles
        # On an undamped model the candidate's poles are undamped too, and get the same clearance.
        own_clearance = clearance if is_undamped(poles).any() else CLOSEST

        def errors_at(omega: Array) -> Array:
            truth = self.sweeper.response(self.surrogate, 1j * omega)
            errors = self.yardstick.errors(omega, truth, candidate.model.response(1j * omega))
            return np.where(is_clear(omega, poles, clearance) & is_clear(omega, own_poles, own_clearance), errors, 0)

        widths = np.where(is_undamped(own_poles), 1.01 * own_clearance * abs(own_poles), abs(own_poles.real))
        own = np.r_[(own_poles.imag + widths * np.array([[-1], [0], [1]])).ravel(), resonances.omega]
        own = np.setdiff1d(own[self.band.contains(own) & (own >= self.omega[0])], self.omega)
        errors = self._errors(candidate.model.response(1j * self.omega))
        omega, first = np.unique(np.r_[self.omega, own], return_index=True)
        errors = np.r_[errors, errors_at(own)][first]
        omega, errors = zoom(self.band, omega, errors, errors_at, flat=0.95, above=0.5 * errors.max())
        return replace(candidate, omega=omega, errors=errors, verified=True)


def _is_collocated(model: System) -> bool:
    """Whether C is a multiple of B^T. On a symmetric model the two kinds of projection then coincide."""
    B, Ct = model.B.stack, model.C.stack.transpose(0, 2, 1)
    alike = B.shape == Ct.shape and len(B) == 1
    return alike and bool(abs(np.vdot(B, Ct)) >= (1 - 1e-12) * np.linalg.norm(B) * np.linalg.norm(Ct))
