"""Rasterisation: the two sparse maps between values on a mesh and an image.

A CNN works on images. Multilinear interpolation reads an image at the mesh's vertices or cells. Its
transpose, weighted by volume and normalised, makes an image of values on the mesh. On a structured
grid the pixels are the vertices, and both maps are the identity.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.utils.arrays import FloatArray, SparseMatrix

# These two limits keep a graded or thin mesh from needing a huge image.
MAX_PIXELS_PER_VERTEX = 4
MAX_PIXELS = 2**18
# A point within this fraction of a pixel from a pixel's centre counts as lying on it.
PIXEL_TOLERANCE = 1e-6
# Coordinates that differ by less than this fraction of the mesh's extent are one grid line.
GRID_LINE_TOLERANCE = 1e-9
# The pixels grow by this factor at a time, until there are few enough of them.
PIXEL_GROWTH = 1.05


@dataclass(frozen=True)
class Grid:
    """The pixel centres of an image: origin + index * spacing, in the mesh's coordinates."""

    origin: tuple[float, ...]
    spacing: tuple[float, ...]
    shape: tuple[int, ...]


def choose_grid(mesh: Mesh) -> Grid:
    """Return the mesh's own grid if it is structured, or else pixels the size of its cells."""
    origin = mesh.coordinates.min(axis=0)
    extent = np.ptp(mesh.coordinates, axis=0)
    pixel_limit = MAX_PIXELS_PER_VERTEX * len(mesh.coordinates) + 2**mesh.dimension
    pixel_limit = min(pixel_limit, MAX_PIXELS)

    # Count the intervals between distinct coordinates, and see whether they are evenly spaced.
    fractions = np.sort((mesh.coordinates - origin) / extent, axis=0)
    intervals = (np.diff(fractions, axis=0) > GRID_LINE_TOLERANCE).sum(axis=0).astype(float)
    is_even = _are_whole_numbers(fractions * intervals)

    if not is_even or np.prod(intervals + 1) > pixel_limit:
        pixel_size = np.median(mesh.vertex_volumes) ** (1 / mesh.dimension)
        intervals = np.maximum(np.round(extent / pixel_size), 1)
        while np.prod(intervals + 1) > pixel_limit:
            pixel_size *= PIXEL_GROWTH
            intervals = np.maximum(np.round(extent / pixel_size), 1)
    return Grid(
        origin=tuple(origin.tolist()),
        spacing=tuple((extent / intervals).tolist()),
        shape=tuple(int(count) + 1 for count in intervals),
    )


def is_structured(mesh: Mesh) -> bool:
    """Say whether every vertex is a pixel's centre, so that a CNN sees one stencil everywhere."""
    if mesh.is_surface_in_space:
        return False
    grid = choose_grid(mesh)
    return _are_whole_numbers((mesh.coordinates - grid.origin) / grid.spacing)


def _are_whole_numbers(indices: FloatArray) -> bool:
    return bool(np.abs(indices - np.round(indices)).max() <= PIXEL_TOLERANCE)


class Raster:
    """The maps between an image and values at a mesh's vertices or, with `on_cells`, in its cells.

    Attributes
    ----------
    from_image : sparse (points, pixels)
        Interpolates an image at the vertices or cells.
    to_image : sparse (pixels, points)
        Gives each pixel the volume-weighted mean of the values around it.
    mask : (pixels,)
        Whether the mesh reaches each pixel. It is False in holes and outside the body.
    """

    def __init__(self, mesh: Mesh, grid: Grid, on_cells: bool) -> None:
        self.grid = grid
        self.from_image = multilinear(mesh.coordinates, grid)
        volumes = mesh.vertex_volumes
        if on_cells:
            self.from_image = _mean_over_corners(mesh) @ self.from_image
            volumes = mesh.volumes

        volumes_by_pixel = self.from_image.T @ sparse.diags_array(volumes)
        pixel_volumes = volumes_by_pixel.sum(axis=1)
        self.mask = pixel_volumes > 0
        normalisation = sparse.diags_array(1 / np.where(self.mask, pixel_volumes, 1))
        self.to_image = (normalisation @ volumes_by_pixel).tocsr()


def _mean_over_corners(mesh: Mesh) -> SparseMatrix:
    """Build the matrix from values at the vertices to their mean in each cell."""
    cell_count, corner_count = mesh.cells.shape
    entries = np.full(mesh.cells.size, 1 / corner_count)
    row_starts = np.arange(cell_count + 1) * corner_count
    return sparse.csr_array((entries, mesh.cells.ravel(), row_starts))


def multilinear(points: FloatArray, grid: Grid) -> SparseMatrix:
    """Build the matrix that interpolates an image at some points. Shape: (points, pixels)."""
    dimension = len(grid.shape)
    indices = (points - grid.origin) / grid.spacing
    nearest = np.round(indices)
    indices = np.where(np.abs(indices - nearest) < PIXEL_TOLERANCE, nearest, indices)

    # Each point is interpolated from the 2^dimension pixels at the corners of a box around it.
    lowest_corner = np.clip(np.floor(indices), 0, np.array(grid.shape) - 2).astype(np.int64)
    corner_offsets = np.array(list(product((0, 1), repeat=dimension)))
    distances = np.abs((indices - lowest_corner)[:, None] - corner_offsets)
    weights = np.prod(1 - distances, axis=2)
    corners = (lowest_corner[:, None] + corner_offsets).reshape(-1, dimension)
    pixels = np.ravel_multi_index(tuple(corners.T), grid.shape)

    row_starts = np.arange(len(points) + 1) * len(corner_offsets)
    matrix = sparse.csr_array(
        (weights.ravel(), pixels, row_starts), shape=(len(points), int(np.prod(grid.shape)))
    )
    matrix.eliminate_zeros()
    return matrix
