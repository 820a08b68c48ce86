"""Validate: solve the full model at fresh frequencies, for the loads under which the result is worst there.

H and its weights are formed in full there, so the search in subspaces is checked too. Random loads are also solved
for, since the surrogate may be wrong in a direction that nothing has shown so far.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from pmor.analysis.response import Response, norms
from pmor.backends.journal import Question, Sample
from pmor.methods.adaptive.task import NEGLIGIBLE, Task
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
    weights = reference.measure_in_full.weights(Response.of(omega, H))
    R, Lt = weights.directions(*H.shape[1:])
    largest, directions = zip(*(_directions(task, one) for one in weights.applied(H - Hr)), strict=True)
    loads = R @ np.array(directions)
    # About the ratio of the largest singular value of H to the smallest that counts.
    contrast = np.linalg.norm(H, axis=(1, 2)) * abs(R).max(axis=(1, 2)) * abs(Lt).max(axis=(1, 2))
    samples = _solved(expansion, omega, loads, float(contrast.max()))
    truth = np.array([sample.value for sample in samples])
    of_reference, of_candidate = (Lt.transpose(0, 2, 1) @ (truth - values @ loads) for values in (H, Hr))
    for_all_loads = _norms_from_random_loads(np.sqrt(H.shape[2]) * of_reference[..., _WORST_LOADS:])
    is_measured = candidate.model is not reference.surrogate.model and candidate.curve.largest > 0
    shortfall = max(1, max(largest) / candidate.curve.largest) if is_measured else 1
    return Validation(omega, samples, np.maximum(norms(of_reference), for_all_loads), norms(of_candidate), shortfall)


def _directions(task: Task, difference: Array) -> tuple[float, Array]:
    """The norm of a weighted difference, and orthonormal columns: its worst directions, and then random ones."""
    inputs, gram = difference.shape[1], difference.conj().T @ difference
    squares, worst = scipy.linalg.eigh(gram, subset_by_index=(inputs - _WORST_LOADS, inputs - 1))
    random = task.domain.rng.standard_normal((inputs, _RANDOM_LOADS))
    return float(np.sqrt(abs(squares[-1]))), np.linalg.qr(np.hstack([worst, random]))[0]


def _solved(expansion: Expansion, omega: Array, loads: Array, contrast: float) -> list[Sample]:
    """The responses to weighted loads differ in size by the root of the contrast, so they need more accuracy."""
    task, usual = expansion.task, expansion.task.full.accuracy
    questions = [
        Question(1j * frequency, right, is_partial=True) for frequency, right in zip(omega, loads, strict=True)
    ]
    task.full.accuracy = NEGLIGIBLE * task.target_for(0.0) / np.sqrt(max(1, contrast))
    try:
        return true_values(task, expansion.surrogate.order, questions)
    finally:
        task.full.accuracy = usual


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
