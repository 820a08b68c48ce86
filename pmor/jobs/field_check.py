"""The true error of a stored field: each row of each quantity, against solves of the full model."""

import numpy as np

from pmor.backends.backend import Backend
from pmor.backends.journal import Question
from pmor.io.storage.basisfile import Basis
from pmor.io.storage.romfile import Rom
from pmor.methods.adaptive.field import FLOOR, relative, with_floors
from pmor.model.field import STATE
from pmor.model.lifting import amplitudes
from pmor.model.matrix import Array
from pmor.results.fields import coordinate_system


def field_errors(backend: Backend, rom: Rom, basis: Basis, omega: Array) -> dict[str, Array]:
    """For each quantity, the error at each frequency: of the worst input, in the worse of the two norms."""
    inputs, names = backend.system.inputs, list(backend.quantities)
    system, prescribed = (
        coordinate_system(rom, basis),
        amplitudes(backend.constraints.lifting.prescribed, backend.system),
    )
    lengths = {name: np.linalg.norm(basis.factor(name)[:, -rom.system.order :]) for name in names}
    typical = np.array([lengths[name] / lengths[STATE] for name in names])
    loads, errors = np.diag(backend.units.inputs), []
    for first in range(0, len(omega), backend.plan.groups):
        samples = backend.solve([Question(1j * w, loads) for w in omega[first : first + backend.plan.groups]])
        for slot, sample in enumerate(samples):
            s = np.array(sample.point)
            truth, coordinates = backend.field_values(slot, prescribed.at(s)), system.response(s)[0, :, :inputs]
            sizes = np.array([_norms(values) for values in truth])
            misses = [
                _norms(values - basis.values(name, coordinates)) for name, values in zip(names, truth, strict=True)
            ]
            sizes = with_floors(sizes, FLOOR * typical[:, None] * sizes[0, 0])
            errors.append(relative(np.array(misses), sizes).max(axis=(1, 2)))
    return dict(zip(names, np.transpose(errors), strict=True))


def _norms(values: Array) -> Array:
    """The 2-norm and the largest entry of each column."""
    return np.array([np.linalg.norm(values, axis=0), abs(values).max(axis=0)])
