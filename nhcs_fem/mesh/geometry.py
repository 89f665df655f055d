"""Where the vertices of a mesh are, and what follows from that for its straight-sided cells.

A mesh's *points* are positions in space, with three components. Its *coordinates* are the same
positions along the axes of its *frame*. A flat mesh has two such axes, which lie in its plane. Any
other mesh has x, y and z.

The *metric* of a cell is its volume and the gradients of its barycentric coordinates, which are the
gradients of the linear shape functions.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhcs_fem.mesh.simplices import lump_to_vertices
from nhcs_fem.mesh.topology import Topology
from nhcs_fem.utils.arrays import TINY, FloatArray, IndexArray
from nhcs_fem.utils.compiled import kernel, pointer, run_threaded

# A sheet of triangles is flat if its thickness is below this fraction of its extent. That is loose
# enough for a tilted plane that was saved with eight digits.
FLAT_THICKNESS = 1e-7
# Single precision, or the narrow fields of a Nastran file, round each coordinate by up to this
# fraction of the largest. A sheet that is no thicker than that is flat too, within two limits.
COORDINATE_ROUNDING = 1e-4
MAX_ROUNDED_THICKNESS = 1e-2  # Its thickness must be at most this fraction of its extent.
MAX_ROUNDED_TILT = 0.05  # The sine of each cell's angle to the plane must be at most this.

_WORK_PER_CELL = 40  # multiply-adds in the metric of one cell, roughly
_Vector = tuple[float, float, float]


@dataclass(frozen=True, eq=False)
class Geometry:
    """The straight-sided cells of a mesh: a topology, and a position for each vertex.

    Each property is computed when it is first needed. Meshes that differ only in their groups,
    names or curved shapes share one `Geometry`. The properties of `Mesh` that have the same names
    describe them in full.
    """

    topology: Topology
    points: FloatArray  # (vertices, 3)
    frame: FloatArray  # (axes, 3) orthonormal rows

    @classmethod
    def from_cells(cls, points: FloatArray, cells: IndexArray) -> "Geometry":
        """Make the geometry of new cells, and choose its frame."""
        topology = Topology(cells, len(points))
        frame = None
        if topology.dimension == 2:
            frame = find_plane_frame(points, cells)
        if frame is None:
            frame = np.eye(3)
        return cls(topology, points, frame)

    def with_points(self, points: FloatArray) -> "Geometry":
        """Return the same cells with moved vertices. A flat mesh must stay in its plane."""
        return Geometry(self.topology, points, self.frame)

    def with_cells(self, points: FloatArray, cells: IndexArray) -> "Geometry":
        """Return other cells in the same frame, such as those of a refinement."""
        return Geometry(Topology(cells, len(points)), points, self.frame)

    @cached_property
    def coordinates(self) -> FloatArray:
        """The points along the axes of the frame."""
        if len(self.frame) == 3:
            return self.points
        return np.asarray(self.points @ self.frame.T)

    @cached_property
    def bounding_box(self) -> FloatArray:
        """Two rows: the lowest corner of the bounding box, and the lengths of its sides."""
        lowest = np.array([column.min() for column in self.coordinates.T])
        highest = np.array([column.max() for column in self.coordinates.T])
        return np.array([lowest, highest - lowest])

    @cached_property
    def _metric(self) -> tuple[FloatArray, FloatArray]:
        signed_volumes, gradients = compute_cell_metric(self.coordinates, self.topology.cells)
        return np.abs(signed_volumes), gradients

    @property
    def volumes(self) -> FloatArray:
        """The area or volume of each cell."""
        volumes, _ = self._metric
        return volumes

    @property
    def barycentric_gradients(self) -> FloatArray:
        """The gradients of each cell's barycentric coordinates."""
        _, gradients = self._metric
        return gradients

    @cached_property
    def vertex_volumes(self) -> FloatArray:
        """The cells' volumes, lumped to their vertices."""
        return lump_to_vertices(self.topology.cells, self.volumes, len(self.points))


def find_plane_frame(points: FloatArray, triangles: IndexArray) -> FloatArray | None:
    """Return orthonormal axes (2, 3) of the plane that holds the triangles, or None if none does.

    In a coordinate plane, they are the coordinate axes. In any other plane, the first is the
    projection of x, or of y if x is nearly normal to the plane. The second completes a right-handed
    pair about the normal whose largest component is positive.
    """
    extents = np.array([np.ptp(column) for column in points.T])
    extent = extents.max()
    thickness = extents.min()
    thinnest_axis = 2 - np.argmin(extents[::-1])  # A tie goes to z.
    # A coordinate plane that is far from the origin is rounded in proportion to its distance.
    scale = max(extent, 4 * np.abs(points[0, thinnest_axis]))
    is_thin = thickness <= FLAT_THICKNESS * scale
    if is_thin and _is_flat(points, triangles, np.eye(3)[thinnest_axis], thickness, extent):
        return np.delete(np.eye(3), thinnest_axis, axis=0)

    centred = points - points.mean(axis=0)
    _, principal_axes = np.linalg.eigh((centred / extent).T @ (centred / extent))
    normal = principal_axes[:, 0]
    if not _is_flat(points, triangles, normal, np.ptp(centred @ normal), extent):
        return None
    largest_component = np.argmax(np.round(np.abs(normal), 6))
    normal *= np.sign(normal[largest_component])
    x_axis, y_axis, _ = np.eye(3)
    first_axis = x_axis if abs(normal[0]) < 0.9 else y_axis
    first_axis = first_axis - (first_axis @ normal) * normal
    first_axis /= np.linalg.norm(first_axis)
    return np.array([first_axis, np.cross(normal, first_axis)])


