"""The sizes of the columns of B and of C^T. Divided by these, a model is the same in all units of its ports."""

import numpy as np

from pmor.backends.communication.team import Team
from pmor.model.affine import AffineSum
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.port_scales import PortScales
from pmor.model.system import System

_FREQUENCIES = 9


def port_sizes(team: Team, system: System, band: Band, B: list[Array], Ct: list[Array]) -> PortScales:
    """From this rank's rows of the terms. A port that is zero gets the size 1. Collective."""

    def sizes(terms: AffineSum, blocks: list[Array]) -> Array:
        typical = np.median(np.nan_to_num(abs(terms.weights(1j * band.spread(_FREQUENCIES)))), axis=0)
        lengths = np.sqrt(team.sum(np.array([np.linalg.norm(block, axis=0) ** 2 for block in blocks])))
        found = typical / (typical.max() or 1) @ lengths
        return np.where(found > 0, found, 1)

    return PortScales(sizes(system.C, Ct), sizes(system.B, B))


def divide_ports(scales: PortScales, B: list[Array], Ct: list[Array]) -> None:
    """In place."""
    for factors, blocks in ((scales.inputs, B), (scales.outputs, Ct)):
        for block in blocks:
            block /= factors
