"""Pairs of a frequency and a place in the box of parameters, and small models evaluated at many of them at once."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from pmor.analysis.sweeps import PointSolver
from pmor.model.affine import combine
from pmor.model.matrix import Array
from pmor.model.parameters import Ranges, weights_at
from pmor.model.system import System


@dataclass(frozen=True, eq=False)
class Rows:
    """Arrays of one length."""

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, rows: Array) -> Self:
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)})

    def __add__(self, more: Self) -> Self:
        return replace(self, **{f.name: np.r_[getattr(self, f.name), getattr(more, f.name)] for f in fields(self)})


@dataclass(frozen=True, eq=False)
class Points(Rows):
    omega: Array
    places: Array
    floors: Array
    """The error is relative to |H| or to this, whichever is larger. NaN where the place was not resolved."""
    k: Array
    b: Array
    c: Array
    """The coefficients of K, B and C."""
    feedthrough: Array

    def solved(self, model: System, solve: PointSolver, *, left: bool = True) -> tuple[Array, Array, Array]:
        """H, with the right states, and the left ones if they are wanted."""
        B, C = combine(self.b, model.B.stack), combine(self.c, model.C.stack)
        loads = np.dstack([B, C.transpose(0, 2, 1)]) if left else B
        flipped = model.outputs if left and not model.K.is_symmetric else 0
        x, y = np.dsplit(solve(model.K.stack, self.k, loads, flipped), [model.inputs])
        with np.errstate(invalid="ignore"):
            return C @ x + self.feedthrough, x, y


def points_at(system: System, ranges: Ranges, omega: Array, places: Array, floors: Array) -> Points:
    s, values = 1j * omega, {name: ranges.between(name, places[:, j]) for j, name in enumerate(ranges.ends)}
    k, b, c = (weights_at(terms, s, values) for terms in (system.K, system.B, system.C))
    D = np.zeros((len(s), 1, 1)) if system.D is None else combine(weights_at(system.D, s, values), system.D.stack)
    return Points(omega, places, floors, k, b, c, D)
