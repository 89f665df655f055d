"""What a finite element space offers, and the space of linear elements.

A space knows where its nodes are, how a field is interpolated and differentiated in a cell, and
at which points a case's materials and loads are evaluated. Reference coordinates are barycentric:
a point of a simplex has one coordinate for each corner, and they add up to one.

A *case* is the checked description of a problem, and a *subdomain* is one of its regions or
boundaries.

In an axisymmetric problem every measure includes the factor 2πr. The gradient of an axisymmetric
solid has one more axis than the mesh, which holds the hoop strain u_r / r.
"""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.subdomains import Subdomain, footprint_of, outward_normals
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import lump_to_vertices, measure_simplices
from nhcs_fem.physics.axisymmetry import CARTESIAN, CoordinateSystem
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix
from nhcs_fem.utils.compiled import StaticSize, exact_kernel, pointer, run_threaded, static_size


class Trace(NamedTuple):
    """How a scalar field is read at the points of a boundary's quadrature rule."""

    vertices: IndexArray  # (points,) a vertex near each point, for the check of the supports
    matrix: SparseMatrix  # (points, nodes) from nodal values to values at the points
    weights: FloatArray  # (points,) the measure that each point stands for


class NodalSpace(Protocol):
    """The part of a space that loads and constraints need."""

    node_count: int

    @property
    def points(self) -> FloatArray:
        """The positions of the nodes. Shape: (nodes, 3)."""

    @property
    def cell_of_node(self) -> IndexArray:
        """For each node, one cell of the case's mesh that contains it."""

    def facet_nodes(self, subdomain: Subdomain, /) -> IndexArray:
        """List the nodes of a subdomain's facets, corners first. Shape: (facets, nodes per facet).

        A space on a refined copy of the mesh lists the sub-facets instead, with equally many for
        each of the subdomain's facets.
        """

    def quadrature(self, subdomain: Subdomain, /, uniform: bool = False) -> EvaluationPoints:
        """Make the quadrature rule for the loads on a subdomain.

        The points have an `integration_matrix`, and `normals` if the subdomain has a pressure.
        If the load is `uniform` in space, the rule may have fewer points.
        """

    def dirichlet_nodes(self, subdomain: Subdomain, /) -> tuple[IndexArray, EvaluationPoints]:
        """Return the nodes of a subdomain, and the same nodes as evaluation points."""


