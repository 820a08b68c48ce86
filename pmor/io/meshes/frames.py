"""Local coordinate systems, in which a solver's input may give the places of nodes and the directions of unknowns."""

from dataclasses import dataclass

import numpy as np

from pmor.errors import InputError
from pmor.model.matrix import Array

RECTANGULAR, CYLINDRICAL = "R", "C"


@dataclass(frozen=True, eq=False)
class Frame:
    """Cylindrical coordinates are (r, azimuth, z), and spherical ones (r, angle from z, azimuth), in degrees."""

    origin: Array
    axes: Array
    """Its x, y and z axis, as rows."""
    kind: str = RECTANGULAR
    """R, C, or S for spherical."""

    def to_global(self, coordinates: Array) -> Array:
        """The global x, y and z for these coordinates in this frame, which are one point or points x 3."""
        if self.kind != RECTANGULAR:
            r, second, third = coordinates.T
            if self.kind == CYLINDRICAL:
                radius, azimuth, z = r, np.radians(second), third
            else:
                radius, azimuth, z = r * np.sin(np.radians(second)), np.radians(third), r * np.cos(np.radians(second))
            coordinates = np.array([radius * np.cos(azimuth), radius * np.sin(azimuth), z]).T
        return self.origin + coordinates @ self.axes

    def directions_at(self, points: Array) -> Array:
        """The unit vectors along which each coordinate grows at these global points, as points x coordinates x 3."""
        if self.kind == RECTANGULAR:
            return np.broadcast_to(self.axes, (len(points), 3, 3))
        x, y, z = self.axes @ (points - self.origin).T
        # On the z axis, the azimuth is zero, and must not depend on rounding.
        radius = np.hypot(x, y)
        radius[radius < 1e-12 * (np.linalg.norm(points, axis=1) + np.linalg.norm(self.origin))] = 0
        azimuth, from_z = np.where(radius > 0, np.arctan2(y, x), 0)[:, None], np.arctan2(radius, z)[:, None]
        outward = np.cos(azimuth) * self.axes[0] + np.sin(azimuth) * self.axes[1]
        around, up = np.cross(self.axes[2], outward), np.broadcast_to(self.axes[2], outward.shape)
        if self.kind == CYLINDRICAL:
            return np.stack([outward, around, up], axis=1)
        radial = np.sin(from_z) * outward + np.cos(from_z) * up
        return np.stack([radial, np.cross(around, radial), around], axis=1)


def axes_along(first: Array, in_plane: Array) -> Array:
    """Right-handed unit vectors as rows: one along `first`, one in the plane of both arguments, and their normal."""
    third = np.cross(first, in_plane)
    if np.linalg.norm(third) <= 1e-12 * np.linalg.norm(first) * np.linalg.norm(in_plane):
        raise InputError("the points that define a coordinate system lie on one line; correct them")
    axes = np.array([first, np.cross(third, first), third], dtype=float)
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)
