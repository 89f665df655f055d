"""A pressure that follows the surface. With tangents a and b there, a unit of area becomes F a × F b."""

from functools import cached_property

import numpy as np
from scipy import sparse

from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.parameters import QueryBatch
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.loads import KeyReader
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.mesh.curved import element
from nhcs_fem.utils.arrays import Array, SparseMatrix

_QUARTER_TURN = np.array([[0.0, 1], [-1, 0]])  # from a plane curve's tangent to its normal


class Follower:
    """On one part."""

    def __init__(self, d: Discretisation, part: Subdomain, sites: EvaluationPoints) -> None:
        assert sites.normals is not None
        self._d, self._part, self._sites, normals = d, part, sites, sites.normals
        if d.dofs_per_node == 2:
            self._tangents = [normals @ _QUARTER_TURN]
        else:
            first = np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)])
            first /= np.linalg.norm(first, axis=1, keepdims=True)
            self._tangents = [first, np.cross(normals, first)]
        count, cells = len(sites.points) // len(part.cells), d.space.cells[part.cells]
        corners = part.simplices[:, :, None] == d.mesh.cells[part.cells][:, None]
        # A linear cell's gradient is the same wherever the points are.
        places = (
            element.quadrature_rule(part.dim)[0]
            if d.space.order == 2
            else np.ones((count, part.dim + 1))
        )
        slopes = d.space.metric(part.cells, places @ corners)[1][..., : d.dofs_per_node]
        slopes = slopes.reshape(len(normals), cells.shape[1], -1)
        layout = cells.repeat(count, axis=0).ravel(), np.arange(len(normals) + 1) * cells.shape[1]
        self._along = [
            sparse.csr_array(
                ((slopes @ tangent[..., None]).ravel(), *layout), (len(normals), d.space.node_count)
            )
            for tangent in self._tangents
        ]

    @cached_property
    def _hoop(self) -> SparseMatrix:
        """From u to the stretch of each point's ring, less one."""
        radii = self._sites.points[:, 0]
        shares = np.divide(1, radii, out=np.zeros(len(radii)), where=radii > 1e-9 * radii.max())
        return sparse.kron(sparse.diags_array(shares) @ self._sites.shape_matrix, [[1.0, 0]], "csr")

    def _pressure(self, queries: QueryBatch) -> Array:
        data = KeyReader(self._d.law, self._part, self._sites, queries)
        return data("pressure") * data("thickness")

    def _deformed(self, u: Array) -> list[Array]:
        return [
            a + along @ self._d.reshape_by_node(u)
            for a, along in zip(self._tangents, self._along, strict=True)
        ]

    def resistance(self, u: Array, queries: QueryBatch) -> Array:
        """Minus its force on each unknown."""
        first, *second = self._deformed(u)
        area = np.cross(first, second[0]) if second else first @ _QUARTER_TURN.T
        area = (
            area * (1 + self._hoop @ u)[:, None]
            if self._d.law.coordinate_system.has_hoop_strain
            else area
        )
        return np.asarray(self._sites.integration_matrix @ (self._pressure(queries) * area)).ravel()

    def tangent(self, u: Array, queries: QueryBatch) -> SparseMatrix:
        """The derivative of that."""
        (first, *second), unit = self._deformed(u), np.eye(self._d.dofs_per_node)
        turns = (
            [np.cross(second[0][:, None], unit), np.cross(unit, first[:, None])]
            if second
            else [_QUARTER_TURN]
        )
        pressure = np.broadcast_to(self._pressure(queries), (len(first), 1))[..., None]
        hoop = self._d.law.coordinate_system.has_hoop_strain
        stretched = pressure * (1 + self._hoop @ u)[:, None, None] if hoop else pressure
        change = sum(
            BlockMatrix.from_diagonal_blocks(stretched * turn).to_csr()
            @ sparse.kron(along, unit, format="csr")
            for turn, along in zip(turns, self._along, strict=True)
        )
        if hoop:
            change += (
                BlockMatrix.from_diagonal_blocks(
                    pressure * (first @ _QUARTER_TURN.T)[..., None]
                ).to_csr()
                @ self._hoop
            )
        return sparse.kron(self._sites.integration_matrix, unit, format="csr") @ change
