"""A grid of cells, numbered brick by brick, so that any range of numbers is a compact piece with a small halo."""

import math
from dataclasses import dataclass

import numpy as np

from pmor.model.matrix import Array

_BRICK = 32


@dataclass(frozen=True)
class Bricks:
    """Bricks, and the cells within each, follow one another along x, then y, then z. The last ones are thinner."""

    counts: tuple[int, int, int]

    @property
    def size(self) -> int:
        return math.prod(self.counts)

    def numbers(self, cells: Array) -> Array:
        """`cells` has a row for each axis."""
        (nx, ny, _), corners = self.counts, cells // _BRICK * _BRICK
        a, b, c = np.minimum(_BRICK, np.array(self.counts)[:, None] - corners)
        (x0, y0, z0), (x, y, z) = corners, cells - corners
        return z0 * nx * ny + (y0 * nx + x0 * b) * c + (z * b + y) * a + x

    def cells(self, start: int, stop: int) -> Array:
        """The inverse of `numbers`, for a range of them."""
        (nx, ny, nz), rest = self.counts, np.arange(start, stop, dtype=np.int64)
        z0, c, rest = _split(rest, nx * ny, nz)
        y0, b, rest = _split(rest, nx * c, ny)
        x0, a, rest = _split(rest, b * c, nx)
        return np.array([x0 + rest % a, y0 + rest // a % b, z0 + rest // (a * b)])


def _split(numbers: Array, section: Array | int, count: int) -> tuple[Array, Array, Array]:
    """Along one axis: where each number's brick begins, how thick it is, and the number within that layer."""
    layer, rest = np.divmod(numbers, section * _BRICK)
    return layer * _BRICK, np.minimum(_BRICK, count - layer * _BRICK), rest
