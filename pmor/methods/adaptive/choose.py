"""Choose the result: the smallest model, or a larger one that is as stable as the full model.

Structure comes first, since a model that is stable by structure stays so in any passive surroundings. Then comes a
search among the candidates near the smallest. A growing pole of the full model is kept in either case.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from pmor.analysis.dissipation import Dissipation, dissipation
from pmor.analysis.stability import UNSTABLE, Stability, can_hurry, stability
from pmor.methods.adaptive.candidates import Candidate, Judge
from pmor.methods.adaptive.compress import compress
from pmor.methods.adaptive.families import Balanced, ByField, Projector
from pmor.methods.adaptive.instability import NO_POLES, Instabilities, instabilities
from pmor.methods.adaptive.mending import mended
from pmor.methods.adaptive.progress import Progress
from pmor.model.matrix import Array
from pmor.model.system import System, has_real_matrices

# Stability is worth this factor of order or, where the order is given, this factor of error.
STABLE_ORDER, STABLE_ERROR = 2.5, 2.0
# The symmetry of a model that is stable anyway is worth this factor of order, with two more states.
_SYMMETRIC_ORDER = 1.25
# Whether a truncation is stable is much a matter of luck. A model that is no polynomial cannot be mended, and
# its poles are dear, so there tries times order is limited unless stability is required.
_TRIES, _EFFORT = 12, 125
# The structure only says what to try, and the result is judged anew, so its test can be lenient.
NEARLY_ZERO = 1e-8

_Candidate = TypeVar("_Candidate")


@dataclass(frozen=True, eq=False)
class Choice(Generic[_Candidate]):
    candidate: _Candidate
    stability: Stability | None = None
    smallest: _Candidate | None = None
    """If it was passed over because it may be unstable."""
    instabilities: tuple[complex, ...] = ()


def smallest(judge: Judge, kept: Array = NO_POLES) -> Candidate:
    """The surrogate itself is the last resort."""
    largest, order = _largest(judge), judge.snapshots.surrogate.order
    best = compress(judge, Balanced(judge.snapshots, _is_one_sided(judge), kept), largest)
    return best if best and (judge.accepts(best) or largest < order) else judge.whole()


def choose(judge: Judge, first: Candidate, progress: Progress) -> Choice[Candidate]:
    """`first` is the smallest model, whatever its poles are."""
    real = instabilities(judge.task, progress)
    search = _Search(judge, first, real)
    if search.drops_an_instability:
        search = _Search(judge, smallest(judge, search.kept), real)
    first = search.first
    if judge.task.settings.stability != "ignore":
        for candidate in search.offers():
            if search.is_sound(found := search.judged(candidate)):
                has_a_price = search.is_in_doubt and candidate.model.order >= first.model.order
                return Choice(candidate, found, first if has_a_price else None, tuple(real.in_full_model))
    return Choice(first, search.verdict, None, tuple(real.in_full_model))


def _largest(judge: Judge) -> int:
    order = judge.snapshots.surrogate.order
    return min(judge.task.settings.order or order, order)


def _is_one_sided(judge: Judge) -> bool:
    projection = judge.task.settings.projection
    is_the_same = judge.task.backend.plan.collocated and has_real_matrices(judge.snapshots.sweep.model)
    return projection == "one-sided" or (projection == "auto" and is_the_same)


@dataclass(frozen=True, eq=False)
class _Search:
    judge: Judge
    first: Candidate
    real: Instabilities
    _verdicts: dict[System, Stability] = field(default_factory=dict)

    @property
    def verdict(self) -> Stability:
        return self.judged(self.first)

    def judged(self, candidate: Candidate) -> Stability:
        task, model = self.judge.task, candidate.model
        if model not in self._verdicts:
            with task.backend.watch.phase("stability"):
                self._verdicts[model] = stability(model, task.backend.band, hurried=not self._is_required)
        return self._verdicts[model]

    @property
    def kept(self) -> Array:
        """The fastest instabilities, in at most half of the states that are allowed."""
        return self.real.in_surrogate[: max(1, (self.judge.task.settings.order or 10**9) // 4)]

    @property
    def drops_an_instability(self) -> bool:
        return bool(self.first.family and len(self.kept)) and not self._has_kept(self.verdict)

    def _has_kept(self, verdict: Stability) -> bool:
        return bool(self.real.explain(np.array(verdict.growing)).any(axis=0)[: len(self.kept)].all())

    def _spurious(self, verdict: Stability) -> Array:
        growing = np.array(verdict.growing, dtype=complex)
        return growing[~self.real.explain(growing).any(axis=1)]

    def is_sound(self, verdict: Stability) -> bool:
        """Whether it grows as the full model does, and in no other way."""
        if len(self.kept):
            return self._has_kept(verdict) and not len(self._spurious(verdict))
        return verdict.is_calm or not (verdict.verdict == UNSTABLE or verdict.growing or self._is_required)

    @property
    def is_in_doubt(self) -> bool:
        """Whether the smallest model is unsound, or lacks a proof that the structure could give."""
        if self._is_dissipative:
            return not (can_hurry(self.first.model) and self.verdict.is_calm)
        return not self.is_sound(self.verdict)

    @property
    def _is_required(self) -> bool:
        return self.judge.task.settings.stability == "require"

    def offers(self) -> Iterator[Candidate]:
        """Verified candidates that are worth their price, the most promising first."""
        judge, order, projection = self.judge, self.first.model.order, self.judge.task.settings.projection
        surrogate = judge.snapshots.sweep.model
        reach = 10**9 if self._is_required else int(STABLE_ORDER * order)
        one_sided = Balanced(judge.snapshots, True, self.kept)
        may_turn = projection == "auto" and not _is_one_sided(judge)
        by_structure = not len(self.kept) and (self._is_dissipative or self._is_symmetric_mechanical)
        if may_turn and by_structure:
            if self.is_in_doubt or self._is_passive:
                yield from self._best(one_sided, reach)
            elif self._is_symmetric_mechanical:
                yield from self._best(one_sided, int(_SYMMETRIC_ORDER * order) + 2)
        if self.is_sound(self.verdict):
            return
        if projection != "two-sided" and not len(self.kept) and (by_field := self._by_field()):
            for candidate in self._best(by_field, reach):
                yield from self._near(candidate, reach, tries=1)
        yield from self._near(self.first, reach)
        for candidate in self._best(one_sided, reach) if may_turn and not by_structure else ():
            yield from self._near(candidate, reach)
        if surrogate.order <= min(reach, _largest(judge)):
            yield judge.whole()

    def _by_field(self) -> ByField | None:
        """Fields that pmor found count only if each would be dissipative alone."""
        backend, stated = self.judge.task.backend, self.judge.task.settings.fields
        if (self._is_dissipative and not stated) or not (split := backend.split(stated)):
            return None
        projector = ByField(self.judge.snapshots, *split)
        are_physical = (
            dissipation(one, backend.band, NEARLY_ZERO) is not Dissipation.NONE for one in projector.alone()
        )
        return projector if stated or not backend.real or all(are_physical) else None

    def _best(self, projector: Projector, reach: int) -> Iterator[Candidate]:
        largest = min(reach, self.judge.task.settings.order or reach)
        best = compress(self.judge, projector, largest, wanted=not self.judge.accepts(self.first))
        if best and self._is_close(best):
            yield best

    def _near(self, start: Candidate, reach: int, tries: int = _TRIES) -> Iterator[Candidate]:
        """Other orders of the same family, ever further away, each as it is or mended."""
        judge, family, order = self.judge, start.family, start.model.order
        tries = tries if self._is_required or start.model.K.degree else min(tries, 1 + _EFFORT // order)
        if family is None:
            orders = [order]
        elif judge.accepts(start):
            top = min(reach, _largest(judge), family.whole.order)
            orders = list(
                dict.fromkeys(order - 1 + np.geomspace(1, max(1, top - order + 1), tries).round().astype(int))
            )
        else:
            orders = list(range(order, max(0, order - tries), -1))
        for order in orders:
            one = start if order == start.model.order or family is None else judge.measured(family.at(order), family)
            if self._is_close(one):
                verdict = self.judged(one)
                fixed = one if self.is_sound(verdict) else mended(judge, one, self._spurious(verdict))
                if fixed and self._is_close(fixed) and self._is_close(checked := judge.verified(fixed)):
                    yield checked

    def _is_close(self, candidate: Candidate) -> bool:
        if self.judge.accepts(self.first):
            return self.judge.accepts(candidate)
        return candidate.error <= STABLE_ERROR * self.first.error or (self._is_required and not self.judge.tolerance)

    @cached_property
    def _is_dissipative(self) -> bool:
        backend, surrogate = self.judge.task.backend, self.judge.snapshots.sweep.model
        return backend.real and dissipation(surrogate, backend.band, NEARLY_ZERO) is not Dissipation.NONE

    @property
    def _is_symmetric_mechanical(self) -> bool:
        K = self.judge.snapshots.sweep.model.K
        has_mass = any(len(c.polynomial) == 3 for c, _ in K if c.polynomial is not None)
        return self.judge.task.backend.plan.symmetric and has_mass

    @property
    def _is_passive(self) -> bool:
        return self._is_dissipative and _has_paired_ports(self.judge.snapshots.sweep.model)


def _has_paired_ports(model: System) -> bool:
    """Whether each output is measured where an input acts, as at the pins of a circuit."""
    B, Ct = model.B.stack, model.C.stack.transpose(0, 2, 1)
    return B.shape == Ct.shape and bool(abs(np.vdot(B, Ct)) > (1 - 1e-12) * np.linalg.norm(B) * np.linalg.norm(Ct))
