"""Poles as a parameter changes. A branch is told by its mode, so it is followed through a crossing."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from pmor.analysis.poles.search import frequencies, null_vectors, poles_in
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.parameters import system_at
from pmor.model.system import System

# A step is halved, up to this many times, while a mode is less like its successor than this.
_HALVINGS, _CERTAIN = 4, 0.8
# Modes that are less alike belong to two branches, one that left the band and one that entered it.
_RELATED = 0.15


@dataclass(frozen=True, eq=False)
class _Modes:
    value: float
    poles: Array
    right: Array
    dual: Array
    """Rows y^T K'(pole), scaled to give 1 with their own column of `right`."""


def pole_paths(model: System, band: Band, name: str, values: Array) -> Array:
    """Values x branches, by the frequency at which each begins. NaN where a branch is outside the band."""

    def modes_at(value: float) -> _Modes:
        there = system_at(model, {name: value})
        poles = poles_in(there, band).values
        if not len(poles):
            return _Modes(value, poles, np.zeros((model.order, 0)), np.zeros((0, model.order)))
        x, y = null_vectors(there.K, poles)
        dual = np.einsum("pj,jpn->pn", there.K.slopes(poles), y.T @ there.K.stack)
        with np.errstate(all="ignore"):
            return _Modes(value, poles, x, np.nan_to_num(dual / np.sum(dual * x.T, axis=1, keepdims=True)))

    def origins(old: _Modes, new: _Modes, halvings: int) -> Array:
        """For each new pole, the old one that it continues, or -1."""
        found, likeness = _matched(old, new)
        if not halvings or (likeness >= _CERTAIN).sum() == min(len(old.poles), len(new.poles)):
            return found
        is_wide = 0 < 2 * min(old.value, new.value) < max(old.value, new.value)
        middle = modes_at(np.sqrt(old.value * new.value) if is_wide else (old.value + new.value) / 2)
        return np.r_[origins(old, middle, halvings - 1), -1][origins(middle, new, halvings - 1)]

    modes = modes_at(values[0])
    rows, count = [(np.arange(len(modes.poles)), modes.poles)], len(modes.poles)
    for value in values[1:]:
        earlier, modes = modes, modes_at(value)
        branches = np.r_[rows[-1][0], -1][origins(earlier, modes, _HALVINGS)]
        fresh = np.flatnonzero(branches < 0)
        branches[fresh], count = count + np.arange(len(fresh)), count + len(fresh)
        rows.append((branches, modes.poles))
    paths = np.full((len(values), count), complex(np.nan, np.nan))
    for path, (branches, poles) in zip(paths, rows, strict=True):
        path[branches] = poles
    starts = paths[np.isfinite(paths).argmax(axis=0), np.arange(count)]
    return paths[:, np.argsort(frequencies(starts), kind="stable")]


def _matched(old: _Modes, new: _Modes) -> tuple[Array, Array]:
    """The likeness is the share of each mode in the other. It does not depend on the model's coordinates."""
    likeness = np.fmin(abs((new.dual @ old.right) * (old.dual @ new.right).T), 1)
    distance = abs(new.poles[:, None] - old.poles) / (abs(new.poles[:, None]) + abs(old.poles) + np.finfo(float).tiny)
    # The modes of a multiple pole are any mixture, so nearness counts too.
    rows, columns = linear_sum_assignment(distance - likeness)
    related = (likeness[rows, columns] > _RELATED) | (distance[rows, columns] < 1e-2)
    found = np.full(len(new.poles), -1)
    found[rows[related]] = columns[related]
    return found, likeness[rows, columns]
