"""Frequency-limited balancing of a small structured model, from its states on a grid.

The Gramians are quadratures of the states over the band. For K(s) = sE - A, balancing them against E is
balanced truncation; other structures balance against one of their terms in the same way.
"""

from dataclasses import dataclass

import numpy as np

from pmor.methods.adaptive.survey import Snapshots
from pmor.model.matrix import Array
from pmor.rational.dense import applied, svd, triangle

# The basis is generic enough for a corner of a term to show whether its rank is low.
_RANK_SAMPLE = 200


@dataclass(frozen=True, eq=False)
class Bases:
    """Left and right bases whose leading columns are the most important, and the size of each."""

    left: Array
    right: Array
    sizes: Array


def quadrature_weights(snapshots: Snapshots, term: int) -> Array:
    """Weights with which a singular value is about the relative error of dropping its state."""
    scan, band = snapshots.scan, snapshots.sweep.band
    omega = np.maximum(scan.omega, scan.omega[scan.omega > 0][0] / 2)
    steps = np.diff(np.log(omega)) * (np.diff(band.interval_of(omega)) == 0)
    weights = (np.r_[0, steps] + np.r_[steps, 0]) * abs(snapshots.sweep.model.K[term].coefficient(1j * omega))
    return np.nan_to_num(weights) / scan.yardstick.scale(scan.omega, scan.yardstick.size)


def pivot_terms(snapshots: Snapshots) -> list[int]:
    """The terms that are worth balancing against: those that carry the most, among those of high rank."""
    model, s = snapshots.sweep.model, 1j * snapshots.scan.omega
    chosen = np.linspace(0, len(s) - 1, 24).astype(int)
    x = snapshots.solution.right.times(np.exp(1j * np.arange(model.inputs) ** 2)[:, None])[chosen]
    loads = np.array([np.linalg.norm(applied(matrix, x), axis=(1, 2)) for matrix in model.K.stack])
    loads *= abs(model.K.weights(s[chosen])).T
    shares = (loads / np.maximum(loads.max(axis=0), 1e-300)).mean(axis=1)
    ranks = np.array([rank_of(matrix) for matrix in model.K.stack])
    ranking = np.lexsort((-shares, ranks < ranks.max() / 2))
    return [int(term) for term in ranking[:2] if ranks[term]]


def balance(right: Array, left: Array, pivot: Array, smallest: float, *, one_sided: bool) -> Bases:
    """From factors of the two Gramians, keep the sizes from `smallest` up. One-sided bases need real factors."""
    if one_sided:
        pivot = max(pivot.real, pivot.imag, key=lambda part: abs(part).max())
        energies = [np.linalg.norm(side.T @ pivot @ side) ** 0.5 or 1.0 for side in (right, left)]
        both = np.hstack([right / energies[0], left / energies[1]]) * np.sqrt(energies[0] * energies[1])
        left = right = triangle(both.T).T
    Y, sizes, Zh = svd(left.conj().T @ pivot @ right)
    count = max(1, int((sizes >= smallest).sum()))
    Y, sizes = Y[:, :count], sizes[:count]
    V = np.linalg.qr(right @ Zh[:count].conj().T)[0]
    return Bases(V if one_sided else np.linalg.qr(left @ Y)[0], V, sizes)


def merged(parts: list[tuple[Array, Bases]], rows: int) -> Bases:
    """One-sided bases, each on its own rows, as one whose columns fall in size."""
    sizes = np.concatenate([bases.sizes for _, bases in parts])
    V = np.hstack([np.eye(rows)[:, own] @ bases.right for own, bases in parts])[:, np.argsort(-sizes, kind="stable")]
    return Bases(V, V, np.sort(sizes)[::-1])


def rank_of(matrix: Array) -> int:
    return int(np.linalg.matrix_rank(matrix[:_RANK_SAMPLE, :_RANK_SAMPLE]))
