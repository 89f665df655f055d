"""Finding the cells that hold given points, and interpolating vertex values there.

The *depth* of a point in a cell is its smallest barycentric coordinate. It is positive inside the
cell, zero on its sides, and negative outside. For a triangle in space, the depth is at most zero,
and is reduced by the point's distance from the triangle's plane, divided by the triangle's size.
"""

import numpy as np
from scipy import sparse

from nhcs_fem.mesh.mesh import Mesh, format_point
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix
from nhcs_fem.utils.compiled import kernel
from nhcs_fem.utils.errors import InputError

# A point on a curved boundary or surface misses the straight cells. It still counts as on the mesh
# if it is within this fraction of a cell's size.
OUTSIDE_TOLERANCE = 0.25


def locate_points(
    mesh: Mesh, points: FloatArray, tolerance: float = 0.0, skipped_cells: IndexArray | None = None
) -> tuple[IndexArray, FloatArray]:
    """Find the cell in which each point lies deepest.

    The points are sorted into a grid of bins, and each cell tests the points in the bins that it
    covers. The bins are cut at the points' own quantiles, so a graded mesh costs no more.

    Parameters
    ----------
    points : (points, axes)
        In the mesh's coordinates.
    tolerance
        A cell tests at least the points in its bounding box, which is first widened by this
        fraction of the cell's size.
    skipped_cells : (points,), optional
        A cell to ignore for each point.

    Returns
    -------
    cells : (points,)
        This is -1 for a point that no cell has tested.
    depths : (points,)
        This is negative for a point outside its cell, and -inf if it has no cell.
    """
    axis_count = points.shape[1]
    bins_per_axis = int(len(points) ** (1 / axis_count)) + 1
    quantiles = np.arange(1, bins_per_axis) / bins_per_axis
    bin_edges = np.ascontiguousarray(np.quantile(points, quantiles, axis=0).T)
    bin_indices = [
        np.searchsorted(bin_edges[axis], points[:, axis], side="right")
        for axis in range(axis_count)
    ]
    bin_of_point = np.ravel_multi_index(bin_indices, (bins_per_axis,) * axis_count)
    order = np.argsort(bin_of_point)
    bin_starts = np.searchsorted(bin_of_point[order], np.arange(bins_per_axis**axis_count + 1))
    if skipped_cells is None:
        skipped_cells = np.full(len(points), -1)
    cells, depths = _search_bins(
        mesh.coordinates,
        mesh.cells,
        mesh.barycentric_gradients,
        points[order],
        bin_edges,
        bin_starts,
        skipped_cells[order],
        tolerance,
    )
    original_order = np.argsort(order)
    return cells[original_order], depths[original_order]


