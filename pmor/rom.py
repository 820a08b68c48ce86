"""The reduced model as users hold it. Nothing here needs MPI or PETSc."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pmor.analysis import time_response
from pmor.analysis.passivity import Passivity, as_kind, passivity
from pmor.analysis.poles import Poles, poles_in, polynomial_poles
from pmor.analysis.response import sensitivities
from pmor.analysis.stability import Stability, stability
from pmor.analysis.state_space import block_form, first_order
from pmor.analysis.time_response import TimeResponse
from pmor.errors import InputError, PmorWarning
from pmor.io.exports import toolboxes
from pmor.io.storage import romfile
from pmor.io.storage.atomic import write_together
from pmor.model.band import Band, as_band
from pmor.model.matrix import Array
from pmor.model.parameters import NO_RANGES, Ranges, system_at
from pmor.model.ports import Ports, numbered
from pmor.model.system import System, is_polynomial, is_real, solve_batch
from pmor.rational.realization import FirstOrder, linearised

PathLike = str | os.PathLike[str]
_EXACT = 1e-6


class ReducedModel(System):
    """A small system that knows the band it was built for. `reduce`, `load`, `loewner` and `tfirka` make one."""

    _band: Band | None
    _ranges: Ranges
    _ports: Ports
    _errors: Mapping[str, float]

    def __init__(
        self,
        system: System,
        band: Band | None = None,
        ranges: Ranges = NO_RANGES,
        ports: Ports | None = None,
        errors: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(system.K, system.B, system.C, system.D, constants=system.constants, fixed=system.fixed)
        object.__setattr__(self, "_band", band)
        object.__setattr__(self, "_ranges", ranges)
        object.__setattr__(self, "_ports", ports or numbered(system.inputs, system.outputs))
        object.__setattr__(self, "_errors", errors or {})

    @property
    def input_names(self) -> tuple[str, ...]:
        return self._ports.inputs.names

    @property
    def output_names(self) -> tuple[str, ...]:
        return self._ports.outputs.names

    @property
    def band(self) -> tuple[tuple[float, float], ...] | None:
        """The intervals, in rad/s, that the model was built for."""
        return self._band.intervals if self._band else None

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter. `constants` has their nominal values."""
        return dict(self._ranges.ends)

    def at(self, /, **values: float) -> "ReducedModel":
        """An ordinary model for these values of the parameters. The others keep their nominal ones."""
        system, is_inside = self._at(values), not self._ranges.excursions(values)
        return ReducedModel(system, self._band, NO_RANGES, self._ports, self._errors if is_inside else {})

    def sensitivities(self, s: ArrayLike, /, **values: float) -> dict[str, Array]:
        """The exact derivative of `at(**values).response(s)` with respect to each parameter."""
        return sensitivities(self._at(values), np.asarray(s, dtype=complex).ravel(), self._ranges.ends)

    def _at(self, values: dict[str, float]) -> System:
        values = self._ranges.checked(values)
        for message in self._ranges.excursions(values):
            warnings.warn(message, PmorWarning, stacklevel=3)
        return system_at(self, values)

    def save(self, path: PathLike) -> None:
        write_together({Path(path): romfile.rom_bytes(self, self._band, self._ranges, self._ports, self._errors)})

    def poles(self, band: Any = None) -> Poles:
        """The poles whose frequency lies in the band (rad/s), which defaults to the model's."""
        return poles_in(self, band_for(self, band))

    def stability(self, band: Any = None) -> Stability:
        return stability(self, band_for(self, band))

    def passivity(self, kind: str, band: Any = None) -> Passivity:
        """Whether H can give out energy as an impedance 'Z', an admittance 'Y' or a scattering matrix 'S'."""
        return passivity(self, band_for(self, band), as_kind(kind, self))

    def simulate(
        self,
        duration: float,
        input: str | tuple[ArrayLike, ArrayLike] = "step",
        *,
        points: int = 1001,
        band: Any = None,
    ) -> TimeResponse:
        """The response from rest to 'step', 'impulse' or a table (times, values), at equally spaced times."""
        excitation = input if isinstance(input, str) else (np.asarray(input[0]), np.asarray(input[1]))
        response = time_response.simulate(self, band_for(self, band), duration, excitation, points)
        for message in response.warnings:
            warnings.warn(message, PmorWarning, stacklevel=2)
        return response

    def field(self, s: complex, basis: PathLike) -> Array:
        """The full state K(s)^-1 B(s), unknowns x inputs, from the basis file of the same run."""
        point = np.array([s], dtype=complex)
        return romfile.expand(Path(basis), self, point, solve_batch(self.K.at(point), self.B.at(point))[0])

    def first_order(self, band: Any = None) -> FirstOrder:
        """E, A, B, C, D: exact if all coefficients are polynomials, else a fit on the band with its `error`."""
        if is_polynomial(self):
            return linearised(self)
        return first_order(self, band_for(self, band))

    def to_pymor(self) -> Any:
        """A SecondOrderModel if the structure is one, else an LTIModel of the first-order form. Parameters stay."""
        if self._ranges:
            return toolboxes.pymor_parametric(self, self._ranges)
        if toolboxes.is_second_order(self):
            return toolboxes.pymor_second_order(self)
        form = self.first_order()
        _announce_fit(self, form.error)
        return toolboxes.pymor_first_order(form)

    def to_control(self) -> Any:
        """A python-control StateSpace of the first-order form."""
        if not is_real(self, (band := band_for(self, None)).centre):
            raise InputError("python-control takes only real models, and this one is complex; use to_pymor()")
        form = block_form(self, band)
        _announce_fit(self, form.error)
        return toolboxes.control_state_space(form, self._ports)


def _announce_fit(model: System, error: float) -> None:
    if not is_polynomial(model) or error > _EXACT:
        message = f"this first-order form is a fit, with a peak error of {error:.1e} in the band"
        warnings.warn(message, PmorWarning, stacklevel=3)


def ports_of(model: ReducedModel) -> Ports:
    return model._ports


def errors_of(model: ReducedModel) -> Mapping[str, float]:
    """Against the full model on its band, by measure, as its run estimated them. Empty if none is known."""
    return model._errors


def band_for(model: ReducedModel, band: Any) -> Band:
    """The given band, else the model's own, else one that holds all poles of a polynomial model."""
    if band is not None:
        return as_band(band)
    if model._band is not None:
        return model._band
    if model.K.degree is None:
        raise InputError("this model does not record a band; give one")
    sizes = abs(polynomial_poles(model.K)[0])
    return as_band((0, 2 * sizes.max(initial=0) or 1.0))


def load(path: PathLike) -> ReducedModel:
    """Read a ROM file."""
    return ReducedModel(*romfile.read_rom(Path(path)))
