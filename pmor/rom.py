"""The reduced model as users hold it. Nothing here needs MPI or PETSc."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pmor import messages
from pmor.analysis import time_response
from pmor.analysis.frequency_response import FrequencyResponse, channels_to_draw, frequency_response
from pmor.analysis.passivity import Passivity, as_kind, passivity
from pmor.analysis.poles import Poles, pole_values, poles_in, polynomial_poles
from pmor.analysis.response import sensitivities
from pmor.analysis.stability import Stability, growing_among, stability
from pmor.analysis.state_space import block_form, first_order
from pmor.analysis.time_response import TimeResponse
from pmor.errors import InputError
from pmor.io.exports import toolboxes
from pmor.io.storage import romfile
from pmor.io.storage.atomic import PathLike, write_together
from pmor.io.storage.romfile import Rom
from pmor.model.band import Band, as_band, as_unit
from pmor.model.matrix import Array
from pmor.model.parameters import NO_RANGES, Ranges, system_at, values_text
from pmor.model.ports import Ports, numbered
from pmor.model.system import System, is_polynomial, is_real, solve_batch, with_channels
from pmor.rational.realization import FirstOrder, linearised

_EXACT = 1e-6


class ReducedModel(System):
    """A small system that knows the band it was built for. `reduce`, `load`, `loewner` and `tfirka` make one.

    Frequencies are in rad/s, unless a method takes a `unit`. Wherever a method takes a `band`, that is one pair
    (low, high) or a list of pairs, and the default is the model's own.
    """

    _band: Band | None
    _ranges: Ranges
    _ports: Ports
    _errors: Mapping[str, float]
    _varied: frozenset[str]

    def __init__(
        self,
        system: System,
        band: Band | None = None,
        ranges: Ranges = NO_RANGES,
        ports: Ports | None = None,
        errors: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(system.K, system.B, system.C, system.D, constants=system.constants, fixed=system.fixed)
        ports = ports or numbered(system.inputs, system.outputs)
        vars(self).update(
            _band=band, _ranges=ranges, _ports=ports, _errors=errors or {}, _varied=frozenset(ranges.ends)
        )

    @property
    def input_names(self) -> tuple[str, ...]:
        """One for each column of H."""
        return self._ports.inputs.names

    @property
    def output_names(self) -> tuple[str, ...]:
        """One for each row of H."""
        return self._ports.outputs.names

    @property
    def band(self) -> tuple[tuple[float, float], ...] | None:
        """The intervals, in rad/s, that the model was built for."""
        return self._band.intervals if self._band else None

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter. `constants` has their nominal values."""
        return dict(self._ranges.ends)

    @property
    def errors(self) -> dict[str, float]:
        """The largest errors in the band that are known, by measure: as its run estimated them, or `couple` expects."""
        return dict(self._errors)

    def at(self, /, **values: float) -> "ReducedModel":
        """An ordinary model for these values of the parameters. The others keep their nominal ones."""
        system, is_inside = self._at(values), not self._ranges.excursions(values)
        model = ReducedModel(system, self._band, NO_RANGES, self._ports, self._errors if is_inside else {})
        vars(model).update(_varied=self._varied)
        return model

    def sensitivities(self, s: ArrayLike, /, **values: float) -> dict[str, Array]:
        """The exact derivative of `at(**values).response(s)` with respect to each parameter."""
        return sensitivities(self._at(values), np.asarray(s, dtype=complex).ravel(), self._ranges.ends)

    def _at(self, values: dict[str, float]) -> System:
        values = self._ranges.checked(values)
        messages.warn(self._ranges.excursions(values))
        return system_at(self, values)

    def save(self, path: PathLike) -> None:
        """Write a ROM file, which `load` reads."""
        write_together({Path(path): romfile.rom_bytes(rom_of(self))})

    def sweep(
        self,
        band: Any = None,
        *,
        unit: str | None = None,
        points: int = 400,
        grid: str = "refined",
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
    ) -> FrequencyResponse:
        """The frequencies `omega` of a grid, in rad/s, and `H` there. It warns outside the model's band.

        The grid "refined" starts from this many points, and adds those that show each resonance. The grids "log" and
        "linear" add none. With the names of some `inputs` or `outputs`, H has only these columns or rows.
        """
        warn_outside(chosen := band_for(self, band, unit), self._band)
        return frequency_response(with_channels(self, *self._ports.numbers(inputs, outputs)), chosen, points, grid)

    def plot(self, ax: Any = None, band: Any = None, *, unit: str | None = None) -> Any:
        """Draw |H| of the four strongest channels on Matplotlib axes, and return the axes.

        A pair of axes gets the phase on its second. Without any, a new figure of pyplot is made. The plot is in the
        `unit` of `band`, or else in the one that the model was built with.
        """
        from pmor.report.plots import draw_response

        view = band_for(self, band, unit)
        warn_outside(view, self._band)
        channels = channels_to_draw(self, view)
        swept = frequency_response(with_channels(self, *channels), view, 400, "refined")
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        if len(axes := list(np.ravel(ax))) > 2:
            raise InputError(f"plot got {len(axes)} axes; give one for the magnitude, or two for the phase too")
        draw_response(
            axes,
            swept.omega,
            swept.H,
            self._ports.selected(*channels),
            view,
            shaded=None if band is None else self._band,
        )
        return ax

    def export(
        self,
        path: PathLike,
        *,
        kind: str | None = None,
        z0: float | None = None,
        first_order: bool = False,
        fmi: int | None = None,
        platforms: Sequence[str] = (),
        band: Any = None,
        unit: str | None = None,
        force: bool = False,
        superelement: bool = False,
        first_point: int | None = None,
    ) -> list[str]:
        """Write the model for another program, like `pmor export`. A doubt about the file raises a `PmorWarning`.

        Args:
            path: Its ending picks the format: .mat, .cir or .sp, .sNp or .ts, .fmu, or none for a folder of Matrix
                Market files.
            kind: For SPICE and Touchstone, whether H is an impedance "Z", an admittance "Y" or a scattering matrix "S".
                A model of a netlist knows that.
            z0: The reference resistance of scattering parameters. The default is 50 ohm.
            first_order: For matrices, whether to write E, A, B, C and D in place of the structured terms.
            fmi: The version of an FMU, 2 or 3. The default is 2.
            platforms: Those of an FMU's binaries, such as "win64". The default is this machine's.
            band: Where a fitted form must hold, and the range of a Touchstone file.
            unit: That of `band`.
            force: Whether to replace a file that is no earlier export.
            superelement: Whether to write the ports as physical coordinates and the rest as modal ones. The ending is
                then .pch or .bdf for Nastran, .inp for Abaqus, or .mat.
            first_point: The first number of the points that a superelement adds to its host. The default is 90000001.

        Returns:
            What the export states, line by line, such as the error that it adds and whether it is passive.
        """
        from pmor.io.exports import formats, ownership, simulators, superelements

        out = Path(path)
        if first_order if superelement else first_point is not None:
            raise InputError("--first-point goes with --superelement, and --first-order does not; leave one out")
        writer = None if superelement else formats.simulator_writer(out)
        platforms = [platforms] if isinstance(platforms, str) else list(platforms)
        formats.check_options(writer, kind, z0, fmi, platforms)
        ownership.require_replaceable([] if force else [out])
        with messages.logged() as log:
            first = len(log.statements)
            if superelement:
                chosen = band_for(self, band, unit)
                write_together({out: superelements.superelement_bytes(rom_of(self), out, chosen, first_point)})
            elif writer:
                warn_outside(chosen := band_for(self, band, unit), self._band)
                write_together({out: writer(simulators.Request(rom_of(self), out, chosen, kind, z0, fmi, platforms))})
            else:
                form = self.first_order(band_for(self, band, unit)) if first_order else None
                formats.write_matrices(rom_of(self), out, form, force=force)
            messages.say(f"wrote {out}")
            return log.statements[first:]

    def poles(self, band: Any = None) -> Poles:
        """The poles whose frequency lies in the band: their `values`, `frequencies`, `damping_ratios`, `residuals`."""
        return poles_in(self, band_for(self, band))

    def poles_along(self, name: str, values: ArrayLike, band: Any = None) -> Poles:
        """The poles at these values of one parameter, as values x branches, with NaN outside the band.

        A branch is told by its mode, so it keeps its column through a crossing. It warns if a pole grows.
        """
        from pmor.analysis.paths import pole_paths

        chosen, places = band_for(self, band), [self._ranges.checked({name: value}) for value in np.ravel(values)]
        if not places:
            raise InputError(f"there are no values of {name}; give at least one")
        numbers = np.array([place[name] for place in places])
        with messages.logged():
            messages.warn(one for end in (min, max) for one in self._ranges.excursions({name: end(numbers)}))
            paths = pole_paths(self, chosen, name, numbers)
            for place, row in zip(places, paths, strict=True):
                if len(growing_among(system_at(self, place).K, chosen, row[np.isfinite(row)])):
                    messages.warn([f"a pole grows, first at {values_text(place)}"])
                    break
        return Poles(paths, np.full(paths.shape, np.nan))

    def stability(self, band: Any = None) -> Stability:
        """The `verdict` "stable", "unstable" or "not established", its `grounds`, and the `region` searched."""
        return stability(self, band_for(self, band))

    def passivity(self, kind: str, band: Any = None) -> Passivity:
        """Whether H can give out energy as an impedance "Z", an admittance "Y" or a scattering matrix "S".

        The result has a `verdict`, its `grounds`, the `violations` as ranges of frequencies, and their `depth`.
        """
        return passivity(self, band_for(self, band), as_kind(kind, self))

    def simulate(
        self,
        duration: float | None = None,
        input: PathLike | tuple[ArrayLike, ArrayLike] = "step",
        *,
        points: int = 1001,
        band: Any = None,
    ) -> TimeResponse:
        """The response from rest: `times`, `outputs`, and the `error` of the time stepping.

        Args:
            duration: In seconds. The default is that of a table, or else the time that the model takes to settle.
            input: "step" or "impulse" on each input in turn, or a table: (times, values), or a file that has a time
                and the inputs on each row.
            points: How many equally spaced times.
            band: Where the resonances lie that the steps must resolve.
        """
        chosen = band_for(self, band)
        with messages.logged():
            excitation = self._excitation(input)
            if duration is None and not isinstance(excitation, str):
                duration = float(excitation[0].max(initial=0))
            elif duration is None:
                duration = time_response.settling_time(pole_values(self, chosen), chosen.centre)
            response = time_response.simulate(self, chosen, duration, excitation, points)
            messages.warn(response.warnings)
        return response

    def _excitation(self, given: PathLike | tuple[ArrayLike, ArrayLike]) -> str | tuple[Array, Array]:
        if not isinstance(given, str | os.PathLike):
            return np.asarray(given[0]), np.asarray(given[1])
        if isinstance(given, str) and (
            given in ("step", "impulse") or not (Path(given).suffix or Path(given).exists())
        ):
            return given
        from pmor.io.problems.load_table import read_loads

        notices: list[str] = []
        table = read_loads(Path(given), self._ports.inputs, notices)
        messages.notify(notices)
        return table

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
        messages.warn([f"this first-order form is a fit, with a peak error of {error:.1e} in the band"])


def rom_of(model: ReducedModel) -> Rom:
    return Rom(model, model._band, model._ranges, model._ports, model._errors)


def varied_in(model: ReducedModel) -> frozenset[str]:
    """The names of its parameters, also after `at` has fixed them."""
    return model._varied


def warn_outside(band: Band, built_for: Band | None) -> None:
    if built_for and not built_for.covers(band):
        messages.warn([f"this reaches outside the band that the model was built for, {built_for}"])


def band_for(model: ReducedModel, band: Any, unit: str | None = None) -> Band:
    """The given band, else the model's own, else one that holds all poles of a polynomial model."""
    if band is not None:
        return as_band(band, unit or "rad/s")
    if model._band is not None:
        return replace(model._band, unit=as_unit(unit or model._band.unit))
    if model.K.degree is None:
        raise InputError("this model does not record a band; give one")
    sizes = abs(polynomial_poles(model.K)[0])
    return Band(((0.0, float(2 * sizes.max(initial=0)) or 1.0),), as_unit(unit or "rad/s"))


def load(path: PathLike) -> ReducedModel:
    """Read a ROM file, or the one in the output folder of a run."""
    return ReducedModel(*romfile.read_rom(romfile.rom_file(Path(path))))
