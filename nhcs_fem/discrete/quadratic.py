"""The space of curved quadratic elements. Its nodes are the vertices, and then the middles of the edges."""

from functools import cached_property

import numpy as np
from scipy import sparse

from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.subdomains import Subdomain, footprint_of, outward_normals
from nhcs_fem.discrete.spaces import with_hoops
from nhcs_fem.mesh.curved import element
from nhcs_fem.mesh.curved.curved_shape import CurvedShape
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import EdgeValues, local_faces, measure_simplices
from nhcs_fem.physics.axisymmetry import CARTESIAN, CoordinateSystem
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.compiled import (
    StaticSize,
    exact_kernel,
    pointer,
    run_threaded,
    stack_array,
    static_size,
)
from nhcs_fem.utils.errors import InputError

PROBE_STEPS = 4  # of Newton's method, from a point's place in the straight cell


class QuadraticSpace:
    """A cell has a varying material read at the points of its rule, and then at its `samples`."""

    order = 2

    def __init__(
        self, mesh: Mesh, curves: CurvedShape, revolution: CoordinateSystem = CARTESIAN
    ) -> None:
        self.mesh, self.curves, self.revolution, count = mesh, curves, revolution, len(mesh.points)
        self.edges, of_cell = mesh.edges
        self.cells, self.node_count = (
            np.hstack([mesh.cells, count + of_cell]),
            count + len(self.edges),
        )
        self._numbers = EdgeValues(EdgeValues.keys_of(self.edges), self.edges)
        self.curved_cells = curves.find_curved_simplices(mesh.cells)
        self.gauss_points = element.degree_two_gauss_points(mesh.dimension)
        self.material_points = np.vstack(
            [element.quadrature_rule(mesh.dimension)[0], self.gauss_points]
        )

    @cached_property
    def points(self) -> Array:
        """Shape: (nodes, 3)."""
        mesh, bends = self.mesh, self.curves.midside_offsets
        middles = (mesh.points[self.edges[:, 0]] + mesh.points[self.edges[:, 1]]) / 2
        rows = self._numbers.find(bends.edges)
        middles[rows[rows >= 0]] += bends.values[rows >= 0] @ mesh.frame
        return np.vstack([mesh.points, middles])

    @cached_property
    def coordinates(self) -> Array:
        return self.points if len(self.mesh.frame) == 3 else self.points @ self.mesh.frame.T

    @cached_property
    def curved_volumes(self) -> Array:
        """What each point of the rule weighs in each curved cell."""
        places, weights = element.quadrature_rule(self.mesh.dimension)
        return (
            element.compute_curved_metric(self.coordinates[self.cells[self.curved_cells]], places)[
                0
            ]
            * weights
        )

    def rule_volumes(self) -> Array:
        """The same in every cell, or in its ring."""
        places, weights = element.quadrature_rule(self.mesh.dimension)
        sizes = self.mesh.volumes[:, None] * weights
        sizes[self.curved_cells] = self.curved_volumes
        if not self.revolution.is_axisymmetric:
            return sizes
        return self.revolution.weighted_measures(
            sizes, self.points[self.cells, 0] @ element.evaluate_shape_functions(places).T
        )

    @cached_property
    def volumes(self) -> Array:
        if self.revolution.is_axisymmetric:
            return np.asarray(self.rule_volumes().sum(axis=1))
        volumes = self.mesh.volumes.copy()
        volumes[self.curved_cells] = self.curved_volumes.sum(axis=1)
        return volumes

    @cached_property
    def prolongation(self) -> SparseMatrix:
        """From values at the vertices to values at the nodes."""
        count = len(self.mesh.points)
        starts = np.concatenate([np.arange(count), count + 2 * np.arange(len(self.edges) + 1)])
        columns = np.concatenate([np.arange(count), self.edges.ravel()])
        return sparse.csr_array((np.repeat([1, 0.5], [count, self.edges.size]), columns, starts))

    def shape_functions(self, places: Array) -> Array:
        return element.evaluate_shape_functions(places)

    def nodes_of(self, simplices: Array) -> Array:
        """For simplices of any dimension. Shape: (simplices, nodes of one)."""
        if simplices is self.mesh.cells:
            return self.cells
        rows = self._numbers.find(simplices[:, local_faces(simplices.shape[1], 1)])
        if (rows < 0).any():
            raise InputError(
                f"{self.mesh.name}: a group has elements that do not follow the cells' edges, which order 2 needs. "
                "Embed its curves or surfaces in the mesh."
            )
        return np.hstack([simplices, len(self.mesh.points) + rows])

    def facet_nodes(self, part: Subdomain) -> Array:
        return self.nodes_of(part.simplices)

    def points_in_cells(self, part: Subdomain, places: Array) -> EvaluationPoints:
        points = element.evaluate_shape_functions(places) @ self.points[self.cells[part.cells]]
        return EvaluationPoints(
            self.mesh,
            points.reshape(-1, 3),
            part.cells.repeat(len(places)),
            reference_coordinates=places,
            footprint=footprint_of(self.mesh, part),
        )

    def metric(self, cells: Array, places: Array) -> tuple[Array, Array]:
        (_, count, corners), mesh, bent = places.shape, self.mesh, np.isin(cells, self.curved_cells)
        slopes = element.evaluate_shape_derivatives(places.reshape(-1, corners)).reshape(
            len(places), count, -1, corners
        )
        volumes, gradients = (
            array[cells, None].repeat(count, axis=1)
            for array in (mesh.volumes, mesh.barycentric_gradients)
        )
        nodes = self.coordinates[self.cells[cells[bent]]]
        tangent = (slopes[bent] if len(places) > 1 else slopes).swapaxes(2, 3) @ (
            nodes - nodes[:, :1]
        )[:, None]
        volumes[bent], gradients[bent] = element.compute_tangent_metric(tangent)
        if not self.revolution.is_axisymmetric:
            return volumes, slopes @ gradients
        shapes = element.evaluate_shape_functions(places.reshape(-1, corners)).reshape(
            len(places), count, -1
        )
        radii = (shapes * self.points[self.cells[cells], 0][:, None]).sum(axis=2)
        return self.revolution.weighted_measures(volumes, radii), self.revolution.append_hoop_term(
            slopes @ gradients, shapes, radii
        )

    def quadrature(
        self, part: Subdomain, uniform: bool = False, hats: bool = False
    ) -> EvaluationPoints:
        """With `hats`, a varying load is integrated against the vertices' linear functions."""
        mesh, nodes, (places, weights) = (
            self.mesh,
            self.nodes_of(part.simplices),
            element.quadrature_rule(part.dim),
        )
        shapes, count = element.evaluate_shape_functions(places), len(nodes)
        straight = (
            mesh.volumes[part.cells]
            if part.dim == mesh.dimension
            else measure_simplices(mesh.points, part.simplices)
        )
        sizes, bent = straight[:, None] * weights, self.curves.find_curved_simplices(part.simplices)
        tangents = element.tangent_simplices(self.points[nodes[bent]], places)
        corners = tangents.reshape(-1, 3)
        sizes[bent] = (
            measure_simplices(corners, np.arange(len(corners)).reshape(-1, part.dim + 1)).reshape(
                -1, len(weights)
            )
            * weights
        )
        if self.revolution.is_axisymmetric and part.dim:
            sizes = self.revolution.weighted_measures(sizes, self.points[nodes, 0] @ shapes.T)
        if uniform:  # one point stands for all
            spread = np.bincount(nodes.ravel(), (sizes @ shapes).ravel(), self.node_count)[:, None]
            return EvaluationPoints(
                mesh,
                mesh.points[part.simplices[0, :1]],
                part.cells[:1],
                integration_matrix=sparse.csc_array(spread),
            )
        normals = None
        if "pressure" in part.expressions:
            normals = outward_normals(mesh, part)[:, None].repeat(len(weights), axis=1)
            own = element.facet_normals(tangents @ mesh.frame.T)
            normals[bent] = own * np.sign((own * normals[bent]).sum(axis=2, keepdims=True))
            normals = normals.reshape(count * len(weights), -1)
        points = (shapes @ self.points[nodes]).reshape(-1, 3)
        nodes, shapes, rows = (
            (part.simplices, places, len(mesh.points)) if hats else (nodes, shapes, self.node_count)
        )
        entries = (sizes[:, :, None] * shapes).ravel(), nodes.repeat(len(weights), axis=0).ravel()
        spread = sparse.csc_array(
            (*entries, np.arange(sizes.size + 1) * nodes.shape[1]), (rows, sizes.size)
        )
        return EvaluationPoints(
            mesh,
            points,
            part.cells.repeat(len(weights)),
            integration_matrix=spread,
            normals=normals,
            footprint=footprint_of(mesh, part),
        )

    def dirichlet_nodes(self, part: Subdomain) -> tuple[Array, EvaluationPoints]:
        nodes = np.unique(self.nodes_of(part.simplices))
        return nodes, EvaluationPoints(self.mesh, self.points[nodes], self.cell_of_node[nodes])

    @cached_property
    def cell_of_node(self) -> Array:
        cell = np.empty(self.node_count, np.int64)
        cell[self.cells] = np.arange(len(self.cells))[:, None]
        return cell

    def trace(self, sites: EvaluationPoints) -> tuple[Array, SparseMatrix, Array]:
        return (
            sites.integration_matrix.indices[sites.integration_matrix.indptr[:-1]],
            sites.shape_matrix,
            sites.weights,
        )

    def probe_matrix(self, linear: SparseMatrix, points: Array) -> SparseMatrix:
        linear, count = sparse.coo_array(linear), len(points)
        corners, places = (
            linear.col.astype(np.int64).reshape(count, -1),
            linear.data.reshape(count, -1).copy(),
        )
        nodes, bent = self.nodes_of(corners), self.curves.find_curved_simplices(corners)
        x, targets = self.coordinates[nodes[bent]], points[bent] @ self.mesh.frame.T
        for _ in range(PROBE_STEPS * bool(len(bent))):
            tangent = element.evaluate_shape_derivatives(places[bent]).swapaxes(1, 2) @ (
                x - x[:, :1]
            )
            missed = targets - np.einsum(
                "na,nai->ni", element.evaluate_shape_functions(places[bent]), x
            )
            step = (element.compute_tangent_metric(tangent[:, None])[1][:, 0] @ missed[..., None])[
                ..., 0
            ]
            places[bent] += step / np.maximum(1, 4 * np.abs(step).max(axis=1, keepdims=True))
        entries = (
            element.evaluate_shape_functions(places).ravel(),
            (np.arange(count).repeat(nodes.shape[1]), nodes.ravel()),
        )
        return sparse.coo_array(entries, (count, self.node_count))

    @cached_property
    def _sample_gradients(self) -> tuple[Array, Array]:
        """Each cell's row among the curved ones, or −1; and their barycentric gradients at the samples."""
        row = np.full(len(self.cells), -1)
        row[self.curved_cells] = np.arange(len(self.curved_cells))
        return row, element.compute_curved_metric(
            self.coordinates[self.cells[self.curved_cells]], self.gauss_points
        )[1]

    def gradient(self, values: Array) -> Array:
        values, (cells, corners, axes) = (
            np.ascontiguousarray(values).reshape(self.node_count, -1),
            self.mesh.barycentric_gradients.shape,
        )
        result = np.empty((cells, corners, values.shape[1], axes))
        arguments = (
            self.cells,
            self.mesh.barycentric_gradients,
            *self._sample_gradients,
            element.evaluate_shape_derivatives(self.gauss_points),
            values,
            result,
        )
        sizes = (
            static_size(self.cells.shape[1]),
            static_size(corners),
            static_size(values.shape[1]),
            static_size(axes),
        )
        run_threaded(_gradient, cells, 10 * result.size, *arguments, *sizes)
        return with_hoops(self, values, result)


