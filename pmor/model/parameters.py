"""Constants that vary over ranges, and a system at given values of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pmor.errors import InputError
from pmor.model.affine import AffineSum, Term
from pmor.model.coefficient import Coefficient, Expression, Product
from pmor.model.expression import Constants, check_constants, is_finite_number
from pmor.model.matrix import Array, to_floating
from pmor.model.structure import powers_of_s
from pmor.model.system import System

Values = Mapping[str, float]

# A positive range is logarithmic from a decade on. 1e-6 / 1e-7 rounds to a little less than 10.
_DECADE = 10 * (1 - 1e-12)


@dataclass(frozen=True)
class Ranges:
    """A box of parameter values. A *place* in it has one coordinate from 0 to 1 for each parameter."""

    ends: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.ends)

    def __str__(self) -> str:
        return ", ".join(f"{name} from {low:g} to {high:g}" for name, (low, high) in self.ends.items())

    def is_logarithmic(self, name: str) -> bool:
        low, high = self.ends[name]
        return low > 0 and high >= _DECADE * low

    def between(self, name: str, share: Any) -> Array:
        """The value at this share of the way through a range. The ends are exact."""
        low, high = self.ends[name]
        if self.is_logarithmic(name):
            return np.clip(low ** (1 - share) * high**share, low, high)
        return np.clip(low * (1 - share) + high * share, low, high)

    def values(self, place: Array) -> dict[str, float]:
        return {name: float(self.between(name, share)) for name, share in zip(self.ends, place, strict=True)}

    def place(self, values: Constants) -> Array:
        shares = []
        for name, ends in self.ends.items():
            points = np.array([*ends, np.clip(values[name].real, *ends)])
            low, high, value = np.log(points) if self.is_logarithmic(name) else points
            shares.append((value - low) / (high - low))
        return np.array(shares)

    @cached_property
    def centre(self) -> dict[str, float]:
        return self.values(np.full(len(self), 0.5))

    @cached_property
    def generic(self) -> dict[str, float]:
        """Values at which no coefficient vanishes by chance, as it may at a round one."""
        return self.values(np.sqrt(np.arange(len(self)) + 0.3183) % 1)

    def checked(self, values: Mapping[str, Any]) -> dict[str, float]:
        for name, value in values.items():
            if name not in self.ends:
                known = f"use one of: {', '.join(self.ends)}" if self else "it has none; reduce it with a range"
                raise InputError(f"{name!r} is no parameter of this model; {known}")
            if not _is_real(value):
                raise InputError(f"the parameter {name} is {value!r}; give a finite real number")
        return {name: float(value) for name, value in values.items()}

    def excursions(self, values: Constants) -> list[str]:
        """A warning for each value outside its range."""
        return [
            f"{name} = {values[name]:g} is outside the range that the model was built for, {low:g} to {high:g}"
            for name, (low, high) in self.ends.items()
            if name in values and not low <= values[name].real <= high
        ]


NO_RANGES = Ranges()


def _is_real(value: Any) -> bool:
    return is_finite_number(value) and not np.iscomplexobj(value)


def as_ranges(given: Any) -> Ranges:
    if not isinstance(given, Mapping):
        raise InputError(f"parameters is {given!r:.60}; give a range for each name, like {{'h': (1, 1e4)}}")
    check_constants(dict.fromkeys(given, 0))
    for name, ends in given.items():
        if not (isinstance(ends, list | tuple | np.ndarray) and len(ends) == 2 and all(map(_is_real, ends))):
            raise InputError(f"the range of {name} is {ends!r:.60}; give two finite real numbers [low, high]")
        if ends[0] >= ends[1]:
            fault = "empty" if ends[0] == ends[1] else "reversed"
            raise InputError(f"the range [{ends[0]:g}, {ends[1]:g}] of {name} is {fault}; give low < high")
    return Ranges({name: (float(low), float(high)) for name, (low, high) in given.items()})


def values_text(values: Values) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())


def nominal_text(system: System, ranges: Ranges) -> str:
    return values_text({name: system.constants[name].real for name in ranges.ends})


def system_at(system: System, values: Values) -> System:
    """The same matrices, with other values of some constants."""
    if not values:
        return system
    constants = {**system.constants, **values}
    sums = {role: _sum_at(terms, constants) for role, terms in system.sums.items()}
    return System(sums["K"], sums["B"], sums["C"], sums.get("D"), constants=constants, fixed=system.fixed)


def coefficient_at(coefficient: Coefficient, values: Mapping[str, Any]) -> Coefficient:
    """Arrays of values go with an array of points."""
    if isinstance(coefficient, Product):
        left, right = (coefficient_at(factor, values) for factor in (coefficient.left, coefficient.right))
        return replace(coefficient, left=left, right=right)
    if not isinstance(coefficient, Expression):
        return coefficient
    return replace(coefficient, constants={**coefficient.constants, **values})


def _sum_at(terms: AffineSum, constants: Constants) -> AffineSum:
    moved = AffineSum(tuple(Term(coefficient_at(c, constants), matrix) for c, matrix in terms))
    if isinstance(terms[0].matrix, np.ndarray) and "stack" in vars(terms):
        # A search holds hundreds of these, which must not each copy the matrices.
        vars(moved).update(stack=terms.stack, is_symmetric=terms.shape[0] == terms.shape[1] and terms.is_symmetric)
    return moved


def weights_at(terms: AffineSum, s: Array, values: Mapping[str, Array]) -> Array:
    """The coefficients, points x terms, where each point has values of its own."""
    return np.stack([coefficient_at(coefficient, values)(s) for coefficient, _ in terms], axis=-1)


def by_powers(terms: AffineSum, ranges: Ranges, degree: int) -> list[list[tuple[Expression, Array]]] | None:
    """For 1, s, s**2, ..., the matrices that it multiplies, with factors that depend on the parameters alone."""
    found: list[list[tuple[Expression, Array]]] = [[] for _ in range(degree + 1)]
    for (coefficient, _), matrix in zip(terms, terms.stack, strict=True):
        if not isinstance(coefficient, Expression):
            return None
        powers = powers_of_s(coefficient.tree, coefficient.constants, ranges.ends, degree)
        if powers is None or max(powers) > degree:
            return None
        for power, tree in powers.items():
            found[power].append((Expression(tree, coefficient.constants), to_floating(matrix)))
    return found
