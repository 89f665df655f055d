"""Which cells hold given points."""

import numpy as np
from scipy import sparse

from nhcs_fem.mesh.mesh import Mesh, format_point
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.compiled import kernel
from nhcs_fem.utils.errors import InputError

# A point on a curved boundary or surface misses the straight cells. It still counts as on the mesh
# within this fraction of a cell's size.
OUTSIDE_TOLERANCE = 0.25


@kernel
def _search(
    coordinates: Array,
    cells: Array,
    gradients: Array,
    points: Array,
    cuts: Array,
    starts: Array,
    skipped: Array,
    reach: float,
) -> tuple[Array, Array]:
    found, depth = np.full(len(points), -1), np.full(len(points), -np.inf)
    axes, bins = coordinates.shape[1], cuts.shape[1] + 1
    low, high = np.zeros(3), np.zeros(3)
    first, last = np.zeros(3, np.int64), np.zeros(3, np.int64)
    for cell in range(len(cells)):
        extent = 0.0
        for axis in range(axes):
            low[axis], high[axis] = np.inf, -np.inf
            for corner in range(cells.shape[1]):
                low[axis] = min(low[axis], coordinates[cells[cell, corner], axis])
                high[axis] = max(high[axis], coordinates[cells[cell, corner], axis])
            extent = max(extent, high[axis] - low[axis])
        for axis in range(axes):
            first[3 - axes + axis] = np.searchsorted(
                cuts[axis], low[axis] - reach * extent, "right"
            )
            last[3 - axes + axis] = np.searchsorted(
                cuts[axis], high[axis] + reach * extent, "right"
            )
        for i in range(first[0], last[0] + 1):
            for j in range(first[1], last[1] + 1):
                row = (i * bins + j) * bins
                for point in range(starts[row + first[2]], starts[row + last[2] + 1]):
                    inside = np.inf
                    for axis in range(axes):
                        low[axis] = points[point, axis] - coordinates[cells[cell, 0], axis]
                        high[axis] = low[axis]
                    for corner in range(cells.shape[1]):
                        weight = 1.0 if corner == 0 else 0.0
                        for axis in range(axes):
                            weight += gradients[cell, corner, axis] * low[axis]
                        inside = min(inside, weight)
                        for axis in range(axes):
                            high[axis] -= weight * (
                                coordinates[cells[cell, corner], axis]
                                - coordinates[cells[cell, 0], axis]
                            )
                    if (
                        cells.shape[1] == axes
                    ):  # a surface: `high` is now the offset from the cell's plane
                        offset = np.sqrt(high[0] ** 2 + high[1] ** 2 + high[2] ** 2) / extent
                        inside = min(inside, 0.0) - offset
                    if inside > depth[point] and cell != skipped[point]:
                        found[point], depth[point] = cell, inside
    return found, depth


def locate_points(
    mesh: Mesh, points: Array, tolerance: float = 0.0, skipped_cells: Array | None = None
) -> tuple[Array, Array]:
    """For each point in the mesh's coordinates, the cell that it lies deepest in, and how deep.

    Depth is the smallest barycentric coordinate: negative outside. `skipped` names a cell to ignore
    for each point. The points are binned by their own quantiles, so a graded mesh costs no more.
    """
    axes = points.shape[1]
    bins = int(len(points) ** (1 / axes)) + 1
    cuts = np.ascontiguousarray(np.quantile(points, np.arange(1, bins) / bins, axis=0).T)
    places = [np.searchsorted(cuts[axis], points[:, axis], "right") for axis in range(axes)]
    keys = np.ravel_multi_index(places, (bins,) * axes)
    order = np.argsort(keys)
    starts = np.searchsorted(keys[order], np.arange(bins**axes + 1))
    skipped_cells = np.full(len(points), -1) if skipped_cells is None else skipped_cells[order]
    found, depth = _search(
        mesh.coordinates,
        mesh.cells,
        mesh.barycentric_gradients,
        points[order],
        cuts,
        starts,
        skipped_cells,
        tolerance,
    )
    back = np.argsort(order)
    return found[back], depth[back]


def build_interpolation_in_cells(mesh: Mesh, points: Array, cells: Array) -> SparseMatrix:
    """The matrix from vertex values to values at `points` (n, 3), each in its one of `cells`."""
    corners = mesh.cells[cells]
    offsets = (points - mesh.points[corners[:, 0]]) @ mesh.frame.T
    weights = np.einsum("nca,na->nc", mesh.barycentric_gradients[cells], offsets)
    weights[:, 0] += 1
    starts = np.arange(len(points) + 1) * corners.shape[1]
    return sparse.csr_array(
        (weights.ravel(), corners.ravel(), starts), (len(points), len(mesh.points))
    )


def build_interpolation(mesh: Mesh, points: Array, description: str) -> SparseMatrix:
    """The matrix from vertex values to values at `points` (n, 2 or 3), which messages call `what`."""
    if points.shape[1] == 2:
        points = np.column_stack([points, np.full(len(points), mesh.points[0, 2])])
    cells, depth = locate_points(
        mesh, np.ascontiguousarray(points @ mesh.frame.T), OUTSIDE_TOLERANCE
    )
    offsets = points - mesh.points[mesh.cells[cells, 0]]
    height = np.linalg.norm(offsets - offsets @ mesh.frame.T @ mesh.frame, axis=1)
    missed = (depth < -OUTSIDE_TOLERANCE) | (
        height > OUTSIDE_TOLERANCE * mesh.volumes[cells] ** (1 / mesh.dimension)
    )
    if missed.any():
        raise InputError(
            f"{description} at {format_point(points[missed][0])} lies outside {mesh.name}, which spans "
            f"{format_point(mesh.points.min(axis=0))} to {format_point(mesh.points.max(axis=0))}."
        )
    return build_interpolation_in_cells(mesh, points, cells)
