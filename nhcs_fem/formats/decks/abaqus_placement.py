"""The keywords that place an Abaqus deck's nodes in space: *NODE, *SYSTEM and *INSTANCE."""

import numpy as np

from nhcs_fem.formats.decks.abaqus_keywords import Keyword
from nhcs_fem.formats.decks.coordinate_systems import (
    GLOBAL_SYSTEM,
    CoordinateSystem,
    make_axes,
    to_cartesian,
)
from nhcs_fem.utils.arrays import FloatArray, IndexArray

# The entries of a rotation matrix below this are round-off. Zeroing them lets a rotation by a right
# angle keep coordinates exact.
_ROTATION_ROUND_OFF = 1e-15
# An axis that is longer than this has no meaningful direction, and may overflow.
_MAX_AXIS_LENGTH = 1e100


def read_nodes(keyword: Keyword) -> tuple[IndexArray, FloatArray]:
    """Read *NODE, and return the nodes' numbers and their Cartesian coordinates (nodes, 3).

    Each line is a number and up to three coordinates. Those that are left out are zero.
    """
    kind = keyword.options.get("SYSTEM", "R").upper()
    if kind not in ("R", "C", "S"):
        raise keyword.error("SYSTEM must be R, C or S.")
    fields = keyword.fields
    _, has_number = fields.try_integers(fields.first_fields)
    fields.refuse_rows(
        (fields.row_lengths < 2) & ~has_number,
        "a node needs a number and its coordinates, separated by commas.",
    )
    numbers = fields.integers(fields.first_fields)
    coordinates = keyword.read_reals(column_count=4)[:, 1:]  # Column 0 is the node's number.
    if kind == "S":
        # Abaqus gives the angle about z first, and then the elevation above the xy-plane.
        radius, azimuth, elevation = coordinates.T
        coordinates = np.column_stack([radius, 90 - elevation, azimuth])
    return numbers, to_cartesian(kind, coordinates)


def read_local_system(keyword: Keyword) -> CoordinateSystem:
    """Read *SYSTEM, which applies to the nodes that follow it.

    Its first line has the origin, and may have a point on the x-axis. A second line has a point in
    the xy-plane. Without that, the z-axis stays as it is. No lines at all mean the global system.
    """
    lines = keyword.read_reals(column_count=6)
    if not len(lines):
        return GLOBAL_SYSTEM
    origin = lines[0, :3]
    if keyword.fields.row_lengths[0] <= 3:
        return CoordinateSystem(origin, np.eye(3))

    x_direction = lines[0, 3:] - origin
    if len(lines) > 1:
        axes = make_axes(x_direction, in_first_plane=lines[1, :3] - origin)
    else:
        horizontal = x_direction * [1, 1, 0]
        axes = make_axes(horizontal, in_first_plane=np.cross([0, 0, 1], horizontal))
    if axes is None:
        raise keyword.error("the points of *SYSTEM lie on one line.")
    return CoordinateSystem(origin, axes)


def read_instance_placement(keyword: Keyword) -> CoordinateSystem:
    """Read the data of *INSTANCE: a translation and then a rotation, each of which is optional.

    The translation is a line of three numbers. The rotation is a line with two points on its axis,
    and the angle in degrees.
    """
    from scipy.spatial.transform import Rotation

    lines = keyword.read_reals(column_count=7)
    is_rotation = keyword.fields.row_lengths > 3
    if len(lines) > 1 and is_rotation.tolist() != [False, True]:
        raise keyword.error("*INSTANCE takes a line with a translation, then one with a rotation.")
    translation = lines[~is_rotation, :3].sum(axis=0)
    if not is_rotation.any():
        return CoordinateSystem(translation, np.eye(3))
    pivot, axis_end, (angle,) = np.split(lines[-1], [3, 6])
    if angle == 0:
        return CoordinateSystem(translation, np.eye(3))

    axis = axis_end - pivot
    degrees = angle % 360
    if not 0 < np.abs(axis).max() < _MAX_AXIS_LENGTH:
        raise keyword.error("the axis of *INSTANCE's rotation has no length.")
    axis /= np.abs(axis).max()  # This keeps the norm from underflowing.
    rotation = Rotation.from_rotvec(degrees * axis / np.linalg.norm(axis), degrees=True)
    axes = rotation.as_matrix().T
    axes = np.where(np.abs(axes) < _ROTATION_ROUND_OFF, 0, axes)
    return CoordinateSystem(pivot + (translation - pivot) @ axes, axes)
