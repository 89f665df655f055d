"""The space of curved, isoparametric quadratic elements.

Its nodes are the vertices, followed by one mid-side node for each edge. A cell is curved if any of
its mid-side nodes lies off the straight edge. Most cells are straight, so the geometry of straight
cells is taken from the mesh, and only the curved ones have a Jacobian that varies.

Two sets of points are used in a cell. The quadrature rule, `element.quadrature_rule`, integrates
loads, masses and the linear stiffness. The Gauss points, those of the rule of degree two, are
where a gradient is most accurate.

The *tangent simplex* at a point of a curved cell is the straight simplex that has the cell's
Jacobian at that point. A *subdomain* is a region or a boundary.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.subdomains import Subdomain, footprint_of, outward_normals
from nhcs_fem.discrete.spaces import Trace, append_hoop_strain, make_cell_points
from nhcs_fem.mesh.curved import element
from nhcs_fem.mesh.curved.curved_shape import CurvedShape
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import EdgeValues, local_faces, measure_simplices
from nhcs_fem.physics.axisymmetry import CARTESIAN, CoordinateSystem
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix
from nhcs_fem.utils.compiled import (
    StaticSize,
    exact_kernel,
    pointer,
    run_threaded,
    stack_array,
    static_size,
)
from nhcs_fem.utils.errors import InputError

# Newton's method finds the reference coordinates of a probe, or output point, in a curved cell. It
# starts from those in the straight cell, which are close, so a few steps are enough.
PROBE_NEWTON_STEPS = 4
# No step changes a reference coordinate by more than this, so that the iterate stays near the cell.
PROBE_STEP_LIMIT = 0.25


class QuadraticSpace:
    """The `FunctionSpace` of quadratic elements.

    Its material points, at which a varying material is evaluated, are those of the quadrature rule,
    followed by the Gauss points.

    Attributes
    ----------
    edges : (edges, 2)
        The two vertices that each mid-side node lies between.
    curved_cells : (curved cells,)
        The indices of the cells that are curved.
    """

    order = 2

    def __init__(
        self, mesh: Mesh, curves: CurvedShape, coordinate_system: CoordinateSystem = CARTESIAN
    ) -> None:
        self.mesh = mesh
        self.curves = curves
        self.coordinate_system = coordinate_system
        self.edges, edges_of_cell = mesh.edges
        vertex_count = len(mesh.points)
        self.cells = np.hstack([mesh.cells, vertex_count + edges_of_cell])
        self.node_count = vertex_count + len(self.edges)
        self._edge_lookup = EdgeValues(EdgeValues.keys_of(self.edges), self.edges)
        self.curved_cells = curves.find_curved_simplices(mesh.cells)
        self.gauss_points = element.degree_two_gauss_points(mesh.dimension)
        rule_points, _ = element.quadrature_rule(mesh.dimension)
        self.material_points = np.vstack([rule_points, self.gauss_points])

    @cached_property
    def points(self) -> FloatArray:
        """The positions of the nodes. Shape: (nodes, 3)."""
        mesh = self.mesh
        midside_points = (mesh.points[self.edges[:, 0]] + mesh.points[self.edges[:, 1]]) / 2
        offsets = self.curves.midside_offsets
        edge_index = self._edge_lookup.find(offsets.edges)
        is_in_mesh = edge_index >= 0
        midside_points[edge_index[is_in_mesh]] += offsets.values[is_in_mesh] @ mesh.frame
        return np.vstack([mesh.points, midside_points])

    @cached_property
    def coordinates(self) -> FloatArray:
        """The positions of the nodes in the mesh's own axes. Shape: (nodes, axes)."""
        if len(self.mesh.frame) == 3:
            return self.points
        return self.points @ self.mesh.frame.T

    @cached_property
    def cell_of_node(self) -> IndexArray:
        """For each node, one cell that contains it."""
        cell_of_node = np.empty(self.node_count, np.int64)
        cell_of_node[self.cells] = np.arange(len(self.cells))[:, None]
        return cell_of_node

    @cached_property
    def curved_index(self) -> IndexArray:
        """Each cell's position in `curved_cells`, or −1 if it is straight."""
        curved_index = np.full(len(self.cells), -1)
        curved_index[self.curved_cells] = np.arange(len(self.curved_cells))
        return curved_index

    @cached_property
    def prolongation(self) -> SparseMatrix:
        """The matrix that interpolates a linear field at the nodes. Shape: (nodes, vertices)."""
        vertex_count = len(self.mesh.points)
        midside_starts = vertex_count + 2 * np.arange(len(self.edges) + 1)
        row_starts = np.concatenate([np.arange(vertex_count), midside_starts])
        columns = np.concatenate([np.arange(vertex_count), self.edges.ravel()])
        weights = np.repeat([1, 0.5], [vertex_count, self.edges.size])
        return sparse.csr_array((weights, columns, row_starts))

    def nodes_of(self, simplices: IndexArray) -> IndexArray:
        """List the nodes of simplices of any dimension. Shape: (simplices, nodes per simplex)."""
        if simplices is self.mesh.cells:
            return self.cells
        edge_index = self._edge_lookup.find(simplices[:, local_faces(simplices.shape[1], 1)])
        if (edge_index < 0).any():
            raise InputError(
                f"{self.mesh.name}: a group has elements that do not follow the cells' edges, "
                "which order 2 needs. Embed its curves or surfaces in the mesh."
            )
        return np.hstack([simplices, len(self.mesh.points) + edge_index])

    def facet_nodes(self, subdomain: Subdomain) -> IndexArray:
        return self.nodes_of(subdomain.simplices)

    def dirichlet_nodes(self, subdomain: Subdomain) -> tuple[IndexArray, EvaluationPoints]:
        nodes = np.unique(self.nodes_of(subdomain.simplices))
        return nodes, EvaluationPoints(self.mesh, self.points[nodes], self.cell_of_node[nodes])

    def shape_functions(self, reference_points: FloatArray) -> FloatArray:
        return element.evaluate_shape_functions(reference_points)

    def points_in_cells(self, region: Subdomain, reference_points: FloatArray) -> EvaluationPoints:
        """Map the same reference points into each cell of a region."""
        positions = self.shape_functions(reference_points) @ self.points[self.cells[region.cells]]
        return make_cell_points(self.mesh, region, positions, reference_points)

    def curved_metric(self, reference_points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Compute the curved cells' volumes and barycentric gradients at some reference points.

        The shapes are (curved cells, points) and (curved cells, points, corners, axes).
        """
        nodes = self.coordinates[self.cells[self.curved_cells]]
        return element.compute_curved_metric(nodes, reference_points)

    @cached_property
    def _curved_weights(self) -> FloatArray:
        """The volume that each point of the quadrature rule stands for, in each curved cell."""
        rule_points, rule_weights = element.quadrature_rule(self.mesh.dimension)
        volumes, _ = self.curved_metric(rule_points)
        return volumes * rule_weights

    def quadrature_weights(self) -> FloatArray:
        """Compute the volume that each point of the rule stands for. Shape: (cells, points)."""
        rule_points, rule_weights = element.quadrature_rule(self.mesh.dimension)
        weights = self.mesh.volumes[:, None] * rule_weights
        weights[self.curved_cells] = self._curved_weights
        if not self.coordinate_system.is_axisymmetric:
            return weights
        radii = self.points[self.cells, 0] @ self.shape_functions(rule_points).T
        return self.coordinate_system.weighted_measures(weights, radii)

    @cached_property
    def volumes(self) -> FloatArray:
        """The volumes of all cells, with their curved edges, or of the rings that they sweep."""
        if self.coordinate_system.is_axisymmetric:
            return self.quadrature_weights().sum(axis=1)
        volumes = self.mesh.volumes.copy()
        volumes[self.curved_cells] = self._curved_weights.sum(axis=1)
        return volumes

    def metric(
        self, cells: IndexArray, reference_points: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Compute volumes and shape function gradients, as `FunctionSpace.metric` describes."""
        set_count, point_count, corner_count = reference_points.shape
        flat_points = reference_points.reshape(-1, corner_count)
        derivatives = element.evaluate_shape_derivatives(flat_points)
        derivatives = derivatives.reshape(set_count, point_count, -1, corner_count)

        volumes = self.mesh.volumes[cells, None].repeat(point_count, axis=1)
        gradients = self.mesh.barycentric_gradients[cells, None].repeat(point_count, axis=1)
        is_curved = np.isin(cells, self.curved_cells)
        nodes = self.coordinates[self.cells[cells[is_curved]]]
        curved_derivatives = derivatives[is_curved] if set_count > 1 else derivatives
        tangent_simplices = curved_derivatives.swapaxes(2, 3) @ (nodes - nodes[:, :1])[:, None]
        volumes[is_curved], gradients[is_curved] = element.compute_tangent_metric(tangent_simplices)
        shape_gradients = derivatives @ gradients
        if not self.coordinate_system.is_axisymmetric:
            return volumes, shape_gradients

        shape_functions = self.shape_functions(flat_points).reshape(set_count, point_count, -1)
        radii = (shape_functions * self.points[self.cells[cells], 0][:, None]).sum(axis=2)
        return (
            self.coordinate_system.weighted_measures(volumes, radii),
            self.coordinate_system.append_hoop_term(shape_gradients, shape_functions, radii),
        )

    def quadrature(
        self, subdomain: Subdomain, uniform: bool = False, linear_test_functions: bool = False
    ) -> EvaluationPoints:
        """Make the quadrature rule on a subdomain's curved simplices.

        Parameters
        ----------
        uniform
            Whether the load is the same everywhere, so that one point can stand for all.
        linear_test_functions
            Whether a load that is not uniform is integrated against the vertices' linear shape
            functions. The integration matrix then has a row for each vertex.
        """
        mesh = self.mesh
        nodes = self.nodes_of(subdomain.simplices)
        rule_points, _ = element.quadrature_rule(subdomain.dim)
        shape_functions = self.shape_functions(rule_points)
        curved = self.curves.find_curved_simplices(subdomain.simplices)  # their indices
        tangent_simplices = element.tangent_simplices(self.points[nodes[curved]], rule_points)
        weights = self._subdomain_weights(subdomain, curved, tangent_simplices)
        if self.coordinate_system.is_axisymmetric and subdomain.dim > 0:
            radii = self.points[nodes, 0] @ shape_functions.T
            weights = self.coordinate_system.weighted_measures(weights, radii)
        if uniform:
            return self._one_point_rule(subdomain, nodes, weights @ shape_functions)

        normals = None
        if "pressure" in subdomain.expressions:
            normals = self._outward_normals(subdomain, curved, tangent_simplices)
        if linear_test_functions:
            matrix = _integration_matrix(
                weights, rule_points, subdomain.simplices, len(mesh.points)
            )
        else:
            matrix = _integration_matrix(weights, shape_functions, nodes, self.node_count)
        return EvaluationPoints(
            mesh,
            (shape_functions @ self.points[nodes]).reshape(-1, 3),
            subdomain.cells.repeat(len(rule_points)),
            integration_matrix=matrix,
            normals=normals,
            footprint=footprint_of(mesh, subdomain),
        )

    def _subdomain_weights(
        self, subdomain: Subdomain, curved: IndexArray, tangent_simplices: FloatArray
    ) -> FloatArray:
        """Compute the measure that each quadrature point stands for. Shape: (simplices, points)."""
        _, rule_weights = element.quadrature_rule(subdomain.dim)
        if subdomain.dim == self.mesh.dimension:
            straight_measures = self.mesh.volumes[subdomain.cells]
        else:
            straight_measures = measure_simplices(self.mesh.points, subdomain.simplices)
        weights = straight_measures[:, None] * rule_weights
        curved_measures = measure_tangent_simplices(tangent_simplices)
        weights[curved] = curved_measures.reshape(-1, len(rule_weights)) * rule_weights
        return weights

    def _one_point_rule(
        self, subdomain: Subdomain, nodes: IndexArray, shape_integrals: FloatArray
    ) -> EvaluationPoints:
        """Make a rule whose single point stands for the whole subdomain."""
        node_weights = np.bincount(nodes.ravel(), shape_integrals.ravel(), self.node_count)
        return EvaluationPoints(
            self.mesh,
            self.mesh.points[subdomain.simplices[0, :1]],
            subdomain.cells[:1],
            integration_matrix=sparse.csc_array(node_weights[:, None]),
        )

    def _outward_normals(
        self, boundary: Subdomain, curved: IndexArray, tangent_simplices: FloatArray
    ) -> FloatArray:
        """Compute the unit normal at each point of the rule. Shape: (facets * points, axes)."""
        point_count = tangent_simplices.shape[1]
        normals = outward_normals(self.mesh, boundary)[:, None].repeat(point_count, axis=1)
        curved_normals = element.facet_normals(tangent_simplices @ self.mesh.frame.T)
        orientation = np.sign((curved_normals * normals[curved]).sum(axis=2, keepdims=True))
        normals[curved] = curved_normals * orientation
        return normals.reshape(len(normals) * point_count, -1)

    def trace(self, points: EvaluationPoints) -> Trace:
        """Describe how a field is read at the points of a `quadrature` rule."""
        matrix = points.integration_matrix
        first_corners = matrix.indices[matrix.indptr[:-1]]
        return Trace(first_corners, points.shape_matrix, points.weights)

    def probe_matrix(self, linear_rows: SparseMatrix, points: FloatArray) -> SparseMatrix:
        """Make the matrix that interpolates nodal values at some points (points, 3)."""
        point_count = len(points)
        linear_rows = sparse.coo_array(linear_rows)
        corners = linear_rows.col.astype(np.int64).reshape(point_count, -1)
        reference_points = linear_rows.data.reshape(point_count, -1).copy()
        nodes = self.nodes_of(corners)
        curved = self.curves.find_curved_simplices(corners)
        if len(curved):
            reference_points[curved] = _find_reference_points(
                self.coordinates[nodes[curved]],
                targets=points[curved] @ self.mesh.frame.T,
                guess=reference_points[curved],
            )
        weights = self.shape_functions(reference_points).ravel()
        rows = np.arange(point_count).repeat(nodes.shape[1])
        return sparse.coo_array((weights, (rows, nodes.ravel())), (point_count, self.node_count))

    @cached_property
    def _curved_gauss_gradients(self) -> FloatArray:
        """The curved cells' barycentric gradients at the Gauss points."""
        _, gradients = self.curved_metric(self.gauss_points)
        return gradients

    def gradient(self, values: FloatArray) -> FloatArray:
        """Differentiate a field. Shape: (cells, Gauss points, components, axes)."""
        values = np.ascontiguousarray(values).reshape(self.node_count, -1)
        component_count = values.shape[1]
        cell_count, corner_count, axis_count = self.mesh.barycentric_gradients.shape
        gradient = np.empty((cell_count, len(self.gauss_points), component_count, axis_count))
        run_threaded(
            _compute_gradients,
            cell_count,
            10 * gradient.size,
            self.cells,
            self.mesh.barycentric_gradients,
            self.curved_index,
            self._curved_gauss_gradients,
            element.evaluate_shape_derivatives(self.gauss_points),
            values,
            gradient,
            static_size(self.cells.shape[1]),
            static_size(corner_count),
            static_size(component_count),
            static_size(axis_count),
        )
        return append_hoop_strain(self, values, gradient)


def measure_tangent_simplices(simplices: FloatArray) -> FloatArray:
    """Measure simplices that are given by their corners (..., corners, 3). The result is flat."""
    corners = simplices.reshape(-1, 3)
    return measure_simplices(corners, np.arange(len(corners)).reshape(-1, simplices.shape[-2]))


def _integration_matrix(
    weights: FloatArray, test_functions: FloatArray, nodes: IndexArray, node_count: int
) -> SparseMatrix:
    """Make the matrix that turns a load's density at the points into nodal loads.

    Parameters
    ----------
    weights : (simplices, points)
    test_functions : (points, nodes per simplex)
    nodes : (simplices, nodes per simplex)
    """
    entries = (weights[:, :, None] * test_functions).ravel()
    rows = nodes.repeat(len(test_functions), axis=0).ravel()
    column_starts = np.arange(weights.size + 1) * nodes.shape[1]
    return sparse.csc_array((entries, rows, column_starts), (node_count, weights.size))


def _find_reference_points(nodes: FloatArray, targets: FloatArray, guess: FloatArray) -> FloatArray:
    """Invert the isoparametric map by Newton's method, for one target point in each cell.

    Parameters
    ----------
    nodes : (cells, nodes per cell, axes)
    targets : (cells, axes)
    guess : (cells, corners)
    """
    reference_points = guess
    for _ in range(PROBE_NEWTON_STEPS):
        derivatives = element.evaluate_shape_derivatives(reference_points)
        tangent_simplices = derivatives.swapaxes(1, 2) @ (nodes - nodes[:, :1])
        shape_functions = element.evaluate_shape_functions(reference_points)
        misses = targets - np.einsum("na,nai->ni", shape_functions, nodes)
        _, gradients = element.compute_tangent_metric(tangent_simplices[:, None])
        step = (gradients[:, 0] @ misses[..., None])[..., 0]
        damping = np.maximum(1, np.abs(step).max(axis=1, keepdims=True) / PROBE_STEP_LIMIT)
        reference_points = reference_points + step / damping
    return reference_points


@exact_kernel
def _compute_gradients(
    start: int,
    stop: int,
    cells: IndexArray,
    straight_gradients: FloatArray,
    curved_index: IndexArray,
    curved_gradients: FloatArray,
    shape_derivatives: FloatArray,
    values: FloatArray,
    gradient: FloatArray,
    nodes: StaticSize,
    corners: StaticSize,
    components: StaticSize,
    axes: StaticSize,
) -> None:
    """Fill in the gradient of a range of cells, by the chain rule grad u = Σₚ (∂u/∂λₚ) grad λₚ.

    The λₚ are the barycentric coordinates. A cell has as many Gauss points as corners. The
    derivatives are taken from differences to the first node's value, so a constant offset cancels
    exactly.
    """
    node_count = len(nodes)
    corner_count = len(corners)
    component_count = len(components)
    axis_count = len(axes)
    node_of = pointer(cells)
    shape_derivative = pointer(shape_derivatives)
    u = pointer(values)
    output = pointer(gradient)
    differences = stack_array(values, nodes)
    derivatives = stack_array(values, corners)  # ∂u/∂λₚ
    for cell in range(start, stop):
        is_straight = curved_index[cell] < 0
        barycentric = pointer(straight_gradients) if is_straight else pointer(curved_gradients)
        first_node = cell * node_count
        for i in range(component_count):
            first_value = u[node_of[first_node] * component_count + i]
            for a in range(node_count):
                differences[a] = u[node_of[first_node + a] * component_count + i] - first_value
            for point in range(corner_count):
                if is_straight:
                    offset = cell * corner_count * axis_count
                else:
                    offset = (curved_index[cell] * corner_count + point) * corner_count * axis_count
                for p in range(corner_count):
                    derivatives[p] = 0
                for a in range(node_count):
                    row = (point * node_count + a) * corner_count
                    for p in range(corner_count):
                        derivatives[p] += shape_derivative[row + p] * differences[a]
                target = ((cell * corner_count + point) * component_count + i) * axis_count
                for axis in range(axis_count):
                    total = 0.0
                    for p in range(corner_count):
                        total += derivatives[p] * barycentric[offset + p * axis_count + axis]
                    output[target + axis] = total
