"""Make the surrogate reproduce the full model at given shifts, by adding the true solves there to its basis.

Where factorisations are cheap, the groups share the shifts out and factorise at each. Where they are costly, the solves
iterate on the factors that the groups hold. Of those that fail, each group factorises one, and the rest try again.
"""

from collections.abc import Sequence

from pmor.backends.journal import Question, Sample
from pmor.methods.adaptive.expand import cost, vectors
from pmor.methods.adaptive.surrogate import Surrogate
from pmor.methods.adaptive.task import Task

# A wider block would solve no faster, and take more memory.
_ITERATED_AT_ONCE = 12


def with_shifts(task: Task, surrogate: Surrogate, questions: Sequence[Question]) -> tuple[Surrogate, list[Sample]]:
    """A question has one direction on each side that it uses. An iterated solve gives vectors, but no sample."""
    waiting, samples = list(questions), []
    steps = cost.iteration_steps(task, surrogate.order, _ITERATED_AT_ONCE, columns=2)
    while waiting:
        if steps and task.full.held:
            tried = len(waiting)
            surrogate, waiting = _with_iterated(task, surrogate, waiting, steps)
            # New factors may serve the rest, unless iterating has mostly failed.
            steps = steps if 2 * len(waiting) <= tried else 0
        count = min(len(waiting), task.groups) if steps else len(waiting)
        if count:
            samples += task.full.solve(waiting[:count])
            surrogate, waiting = vectors.with_slots(task, surrogate, count), waiting[count:]
    return surrogate, samples


def _with_iterated(
    task: Task, surrogate: Surrogate, questions: list[Question], steps: int
) -> tuple[Surrogate, list[Question]]:
    """Also return the questions whose iterations failed."""
    failed = []
    for first in range(0, len(questions), _ITERATED_AT_ONCE):
        batch = questions[first : first + _ITERATED_AT_ONCE]
        are_solved = task.full.iterate_along(vectors.with_nearest_factors(task, batch), steps)
        failed += [question for question, is_solved in zip(batch, are_solved, strict=True) if not is_solved]
        if any(are_solved):
            surrogate = vectors.with_slots(task, surrogate, sum(are_solved))
    return surrogate, failed
