"""An initial state, as one more input.

The model has rested in the state x0 until t = 0, and starts with the velocity v0. Then x = x0 + z, where z starts from
rest and obeys

    K(s) z = B(s) u + (s M v0 - K(0) x0) / s,    y = C(0) x0 + C(s) z + D(s) u.

M is the factor of s**2 in K(s). So the start is the *initial input*: a step on one further column of B. That holds for
delays and fractional terms too, and the response begins at x0 exactly, whatever the basis is.
"""

import ast
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pmor.errors import InputError
from pmor.model.affine import AffineSum, as_matrix
from pmor.model.coefficient import Coefficient, Expression, as_coefficient, number_text
from pmor.model.expression import is_finite_number, substituted
from pmor.model.matrix import Array, to_dense
from pmor.model.parameters import Ranges, coefficient_at, system_at
from pmor.model.petsc_objects import gathered, is_petsc
from pmor.model.system import System, with_channels

# This many times above the band, a coefficient has come to follow its highest power of s.
_FAR = 1e20
# A part of a coefficient that is this small beside the whole at the top of the band is none.
_ABSENT = 1e-9


def as_state(value: Any, order: int, name: str) -> Array:
    """One real number for all unknowns, or one for each."""
    if is_finite_number(value):
        value = np.full(order, value)
    vector = to_dense(as_matrix(gathered(value, name) if is_petsc(value) else value, name))
    if sorted(vector.shape) != [1, order]:
        raise InputError(f"{name} is {vector.shape[0]} x {vector.shape[1]}; give one number, or a vector of {order}")
    if np.iscomplexobj(vector):
        raise InputError(f"{name} is complex; give real values")
    return vector.ravel()


def state_factors(K: AffineSum, ranges: Ranges) -> list[Coefficient | None]:
    """For each term, what multiplies K_j x0 in the initial input. None stands for zero."""
    factors = []
    for number, (coefficient, _) in enumerate(K, 1):
        if not np.isfinite(value := coefficient_at(coefficient, ranges.generic)(np.array(0j))):
            raise InputError(f"K term {number} is not finite at s = 0, so the model cannot rest in an initial state")
        factors.append(_scaled_value(coefficient, ranges, 0.0, "-1") if value else None)
    return factors


def velocity_factors(K: AffineSum, ranges: Ranges, frequency: float) -> list[Coefficient | None]:
    """Likewise for K_j v0. `frequency` is the top of the band."""
    factors, far = [], _FAR * frequency
    for number, (coefficient, _) in enumerate(K, 1):
        values = coefficient_at(coefficient, ranges.generic)(np.array([1j * frequency, far, 2 * far]))
        whole, mass, later = abs(values) / np.array([frequency, far, 2 * far]) ** 2
        if not later <= (1 + _ABSENT) * mass:
            raise InputError(f"K term {number} grows faster than s**2, so a velocity does not settle how it starts")
        has_mass = mass > _ABSENT * whole
        factors.append(_scaled_value(coefficient, ranges, far, f"s*{number_text(far**-2)}") if has_mass else None)
    if not any(factors):
        raise InputError("an initial velocity needs a term in s**2, and K has none; leave the velocity out")
    return factors


def _scaled_value(coefficient: Coefficient, ranges: Ranges, s: float, factor: str) -> Coefficient:
    """The factor times the value at s, which stays an expression if it depends on a parameter."""
    if isinstance(coefficient, Expression) and coefficient.names & ranges.ends.keys():
        value = ast.unparse(substituted(coefficient.tree, {"s": ast.Constant(s)}))
        return as_coefficient(f"{factor}*({value})", coefficient.constants)
    return as_coefficient(f"{factor}*{number_text(complex(coefficient(np.array(s + 0j))))}", {})


@dataclass(frozen=True, eq=False)
class Start:
    """What a model, full or reduced, needs to start from its initial state."""

    system: System
    """The model with the initial input after its own. Its further terms of B and D follow the model's own."""
    heights: Array
    """Of the step on the initial input. Empty if there is no such input, since the state stays as it is."""
    outputs: Array
    """C_j x0, as terms x outputs."""

    def at(self, model: System) -> Self:
        """With the values that the constants have in this model."""
        values: dict[str, Any] = dict(model.constants)
        return replace(self, system=system_at(self.system, values))

    @property
    def offset(self) -> Array:
        """C(0) x0."""
        return (self.system.C.weights(np.array(0j)) @ self.outputs).real

    def without_input(self, given: System) -> System:
        """A small system without the initial input and the terms that only it needs. `given` is the user's model."""
        system = with_channels(self.system, np.arange(given.inputs), np.arange(given.outputs))

        def needed(terms: AffineSum | None, own: AffineSum | None) -> AffineSum | None:
            kept = [term for j, term in enumerate(terms or ()) if j < len(own or ()) or to_dense(term.matrix).any()]
            return AffineSum(tuple(kept)) if kept else None

        return System(
            system.K, needed(system.B, given.B), system.C, needed(system.D, given.D), constants=system.constants
        )