class FunctionSpace(NodalSpace, Protocol):
    """A space of continuous Lagrange elements.

    Its first nodes are the mesh's vertices, and each cell's first nodes are its corners.

    Attributes
    ----------
    cells : (cells, nodes per cell)
        The nodes of each cell.
    gauss_points : (Gauss points, corners)
        The reference coordinates at which a cell's gradient is taken. They have equal weights.
    material_points : (material points, corners)
        The reference coordinates at which a material that varies in space is evaluated. The Gauss
        points come last.
    """

    order: int
    mesh: Mesh
    coordinate_system: CoordinateSystem
    cells: IndexArray
    gauss_points: FloatArray
    material_points: FloatArray

    @property
    def volumes(self) -> FloatArray:
        """The volumes of the cells, as loads and masses count them."""

    def shape_functions(self, reference_points: FloatArray) -> FloatArray:
        """Evaluate a cell's shape functions. Shape: (points, nodes per cell)."""

    def points_in_cells(self, region: Subdomain, reference_points: FloatArray) -> EvaluationPoints:
        """Map the same reference points into each cell of a region."""

    def metric(
        self, cells: IndexArray, reference_points: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Compute the Jacobian determinants and the shape functions' gradients in some cells.

        Parameters
        ----------
        reference_points : (cells or 1, points, corners)

        Returns
        -------
        volumes : (cells, points)
            The volume that the cell would have if its Jacobian were everywhere that at the point.
        gradients : (cells, points, nodes per cell, axes)
        """

    def trace(self, points: EvaluationPoints) -> Trace:
        """Describe how a field is read at the points of a `quadrature` rule."""

    def probe_matrix(self, linear_rows: SparseMatrix, points: FloatArray) -> SparseMatrix:
        """Make the matrix that interpolates nodal values at some points (points, 3).

        Each of the `linear_rows` interpolates vertex values at one point, within one cell.
        """

    def gradient(self, values: FloatArray) -> FloatArray:
        """Differentiate a field. Shape: (cells, Gauss points, components, axes)."""


class LinearSpace:
    """The `FunctionSpace` of linear elements on straight cells. Its nodes are the vertices.

    Its one Gauss point is the centroid. Loads are integrated by the trapezoidal rule, whose points
    are the vertices. That makes the mass matrix diagonal, or lumped.
    """

    order = 1

    def __init__(self, mesh: Mesh, coordinate_system: CoordinateSystem = CARTESIAN) -> None:
        self.mesh = mesh
        self.coordinate_system = coordinate_system
        self.cells = mesh.cells
        self.points = mesh.points
        self.node_count = len(mesh.points)
        corner_count = mesh.dimension + 1
        self.gauss_points: FloatArray = np.full((1, corner_count), 1 / corner_count)
        self.material_points = self.gauss_points

    @cached_property
    def straight_volumes(self) -> FloatArray:
        """The volumes of the straight cells, or of the rings that they sweep out."""
        return self.coordinate_system.cell_volumes(self.mesh)

    @property
    def volumes(self) -> FloatArray:
        return self.straight_volumes

    @cached_property
    def shape_gradients(self) -> FloatArray:
        """The gradients of each cell's shape functions. Shape: (cells, corners, axes)."""
        return self.coordinate_system.append_hoop_term_at_centroids(
            self.mesh, self.mesh.barycentric_gradients
        )

    @property
    def cell_of_node(self) -> IndexArray:
        return self.mesh.cell_of_vertex

    def facet_nodes(self, subdomain: Subdomain) -> IndexArray:
        return subdomain.simplices

    def dirichlet_nodes(self, subdomain: Subdomain) -> tuple[IndexArray, EvaluationPoints]:
        vertices = np.unique(subdomain.simplices)
        return vertices, EvaluationPoints(self.mesh, self.points[vertices], vertices=vertices)

    def shape_functions(self, reference_points: FloatArray) -> FloatArray:
        return reference_points

    def points_in_cells(self, region: Subdomain, reference_points: FloatArray) -> EvaluationPoints:
        """Map the same reference points into each cell of a region."""
        positions = reference_points @ self.points[region.simplices]
        return make_cell_points(self.mesh, region, positions, reference_points)

    def metric(
        self, cells: IndexArray, reference_points: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return each cell's volume and gradients, which are the same at all of its points."""
        point_count = reference_points.shape[1]
        volumes = self.straight_volumes[cells, None].repeat(point_count, axis=1)
        gradients = self.shape_gradients[cells, None].repeat(point_count, axis=1)
        return volumes, gradients

    def trace(self, points: EvaluationPoints) -> Trace:
        """Describe how a field is read at quadrature points, each of which is a vertex."""
        assert points.vertices is not None
        matrix = sparse.eye_array(self.node_count, format="csr")[points.vertices]
        return Trace(points.vertices, matrix, points.integration_matrix.data)

    def probe_matrix(self, linear_rows: SparseMatrix, points: FloatArray) -> SparseMatrix:
        return linear_rows

    def gradient(self, values: FloatArray) -> FloatArray:
        return append_hoop_strain(self, values, _cell_gradient(self.mesh, values)[:, None])

    def quadrature(self, subdomain: Subdomain, uniform: bool = False) -> EvaluationPoints:
        """Make the trapezoidal rule on a subdomain."""
        mesh = self.mesh
        normals = None
        if "pressure" in subdomain.expressions:
            # Each facet has its own normal, so facets do not share their corners' points.
            vertices = subdomain.simplices.ravel()
            weights = self._corner_weights(subdomain).ravel()
            normals = np.repeat(outward_normals(mesh, subdomain), subdomain.dim + 1, axis=0)
        else:
            vertex_weights = self.vertex_weights(subdomain)
            vertices = np.flatnonzero(vertex_weights)
            weights = vertex_weights[vertices]
        integration_matrix = sparse.csc_array(
            (weights, vertices, np.arange(len(vertices) + 1)), (self.node_count, len(vertices))
        )
        is_whole_mesh = normals is None and len(vertices) == self.node_count
        return EvaluationPoints(
            mesh,
            mesh.points if is_whole_mesh else mesh.points[vertices],
            vertices=vertices,
            integration_matrix=integration_matrix,
            normals=normals,
            footprint=footprint_of(mesh, subdomain),
        )

    def vertex_weights(self, subdomain: Subdomain) -> FloatArray:
        """Share a subdomain's measure out among the mesh's vertices. Shape: (vertices,)."""
        simplices = subdomain.simplices
        if simplices is self.mesh.cells and not self.coordinate_system.is_axisymmetric:
            return self.mesh.vertex_volumes
        if subdomain.dim == self.mesh.dimension:
            return lump_to_vertices(simplices, self.volumes[subdomain.cells], self.node_count)
        weights = self._corner_weights(subdomain)
        return np.asarray(np.bincount(simplices.ravel(), weights.ravel(), self.node_count), float)

    def _corner_weights(self, boundary: Subdomain) -> FloatArray:
        """Integrate the shape functions of a boundary's simplices. Shape: (simplices, corners)."""
        radii = self.points[boundary.simplices, 0]
        weights = measure_simplices(self.points, boundary.simplices) / (boundary.dim + 1)
        weights = np.broadcast_to(weights[:, None], radii.shape)
        if boundary.dim == 0:
            # In an axisymmetric problem, a point load is given as the total on its ring.
            return weights
        # The mean radius of an edge, weighted by a corner's shape function, is (2 r₁ + r₂) / 3.
        mean_radii = (radii + radii.sum(axis=1, keepdims=True)) / 3
        return self.coordinate_system.weighted_measures(weights, mean_radii)


def make_cell_points(
    mesh: Mesh, region: Subdomain, positions: FloatArray, reference_points: FloatArray
) -> EvaluationPoints:
    """Make evaluation points from their `positions` (cells, points, 3) in a region's cells."""
    return EvaluationPoints(
        mesh,
        positions.reshape(-1, 3),
        region.cells.repeat(len(reference_points)),
        reference_coordinates=reference_points,
        footprint=footprint_of(mesh, region),
    )


class BoundaryNodes(NamedTuple):
    """The distinct nodes of some facets."""

    nodes: IndexArray  # (distinct nodes,) in ascending order
    local_facets: IndexArray  # (facets, nodes per facet) the facets, as indices into `nodes`
    points: EvaluationPoints  # the nodes' positions


def find_boundary_nodes(
    mesh: Mesh, space: NodalSpace, boundary: Subdomain, facets: IndexArray
) -> BoundaryNodes:
    """Find the distinct nodes among a boundary's `facet_nodes`."""
    nodes, first_entry, local_index = np.unique(
        facets.ravel(), return_index=True, return_inverse=True
    )
    entries_per_simplex = facets.size // len(boundary.cells)
    cells = boundary.cells[first_entry // entries_per_simplex]
    points = EvaluationPoints(mesh, space.points[nodes], cells)
    return BoundaryNodes(nodes, local_index.reshape(facets.shape), points)


def append_hoop_strain(
    space: FunctionSpace, values: FloatArray, gradient: FloatArray
) -> FloatArray:
    """Append u_r / r to a field's gradient at the Gauss points, if the space has a hoop strain."""
    if not space.coordinate_system.has_hoop_strain:
        return gradient
    shape_functions = space.shape_functions(space.gauss_points).T
    radial_displacement = values.reshape(space.node_count, -1)[:, 0]
    radii = space.points[space.cells, 0] @ shape_functions
    hoop_strain = (radial_displacement[space.cells] @ shape_functions) / radii
    # The new axis belongs to the radial component, and is zero for the axial one.
    return np.concatenate([gradient, hoop_strain[..., None, None] * [[1], [0]]], axis=3)


def interpolate(space: FunctionSpace, values: FloatArray, points: EvaluationPoints) -> FloatArray:
    """Evaluate a scalar field at points from `quadrature` or `points_in_cells`.

    The result has the shape (points, 1).
    """
    reference_points = points.reference_coordinates
    if reference_points is None:
        return np.asarray(points.shape_matrix @ values)[:, None]
    cells = points.containing_cells[:: len(reference_points)]
    in_cells = values[space.cells[cells]] @ space.shape_functions(reference_points).T
    return in_cells.reshape(-1, 1)


def _cell_gradient(mesh: Mesh, values: FloatArray) -> FloatArray:
    """Differentiate a piecewise linear field. Shape: (cells, components, axes)."""
    values = np.ascontiguousarray(values).reshape(len(mesh.points), -1)
    component_count = values.shape[1]
    cell_count, corner_count, axis_count = mesh.barycentric_gradients.shape
    gradient = np.empty((cell_count, component_count, axis_count))
    run_threaded(
        _compute_gradients,
        cell_count,
        corner_count * gradient.size,
        mesh.cells,
        mesh.barycentric_gradients,
        values,
        gradient,
        static_size(corner_count),
        static_size(component_count),
        static_size(axis_count),
    )
    return gradient


@exact_kernel
def _compute_gradients(
    start: int,
    stop: int,
    cells: IndexArray,
    shape_gradients: FloatArray,
    values: FloatArray,
    gradient: FloatArray,
    corners: StaticSize,
    components: StaticSize,
    axes: StaticSize,
) -> None:
    """Fill in the gradient of a range of cells.

    It is taken from differences to the first corner's value, so a constant offset cancels exactly.
    """
    corner_count = len(corners)
    component_count = len(components)
    axis_count = len(axes)
    vertex_of = pointer(cells)
    shape_gradient = pointer(shape_gradients)
    u = pointer(values)
    output = pointer(gradient)
    for cell in range(start, stop):
        first_corner = cell * corner_count
        for i in range(component_count):
            for axis in range(axis_count):
                total = 0.0
                first_value = u[vertex_of[first_corner] * component_count + i]
                for corner in range(first_corner + 1, first_corner + corner_count):
                    difference = u[vertex_of[corner] * component_count + i] - first_value
                    total += difference * shape_gradient[corner * axis_count + axis]
                output[(cell * component_count + i) * axis_count + axis] = total
