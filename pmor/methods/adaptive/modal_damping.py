"""The adaptive method for a model with modal damping, which no sparse solve can apply.

A solver can take the *stand-in* K + c s**2 M, whose complex factor c gives it the poles of the lowest damping ratio.
The damped response is nearly the stand-in's, plus a correction of the size of the ratio. To see that, take the response
1 / (l + 2 z s sqrt(l) + s**2) of a mode as a function of its eigenvalue l. It has the stand-in's pole, and
a weak branch cut, which adds an integral of undamped responses over real s. So a basis that serves both parts serves
the model:

1. The usual loop makes a surrogate of the stand-in, and checks it by true solves.
2. Solves at ever larger real s join the basis, until they no longer change the damped surrogate.
3. The damped surrogate has its damping as an ordinary term, and is truncated like any other.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from pmor.backends.algebra.basis import ROUNDING
from pmor.backends.journal import Sample, Saved
from pmor.errors import InputError
from pmor.methods.adaptive.conclusion import conclude
from pmor.methods.adaptive.domain import Domain
from pmor.methods.adaptive.expand import vectors
from pmor.methods.adaptive.expand.expansion import Expansion
from pmor.methods.adaptive.loop import settle
from pmor.methods.adaptive.resolve.field_reference import FieldReference
from pmor.methods.adaptive.resolve.reference import Reference
from pmor.methods.adaptive.surrogate import NestedModels, Surrogate
from pmor.methods.adaptive.task import SLACK, Task
from pmor.methods.adaptive.truncate.selection import Choice, truncate
from pmor.methods.adaptive.validation import assess
from pmor.methods.outcome import Outcome
from pmor.model.matrix import Array
from pmor.model.modal_damping import ModalDamping

# The real shifts are 10, 100, ... times the top of the band. Each adds about a tenth of what the one before it did.
_SPACING = 10.0


class _DampedReference(Reference):
    """The damped surrogate as the reference for truncation. It has no true solves, and inherits its errors."""

    def __init__(self, task: Task, damping: ModalDamping, stand_in: Reference, surrogate: Surrogate) -> None:
        full, model = task.full, damping.damped(surrogate.model, task.full.band.centre)
        domain = Domain(model, full.band, task.domain.ranges, task.settings.seed, full.constraints.lifting, full.units)
        self.task, self.surrogate = replace(task, domain=domain), replace(surrogate, model=model, solves=())
        self.estimator, self.target, self.finds_poles = stand_in.estimator, stand_in.target, stand_in.finds_poles
        self.known_errors, self._count, self._values = stand_in.errors, 0, {}
        self.places, self.scans = [domain.nominal], [self._resolved_scan() if self.finds_poles else self._rough_scan()]
        self.field = FieldReference(self.task, self.surrogate, self.scans[0]) if task.quantities else None

    @property
    def errors(self) -> Array:
        return self.known_errors

    @property
    def samples(self) -> list[Sample]:
        return []


def reduce_with_modal_damping(task: Task, damping: ModalDamping, saved: Sequence[Saved] = ()) -> Outcome:
    """`task.full` must already be the stand-in."""
    if not task.full.plan.symmetric or task.domain.ranges or task.full.constraints.driven:
        raise InputError("modal damping needs symmetric matrices, no parameters and no driven unknown; use --rayleigh")
    # The stand-in has the lowest ratio, so its peaks may be too high by this factor. Errors may be relative to them.
    peak_factor = damping.ratios.max() / damping.ratios.min()
    tol = None if task.settings.tol is None else task.settings.tol / peak_factor
    stricter = replace(task, settings=replace(task.settings, tol=tol))
    task.full.accuracy = stricter.solve_accuracy
    with task.watch.phase("surrogate"):
        expansion = Expansion(stricter, saved)
    stand_in, _, validation, _ = settle(expansion, lambda reference, _: Choice(reference.whole()))
    errors = peak_factor * np.maximum(stand_in.errors, validation.reference_errors.max(axis=0))
    with task.watch.phase("surrogate"):
        reference = _with_real_shifts(task, damping, stand_in, expansion.surrogate, errors)
    with task.watch.phase("compress"):
        choice = truncate(reference, task.allowance(reference.error))
    with task.watch.phase("check"):
        # No damped solve exists. So compare with the damped surrogate, and add the errors found on the stand-in.
        checks = choice.candidate.curves[0].at(validation.points.omega)
        pairs = zip(validation.samples, checks.truth.values, strict=True)
        samples = [replace(sample, value=value, loads=None) for sample, value in pairs]
        checked = checks.by_result + validation.reference_errors
        assessment = assess(reference, choice.candidate, replace(validation, samples=samples, candidate_errors=checked))
    expansion.hand_over(task)
    return conclude(expansion, reference, choice, assessment, reference.error)


def _with_real_shifts(
    task: Task, damping: ModalDamping, stand_in: Reference, surrogate: Surrogate, errors: Array
) -> Reference:
    """The change that the last solve made counts as an error."""
    band, earlier = task.full.band, damping.damped(surrogate.model, task.full.band.centre)
    for step in count(1):
        question = task.domain.question(band.high * _SPACING**step + 0j, task.domain.nominal)
        task.full.solve(vectors.with_loads(task, [question], None))
        old_states = surrogate.in_basis(np.eye(surrogate.order))
        # The back end has kept that solution in its first slot.
        surrogate = vectors.with_slots(task, surrogate, count=1, noise=ROUNDING)
        reference = _DampedReference(task, damping, stand_in, surrogate)
        # To compare the two models, the earlier one's states are written in the larger basis.
        family = NestedModels(earlier, np.pad(old_states, ((0, surrogate.order - len(old_states)), (0, 0))))
        change = reference.measured(earlier, family, stand_in.target).curves[0].by_result.max(axis=0)
        reference.known_errors, earlier = errors + change, reference.surrogate.model
        if change.max() <= SLACK * max(task.target_for(0.0), errors.max()) or not task.budget.grants_retry():
            break
    return reference
