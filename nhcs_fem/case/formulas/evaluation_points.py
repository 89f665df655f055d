"""Points at which a problem's data are read."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nhcs_fem.case.formulas.expressions import Expression, Formula
from nhcs_fem.case.formulas.pixels import Footprint
from nhcs_fem.linalg.block_matrix import BlockMatrix, SparsityPattern
from nhcs_fem.mesh.curved.element import evaluate_shape_functions
from nhcs_fem.mesh.locate import build_interpolation_in_cells
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import lump_to_vertices
from nhcs_fem.utils.arrays import Array, SparseMatrix


class PixelSamples(NamedTuple):
    """Each point, once for each pixel that it stands for."""

    points: "EvaluationPoints"
    point_index: Array | slice  # the point that each is a copy of
    pixel_index: Array  # in the image
    averaging_matrix: BlockMatrix | None  # (points, copies); None if each has one


@dataclass(eq=False)
class EvaluationPoints:
    """Points on a mesh, each either in a known cell or at a known vertex."""

    mesh: Mesh
    points: Array  # (n, 3)
    cells: Array | None = None  # (n,)
    vertices: Array | None = None  # (n,)
    integration_matrix: SparseMatrix = (
        None  # (nodes, n): from a density at the points to integrated values at the nodes
    )
    normals: Array | None = None  # (n, axes) outward
    reference_coordinates: Array | None = (
        None  # barycentric, if the points are these in one cell after another
    )
    footprint: Footprint | None = (
        None  # over which they read an image; else they read it where they are
    )
    _formulas: dict[Expression, Formula] = field(default_factory=dict)
    _pixels: tuple[tuple[int, ...], PixelSamples] | None = None

    def bind(self, expression: Expression) -> Formula:
        """The expression, bound to these points once."""
        if expression not in self._formulas:
            self._formulas[expression] = expression.bind(self.points)
        return self._formulas[expression]

    def pixel_samples(self, box: Array, shape: tuple[int, ...]) -> PixelSamples:
        """For an image of some shape. The last is kept."""
        assert self.footprint
        if (kept := self._pixels) is None or kept[0] != shape:
            shares, count = (
                self.footprint.pixel_fractions(self.mesh.frame, box, shape),
                len(self.points),
            )
            if self.vertices is not None and self.normals is None:
                shares = (self.footprint.average_at_vertices(self.vertices) @ shares).tocsr()
            elif count > shares.shape[0]:
                shares = shares[np.arange(shares.shape[0]).repeat(count // shares.shape[0])]
            owners = (
                slice(None)
                if shares.nnz == count
                else np.arange(count).repeat(np.diff(shares.indptr))
            )
            pattern = SparsityPattern(
                shares.indptr.astype(np.int64), np.arange(shares.nnz, dtype=np.int32), shares.nnz
            )
            mean = (
                None if shares.nnz == count else BlockMatrix(pattern, shares.data.reshape(-1, 1, 1))
            )
            copies = EvaluationPoints(self.mesh, self.points[owners])
            self._pixels = kept = (
                shape,
                PixelSamples(copies, owners, shares.indices.astype(np.int64), mean),
            )
        return kept[1]

    @cached_property
    def containing_cells(self) -> Array:
        """A cell that holds each point."""
        return self.mesh.cell_of_vertex[self.vertices] if self.cells is None else self.cells

    @cached_property
    def weights(self) -> Array:
        """The measure that each point stands for."""
        return np.asarray(self.integration_matrix.sum(axis=0))

    @cached_property
    def shape_matrix(self) -> SparseMatrix:
        """From values at the nodes to values at the points: `spread` holds the shape functions there."""
        return (
            sparse.diags_array(1 / np.where(self.weights != 0, self.weights, np.inf))
            @ self.integration_matrix.T
        ).tocsr()

    @cached_property
    def _interpolation(self) -> SparseMatrix:
        assert self.cells is not None
        return build_interpolation_in_cells(self.mesh, self.points, self.cells)

    @cached_property
    def quadratic_shape_values(self) -> Array:
        """Those of each point's holder, taken as straight. Shape: (points, nodes of one)."""
        mesh, holders = self.mesh, self.containing_cells
        offsets = (self.points - mesh.points[mesh.cells[holders, 0]]) @ mesh.frame.T
        return evaluate_shape_functions(
            np.einsum("nca,na->nc", mesh.barycentric_gradients[holders], offsets)
            + np.eye(mesh.dimension + 1)[0]
        )

    def from_vertices(self, values: Array) -> Array:
        """Read a piecewise linear field."""
        return self._interpolation @ values if self.vertices is None else values[self.vertices]

    def from_cells(self, values: Array) -> Array:
        """Read a piecewise constant field; at a vertex, its mean over the cells around it."""
        if self.vertices is None:
            return values[self.cells]
        mesh = self.mesh
        return self.from_vertices(
            lump_to_vertices(mesh.cells, values * mesh.volumes, len(mesh.points))
            / mesh.vertex_volumes
        )