@exact_kernel
def _gradient(
    start: int,
    stop: int,
    cells: Array,
    straight: Array,
    row_of: Array,
    curved: Array,
    slopes: Array,
    values: Array,
    result: Array,
    nodes: StaticSize,
    corners: StaticSize,
    width: StaticSize,
    axes: StaticSize,
) -> None:
    m, n, w, d = len(nodes), len(corners), len(width), len(axes)
    node, slope, u, out = pointer(cells), pointer(slopes), pointer(values), pointer(result)
    rises, along = stack_array(values, nodes), stack_array(values, corners)
    for cell in range(start, stop):
        g = pointer(straight) if row_of[cell] < 0 else pointer(curved)
        for i in range(w):
            for a in range(m):  # differences, so that an offset cancels exactly
                rises[a] = u[node[cell * m + a] * w + i] - u[node[cell * m] * w + i]
            for point in range(n):
                at = cell * n * d if row_of[cell] < 0 else (row_of[cell] * n + point) * n * d
                for p in range(n):
                    along[p] = 0
                for a in range(m):
                    for p in range(n):
                        along[p] += slope[(point * m + a) * n + p] * rises[a]
                for axis in range(d):
                    total = 0.0
                    for p in range(n):
                        total += along[p] * g[at + p * d + axis]
                    out[((cell * n + point) * w + i) * d + axis] = total
