"""The local coordinate systems in which a deck can give its nodes.

A system's *kind* is one letter, as in Abaqus and Nastran. Angles are in degrees.

- "R", rectangular: x, y and z.
- "C", cylindrical: the radius, the angle about the z-axis, and z.
- "S", spherical: the radius, the angle from the z-axis, and the angle about the z-axis.

Arithmetic that overflows raises no warning here, since the mesh's checks refuse its result.
"""

from dataclasses import dataclass

import numpy as np

from nhcs_fem.utils.arrays import FloatArray

# Two directions define no plane if the sine of the angle between them is below this.
PARALLEL_TOLERANCE = 1e-9


@dataclass(frozen=True)
class CoordinateSystem:
    """A coordinate system, placed within a parent system.

    `origin` (3,) and the unit vectors in the rows of `axes` (3, 3) are given in the parent.
    """

    origin: FloatArray
    axes: FloatArray
    kind: str = "R"

    def to_parent(self, coordinates: FloatArray) -> FloatArray:
        """Convert coordinates (points, 3) in this system to Cartesian ones in its parent."""
        if self is GLOBAL_SYSTEM:
            return coordinates
        with np.errstate(all="ignore"):
            return np.asarray(self.origin + to_cartesian(self.kind, coordinates) @ self.axes)


GLOBAL_SYSTEM = CoordinateSystem(np.zeros(3), np.eye(3))


def to_cartesian(kind: str, coordinates: FloatArray) -> FloatArray:
    """Convert coordinates (points, 3) of the given kind to rectangular ones."""
    if kind == "R":
        return coordinates
    radius = coordinates[:, 0]
    with np.errstate(all="ignore"):
        if kind == "C":
            azimuth = np.radians(coordinates[:, 1])
            distance_from_axis = radius
            z = coordinates[:, 2]
        else:
            polar_angle, azimuth = np.radians(coordinates[:, 1:].T)
            distance_from_axis = radius * np.sin(polar_angle)
            z = radius * np.cos(polar_angle)
        x = distance_from_axis * np.cos(azimuth)
        y = distance_from_axis * np.sin(azimuth)
    return np.column_stack([x, y, z])


def make_axes(along_first: FloatArray, in_first_plane: FloatArray) -> FloatArray | None:
    """Return right-handed unit axes as rows, or None if the two directions are parallel.

    The first axis points `along_first`, and `in_first_plane` lies in the plane of the first two.
    """
    with np.errstate(all="ignore"):
        first = along_first / np.linalg.norm(along_first)
        third = np.cross(first, in_first_plane / np.linalg.norm(in_first_plane))
        if not np.linalg.norm(third) > PARALLEL_TOLERANCE:  # This catches NaN too.
            return None
    third /= np.linalg.norm(third)
    return np.array([first, np.cross(third, first), third])
