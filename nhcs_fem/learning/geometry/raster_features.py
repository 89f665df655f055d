"""The inputs of the material encoder, which is the CNN that reads a varying material.

The material is sampled on a *raster*, a regular grid of pixels over the mesh's bounding box. The
encoder's strided convolutions halve that grid until its spacing is about the size of a cell. The
grid after k halvings is *level* k, and level 0 is the raster with a margin around it.

This module holds everything about that which is fixed before training: the raster's size, the
matrices that interpolate from each level to the mesh, and the features of the mesh itself.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nhcs_fem.case.formulas.pixels import Footprint, uniform_sample_points
from nhcs_fem.case.formulas.queries import QueryBatch
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.learning.geometry.material_raster import MaterialRasteriser
from nhcs_fem.learning.geometry.raster import Grid, multilinear
from nhcs_fem.mesh.curved.element import facet_normals
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix

# The largest number of halvings from the raster to about the size of a cell.
MAX_DEPTH = 3
MAX_PIXELS = 2**19
# A raster has between these numbers of pixels along a cell. A desired shape that lies within the
# slightly wider bounds is taken as it is, so that an image need not be resampled.
PIXELS_PER_CELL = (2, 2 ** (MAX_DEPTH + 0.5))
ACCEPTED_PIXELS_PER_CELL = (1.9, 11.4)
# The number of pixels that are added on each side, for the first convolution to read.
MARGIN = 2
# By dimension: the number of points along an edge at which a cell averages the encoder's features.
SAMPLES_PER_EDGE = {2: 4, 3: 2}
# The corners' distances from a cell's centre are multiplied by this, over the size of a cell, to
# give moments of about 1.
MOMENT_SCALE = 1.5


@dataclass(frozen=True)
class RasterSpec:
    """The size of a raster, and the depth of the encoder that reads it.

    Model files store the attributes' names.

    Attributes
    ----------
    shape
        The number of pixels along each axis of the mesh's bounding box.
    depth
        The number of halvings that bring the raster's spacing to about the size of a cell.
    """

    shape: tuple[int, ...]
    depth: int

    @classmethod
    def choose(cls, discretisation: Discretisation, desired_shape: FloatArray) -> "RasterSpec":
        """Return a raster near the desired shape, but with 2 to about 11 pixels along a cell."""
        mesh = discretisation.mesh
        _, box_sides = mesh.bounding_box
        axis_count = len(box_sides)
        box_per_cell = float(np.median(mesh.volumes) * math.factorial(mesh.dimension))
        cells_per_axis = box_sides / box_per_cell ** (1 / mesh.dimension)

        shape = np.asarray(desired_shape, float)
        pixels_per_cell = float(np.prod(shape / cells_per_axis)) ** (1 / axis_count)
        fewest, most = ACCEPTED_PIXELS_PER_CELL
        if not fewest < pixels_per_cell < most:
            shape = shape * np.clip(pixels_per_cell, *PIXELS_PER_CELL) / pixels_per_cell
        shrinkage = min(1, MAX_PIXELS / np.prod(shape)) ** (1 / axis_count)
        shape = np.maximum(np.round(shape * shrinkage), 2)
        depth = np.clip(np.round(np.mean(np.log2(shape / cells_per_axis))), 1, MAX_DEPTH)
        return cls(shape=tuple(int(count) for count in shape), depth=int(depth))

    def is_valid_for(self, dimension: int) -> bool:
        """Return whether this, as read from a file, is safe to use on a mesh of this dimension."""
        return (
            len(self.shape) == dimension
            and min(self.shape) > 1
            and math.prod(self.shape) <= 4 * MAX_PIXELS
            and 1 <= self.depth <= MAX_DEPTH
        )

    def shape_at_level(self, level: int) -> tuple[int, ...]:
        """Return the number of grid points along each axis, after `level` halvings.

        The raster is padded so that every halving is exact. Level 0 has the pixels' centres, with
        the margin. The points of a later level lie at the corners of its blocks of pixels.
        """
        block_size = 2**self.depth
        padded = [math.ceil(count / block_size) * block_size for count in self.shape]
        if level == 0:
            return tuple(count + 2 * MARGIN for count in padded)
        return tuple(count // 2**level + 1 for count in padded)


class ShapeDescriptors(NamedTuple):
    """Numbers that describe the shape of each cell, or of the mesh around each vertex.

    Attributes
    ----------
    values : (cells or vertices, descriptors)
    powers : (descriptors, axes)
        Each descriptor's degree in each coordinate. Mirroring an axis changes the sign of those
        whose degree in it is odd.
    """

    values: FloatArray
    powers: IndexArray


class RasterFeatures:
    """The encoder's inputs on one mesh, and the matrices that carry its features to that mesh.

    Attributes
    ----------
    spec
        The size of the raster.
    cell_size
        The spacing of the deepest level, which is about the size of a cell.
    """

    def __init__(self, discretisation: Discretisation, spec: RasterSpec) -> None:
        mesh = discretisation.mesh
        self.spec = spec
        self._discretisation = discretisation
        self._mesh = mesh
        self._lowest_corner, box_sides = mesh.bounding_box
        self._pixel_sides = box_sides / spec.shape
        self.cell_size = float(np.prod(self._pixel_sides)) ** (1 / mesh.dimension) * 2**spec.depth
        self._rasteriser = MaterialRasteriser(
            discretisation, spec.shape, padded_shape=spec.shape_at_level(0), margin=MARGIN
        )

    def rasterise(self, queries: QueryBatch) -> FloatArray:
        """Return level 0 for a batch of one query. See `MaterialRasteriser.rasterise`."""
        return self._rasteriser.rasterise(queries)

    @cached_property
    def cell_interpolation(self) -> dict[int, SparseMatrix]:
        """For the last two levels after 0, the matrix (cells, grid points) of means over cells."""
        mesh = self._mesh
        corners = mesh.coordinates[mesh.cells]
        fractions = uniform_sample_points(mesh.dimension, SAMPLES_PER_EDGE[mesh.dimension])
        points = corners[:, :1] + fractions @ (corners[:, 1:] - corners[:, :1])
        levels = range(max(self.spec.depth - 1, 1), self.spec.depth + 1)
        return {level: self._interpolate_and_average(level, points) for level in levels}

    @cached_property
    def vertex_interpolation(self) -> dict[int, SparseMatrix]:
        """For each level after 0, the matrix (vertices, grid points) that interpolates from it."""
        points = self._mesh.coordinates[:, None]
        levels = range(1, self.spec.depth + 1)
        return {level: self._interpolate_and_average(level, points) for level in levels}

    def _interpolate_and_average(self, level: int, points: FloatArray) -> SparseMatrix:
        """Return the map from a level after 0 to its mean over each row of `points`.

        `points` has shape (rows, points per row, axes).
        """
        grid = Grid(
            origin=tuple(self._lowest_corner),
            spacing=tuple(self._pixel_sides * 2**level),
            shape=self.spec.shape_at_level(level),
        )
        row_count, points_per_row, axis_count = points.shape
        row_weights = np.full((1, points_per_row), 1 / points_per_row)
        averaging = sparse.kron(sparse.eye_array(row_count), row_weights, format="csr")
        return (averaging @ multilinear(points.reshape(-1, axis_count), grid)).tocsr()

    @cached_property
    def vertex_average(self) -> SparseMatrix:
        """The matrix (vertices, cells) that takes the mean over the cells around each vertex."""
        mesh = self._mesh
        vertices = np.arange(len(mesh.points))
        return Footprint(mesh.points, mesh.cells).average_at_vertices(vertices).tocsr()

    @cached_property
    def contrast_operators(self) -> tuple[SparseMatrix, SparseMatrix]:
        """The matrices that tell how the mesh sees the material, which the raster cannot show.

        Both act on the logarithm s of each cell's stiffness. Let m be its `vertex_average`.

        - The first gives 1 + axes rows for each cell: s less the mean of m over the cell's corners,
          and the gradient of m in the cell.
        - The second gives one row for each axis for each vertex: the mean, over the cells around
          it, of s − m times the gradient of the vertex's shape function.

        Gradients are in units of `cell_size`.
        """
        mesh = self._mesh
        cell_count, corner_count = mesh.cells.shape
        cell_starts = np.arange(cell_count + 1) * corner_count

        def from_corners(entries: FloatArray) -> SparseMatrix:
            """Return the matrix (cells, vertices) with these entries (cells, corners)."""
            return sparse.csr_array((entries.ravel(), mesh.cells.ravel(), cell_starts))

        corner_mean = from_corners(np.full((cell_count, corner_count), 1 / corner_count))
        cell_rows = [sparse.eye_array(cell_count) - corner_mean @ self.vertex_average]
        vertex_rows = []
        for shape_derivatives in (self.cell_size * mesh.barycentric_gradients).transpose(2, 0, 1):
            derivative = from_corners(shape_derivatives)
            cell_rows.append(derivative @ self.vertex_average)
            weighted = self.vertex_average.multiply(derivative.T).tocsr()
            row_sums = sparse.diags_array(weighted.sum(axis=1))
            vertex_rows.append(weighted - row_sums @ self.vertex_average)
        return _interleave_rows(cell_rows), _interleave_rows(vertex_rows)

    @cached_property
    def shape_descriptors(self) -> list[ShapeDescriptors]:
        """The descriptors of the cells, and then those of the vertices.

        A cell has the second and third moments of its corners about its centre. A vertex has the
        mean of its cells' second moments. Both also say how they lie on the boundary.
        """
        mesh = self._mesh
        axis_count = mesh.dimension
        second_order = list(combinations_with_replacement(range(axis_count), 2))
        third_order = list(combinations_with_replacement(range(axis_count), 3))
        monomials = second_order + third_order  # each is the tuple of the axes that it multiplies

        corners = mesh.coordinates[mesh.cells]
        offsets = (corners - corners.mean(axis=1, keepdims=True)) * (MOMENT_SCALE / self.cell_size)
        moments = np.column_stack(
            [offsets[..., axes].prod(axis=2).sum(axis=1) for axes in monomials]
        )
        powers = np.array([np.bincount(axes, minlength=axis_count) for axes in monomials])
        second_moments = moments[:, : len(second_order)]
        second_powers = powers[: len(second_order)]

        boundary = self._describe_boundary()
        flag_count = 1 + self._discretisation.dofs_per_node
        boundary_powers = np.vstack([np.zeros((flag_count, axis_count), np.int64), second_powers])
        of_cells = ShapeDescriptors(
            values=np.hstack([np.tanh(moments), boundary[mesh.cells].mean(axis=1)]),
            powers=np.vstack([powers, boundary_powers]),
        )
        of_vertices = ShapeDescriptors(
            values=np.hstack([np.tanh(self.vertex_average @ second_moments), boundary]),
            powers=np.vstack([second_powers, boundary_powers]),
        )
        return [of_cells, of_vertices]

    def _describe_boundary(self) -> FloatArray:
        """Return a row for each vertex that says how it lies on the boundary.

        The row says whether the vertex is on the boundary, and which of its components are fixed.
        It ends with the upper triangle of n nᵀ, averaged over the normals n of its facets.
        """
        mesh = self._mesh
        vertex_count = len(mesh.points)
        facets = mesh.facets.vertices[mesh.cells_per_facet == 1]
        normals = facet_normals(mesh.coordinates[facets])
        rows, columns = np.triu_indices(mesh.dimension)
        normal_products = np.zeros((vertex_count, len(rows)))
        np.add.at(normal_products, facets, (normals[:, rows] * normals[:, columns])[:, None])
        facets_per_vertex = np.bincount(facets.ravel(), minlength=vertex_count)
        normal_products /= np.maximum(facets_per_vertex, 1)[:, None]
        is_fixed = ~self._discretisation.free_dofs.reshape(-1, self._discretisation.dofs_per_node)
        return np.column_stack([mesh.is_boundary_vertex, is_fixed, normal_products])


def _interleave_rows(matrices: list[SparseMatrix]) -> SparseMatrix:
    """Stack matrices of one shape: all their first rows, then all their second, and so on."""
    stacked = sparse.vstack(matrices, format="csr")
    row_order = np.arange(stacked.shape[0]).reshape(len(matrices), -1).T.ravel()
    return stacked[row_order]