@kernel
def _search_bins(
    coordinates: FloatArray,
    cells: IndexArray,
    gradients: FloatArray,
    points: FloatArray,
    bin_edges: FloatArray,
    bin_starts: IndexArray,
    skipped_cells: IndexArray,
    tolerance: float,
) -> tuple[IndexArray, FloatArray]:
    """Return the deepest cell and the depth of each of the `points`, which are sorted by bin.

    `bin_edges` (axes, bins per axis - 1) has the coordinates at which the bins are cut. The points
    of the bin b, in C order, are those from `bin_starts[b]` to `bin_starts[b + 1]`.
    """
    best_cells = np.full(len(points), -1)
    best_depths = np.full(len(points), -np.inf)
    axis_count = coordinates.shape[1]
    corner_count = cells.shape[1]
    bins_per_axis = bin_edges.shape[1] + 1
    low, high, offset, off_plane = np.zeros((4, 3))
    # The grid always has three axes. A flat mesh uses the last two.
    first_bin = np.zeros(3, np.int64)
    last_bin = np.zeros(3, np.int64)
    for cell in range(len(cells)):
        size = 0.0
        for axis in range(axis_count):
            low[axis] = np.inf
            high[axis] = -np.inf
            for corner in range(corner_count):
                low[axis] = min(low[axis], coordinates[cells[cell, corner], axis])
                high[axis] = max(high[axis], coordinates[cells[cell, corner], axis])
            size = max(size, high[axis] - low[axis])
        margin = tolerance * size
        for axis in range(axis_count):
            grid_axis = 3 - axis_count + axis
            first_bin[grid_axis] = np.searchsorted(bin_edges[axis], low[axis] - margin, "right")
            last_bin[grid_axis] = np.searchsorted(bin_edges[axis], high[axis] + margin, "right")

        origin = cells[cell, 0]
        for i in range(first_bin[0], last_bin[0] + 1):
            for j in range(first_bin[1], last_bin[1] + 1):
                # The points in a row of bins along the last axis are consecutive.
                row = (i * bins_per_axis + j) * bins_per_axis
                start = bin_starts[row + first_bin[2]]
                stop = bin_starts[row + last_bin[2] + 1]
                for point in range(start, stop):
                    depth = np.inf
                    for axis in range(axis_count):
                        offset[axis] = points[point, axis] - coordinates[origin, axis]
                        off_plane[axis] = offset[axis]
                    for corner in range(corner_count):
                        barycentric = 1.0 if corner == 0 else 0.0
                        for axis in range(axis_count):
                            barycentric += gradients[cell, corner, axis] * offset[axis]
                        depth = min(depth, barycentric)
                        vertex = cells[cell, corner]
                        for axis in range(axis_count):
                            edge = coordinates[vertex, axis] - coordinates[origin, axis]
                            off_plane[axis] -= barycentric * edge
                    if corner_count == axis_count:  # The cell is a triangle in space.
                        height = np.sqrt(off_plane[0] ** 2 + off_plane[1] ** 2 + off_plane[2] ** 2)
                        depth = min(depth, 0.0) - height / size
                    if depth > best_depths[point] and cell != skipped_cells[point]:
                        best_cells[point] = cell
                        best_depths[point] = depth
    return best_cells, best_depths


def build_interpolation_in_cells(mesh: Mesh, points: FloatArray, cells: IndexArray) -> SparseMatrix:
    """Build the matrix that interpolates vertex values linearly, at points whose cells are known.

    Parameters
    ----------
    points : (points, 3)
    cells : (points,)

    Returns
    -------
    matrix : (points, vertices)
        Each row stores the point's barycentric coordinates, in the order of its cell's corners.
    """
    corners = mesh.cells[cells]
    offsets = (points - mesh.points[corners[:, 0]]) @ mesh.frame.T
    barycentric = np.einsum("nca,na->nc", mesh.barycentric_gradients[cells], offsets)
    barycentric[:, 0] += 1
    row_starts = np.arange(len(points) + 1) * corners.shape[1]
    shape = (len(points), len(mesh.points))
    return sparse.csr_array((barycentric.ravel(), corners.ravel(), row_starts), shape=shape)


def build_interpolation(mesh: Mesh, points: FloatArray, description: str) -> SparseMatrix:
    """Build the matrix (points, vertices) that interpolates vertex values linearly at any points.

    Parameters
    ----------
    points : (points, 2 or 3)
        Positions in space. A missing z is that of the mesh's first vertex.
    description
        What a message calls one of the points.

    Raises
    ------
    InputError
        If a point lies outside the mesh by more than the `OUTSIDE_TOLERANCE`.
    """
    if points.shape[1] == 2:
        points = np.column_stack([points, np.full(len(points), mesh.points[0, 2])])
    coordinates = np.ascontiguousarray(points @ mesh.frame.T)
    cells, depths = locate_points(mesh, coordinates, tolerance=OUTSIDE_TOLERANCE)
    offsets = points - mesh.points[mesh.cells[cells, 0]]
    heights_over_plane = np.linalg.norm(offsets - offsets @ mesh.frame.T @ mesh.frame, axis=1)
    cell_sizes = mesh.volumes[cells] ** (1 / mesh.dimension)
    is_off_plane = heights_over_plane > OUTSIDE_TOLERANCE * cell_sizes
    is_outside = (depths < -OUTSIDE_TOLERANCE) | is_off_plane
    if is_outside.any():
        lowest = format_point(mesh.points.min(axis=0))
        highest = format_point(mesh.points.max(axis=0))
        raise InputError(
            f"{description} at {format_point(points[is_outside][0])} lies outside {mesh.name}, "
            f"which spans {lowest} to {highest}."
        )
    return build_interpolation_in_cells(mesh, points, cells)
