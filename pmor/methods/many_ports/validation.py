"""Validate: solve the full model at fresh frequencies, for the loads under which the result is worst there.

Only here are H and its weights formed in full, so the search in subspaces is checked too. Random loads are also solved
for, since the surrogate may be wrong in a direction that nothing has shown so far.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from pmor.analysis.response import Response, norms
from pmor.backends.journal import Question, Sample
from pmor.methods.adaptive.task import NEGLIGIBLE
from pmor.methods.adaptive.validation import beside, true_values
from pmor.methods.many_ports.expansion import Expansion
from pmor.methods.many_ports.truncation import Candidate
from pmor.model.matrix import Array

_WORST_LOADS, _RANDOM_LOADS = 2, 6


@dataclass(frozen=True, eq=False)
class Validation:
    omega: Array
    samples: list[Sample]
    reference_errors: Array
    """For all loads, as the random ones let one expect."""
    candidate_errors: Array
    """True ones."""
    shortfall: float
    """The factor by which the subspaces underestimate the candidate's largest error."""


def validate(expansion: Expansion, candidate: Candidate) -> Validation:
    reference, task = expansion.reference, expansion.task
    omega = _frequencies(expansion, candidate)
    # The checks meet the reference as the search did, and the candidate by plain solves, as users will.
    H = np.nan_to_num(reference.transfer.at(omega).times(np.eye(candidate.model.inputs)))
    Hr = np.nan_to_num(candidate.model.response(1j * omega))
    weights = reference.measure.weights(Response.of(omega, H))
    (R, Lt), inputs = weights.directions(*H.shape[1:]), H.shape[2]
    largest, questions = [], []
    for own, difference, right in zip(omega, weights.applied(H - Hr), R, strict=True):
        squares, worst = scipy.linalg.eigh(
            difference.conj().T @ difference, subset_by_index=(inputs - _WORST_LOADS, inputs - 1)
        )
        directions = np.linalg.qr(np.hstack([worst, task.domain.rng.standard_normal((inputs, _RANDOM_LOADS))]))[0]
        largest.append(np.sqrt(abs(squares[-1])))
        questions.append(Question(1j * own, right @ directions, is_partial=True))
    # The responses to weighted loads differ in size by the root of the contrast of the weights.
    usual, contrast = (
        task.full.accuracy,
        max(
            1,
            (
                np.linalg.norm(H, axis=(1, 2))
                * np.prod([np.linalg.norm(side, axis=1).max(axis=1) for side in (R, Lt)], axis=0)
            ).max(),
        ),
    )
    task.full.accuracy = NEGLIGIBLE * task.target_for(0.0) / np.sqrt(contrast)
    samples = true_values(task, reference.surrogate.order, questions)
    task.full.accuracy = usual
    truth, loads = np.array([sample.value for sample in samples]), np.array([one.right for one in questions])
    own, other = (Lt.transpose(0, 2, 1) @ (truth - values @ loads) for values in (H, Hr))
    expected = np.maximum(norms(own), _norms_from_random_loads(np.sqrt(inputs) * own[..., _WORST_LOADS:]))
    is_measured = candidate.model is not reference.surrogate.model and candidate.curve.largest > 0
    return Validation(
        omega, samples, expected, norms(other), max(1, max(largest) / candidate.curve.largest) if is_measured else 1
    )


def _norms_from_random_loads(products: Array) -> Array:
    """Estimate the Schatten 4-norm of E, which is at least its spectral norm, from E g for loads g of unit variance.

    For two such loads, the mean of |(E g)^H E h|**2 is the sum of the fourth powers of the singular values.
    """
    first, second = np.triu_indices(products.shape[2], 1)
    return np.mean(abs(products.conj().transpose(0, 2, 1) @ products)[:, first, second] ** 2, axis=1) ** 0.25


def _frequencies(expansion: Expansion, candidate: Candidate) -> Array:
    """Where the candidate is worst, where the surrogate is least certain, and furthest from all solves."""
    grid, curve, domain = expansion.reference.omega, candidate.curve, expansion.task.domain
    omega = np.array([curve.omega[curve.errors.argmax()], grid[(expansion.estimates + expansion.noise).argmax()]])
    taken = domain.points(np.r_[omega, [abs(sample.point) for sample in expansion.samples]], domain.nominal)
    furthest = grid[domain.nearest(domain.points(grid, domain.nominal), taken)[0].argmax()]
    return beside(domain, np.r_[omega, furthest])
