"""The two sparse maps between values on a mesh and an image."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.utils.arrays import Array, SparseMatrix

PIXELS_PER_VERTEX = 4  # the cap that keeps a graded or thin mesh from needing a huge image
MAX_PIXELS = 2**18
ON_GRID = 1e-6  # of a pixel


@dataclass(frozen=True)
class Grid:
    """Pixel centres: origin + index * spacing, in the mesh's coordinates."""

    origin: tuple[float, ...]
    spacing: tuple[float, ...]
    shape: tuple[int, ...]


def choose_grid(mesh: Mesh) -> Grid:
    """The mesh's own grid if it is structured; else pixels of about the size of its cells."""
    x = mesh.coordinates
    low, extent = x.min(axis=0), np.ptp(x, axis=0)
    limit = min(PIXELS_PER_VERTEX * len(x) + 2**mesh.dimension, MAX_PIXELS)
    shares = np.sort((x - low) / extent, axis=0)
    gaps = (np.diff(shares, axis=0) > 1e-9).sum(axis=0).astype(float)
    if np.prod(gaps + 1) > limit or np.abs(shares * gaps - np.round(shares * gaps)).max() > ON_GRID:
        spacing = np.median(mesh.vertex_volumes) ** (1 / mesh.dimension)
        while np.prod((gaps := np.maximum(np.round(extent / spacing), 1)) + 1) > limit:
            spacing *= 1.05
    return Grid(
        tuple(low.tolist()), tuple((extent / gaps).tolist()), tuple(int(n) + 1 for n in gaps)
    )


def is_structured(mesh: Mesh) -> bool:
    """Whether every vertex is at a pixel's centre, so that a convolution sees the same stencil everywhere."""
    if mesh.is_surface_in_space:
        return False
    grid = choose_grid(mesh)
    places = (mesh.coordinates - grid.origin) / grid.spacing
    return bool(np.abs(places - np.round(places)).max() <= ON_GRID)


class Raster:
    """Maps for values at the vertices or, with `on_cells`, in the cells. Pixels far from any vertex are masked."""

    def __init__(self, mesh: Mesh, grid: Grid, on_cells: bool) -> None:
        self.grid = grid
        self.from_image = multilinear(mesh.coordinates, grid)  # (sites, pixels)
        weights = mesh.vertex_volumes
        if on_cells:
            cells, corners = mesh.cells.shape
            entries = (
                np.full(mesh.cells.size, 1 / corners),
                mesh.cells.ravel(),
                np.arange(cells + 1) * corners,
            )
            self.from_image, weights = sparse.csr_array(entries) @ self.from_image, mesh.volumes
        splat = self.from_image.T @ sparse.diags_array(weights)
        totals = splat.sum(axis=1)
        self.mask = totals > 0  # (pixels,)
        self.to_image = (sparse.diags_array(1 / np.where(self.mask, totals, 1)) @ splat).tocsr()


def multilinear(points: Array, grid: Grid) -> SparseMatrix:
    """From a grid's values to those at some points."""
    places = (points - grid.origin) / grid.spacing
    places = np.where(np.abs(places - np.round(places)) < ON_GRID, np.round(places), places)
    base = np.clip(np.floor(places), 0, np.array(grid.shape) - 2).astype(np.int64)
    corners = np.array(list(product((0, 1), repeat=len(grid.shape))))
    weights = np.prod(1 - np.abs((places - base)[:, None] - corners), axis=2)
    pixels = np.ravel_multi_index(
        tuple((base[:, None] + corners).reshape(-1, len(grid.shape)).T), grid.shape
    )
    matrix = sparse.csr_array(
        (weights.ravel(), pixels, np.arange(len(base) + 1) * len(corners)),
        (len(base), int(np.prod(grid.shape))),
    )
    matrix.eliminate_zeros()
    return matrix
