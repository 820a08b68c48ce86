"""The stability of a candidate over the whole domain, and whether it agrees with the full model's.

A candidate is *faithful* if it grows where the full model does, and in no other way. If no term gives energy at any
place, no pole grows, by the argument in `analysis.poles.dissipation`. Otherwise the poles are examined place by place.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pmor.analysis.poles.dissipation import Dissipation, least_dissipation
from pmor.analysis.poles.stability import OPEN, STABLE, UNSTABLE, Stability, stability
from pmor.methods.adaptive.resolve.reference import Candidate, Reference
from pmor.methods.adaptive.truncate.instability import Instability, most_kept
from pmor.model.matrix import Array
from pmor.model.parameters import values_text
from pmor.model.system import System

# Counting the poles of a model that is no polynomial takes long, so it is done at this many places.
_DOUBTFUL_PLACES = 6


@dataclass(frozen=True, eq=False)
class Verdict:
    stability: Stability
    is_faithful: bool
    spurious: Array
    """Growing poles that the full model does not have."""


class Verdicts:
    """Keeps each verdict, since poles take long to find."""

    def __init__(self, reference: Reference, instabilities: list[Instability]) -> None:
        self._reference, self._task, self._instabilities = reference, reference.task, instabilities
        self.at, self.of = cache(self._at), cache(self._of)

    def _at(self, model: System, place: int) -> Verdict:
        task, own = self._task, [one for one in self._instabilities if one.place == place]
        is_required = task.settings.stability == "require"
        with task.watch.phase("stability"):
            there = task.domain.at(model, self._reference.places[place])
            found = stability(there, task.full.band, quick=not is_required)
        growing = np.array(found.growing, dtype=complex)
        matches = np.array([one.matches(growing) for one in own], dtype=bool).reshape(len(own), len(growing))
        spurious = growing[~matches.any(axis=0)]
        if own:
            has_kept = matches[: most_kept(self._reference)].any(axis=1).all()
            return Verdict(found, has_kept and not len(spurious), spurious)
        is_suspect = found.verdict == UNSTABLE or bool(found.growing) or is_required
        return Verdict(found, found.does_not_grow or not is_suspect, spurious)

    def _of(self, candidate: Candidate) -> Verdict:
        domain, model, places = self._task.domain, candidate.model, self._reference.places
        if not domain.ranges:
            return self.at(model, 0)
        with self._task.watch.phase("stability"):
            structure = least_dissipation([domain.at(model, place) for place in places], domain.band)
        region, none = f"the whole right half-plane, for {domain.ranges}", np.zeros(0, dtype=complex)
        grounds = f"by structure, over the whole range: {structure.value}"
        if structure is Dissipation.ALL:
            return Verdict(Stability(STABLE, grounds, region), True, none)
        growth = [(one.poles.real / (abs(one.poles) + domain.band.low)).max(initial=-1) for one in candidate.curves]
        count = _DOUBTFUL_PLACES if model.K.degree is None or structure is Dissipation.SOME else None
        verdicts = {int(place): self.at(model, int(place)) for place in np.argsort(growth)[::-1][:count]}
        place = max(verdicts, key=lambda place: verdicts[place].stability.severity)
        worst = verdicts[place].stability
        if structure is Dissipation.SOME:
            verdict = STABLE if worst.verdict == STABLE else OPEN
            return Verdict(Stability(verdict, grounds, region, marginal=True), True, none)
        where = "at each" if worst.verdict == STABLE else f"at {values_text(domain.ranges.values(places[place]))}"
        grounds = f"sampled at {len(verdicts)} parameter values; {where}, {worst.grounds}"
        # If the full model grows in part of the box, only the places where that was confirmed can tell.
        confirmed = {one.place for one in self._instabilities} or verdicts.keys()
        is_faithful = all(verdicts[place].is_faithful for place in verdicts.keys() & confirmed)
        return Verdict(replace(worst, grounds=grounds), is_faithful, none)