def _is_flat(
    points: FloatArray, triangles: IndexArray, normal: FloatArray, thickness: float, extent: float
) -> bool:
    """Return whether a sheet with a `thickness` along a unit `normal` is flat up to rounding."""
    if thickness <= FLAT_THICKNESS * extent:
        return True
    if thickness > min(COORDINATE_ROUNDING * np.abs(points).max(), MAX_ROUNDED_THICKNESS * extent):
        return False
    first, second, third = points[triangles.T]
    cell_normals = np.cross(second - first, third - first)
    tilts = np.linalg.norm(np.cross(cell_normals, normal), axis=1)
    return bool((tilts <= MAX_ROUNDED_TILT * np.linalg.norm(cell_normals, axis=1)).all())


def compute_cell_metric(
    coordinates: FloatArray, cells: IndexArray
) -> tuple[FloatArray, FloatArray]:
    """Compute the signed volume and the barycentric gradients of each cell.

    Parameters
    ----------
    coordinates : (vertices, axes)
        A C-contiguous array.
    cells : (cells, corners)

    Returns
    -------
    volumes : (cells,)
        Negative for a cell that is inside out. Triangles in space have no sign.
    gradients : (cells, corners, axes)
        Those of a triangle in space are tangent to it.
    """
    volumes = np.empty(len(cells))
    gradients = np.empty((*cells.shape, coordinates.shape[1]))
    work = _WORK_PER_CELL * len(cells)
    run_threaded(_fill_metric, len(cells), work, coordinates, cells, volumes, gradients)
    return volumes, gradients


@kernel
def _cross(a: _Vector, b: _Vector) -> _Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def _fill_metric(
    start: int,
    stop: int,
    coordinates: FloatArray,
    cells: IndexArray,
    volumes: FloatArray,
    gradients: FloatArray,
) -> None:
    """Fill in the `volumes` and `gradients` of the cells from `start` to `stop`.

    Let a, b and c be the edges from corner 0 to corners 1, 2 and 3. The gradients at those corners
    are b × c, c × a and a × b, each over the determinant (a × b) · c. All the gradients add up to
    zero. A triangle is treated as the base of a prism of unit height, so c is its unit normal.
    """
    x = pointer(coordinates)
    flat_gradients = pointer(gradients)
    axis_count = coordinates.shape[1]
    corner_count = cells.shape[1]
    for cell in range(start, stop):
        # These are the positions in x at which the corners' coordinates start.
        origin = axis_count * cells[cell, 0]
        first = axis_count * cells[cell, 1]
        second = axis_count * cells[cell, 2]
        a_z = x[first + 2] - x[origin + 2] if axis_count == 3 else 0.0
        b_z = x[second + 2] - x[origin + 2] if axis_count == 3 else 0.0
        a = (x[first] - x[origin], x[first + 1] - x[origin + 1], a_z)
        b = (x[second] - x[origin], x[second + 1] - x[origin + 1], b_z)
        normal = _cross(a, b)
        if corner_count == 4:
            third = 3 * cells[cell, 3]
            c = (x[third] - x[origin], x[third + 1] - x[origin + 1], x[third + 2] - x[origin + 2])
        elif axis_count == 2:
            c = (0.0, 0.0, 1.0)
        else:
            length = np.sqrt(normal[0] ** 2 + normal[1] ** 2 + normal[2] ** 2) + TINY
            c = (normal[0] / length, normal[1] / length, normal[2] / length)
        determinant = normal[0] * c[0] + normal[1] * c[1] + normal[2] * c[2]
        dimension_factorial = 6.0 if corner_count == 4 else 2.0
        volumes[cell] = determinant / dimension_factorial
        cofactors = (_cross(b, c), _cross(c, a), normal)
        for axis in range(axis_count):
            total = 0.0
            for corner in range(1, corner_count):
                derivative = cofactors[corner - 1][axis] / determinant
                flat_gradients[(cell * corner_count + corner) * axis_count + axis] = derivative
                total += derivative
            flat_gradients[cell * corner_count * axis_count + axis] = -total


def rigid_body_modes(coordinates: FloatArray) -> FloatArray:
    """Return the displacements of some points under each infinitesimal rigid motion.

    The translations along the axes come first, and then the rotations about the origin: one in the
    plane, or three in space. The result has the shape (points, axes, 3 or 6).
    """
    point_count, axis_count = coordinates.shape
    rotation_planes = [(0, 1)] if axis_count == 2 else [(1, 2), (2, 0), (0, 1)]
    modes = np.zeros((point_count, axis_count, axis_count + len(rotation_planes)))
    modes[:, range(axis_count), range(axis_count)] = 1
    for mode, (from_axis, to_axis) in enumerate(rotation_planes, start=axis_count):
        modes[:, from_axis, mode] = -coordinates[:, to_axis]
        modes[:, to_axis, mode] = coordinates[:, from_axis]
    return modes
