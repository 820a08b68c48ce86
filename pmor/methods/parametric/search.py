"""Compress, hunt for the place where the result is worst, and compress again with what was found there."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from pmor.analysis.ranges import neighbours
from pmor.methods.adaptive.surrogate import Surrogate
from pmor.methods.outcome import Trial
from pmor.methods.parametric.case import Case, Errors, case_at
from pmor.methods.parametric.compress import Projection, Training, compress, training_at
from pmor.methods.parametric.points import Points
from pmor.methods.parametric.study import Study
from pmor.model.matrix import Array
from pmor.model.system import System

# Points that shaped a model are held to this part of what all others are. Each failure lowers it.
_TRAINED, _STRICTER = 0.8, 0.93
_FIRST_ROUNDS, _LATER_ROUNDS = 12, 4
_POINTS_A_CASE, _LESSONS_A_CASE = 12, 3
# The numbers of places grow with the parameters, but not like a grid.
_PLACES, _PLACES_A_PARAMETER = 4, 6
# A hunt climbs from this many of the worst places, until this many rounds raise the error by less than this.
_CLIMBERS, _QUIET_ROUNDS, _RISE = 4, 2, 1.03
_MOST_ATTEMPTS, _ATTEMPTS_AT_A_GIVEN_ORDER = 12, 3


@dataclass(frozen=True, eq=False)
class Candidate:
    model: System
    basis: Array
    """Its right basis, in terms of the back end's."""
    errors: list[Errors]
    """At every case that was known."""

    @property
    def error(self) -> float:
        return max(errors.largest for errors in self.errors)


class Search:
    """Holds the cases of one surrogate, which serve all its candidates."""

    def __init__(self, study: Study, surrogate: Surrogate, target: float, places: Iterable[Array] = ()) -> None:
        """`places` have been hard for an earlier surrogate."""
        self.study, self.surrogate, self.target = study, surrogate, target
        self.cases: list[Case] = []
        self._count = _PLACES + _PLACES_A_PARAMETER * len(study.ranges)
        self._open([study.nominal, *places, *study.places(self._count)])
        self._first = list(self.cases)

    def _open(self, places: Iterable[Array]) -> list[Case]:
        before = len(self.cases)
        for place in places:
            if not any((place == case.place).all() for case in self.cases):
                self.cases.append(case_at(self.study, self.surrogate.model, place, self.target))
        return self.cases[before:]

    def measured(self, model: System, basis: Array) -> Candidate:
        return Candidate(model, basis, [case.errors(model, self.target) for case in self.cases])

    def whole(self) -> Candidate:
        scans = ((case.place, case.scan, case.scan.yardstick) for case in self.cases)
        errors = [Errors(place, s.omega, 0 * own.size, own.size, own, s.poles) for place, s, own in scans]
        return Candidate(self.surrogate.model, self.surrogate.in_basis(np.eye(self.surrogate.order)), errors)

    def first_training(self) -> Training:
        return training_at(self.study, self.surrogate, joined(case.points(_POINTS_A_CASE) for case in self._first))

    def best(self, projection: Projection, tolerance: float, largest: int) -> Candidate:
        """The smallest within the tolerance, or else the best of the largest order."""
        training, level, misses = self.first_training(), _TRAINED * tolerance, 0
        for attempt in range(_MOST_ATTEMPTS):
            fit, training = compress(training, projection, level, largest, _LATER_ROUNDS if attempt else _FIRST_ROUNDS)
            candidate = self.measured(fit.family.at(fit.order), fit.family.basis[:, : fit.order])
            misses += fit.error > level
            is_last = misses == _ATTEMPTS_AT_A_GIVEN_ORDER or attempt == _MOST_ATTEMPTS - 1
            allowed = np.inf if is_last else max(tolerance, fit.error / _TRAINED)
            self._hunt(candidate, allowed)
            self.study.task.listener(Trial(fit.order, candidate.error))
            if candidate.error <= allowed:
                break
            hard = (errors.worst_points(self.study, max(level, fit.error), _LESSONS_A_CASE) for errors in candidate.errors)
            training, level = training.with_points(joined(hard)), level * _STRICTER
        return candidate

    def _hunt(self, candidate: Candidate, allowed: float) -> None:
        """Add cases at fresh places and beside the worst, until the error stops rising or is found too large."""
        study, quiet = self.study, 0
        while quiet < _QUIET_ROUNDS and (before := candidate.error) <= allowed:
            worst = sorted(candidate.errors, key=lambda errors: -errors.largest)[:_CLIMBERS]
            steps = [place for errors in worst for place in neighbours(errors.place, 1 + self._count // 8, study.rng)]
            fresh = self._open([*steps, *study.places(self._count // 2)])
            candidate.errors.extend(case.errors(candidate.model, self.target) for case in fresh)
            quiet = quiet + 1 if candidate.error <= _RISE * before else 0


def joined(parts: Iterable[Points]) -> Points:
    return reduce(add, parts)
