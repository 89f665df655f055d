"""Spaces of functions on a mesh: where their nodes are, and where they read a case's data."""

from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.subdomains import Subdomain, footprint_of, outward_normals
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import lump_to_vertices, measure_simplices
from nhcs_fem.physics.axisymmetry import CARTESIAN, CoordinateSystem
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.compiled import StaticSize, exact_kernel, pointer, run_threaded, static_size


class NodalSpace(Protocol):
    """What loads and constraints need of a space."""

    node_count: int

    @property
    def points(self) -> Array:
        """Shape: (nodes, 3)."""

    @property
    def cell_of_node(self) -> Array:
        """A cell of the case's mesh that has each node."""

    def facet_nodes(self, part: Subdomain) -> Array:
        """Of its facets, or of as many pieces of each; corners first. Shape: (facets, nodes of one)."""

    def quadrature(self, part: Subdomain, uniform: bool = False) -> EvaluationPoints:
        """Points, with their `spread`, and with `normals` if the part has a pressure. A `uniform` load needs fewer."""

    def dirichlet_nodes(self, part: Subdomain) -> tuple[Array, EvaluationPoints]:
        """The part's nodes, and their positions."""


class FunctionSpace(NodalSpace, Protocol):
    """Its first nodes are the vertices, and each cell's first nodes are its corners."""

    order: int
    mesh: Mesh
    revolution: CoordinateSystem
    cells: Array  # (cells, nodes of one)
    gauss_points: Array  # the barycentric places where a cell's gradient is taken
    material_points: (
        Array  # those where a varying material is read, of which the samples are the last
    )

    @property
    def volumes(self) -> Array:
        """Of the cells, as loads and masses count them."""

    def shape_functions(self, places: Array) -> Array:
        """A cell's shape functions at barycentric places. Shape: (places, nodes of one)."""

    def points_in_cells(self, part: Subdomain, places: Array) -> EvaluationPoints:
        """Some barycentric places in each of a region's cells."""

    def metric(self, cells: Array, places: Array) -> tuple[Array, Array]:
        """At each cell's own places (cells or 1, places, corners): its volume there, and its shapes' gradients.

        Shapes: (cells, places) and (cells, places, nodes of one, axes).
        """

    def trace(self, sites: EvaluationPoints) -> tuple[Array, SparseMatrix, Array]:
        """For each point of a `quadrature`: a vertex near it, the row that gives u there, and its weight."""

    def probe_matrix(self, linear: SparseMatrix, points: Array) -> SparseMatrix:
        """The rows that give u at some points (n, 3), from those that interpolate it in a cell each."""

    def gradient(self, values: Array) -> Array:
        """Shape: (cells, samples, components, axes)."""


class LinearSpace:
    """Its nodes are the vertices. It integrates by the trapezoidal rule, which makes ★₀ diagonal."""

    order = 1

    def __init__(self, mesh: Mesh, revolution: CoordinateSystem = CARTESIAN) -> None:
        self.revolution = revolution
        self.mesh, self.cells, self.points, self.node_count = (
            mesh,
            mesh.cells,
            mesh.points,
            len(mesh.points),
        )
        self.gauss_points = self.material_points = np.full(
            (1, mesh.dimension + 1), 1 / (mesh.dimension + 1)
        )

    @cached_property
    def sizes(self) -> Array:
        """Of the straight cells, or of their rings."""
        return self.revolution.cell_volumes(self.mesh)

    @property
    def volumes(self) -> Array:
        return self.sizes

    @cached_property
    def slopes(self) -> Array:
        """Of each cell's functions. Shape: (cells, corners, axes)."""
        return self.revolution.append_hoop_term_at_centroids(
            self.mesh, self.mesh.barycentric_gradients
        )

    @property
    def cell_of_node(self) -> Array:
        return self.mesh.cell_of_vertex

    def facet_nodes(self, part: Subdomain) -> Array:
        return part.simplices

    def shape_functions(self, places: Array) -> Array:
        return places

    def points_in_cells(self, part: Subdomain, places: Array) -> EvaluationPoints:
        points = (places @ self.points[part.simplices]).reshape(-1, 3)
        return EvaluationPoints(
            self.mesh,
            points,
            part.cells.repeat(len(places)),
            reference_coordinates=places,
            footprint=footprint_of(self.mesh, part),
        )

    def metric(self, cells: Array, places: Array) -> tuple[Array, Array]:
        volumes, gradients = (array[cells, None] for array in (self.sizes, self.slopes))
        return volumes.repeat(places.shape[1], axis=1), gradients.repeat(places.shape[1], axis=1)

    def trace(self, sites: EvaluationPoints) -> tuple[Array, SparseMatrix, Array]:
        assert sites.vertices is not None
        return (
            sites.vertices,
            sparse.eye_array(self.node_count, format="csr")[sites.vertices],
            sites.integration_matrix.data,
        )

    def probe_matrix(self, linear: SparseMatrix, points: Array) -> SparseMatrix:
        return linear

    def gradient(self, values: Array) -> Array:
        return with_hoops(self, values, cell_gradient(self.mesh, values)[:, None])

    def quadrature(self, part: Subdomain, uniform: bool = False) -> EvaluationPoints:
        mesh, normals = self.mesh, None
        if (
            "pressure" in part.expressions
        ):  # each facet has its own normal, so corners are not shared
            vertices = part.simplices.ravel()
            weights = self._corner_shares(part).ravel()
            normals = np.repeat(outward_normals(mesh, part), part.dim + 1, axis=0)
        else:
            shares = self.shares(part)
            vertices = np.flatnonzero(shares)
            weights = shares[vertices]
        spread = sparse.csc_array(
            (weights, vertices, np.arange(len(vertices) + 1)), (self.node_count, len(vertices))
        )
        points = (
            mesh.points
            if normals is None and len(vertices) == self.node_count
            else mesh.points[vertices]
        )
        return EvaluationPoints(
            mesh,
            points,
            vertices=vertices,
            integration_matrix=spread,
            normals=normals,
            footprint=footprint_of(mesh, part),
        )

    def shares(self, part: Subdomain) -> Array:
        """Each vertex's, of the part's measure."""
        if part.simplices is self.mesh.cells and not self.revolution.is_axisymmetric:
            return self.mesh.vertex_volumes
        if part.dim == self.mesh.dimension:
            return lump_to_vertices(part.simplices, self.volumes[part.cells], self.node_count)
        return np.bincount(
            part.simplices.ravel(), self._corner_shares(part).ravel(), self.node_count
        )

    def _corner_shares(self, part: Subdomain) -> Array:
        """The integrals of each facet's functions. A point stands for its whole ring as it is."""
        radii, sizes = (
            self.points[part.simplices, 0],
            measure_simplices(self.points, part.simplices) / (part.dim + 1),
        )
        sizes = np.broadcast_to(sizes[:, None], radii.shape)
        return (
            self.revolution.weighted_measures(sizes, (radii + radii.sum(axis=1, keepdims=True)) / 3)
            if part.dim
            else sizes
        )

    def dirichlet_nodes(self, part: Subdomain) -> tuple[Array, EvaluationPoints]:
        vertices = np.unique(part.simplices)
        return vertices, EvaluationPoints(self.mesh, self.mesh.points[vertices], vertices=vertices)


