"""Compress, hunt for the place where the result is worst, and compress again with what was found there."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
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

# Points that shaped a model are held to this part of what all others are.
_TRAINED = 0.8
# A failure lowers that by the root of its excess, within these factors. The lessons are to do the rest.
_STRICTER = 0.5, 0.9
_PILOT_ROUNDS, _FIRST_ROUNDS, _LATER_ROUNDS = 2, 10, 3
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

    @property
    def worst_first(self) -> list[Errors]:
        return sorted(self.errors, key=lambda errors: -errors.largest)

    def hardest(self, count: int) -> list[Array]:
        return [errors.place for errors in self.worst_first[:count]]


class Search:
    """Holds the cases of one surrogate, which serve all its candidates."""

    def __init__(self, study: Study, surrogate: Surrogate, target: float, seen: Points, places: list[Array]) -> None:
        """The growth has `seen` these points. The `places` have been hard for an earlier surrogate."""
        self.study, self.surrogate, self.target, self._seen = study, surrogate, target, seen
        self.cases: list[Case] = []
        self._count = _PLACES + _PLACES_A_PARAMETER * len(study.ranges)
        self._open([study.nominal, *places, *study.places(self._count)])
        self._first = list(self.cases)

    def _open(self, places: Iterable[Array]) -> None:
        for place in places:
            if not any((place == case.place).all() for case in self.cases):
                self.cases.append(case_at(self.study, self.surrogate.model, place, self.target))

    def measured(self, model: System, basis: Array) -> Candidate:
        return Candidate(model, basis, [case.errors(model, self.target) for case in self.cases])

    def examine(self, candidate: Candidate, places: Iterable[Array]) -> None:
        self._open(places)
        candidate.errors.extend(
            case.errors(candidate.model, self.target) for case in self.cases[len(candidate.errors) :]
        )

    def resolved(self, omega: Array, places: Array) -> Points:
        """Points with the true scales of their places."""
        self._open(places)
        cases = (next(case for case in self.cases if (case.place == place).all()) for place in places)
        return self.study.points(
            omega, places, np.concatenate([case.floors(omega[[j]]) for j, case in enumerate(cases)])
        )

    def whole(self) -> Candidate:
        scans = ((case.place, case.scan, case.scan.yardstick) for case in self.cases)
        errors = [Errors(place, s.omega, 0 * own.size, own.size, own, s.poles) for place, s, own in scans]
        return Candidate(self.surrogate.model, self.surrogate.in_basis(np.eye(self.surrogate.order)), errors)

    @cached_property
    def _first_training(self) -> Training:
        resolved = (case.points(_POINTS_A_CASE) for case in self._first)
        # The few frequencies of a scattered place pass its peak by, which is hardly lower than that of every case.
        lowest = np.min([case.floors(self._seen.omega) for case in self._first], axis=0)
        seen = replace(self._seen, floors=np.maximum(self._seen.floors, lowest))
        return training_at(self.study, self.surrogate, joined([seen, *resolved]))

    def favours_one_side(self, tolerance: float, largest: int) -> bool:
        """By a short trial of each. Two sides usually need fewer states, but seldom where K varies widely."""
        level = _TRAINED * tolerance
        one, two = (
            compress(self._first_training, Projection(one_sided), level, largest, _PILOT_ROUNDS)[0].rank(level)
            for one_sided in (True, False)
        )
        return one <= two

    def best(self, projection: Projection, tolerance: float, largest: int) -> Candidate:
        """The smallest within the tolerance, or else the best of the largest order."""
        training, level, misses = self._first_training, _TRAINED * tolerance, 0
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
            hard = (
                errors.worst_points(self.study, max(level, fit.error), _LESSONS_A_CASE) for errors in candidate.errors
            )
            training, level = (
                training.with_points(joined(hard)),
                level * np.clip((allowed / candidate.error) ** 0.5, *_STRICTER),
            )
        return candidate

    def _hunt(self, candidate: Candidate, allowed: float) -> None:
        """Add cases at fresh places and beside the worst, until the error stops rising or is found too large."""
        study, quiet = self.study, 0
        while quiet < _QUIET_ROUNDS and (before := candidate.error) <= allowed:
            steps = [
                place
                for hard in candidate.hardest(_CLIMBERS)
                for place in neighbours(hard, 1 + self._count // 8, study.rng)
            ]
            self.examine(candidate, [*steps, *study.places(self._count // 2)])
            quiet = quiet + 1 if candidate.error <= _RISE * before else 0


def joined(parts: Iterable[Points]) -> Points:
    return reduce(add, parts)
