"""One positive factor for each output and each input, such as their units."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pmor.model.matrix import Array
from pmor.model.system import System


@dataclass(frozen=True, eq=False)
class PortScales:
    """They take H to diag(outputs) H diag(inputs)."""

    outputs: Array
    inputs: Array

    @classmethod
    def ones(cls, outputs: int, inputs: int) -> Self:
        return cls(np.ones(outputs), np.ones(inputs))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.outputs), len(self.inputs)

    @property
    def are_ones(self) -> bool:
        return bool((self.outputs == 1).all() and (self.inputs == 1).all())

    @property
    def inverse(self) -> "PortScales":
        return PortScales(1 / self.outputs, 1 / self.inputs)

    def times(self, other: "PortScales") -> "PortScales":
        return PortScales(self.outputs * other.outputs, self.inputs * other.inputs)

    def first_inputs(self, count: int) -> "PortScales":
        return PortScales(self.outputs, self.inputs[:count])

    def of_values(self, values: Array) -> Array:
        """For H, or for a stack of its values."""
        with np.errstate(invalid="ignore"):
            return self.outputs[:, None] * values * self.inputs

    def of_feedthrough(self, system: System) -> System:
        """Scale D alone, for a large system whose B and C are scaled where they are held."""
        if system.D is None or self.are_ones:
            return system
        D = system.D.with_matrices(self.of_values(system.D.stack))
        return System(system.K, system.B, system.C, D, constants=system.constants, fixed=system.fixed)

    def of_model(self, model: System) -> System:
        """For a small system. Its states stay the same."""
        if self.are_ones:
            return model
        B = model.B.with_matrices(model.B.stack * self.inputs)
        C = model.C.with_matrices(self.outputs[:, None] * model.C.stack)
        return self.of_feedthrough(System(model.K, B, C, model.D, constants=model.constants))
