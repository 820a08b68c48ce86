"""Prescribed values of unknowns, moved to B(s) and D(s).

Where the inputs prescribe some unknowns, the state is x = z + sum_g f_g(s) G_g u, with constant G_g that are zero on
all other rows. This is the *lifting* of finite element methods. The remainder z has homogeneous constraints, and

    K z = (B - sum_g f_g K G_g) u,    y = C z + (D + sum_g f_g C G_g) u.

It is a change of variables, so H stays exactly what it was.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pmor.model.affine import AffineSum, Term
from pmor.model.coefficient import Coefficient, as_coefficient, quotient
from pmor.model.matrix import Array, RowShare, to_dense
from pmor.model.system import System

Ratio = tuple[int, int] | None
"""The function f(s): the coefficient of this term of B over that of this term of K. None stands for 1."""


@dataclass(frozen=True, eq=False)
class Prescribed:
    """One f_g(s) G_g. Only the rows of G_g that are not zero are kept."""

    ratio: Ratio
    rows: Array
    values: Array

    def on_rows(self, rows: range) -> Array:
        """These rows of G_g."""
        own = (self.rows >= rows.start) & (self.rows < rows.stop)
        block = np.zeros((len(rows), self.values.shape[1]), dtype=self.values.dtype)
        block[self.rows[own] - rows.start] = self.values[own]
        return block


@dataclass(frozen=True, eq=False)
class Lifting:
    """It names coefficients by their numbers, since a callable could neither be sent to a rank nor be stored."""

    prescribed: tuple[Prescribed, ...] = ()
    loads: tuple[tuple[int, Ratio], ...] = ()
    """For each new term of B, the term of K whose coefficient multiplies f."""
    feedthrough: tuple[tuple[int, Ratio, Array], ...] = ()
    """For each new term of D, the term of C whose coefficient multiplies f, and the matrix."""

    def applied(self, system: System) -> System:
        """The system with the new terms after its own. The ranks hold the new loads, so B gets placeholders."""
        if not self.prescribed:
            return system
        absent = RowShare(system.B.shape, 0, sp.csr_array((0, system.inputs)))
        B = [Term(times(system.K[j].coefficient, ratio, system), absent) for j, ratio in self.loads]
        new = (Term(times(system.C[j].coefficient, ratio, system), matrix) for j, ratio, matrix in self.feedthrough)
        D: dict[Hashable, Term] = {}
        for coefficient, matrix in (*(system.D or ()), *new):
            earlier = D[coefficient.key].matrix if coefficient.key in D else 0
            D[coefficient.key] = Term(coefficient, earlier + to_dense(matrix))
        sums = system.K, AffineSum((*system.B, *B)), system.C, AffineSum(tuple(D.values())) if D else None
        return System(*sums, constants=system.constants)


def times(coefficient: Coefficient, ratio: Ratio, system: System) -> Coefficient:
    """The coefficient times f."""
    if ratio is None:
        return coefficient
    return quotient([coefficient, system.B[ratio[0]].coefficient], system.K[ratio[1]].coefficient)


def amplitudes(prescribed: Sequence[Prescribed], model: System) -> AffineSum:
    """A(s) with sum_g f_g(s) G_g = [G_1, G_2, ...] A(s). `model` is the system, or a reduced model of it."""
    one, inputs = as_coefficient(1, {}), model.inputs
    blocks = np.eye(len(prescribed) * inputs).reshape(len(prescribed) * inputs, len(prescribed), inputs)
    terms = [Term(times(one, part.ratio, model), blocks[:, number]) for number, part in enumerate(prescribed)]
    return AffineSum(tuple(terms or [Term(one, np.zeros((0, inputs)))]))
