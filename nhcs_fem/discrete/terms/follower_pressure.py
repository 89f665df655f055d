"""A follower load: a pressure that stays normal to a solid's surface at large deflection.

Let a and b be unit tangents of the undeformed surface, with a × b its outward normal, and let F be
the deformation gradient. A unit of undeformed area becomes the area vector F a × F b, so

    Rᵢ = load_factor ∫ p (F a × F b) Nᵢ.

In 2D, the area vector is F a turned by 90°. In an axisymmetric solid it is also
multiplied by the hoop stretch 1 + u_r / r.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.queries import QueryBatch
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.key_reader import KeyReader
from nhcs_fem.discrete.spaces import FunctionSpace
from nhcs_fem.discrete.terms.term import Contribution, State, TermContext
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.mesh.curved import element
from nhcs_fem.physics.law import Law
from nhcs_fem.utils.arrays import FloatArray, SparseMatrix

# This turns the tangent of a plane curve into its normal.
_QUARTER_TURN = np.array([[0.0, 1], [-1, 0]])
# A point whose radius is below this fraction of the boundary's largest is on the axis.
_ON_AXIS = 1e-9


class FollowerPressure:
    """The term of all the boundaries that have a `pressure`."""

    def __init__(self, context: TermContext) -> None:
        self.surfaces = [
            PressedSurface(context.case.law, context.space, boundary, points)
            for boundary, points in context.loads.loaded_boundaries
            if "pressure" in boundary.expressions
        ]

    def linearise(self, state: State) -> Contribution | None:
        return _PressureForce(self.surfaces, state) if self.surfaces else None


class _PressureForce(Contribution):
    has_tangent = True
    is_symmetric = False

    def __init__(self, surfaces: list["PressedSurface"], state: State) -> None:
        self._surfaces = surfaces
        self._state = state
        residuals = [surface.residual(state.u, state.queries) for surface in surfaces]
        super().__init__(state.step.load_factor * sum(residuals[1:], residuals[0]))

    @cached_property
    def _tangent(self) -> SparseMatrix:
        state = self._state
        total = sum(surface.tangent(state.u, state.queries) for surface in self._surfaces)
        return state.step.load_factor * total

    def apply_tangent(self, change: FloatArray) -> FloatArray:
        return self._tangent @ change

    def add_to_matrix(self, matrix: BlockMatrix) -> None:
        twice_symmetric_part = self._tangent + self._tangent.T
        matrix.add_in_place(BlockMatrix.from_scipy(twice_symmetric_part, matrix.data.shape[1]), 0.5)

    def unsymmetric_tangent(self) -> SparseMatrix:
        """Give the exact tangent, which is unsymmetric if the surface has a free edge."""
        return self._tangent


class PressedSurface:
    """One boundary under pressure, with the quadrature rule `points`."""

    def __init__(
        self, law: Law, space: FunctionSpace, boundary: Subdomain, points: EvaluationPoints
    ) -> None:
        assert points.normals is not None
        self._law = law
        self._boundary = boundary
        self._points = points
        self._surface_tangents = _unit_tangents(points.normals)
        self._derivative_matrices = _derivative_matrices(space, boundary, self._surface_tangents)

    def residual(self, u: FloatArray, queries: QueryBatch) -> FloatArray:
        """Compute the opposite of the pressure's nodal forces, at full load. Shape: (dofs,)."""
        area = _area_vectors(self._deformed_tangents(u))
        if self._law.coordinate_system.has_hoop_strain:
            area = area * (1 + self._hoop_strain_matrix @ u)[:, None]
        traction = self._pressure(queries) * area
        return np.asarray(self._points.integration_matrix @ traction).ravel()

    def tangent(self, u: FloatArray, queries: QueryBatch) -> SparseMatrix:
        """Differentiate the `residual` by u."""
        identity = np.eye(self._law.dofs_per_node)
        has_hoop_strain = self._law.coordinate_system.has_hoop_strain
        tangents = self._deformed_tangents(u)
        pressure = np.broadcast_to(self._pressure(queries), (len(tangents[0]), 1))[..., None]
        stretched_pressure = pressure
        if has_hoop_strain:
            stretched_pressure = pressure * (1 + self._hoop_strain_matrix @ u)[:, None, None]

        # The derivative of the traction at each point, through each tangent and the hoop stretch.
        by_tangents = zip(_area_derivatives(tangents), self._derivative_matrices, strict=True)
        traction_derivative = sum(
            _block_diagonal(stretched_pressure * area_derivative)
            @ sparse.kron(derivative_matrix, identity, format="csr")
            for area_derivative, derivative_matrix in by_tangents
        )
        if has_hoop_strain:
            traction = pressure * _area_vectors(tangents)[..., None]
            traction_derivative += _block_diagonal(traction) @ self._hoop_strain_matrix
        integration = sparse.kron(self._points.integration_matrix, identity, format="csr")
        return integration @ traction_derivative

    def _pressure(self, queries: QueryBatch) -> FloatArray:
        reader = KeyReader(self._law, self._boundary, self._points, queries)
        return reader("pressure") * reader("thickness")

    def _deformed_tangents(self, u: FloatArray) -> list[FloatArray]:
        """Compute F a = a + (grad u) a for each tangent a."""
        displacements = u.reshape(-1, self._law.dofs_per_node)
        pairs = zip(self._surface_tangents, self._derivative_matrices, strict=True)
        return [tangent + matrix @ displacements for tangent, matrix in pairs]

    @cached_property
    def _hoop_strain_matrix(self) -> SparseMatrix:
        """The matrix from u to u_r / r at each point, which gives zero on the axis."""
        radii = self._points.points[:, 0]
        is_off_axis = radii > _ON_AXIS * radii.max()
        inverse_radii = np.divide(1, radii, out=np.zeros(len(radii)), where=is_off_axis)
        over_radius = sparse.diags_array(inverse_radii) @ self._points.shape_matrix
        radial_component = [[1.0, 0]]
        return sparse.kron(over_radius, radial_component, "csr")


