"""scikit-fem's quadratic (P2) elements on triangles, on a surface in space, or on tetrahedra."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from skfem.quadrature import get_quadrature

from reference_solvers.arrays import FloatArray, IndexArray, SparseMatrix
from reference_solvers.conditions import LoadBasis, find_facet_numbers

# The element on a simplex of each dimension.
_ELEMENTS = {1: skfem.ElementLineP2, 2: skfem.ElementTriP2, 3: skfem.ElementTetP2}
# This degree of quadrature is exact for a constant material, and keeps the full order of
# convergence with a smooth one.
STIFFNESS_ORDER = 2
# This one is exact for the mass matrix.
LOAD_ORDER = 4


@dataclass(frozen=True)
class SimplexQuadrature:
    """A quadrature rule on some simplices, whose points are listed simplex by simplex.

    Attributes
    ----------
    points : (points, axes)
        The positions of the points.
    weights : (points,)
        Their weights, which include the Jacobian.
    shape_values : sparse (points, nodes)
        The value of each shape function.
    normals : (points, axes) or None
        On facets, the unit normals, which may point either way.
    shape_derivatives
        On facets, a matrix like `shape_values` for each axis of the reference element.
    """

    points: FloatArray
    weights: FloatArray
    shape_values: SparseMatrix
    normals: FloatArray | Any = None  # `Any` spares a caller with facets the check for None.
    shape_derivatives: Sequence[SparseMatrix] = ()

    @property
    def measure(self) -> float:
        """The total length, area or volume."""
        return float(self.weights.sum())

    def integrate(self, density: FloatArray) -> FloatArray:
        """Return ∫ f v for each node's shape function v.

        f has a value at each of the `points`, or one value for all.
        """
        return np.asarray(self.shape_values.T @ (self.weights * np.ravel(density)))

    def mass(self, coefficient: FloatArray | float = 1.0) -> SparseMatrix:
        """Assemble ∫ c u v, where c has a value at each of the `points`, or one for all."""
        weights = sparse.diags_array(self.weights * coefficient)
        return (self.shape_values.T @ weights @ self.shape_values).tocsr()


class ScikitQuadraticSpace:
    """The scalar space of quadratic elements. Its first nodes are the vertices of the mesh.

    Parameters
    ----------
    points : (vertices, axes)
    cells : (cells, corners)
        The mesh.
    edges : (curved edges, 2)
        The vertices of each curved edge.
    offsets : (curved edges, axes)
        How far the mid-side node of each lies from the middle of its chord.
    is_axisymmetric
        Whether the mesh is the section of a body of revolution. Every length and area then counts
        2π x times.

    Attributes
    ----------
    dimension
        The dimension of a cell.
    node_count
        The number of nodes.
    cell_nodes : (cells, nodes of one)
        The nodes of each cell.
    node_positions : (nodes, axes)
        The position of each node.
    """

    def __init__(
        self,
        points: FloatArray,
        cells: IndexArray,
        edges: IndexArray,
        offsets: FloatArray,
        is_axisymmetric: bool = False,
    ) -> None:
        self.points = points
        self.cells = cells
        self.dimension = cells.shape[1] - 1
        self._is_axisymmetric = is_axisymmetric
        self._mesh = _make_straight_mesh(points, cells)
        self._dofs = skfem.assembly.Dofs(self._mesh, _ELEMENTS[self.dimension]())
        self.node_count = int(self._dofs.N)
        self.cell_nodes = self._dofs.element_dofs.T

        # The two vertices that each node lies between, in order. A node at a vertex lists it twice.
        self._parents = np.empty((self.node_count, 2), dtype=np.int64)
        self._parents[self.cell_nodes] = np.sort(cells[:, _parent_corners(self.dimension)], axis=2)
        keys = self._key_of_pair(*self._parents.T)
        self._nodes_by_key = np.argsort(keys)
        self._sorted_keys = keys[self._nodes_by_key]

        self.node_positions = points[self._parents].mean(axis=1)
        if len(edges):
            self.node_positions[self.nodes_between(*edges.T)] += offsets
            mesh_type = skfem.MeshTri2 if self.dimension == 2 else skfem.MeshTet2
            quadratic_mesh = mesh_type.from_mesh(self._mesh)
            self._mesh = replace(quadratic_mesh, doflocs=self.node_positions.T.copy())

    def nodes_between(self, first: IndexArray, second: IndexArray) -> IndexArray:
        """Return the node midway between each pair of vertices, or the vertex if both are the same.

        Raises
        ------
        ValueError
            If two different vertices are not joined by an edge.
        """
        keys = self._key_of_pair(first, second)
        positions = np.minimum(np.searchsorted(self._sorted_keys, keys), self.node_count - 1)
        if (self._sorted_keys[positions] != keys).any():
            raise ValueError("A simplex has a side that is not an edge of the mesh.")
        return np.asarray(self._nodes_by_key[positions])

    def nodes_of(self, simplices: IndexArray) -> IndexArray:
        """Return the nodes of simplices of any dimension, with the shape (simplices, nodes)."""
        dimension = simplices.shape[1] - 1
        if dimension == 0:
            return simplices
        first_corners, second_corners = _parent_corners(dimension).T
        return self.nodes_between(simplices[:, first_corners], simplices[:, second_corners])

    def fixed_nodes(self, simplices: IndexArray) -> IndexArray:
        """List the nodes that a Dirichlet condition on some simplices fixes.

        On facets, it is scikit-fem that finds them.
        """
        are_facets = simplices.shape[1] == self.dimension
        if not are_facets:
            return np.unique(self.nodes_of(simplices))
        facet_dofs = self._dofs.get_facet_dofs(find_facet_numbers(self._mesh, simplices))
        return np.unique(facet_dofs.flatten()).astype(np.int64)

    def load_basis(
        self, simplices: IndexArray, cells: IndexArray | None = None
    ) -> LoadBasis | SimplexQuadrature:
        """Make a basis for loads on some simplices. If they are cells, `cells` has their numbers.

        scikit-fem has no basis for points, for a solid's edges or for a surface in space. Those get
        a `quadrature` instead.
        """
        is_surface = self.points.shape[1] > self.dimension
        if is_surface or simplices.shape[1] < self.dimension:
            return self.quadrature(simplices)
        facets = simplices if cells is None else None
        return LoadBasis(
            self._mesh, self._dofs, LOAD_ORDER, self._is_axisymmetric, cells=cells, facets=facets
        )

    def linear_interpolation(self) -> SparseMatrix:
        """Return the prolongation from values at the vertices to values at all the nodes."""
        rows = np.repeat(np.arange(self.node_count), 2)
        return sparse.csr_array((np.full(len(rows), 0.5), (rows, self._parents.ravel())))

    def quadrature(self, simplices: IndexArray) -> SimplexQuadrature:
        """Make a rule for loads on some points, edges, triangles or tetrahedra."""
        dimension = simplices.shape[1] - 1
        nodes = self.nodes_of(simplices)
        shape_values: FloatArray
        shape_derivatives: FloatArray
        if dimension == 0:
            reference_weights = np.ones(1)
            shape_values = np.ones((1, 1))
            shape_derivatives = np.zeros((1, 0, 1))
        else:
            reference_cell = _ELEMENTS[dimension]().refdom
            reference_points, reference_weights = get_quadrature(reference_cell, LOAD_ORDER)
            shape_values, shape_derivatives = _evaluate_shape_functions(dimension, reference_points)

        # The tangents have the shape (simplices, points, dimension, axes).
        relative_positions = self.node_positions[nodes] - self.node_positions[nodes[:, :1]]
        tangents = shape_derivatives @ relative_positions[:, None]
        jacobians = np.sqrt(np.abs(np.linalg.det(tangents @ tangents.swapaxes(2, 3))))
        points = self._interpolate_positions(nodes, shape_values)
        weights = (jacobians * reference_weights).ravel()
        if self._is_axisymmetric and dimension > 0:
            weights = weights * (2 * np.pi * np.abs(points[:, 0]))

        value_matrix = self._expand_table(shape_values, nodes)
        has_normal = dimension == self.points.shape[1] - 1
        if not has_normal:
            return SimplexQuadrature(points, weights, value_matrix)
        derivative_tables = shape_derivatives.swapaxes(0, 1)
        return SimplexQuadrature(
            points=points,
            weights=weights,
            shape_values=value_matrix,
            normals=_unit_normals(tangents, jacobians),
            shape_derivatives=[self._expand_table(table, nodes) for table in derivative_tables],
        )

    def cell_basis(
        self,
        cells: IndexArray,
        rule: tuple[FloatArray, FloatArray] | None = None,
        discontinuous: bool = False,
    ) -> tuple[skfem.CellBasis, FloatArray]:
        """Make a scikit-fem basis on some cells.

        Parameters
        ----------
        cells
            The numbers of the cells.
        rule
            The barycentric coordinates of the quadrature points, and their weights, which sum to 1.
            The default rule suits a stiffness matrix.
        discontinuous
            Give each cell nodes of its own, one after another in the order of `cell_nodes`.

        Returns
        -------
        basis
        points : (points, axes)
            The quadrature points, cell by cell.
        """
        element = _ELEMENTS[self.dimension]()
        dofs = self._dofs
        if discontinuous:
            element = skfem.ElementDG(element)
            dofs = None
        quadrature = None
        if rule is not None:
            barycentric, weights = rule
            quadrature = (barycentric[:, 1:].T, weights / math.factorial(self.dimension))
        basis = skfem.CellBasis(
            self._mesh,
            element,
            intorder=STIFFNESS_ORDER,
            elements=cells,
            quadrature=quadrature,
            dofs=dofs,
            disable_doflocs=True,
        )
        shape_values, _ = _evaluate_shape_functions(self.dimension, basis.X)
        points = self._interpolate_positions(self.cell_nodes[cells], shape_values)
        if self._is_axisymmetric:
            basis.dx = basis.dx * 2 * np.pi * points[:, 0].reshape(basis.dx.shape)
        return basis, points

    def _key_of_pair(self, first: IndexArray, second: IndexArray) -> IndexArray:
        """Encode each unordered pair of vertices as one number."""
        return np.minimum(first, second) * len(self.points) + np.maximum(first, second)

    def _interpolate_positions(self, nodes: IndexArray, shape_values: FloatArray) -> FloatArray:
        """Return the positions of the same reference points in each of some simplices."""
        positions = shape_values @ self.node_positions[nodes]
        return np.asarray(positions.reshape(-1, self.points.shape[1]))

    def _expand_table(self, table: FloatArray, nodes: IndexArray) -> SparseMatrix:
        """Repeat a table of shape (points, nodes per simplex) for each simplex, as a sparse matrix.

        The matrix has a row for each point of each simplex, and a column for each node of the mesh.
        """
        simplex_count, nodes_per_simplex = nodes.shape
        row_count = simplex_count * len(table)
        entries = np.tile(table.ravel(), simplex_count)
        columns = np.repeat(nodes, len(table), axis=0).ravel()
        row_starts = np.arange(row_count + 1) * nodes_per_simplex
        return sparse.csr_array((entries, columns, row_starts), shape=(row_count, self.node_count))


def _make_straight_mesh(points: FloatArray, cells: IndexArray) -> skfem.Mesh:
    """Make a scikit-fem mesh with straight edges. A surface in space is laid flat, cell by cell."""
    dimension = cells.shape[1] - 1
    if points.shape[1] > dimension:
        flat_corners = _flatten_triangles(points[cells]).reshape(-1, 2)
        return skfem.MeshTri1DG(flat_corners.T.copy(), cells.T.copy())
    mesh_type = skfem.MeshTri if dimension == 2 else skfem.MeshTet
    return mesh_type(points.T.copy(), cells.T.copy(), sort_t=False)


def _flatten_triangles(corners: FloatArray) -> FloatArray:
    """Lay each triangle in space into the plane, with the same lengths and one side along x."""
    first_side = corners[:, 1] - corners[:, 0]
    second_side = corners[:, 2] - corners[:, 0]
    base_length = np.linalg.norm(first_side, axis=1)
    flat_corners = np.zeros((len(corners), 3, 2))
    flat_corners[:, 1, 0] = base_length
    flat_corners[:, 2, 0] = np.einsum("ij,ij->i", first_side, second_side) / base_length
    flat_corners[:, 2, 1] = np.linalg.norm(np.cross(first_side, second_side), axis=1) / base_length
    return flat_corners


def _unit_normals(tangents: FloatArray, jacobians: FloatArray) -> FloatArray:
    """Return the normals (points, axes) of curves in the plane, or of surfaces in space."""
    if tangents.shape[2] == 1:
        normals = tangents[:, :, 0, ::-1] * [1, -1]
    else:
        normals = np.cross(tangents[:, :, 0], tangents[:, :, 1])
    return (normals / jacobians[..., None]).reshape(-1, tangents.shape[3])


def _evaluate_shape_functions(
    dimension: int, reference_points: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Evaluate the shape functions at reference coordinates of shape (dimension, points).

    Returns
    -------
    values : (points, nodes)
    derivatives : (points, dimension, nodes)
    """
    element = _ELEMENTS[dimension]()
    values = []
    derivatives = []
    for node in range(len(element.doflocs)):
        value, derivative = element.lbasis(reference_points, node)
        values.append(value)
        derivatives.append(derivative)
    return np.array(values).T, np.array(derivatives).T


def _parent_corners(dimension: int) -> IndexArray:
    """Return the two corners that each node of the reference element lies between."""
    reference_nodes = _ELEMENTS[dimension]().doflocs
    barycentric = np.column_stack([1 - reference_nodes.sum(axis=1), reference_nodes])
    return np.array([np.flatnonzero(weights)[[0, -1]] for weights in barycentric])
