"""Choose the result: the smallest model, or a larger one that is as stable as the full model over the whole box."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pmor.analysis.dissipation import Dissipation, dissipation
from pmor.analysis.newton import refine_poles
from pmor.analysis.stability import OPEN, STABLE, UNSTABLE, Stability, growing_among, stability
from pmor.methods.adaptive.choose import NEARLY_ZERO, STABLE_ERROR, STABLE_ORDER, Choice
from pmor.methods.adaptive.surrogate import Surrogate
from pmor.methods.parametric.compress import Projection
from pmor.methods.parametric.search import Candidate, Search
from pmor.model.matrix import Array
from pmor.model.parameters import values_text
from pmor.model.system import System, is_real

# A growing pole is the full model's if surrogates of different orders agree on its growth to this part.
_SAME_POLE = 0.1
# Counting the poles of a model that is no polynomial takes long, so it is done at this many places.
_COUNTED = 6
# A model for a box cannot be mended pole by pole, so a one-sided one is the only cure, and may cost more.
_ORDER_TO_CURE = 4


def choose(search: Search, earlier: Surrogate, tolerance: float) -> Choice[Candidate]:
    """`earlier` is a smaller surrogate."""
    settings, backend = search.study.task.settings, search.study.task.backend
    largest = min(settings.order or search.surrogate.order, search.surrogate.order)
    is_one_sided = settings.projection == "one-sided" or (
        settings.projection == "auto" and (backend.plan.collocated or search.favours_one_side(tolerance, largest))
    )
    first = search.best(Projection(is_one_sided), tolerance, largest)
    if first.error > tolerance and largest == search.surrogate.order:
        first = search.whole()
    real = _real_instabilities(search, earlier)
    fastest = tuple(sorted(np.concatenate(real), key=lambda pole: -pole.real)[:1])
    verdict, is_sound = _judged(search, first, real)
    is_certain = is_sound and (is_one_sided or not _is_dissipative(search))
    if settings.stability != "ignore" and not is_certain:
        reach = settings.order or 10**9
        if settings.stability == "prefer":
            reach = min(reach, int((STABLE_ORDER if is_sound else _ORDER_TO_CURE) * first.model.order))
        allowed = tolerance if first.error <= tolerance else STABLE_ERROR * first.error
        for other in _offers(search, is_one_sided, is_sound, tolerance, reach):
            if other.error <= allowed and (judged := _judged(search, other, real))[1]:
                return Choice(other, judged[0], first, fastest)
    return Choice(first, verdict, None, fastest)


def _offers(search: Search, is_one_sided: bool, is_sound: bool, tolerance: float, reach: int) -> Iterator[Candidate]:
    backend, settings = search.study.task.backend, search.study.task.settings

    def by_field() -> Iterator[Candidate]:
        if split := backend.split(settings.fields):
            yield search.best(Projection(True, (replace(search.surrogate, model=split[0]), split[1])), tolerance, reach)

    if settings.projection == "auto" and not is_one_sided:
        if is_dissipative := _is_dissipative(search):
            yield search.best(Projection(True), tolerance, reach)
        if not is_sound:
            yield from by_field()
        if not is_dissipative:
            yield search.best(Projection(True), tolerance, reach)
    elif settings.projection != "two-sided":
        yield from by_field()
    if not is_sound and search.surrogate.order <= reach:
        yield search.whole()


def _real_instabilities(search: Search, earlier: Surrogate) -> list[Array]:
    """For each case so far."""
    study, found = search.study, []
    for case in search.cases:
        poles = growing_among(case.truth.model.K, case.truth.band, case.scan.poles)
        poles = poles[abs(poles) < 2 * case.truth.band.high]
        others = refine_poles(study.at(earlier.model, case.place).K, poles, 4)[0]
        found.append(poles[abs(others - poles) < _SAME_POLE * poles.real])
    return found


def _structure(search: Search, model: System, zero: float | None = None) -> Dissipation:
    """The weakest over all cases. The terms are the same in each, so only their coefficients are sampled."""
    band = search.study.task.backend.band
    models = [search.study.at(model, case.place) for case in search.cases]
    if not all(is_real(one, band.centre) for one in models):
        return Dissipation.NONE
    kinds = set()
    for one in {
        np.sign(one.K.weights(band.centre * np.array([1e-6j, 1j, 1e6j])).view(float)).tobytes(): one for one in models
    }.values():
        kinds.add(dissipation(one, band) if zero is None else dissipation(one, band, zero))
    return next(kind for kind in Dissipation if kind in kinds)


def _is_dissipative(search: Search) -> bool:
    return _structure(search, search.surrogate.model, NEARLY_ZERO) is not Dissipation.NONE


def _judged(search: Search, candidate: Candidate, real: list[Array]) -> tuple[Stability, bool]:
    """The verdict over the box, and whether the model grows only where the full one does."""
    study, model = search.study, candidate.model
    band, is_required = study.task.backend.band, study.task.settings.stability == "require"
    region = f"the whole right half-plane, for {study.ranges}"
    with study.task.backend.watch.phase("stability"):
        if (structure := _structure(search, model)) is not Dissipation.NONE:
            grounds = f"by structure, over the whole range: {structure.value}"
            if structure is Dissipation.ALL:
                return Stability(STABLE, grounds, region), True
        errors = sorted(
            candidate.errors, key=lambda one: -(one.poles.real / (abs(one.poles) + band.low)).max(initial=-1)
        )
        places = [
            one.place
            for one in errors[: _COUNTED if model.K.degree is None or structure is not Dissipation.NONE else None]
        ]
        verdicts = [stability(study.at(model, place), band, hurried=not is_required) for place in places]
    ranks = [(one.verdict == UNSTABLE, not one.is_calm, one.verdict != STABLE, one.growth) for one in verdicts]
    worst, place = max(zip(verdicts, places, ranks, strict=True), key=lambda row: row[2])[:2]
    if structure is Dissipation.SOME:
        return Stability(STABLE if worst.verdict == STABLE else OPEN, grounds, region, marginal=True), True
    where = "at each" if worst.verdict == STABLE else f"at {values_text(study.ranges.values(place))}"
    verdict = replace(worst, grounds=f"sampled at {len(places)} parameter values; {where}, {worst.grounds}")
    if not (known := np.concatenate(real)).size:
        return verdict, worst.is_calm or not (worst.verdict == UNSTABLE or worst.growing or is_required)
    growing = np.array([pole for one in verdicts for pole in one.growing], dtype=complex)
    is_known = abs(growing[:, None] - known).min(axis=1) < _SAME_POLE * abs(growing)
    return verdict, bool(is_known.all() and len(growing))