def _unit_tangents(normals: FloatArray) -> list[FloatArray]:
    """Choose one unit tangent at each point of a curve, or two at each point of a surface."""
    if normals.shape[1] == 2:
        return [normals @ _QUARTER_TURN]
    least_parallel_axes = np.eye(3)[np.abs(normals).argmin(axis=1)]
    first = np.cross(normals, least_parallel_axes)
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    return [first, np.cross(normals, first)]


def _derivative_matrices(
    space: FunctionSpace, boundary: Subdomain, tangents: list[FloatArray]
) -> list[SparseMatrix]:
    """For each tangent, make the matrix (points, nodes) that differentiates a field along it."""
    point_count, axis_count = tangents[0].shape
    points_per_facet = point_count // len(boundary.cells)
    if space.order == 2:
        in_facet, _ = element.quadrature_rule(boundary.dim)
    else:
        # A linear cell's gradient is the same wherever the points are.
        in_facet = np.ones((points_per_facet, boundary.dim + 1))
    # This says which corner of its cell each corner of a facet is.
    is_same_corner = boundary.simplices[:, :, None] == space.mesh.cells[boundary.cells][:, None]
    _, gradients = space.metric(boundary.cells, in_facet @ is_same_corner)

    cell_nodes = space.cells[boundary.cells]
    nodes_per_cell = cell_nodes.shape[1]
    gradients = gradients[..., :axis_count].reshape(point_count, nodes_per_cell, -1)
    columns = cell_nodes.repeat(points_per_facet, axis=0).ravel()
    row_starts = np.arange(point_count + 1) * nodes_per_cell
    shape = (point_count, space.node_count)
    return [
        sparse.csr_array(((gradients @ tangent[..., None]).ravel(), columns, row_starts), shape)
        for tangent in tangents
    ]


def _area_vectors(tangents: list[FloatArray]) -> FloatArray:
    if len(tangents) == 1:
        return tangents[0] @ _QUARTER_TURN.T
    return np.cross(tangents[0], tangents[1])


def _area_derivatives(tangents: list[FloatArray]) -> list[FloatArray]:
    """Differentiate the area vectors by each tangent. Each broadcasts to (points, axes, axes)."""
    if len(tangents) == 1:
        return [_QUARTER_TURN]
    first, second = tangents
    return [np.cross(second[:, None], np.eye(3)), np.cross(np.eye(3), first[:, None])]


def _block_diagonal(blocks: FloatArray) -> SparseMatrix:
    return BlockMatrix.from_diagonal_blocks(blocks).to_csr()