def facet_sites(
    mesh: Mesh, space: NodalSpace, part: Subdomain, facets: Array
) -> tuple[Array, Array, EvaluationPoints]:
    """For a part's `facet_nodes`: the distinct ones, which of those each is, and their positions."""
    nodes, first, number = np.unique(facets.ravel(), return_index=True, return_inverse=True)
    return (
        nodes,
        number,
        EvaluationPoints(
            mesh, space.points[nodes], part.cells[first // (facets.size // len(part.cells))]
        ),
    )


def with_hoops(space: FunctionSpace, values: Array, gradient: Array) -> Array:
    """A field's gradient at the samples, with the hoop's stretch if the space has one."""
    if not space.revolution.has_hoop_strain:
        return gradient
    shapes, radial = (
        space.shape_functions(space.gauss_points).T,
        values.reshape(space.node_count, -1)[:, 0],
    )
    stretch = (radial[space.cells] @ shapes) / (space.points[space.cells, 0] @ shapes)
    return np.concatenate([gradient, stretch[..., None, None] * [[1], [0]]], axis=3)


def values_at(space: FunctionSpace, values: Array, sites: EvaluationPoints) -> Array:
    """A scalar field at the points of a `quadrature` or of `material_sites`. Shape: (points, 1)."""
    if sites.reference_coordinates is None:
        return np.asarray(sites.shape_matrix @ values)[:, None]
    return np.asarray(
        values[space.cells[sites.containing_cells[:: len(sites.reference_coordinates)]]]
        @ space.shape_functions(sites.reference_coordinates).T
    ).reshape(-1, 1)


@exact_kernel
def _gradient(
    start: int,
    stop: int,
    cells: Array,
    slopes: Array,
    values: Array,
    result: Array,
    corners: StaticSize,
    width: StaticSize,
    axes: StaticSize,
) -> None:
    corner_of, slope, u, out = pointer(cells), pointer(slopes), pointer(values), pointer(result)
    n, w, d = len(corners), len(width), len(axes)
    for cell in range(start, stop):
        for i in range(w):
            for axis in range(d):
                total, origin = (
                    0.0,
                    u[corner_of[cell * n] * w + i],
                )  # differences, so that an offset cancels exactly
                for corner in range(cell * n + 1, cell * n + n):
                    total += (u[corner_of[corner] * w + i] - origin) * slope[corner * d + axis]
                out[(cell * w + i) * d + axis] = total


def cell_gradient(mesh: Mesh, values: Array) -> Array:
    """The gradient of a vertex field, pointwise. Shape: (cells, components, axes)."""
    values = np.ascontiguousarray(values).reshape(len(mesh.points), -1)
    cells, corners, axes = mesh.barycentric_gradients.shape
    result = np.empty((cells, values.shape[1], axes))
    sizes = static_size(corners), static_size(values.shape[1]), static_size(axes)
    run_threaded(
        _gradient,
        cells,
        corners * result.size,
        mesh.cells,
        mesh.barycentric_gradients,
        values,
        result,
        *sizes,
    )
    return result
