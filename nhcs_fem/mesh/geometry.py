"""The metric of each cell: its volume and the gradients of its barycentric coordinates."""

import numpy as np

from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import kernel, pointer, run_threaded

FLATNESS = 1e-7  # of the extent: loose enough for a tilted plane that was saved with eight digits
# Float32, or a deck's narrow fields, round each coordinate by up to this share of the largest. A sheet that is flat
# but for that is flat, unless it is thicker than a share of its extent, or a cell is tilted by more than so much.
ROUNDING, THICKEST, STEEPEST = 1e-4, 1e-2, 0.05


def plane_frame(points: Array, triangles: Array) -> Array | None:
    """Orthonormal axes, shape (2, 3), of the plane that holds the triangles, or None if none does.

    In a coordinate plane they are the coordinate axes. In any other, the first is the projection
    of x, or of y if x is nearly normal, and the second completes a right-handed pair about the
    normal whose largest component is positive.
    """
    extent = np.array([np.ptp(column) for column in points.T])

    def flat(normal: Array, thickness: float) -> bool:
        if thickness <= FLATNESS * extent.max():
            return True
        if thickness > min(ROUNDING * np.abs(points).max(), THICKEST * extent.max()):
            return False
        a, b, c = points[triangles.T]
        own = np.cross(b - a, c - a)
        return bool(
            (
                np.linalg.norm(np.cross(own, normal), axis=1)
                <= STEEPEST * np.linalg.norm(own, axis=1)
            ).all()
        )

    thinnest = 2 - np.argmin(extent[::-1])
    if extent.min() <= FLATNESS * max(extent.max(), 4 * np.abs(points[0, thinnest])) and flat(
        np.eye(3)[thinnest], extent.min()
    ):
        return np.delete(np.eye(3), thinnest, axis=0)
    centred = points - points.mean(axis=0)
    normal = np.linalg.eigh((centred / extent.max()).T @ (centred / extent.max()))[1][:, 0]
    if not flat(normal, np.ptp(centred @ normal)):
        return None
    normal *= np.sign(normal[np.argmax(np.round(np.abs(normal), 6))])
    first = np.eye(3)[0 if abs(normal[0]) < 0.9 else 1]
    first = first - (first @ normal) * normal
    first /= np.linalg.norm(first)
    return np.array([first, np.cross(normal, first)])


@kernel
def _cross(a: tuple[float, ...], b: tuple[float, ...]) -> tuple[float, ...]:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def _metric(
    start: int, stop: int, coordinates: Array, cells: Array, volumes: Array, gradients: Array
) -> None:
    x, out, axes, corners = (
        pointer(coordinates),
        pointer(gradients),
        coordinates.shape[1],
        cells.shape[1],
    )
    for cell in range(start, stop):
        o, p, q = axes * cells[cell, 0], axes * cells[cell, 1], axes * cells[cell, 2]
        a = (x[p] - x[o], x[p + 1] - x[o + 1], x[p + 2] - x[o + 2] if axes == 3 else 0.0)
        b = (x[q] - x[o], x[q + 1] - x[o + 1], x[q + 2] - x[o + 2] if axes == 3 else 0.0)
        normal = _cross(a, b)
        if corners == 4:
            r = 3 * cells[cell, 3]
            c = (x[r] - x[o], x[r + 1] - x[o + 1], x[r + 2] - x[o + 2])
        elif axes == 2:
            c = (0.0, 0.0, 1.0)
        else:
            # A triangle in space is the base of a prism of unit height.
            length = np.sqrt(normal[0] ** 2 + normal[1] ** 2 + normal[2] ** 2) + 1e-300
            c = (normal[0] / length, normal[1] / length, normal[2] / length)
        determinant = normal[0] * c[0] + normal[1] * c[1] + normal[2] * c[2]
        volumes[cell] = determinant / (6.0 if corners == 4 else 2.0)
        duals = (_cross(b, c), _cross(c, a), normal)
        for axis in range(axes):
            total = 0.0
            for corner in range(1, corners):
                slope = duals[corner - 1][axis] / determinant
                out[(cell * corners + corner) * axes + axis] = slope
                total += slope
            out[cell * corners * axes + axis] = -total


def compute_cell_metric(coordinates: Array, cells: Array) -> tuple[Array, Array]:
    """Signed volumes (cells,) and barycentric gradients (cells, corners, axes).

    Triangles in space have no sign, and their gradients are tangent to them.
    """
    volumes = np.empty(len(cells))
    gradients = np.empty((*cells.shape, coordinates.shape[1]))
    run_threaded(_metric, len(cells), 40 * len(cells), coordinates, cells, volumes, gradients)
    return volumes, gradients


def rigid_body_modes(coordinates: Array) -> Array:
    """Translations along the axes, then rotations about them. Shape: (points, axes, 3 or 6)."""
    count, axes = coordinates.shape
    motions = np.zeros((count, axes, 3 * axes - 3))
    motions[:, range(axes), range(axes)] = 1
    for turn, (a, b) in enumerate([(0, 1)] if axes == 2 else [(1, 2), (2, 0), (0, 1)], start=axes):
        motions[:, a, turn], motions[:, b, turn] = -coordinates[:, b], coordinates[:, a]
    return motions
