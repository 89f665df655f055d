"""The points at which a problem's formulas are evaluated, such as Gauss points or nodes."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nhcs_fem.case.formulas.expressions import Expression, Formula
from nhcs_fem.case.formulas.images import ImageShape
from nhcs_fem.case.formulas.pixels import Footprint
from nhcs_fem.linalg.block_matrix import BlockMatrix, SparsityPattern
from nhcs_fem.mesh.curved.element import evaluate_shape_functions
from nhcs_fem.mesh.locate import build_interpolation_in_cells
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import lump_to_vertices
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix


class PixelSamples(NamedTuple):
    """Some evaluation points, each copied once for each pixel of an image that it stands for.

    Attributes
    ----------
    points
        The copies, which are the samples.
    point_index : (samples,)
        The point of which each sample is a copy; a full slice if each point has just one.
    pixel_index : (samples,)
        The pixel of each sample, numbered as by `pixel_at`.
    averaging_matrix : (points, samples)
        The weight of each sample in its point's mean; None if each point has just one.
    """

    points: "EvaluationPoints"
    point_index: IndexArray | slice
    pixel_index: IndexArray
    averaging_matrix: BlockMatrix | None


@dataclass(eq=False)
class EvaluationPoints:
    """Points on a mesh, each either in a known cell or at a known vertex.

    Attributes
    ----------
    mesh
        The mesh that they are on.
    points : (points, 3)
        Their positions.
    cells : (points,)
        The cell that holds each, if they are given by cells.
    vertices : (points,)
        The vertex at which each one is, if they are given by vertices.
    integration_matrix : (nodes, points)
        If they are quadrature points, this maps a load density at them to the consistent nodal
        loads. An entry is a node's shape function at a point, times the point's weight.
    normals : (points, axes)
        The outward normals, if they are on the boundary and a load needs them.
    reference_coordinates : (points in a cell, corners)
        Their barycentric coordinates, if every cell has the same points, listed cell by cell.
    footprint
        The simplices over which an image is averaged for them. Without it, each point takes the
        pixel that it is in.
    """

    mesh: Mesh
    points: FloatArray
    cells: IndexArray | None = None
    vertices: IndexArray | None = None
    integration_matrix: SparseMatrix = None
    normals: FloatArray | None = None
    reference_coordinates: FloatArray | None = None
    footprint: Footprint | None = None
    _bound_formulas: dict[Expression, Formula] = field(default_factory=dict)
    _last_pixel_samples: tuple[ImageShape, PixelSamples] | None = None

    def bind(self, expression: Expression) -> Formula:
        """Bind an expression to these points, or return the result of doing so before."""
        if expression not in self._bound_formulas:
            self._bound_formulas[expression] = expression.bind(self.points)
        return self._bound_formulas[expression]

    @cached_property
    def containing_cells(self) -> IndexArray:
        """A cell that holds each point."""
        if self.cells is None:
            return self.mesh.cell_of_vertex[self.vertices]
        return self.cells

    @cached_property
    def weights(self) -> FloatArray:
        """The quadrature weights: the measure that each point stands for."""
        return np.asarray(self.integration_matrix.sum(axis=0))

    @cached_property
    def shape_matrix(self) -> SparseMatrix:
        """The matrix (points, nodes) of the shape functions, which interpolates nodal values.

        It is the transposed `integration_matrix` without the weights. A point of no weight gets 0.
        """
        inverse_weights = 1 / np.where(self.weights != 0, self.weights, np.inf)
        return (sparse.diags_array(inverse_weights) @ self.integration_matrix.T).tocsr()

    @cached_property
    def quadratic_shape_values(self) -> FloatArray:
        """The quadratic shape functions of each point's cell, which is taken as straight-sided.

        Shape: (points, nodes of a cell).
        """
        mesh = self.mesh
        cells = self.containing_cells
        offsets = (self.points - mesh.points[mesh.cells[cells, 0]]) @ mesh.frame.T
        barycentric = np.einsum("nca,na->nc", mesh.barycentric_gradients[cells], offsets)
        barycentric[:, 0] += 1  # The offsets are from the first corner.
        return evaluate_shape_functions(barycentric)

    @cached_property
    def _linear_interpolation(self) -> SparseMatrix:
        assert self.cells is not None
        return build_interpolation_in_cells(self.mesh, self.points, self.cells)

    def from_vertices(self, values: FloatArray) -> FloatArray:
        """Evaluate a piecewise linear field, given its values at the mesh's vertices."""
        if self.vertices is None:
            return self._linear_interpolation @ values
        return values[self.vertices]

    def from_cells(self, values: FloatArray) -> FloatArray:
        """Evaluate a piecewise constant field. A vertex takes the mean of the cells around it."""
        if self.vertices is None:
            return values[self.cells]
        mesh = self.mesh
        integrals = lump_to_vertices(mesh.cells, values * mesh.volumes, len(mesh.points))
        return self.from_vertices(integrals / mesh.vertex_volumes)

    def pixel_samples(self, box: FloatArray, shape: ImageShape) -> PixelSamples:
        """Pair the points with their pixels, for an image that fills a bounding box.

        The result for the last shape is cached.
        """
        if self._last_pixel_samples is not None:
            last_shape, last_samples = self._last_pixel_samples
            if last_shape == shape:
                return last_samples
        samples = self._make_pixel_samples(self._pixel_fractions(box, shape))
        self._last_pixel_samples = (shape, samples)
        return samples

    def _pixel_fractions(self, box: FloatArray, shape: ImageShape) -> SparseMatrix:
        """Compute the weight of each pixel in each point's mean. Shape: (points, pixels)."""
        assert self.footprint
        fractions = self.footprint.pixel_fractions(self.mesh.frame, box, shape)
        if self.vertices is not None and self.normals is None:
            # Each point is a vertex that stands for all the simplices around it.
            return (self.footprint.average_at_vertices(self.vertices) @ fractions).tocsr()
        simplex_count = fractions.shape[0]
        if len(self.points) > simplex_count:
            # Each simplex has equally many points in a row, and each stands for the whole of it.
            points_per_simplex = len(self.points) // simplex_count
            return fractions[np.arange(simplex_count).repeat(points_per_simplex)]
        return fractions

    def _make_pixel_samples(self, fractions: SparseMatrix) -> PixelSamples:
        """Make a sample of each entry of a CSR matrix (points, pixels)."""
        point_count = len(self.points)
        sample_count = fractions.nnz
        point_index: IndexArray | slice
        if sample_count == point_count:
            point_index = slice(None)
            averaging_matrix = None
        else:
            point_index = np.arange(point_count).repeat(np.diff(fractions.indptr))
            row_starts = fractions.indptr.astype(np.int64)
            columns = np.arange(sample_count, dtype=np.int32)
            pattern = SparsityPattern(row_starts, columns, sample_count)
            averaging_matrix = BlockMatrix(pattern, fractions.data.reshape(-1, 1, 1))
        return PixelSamples(
            points=EvaluationPoints(self.mesh, self.points[point_index]),
            point_index=point_index,
            pixel_index=fractions.indices.astype(np.int64),
            averaging_matrix=averaging_matrix,
        )
