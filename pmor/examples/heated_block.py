"""A steel mould with a copper core and a ceramic plate, four cartridge heaters and four thermocouples.

It is a cube that loses heat through a film on all its faces, in cell-centred finite volumes. The inputs are
watts, and the outputs are kelvins above the surroundings.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pmor.errors import InputError
from pmor.examples.bricks import Bricks
from pmor.io.problems.problem import Problem
from pmor.model.band import as_band
from pmor.model.matrix import Array, RowSource, Sparse, Transposed
from pmor.model.system import System

Box = tuple[tuple[float, float], ...]
"""The ends along x, y and z, as parts of the edge."""

_EDGE = 0.1
# Conductivity in W/(m K), and capacity in J/(m^3 K). A later material replaces an earlier one.
_MATERIALS: tuple[tuple[Box, float, float], ...] = (
    (((0.0, 1.0), (0.0, 1.0), (0.0, 1.0)), 30.0, 3.6e6),
    (((0.3, 0.7), (0.3, 0.6), (0.4, 0.9)), 390.0, 3.4e6),
    (((0.0, 1.0), (0.0, 1.0), (0.1, 0.2)), 2.0, 2.7e6),
)
_HEATERS: tuple[Box, ...] = (
    ((0.1, 0.2), (0.1, 0.8), (0.3, 0.4)),
    ((0.8, 0.9), (0.2, 0.9), (0.3, 0.4)),
    ((0.2, 0.8), (0.7, 0.8), (0.7, 0.8)),
    ((0.4, 0.5), (0.4, 0.5), (0.5, 0.8)),
)
_SENSORS: tuple[Box, ...] = (
    ((0.55, 0.6), (0.45, 0.5), (0.85, 0.9)),
    ((0.2, 0.25), (0.4, 0.45), (0.35, 0.4)),
    ((0.85, 0.9), (0.8, 0.85), (0.6, 0.65)),
    ((0.45, 0.5), (0.45, 0.5), (0.0, 0.05)),
)


@dataclass
class _OnCells(RowSource):
    shape: tuple[int, int]
    grid: Bricks

    @property
    def widths(self) -> Array:
        return _EDGE / np.array(self.grid.counts)

    def materials(self, cells: Array) -> tuple[Array, Array]:
        """The conductivity and the capacity at each cell's centre."""
        centres, which = (cells + 0.5) / np.array(self.grid.counts)[:, None], np.zeros(cells.shape[1], dtype=int)
        for number, (box, *_) in enumerate(_MATERIALS[1:], 1):
            which[np.all([(lo <= x) & (x < hi) for x, (lo, hi) in zip(centres, box, strict=True)], axis=0)] = number
        conductivities, capacities = np.array([properties for _, *properties in _MATERIALS]).T
        return conductivities[which], capacities[which]

    def faces(self, cells: Array) -> Iterator[tuple[int, Array, Array]]:
        """For each of the six directions: its axis, which cells have a neighbour there, and those neighbours."""
        for axis, count in enumerate(self.grid.counts):
            for step in (-1, 1):
                inside = (cells[axis] + step >= 0) & (cells[axis] + step < count)
                yield axis, inside, cells[:, inside] + step * (np.arange(3) == axis)[:, None]

    def diagonal(self, values: Array, start: int) -> Sparse:
        rows = np.flatnonzero(values).astype(np.int32)
        return sp.csr_array((values[rows], (rows, rows + np.int32(start))), shape=(len(values), self.shape[1]))


class _Capacity(_OnCells):
    def rows(self, start: int, stop: int) -> Sparse:
        return self.diagonal(self.widths.prod() * self.materials(self.grid.cells(start, stop))[1], start)


class _Surface(_OnCells):
    def rows(self, start: int, stop: int) -> Sparse:
        areas, faces = self.widths.prod() / self.widths, self.faces(self.grid.cells(start, stop))
        return self.diagonal(np.sum([areas[axis] * ~inside for axis, inside, _ in faces], axis=0), start)


class _Conduction(_OnCells):
    def rows(self, start: int, stop: int) -> Sparse:
        cells = self.grid.cells(start, stop)
        resistivity = 1 / self.materials(cells)[0]
        values, columns = np.zeros((stop - start, 7)), np.zeros((stop - start, 7), dtype=np.int32)
        for place, (axis, inside, neighbours) in enumerate(self.faces(cells)):
            # Two half cells in series.
            resistance = (resistivity[inside] + 1 / self.materials(neighbours)[0]) * self.widths[axis] / 2
            values[inside, place] = -self.widths.prod() / self.widths[axis] / resistance
            columns[inside, place] = self.grid.numbers(neighbours)
        values[:, -1], columns[:, -1] = -values.sum(axis=1), np.arange(start, stop)
        stored = values != 0
        pointers = np.r_[0, np.cumsum(stored.sum(axis=1))].astype(np.int32 if values.size < 2**31 else np.int64)
        rows = sp.csr_array((values[stored], columns[stored], pointers), shape=(stop - start, self.shape[1]))
        rows.sort_indices()
        return rows


@dataclass
class _Shares(_OnCells):
    """One column for each box: the part of its volume that lies in each cell."""

    boxes: tuple[Box, ...]

    def rows(self, start: int, stop: int) -> Sparse:
        cells, shares = self.grid.cells(start, stop), np.ones((stop - start, len(self.boxes)))
        for column, box in enumerate(self.boxes):
            for places, count, (lo, hi) in zip(cells, self.grid.counts, box, strict=True):
                shares[:, column] *= (np.diff(np.clip(np.arange(count + 1) / count, lo, hi)) / (hi - lo))[places]
        return sp.csr_array(shares)


def problem(size: int = 27_000) -> Problem:
    if not 8 <= size <= 1_000_000_000:
        raise InputError(f"the heated block cannot have {size} unknowns; give a --size from 8 to 1000000000")
    across = round(size ** (1 / 3))
    grid = Bricks((across, across, round(size / across**2)))
    square = grid.size, grid.size
    K = [("s", _Capacity(square, grid)), (1, _Conduction(square, grid)), ("film", _Surface(square, grid))]
    B, Ct = (_Shares((grid.size, len(boxes)), grid, boxes) for boxes in (_HEATERS, _SENSORS))
    # The terms are whole. Looking for a lone triangle would generate every row on one rank.
    system = System(K, B, Transposed(Ct), constants={"film": 100.0}, symmetric=False)
    return Problem("heated-block", system, as_band((1e-4, 10)))
