"""scikit-fem's quadratic elements on a problem's mesh, or on a refinement of it."""

from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.pixels import Footprint
from nhcs_fem.case.subdomains import Subdomain, outward_normals
from nhcs_fem.mesh.curved import element
from nhcs_fem.mesh.curved.curved_shape import get_curved_shape
from nhcs_fem.mesh.refine import UniformRefinement, check_refinement
from nhcs_fem.utils.arrays import Array, SparseMatrix

MAX_REFERENCE_CELLS = {2: 2_000_000, 3: 600_000}  # about 15 GB for elasticity


class ReferenceSpace:
    """The quadratic nodes of the refined mesh, as a place to read the problem's data."""

    def __init__(self, case: Case, refine: int) -> None:
        from reference_solvers.quadratic import ScikitQuadraticSpace as Judge

        self.mesh = fine = case.mesh
        self._steps, curves = [], case.curves
        for _ in range(
            check_refinement(
                fine, refine, "The reference's refinement", MAX_REFERENCE_CELLS[fine.dimension]
            )
        ):
            self._steps.append(UniformRefinement(fine))
            fine = self._steps[-1].build_fine_mesh(case.resolution.curved)
            curves = get_curved_shape(fine)
        self._fine, self.brood = fine, len(fine.cells) // len(self.mesh.cells)
        self.quadratic = Judge(
            fine.coordinates,
            fine.cells,
            curves.midside_offsets.edges,
            curves.midside_offsets.values,
            case.law.coordinate_system.is_axisymmetric,
        )
        self.node_count = self.quadratic.node_count
        self.points = self._in_space(self.quadratic.node_positions)
        self.points[: len(fine.points)] = fine.points
        self.cell_of_node = np.empty(
            self.node_count, dtype=np.int64
        )  # a coarse cell that holds each node
        self.cell_of_node[self.quadratic.nodes_of(fine.cells)] = (
            np.arange(len(fine.cells))[:, None] // self.brood
        )
        self.patch = cache(lambda part: self.quadratic.quadrature(self._children(part.simplices)))

    def _in_space(self, points: Array) -> Array:
        mesh = self.mesh
        return np.asarray(points @ mesh.frame + (mesh.points[0] - mesh.coordinates[0] @ mesh.frame))

    def coarse_nodes(self, edges: Array) -> Array:
        """The nodes at the given mesh's vertices, and then at the middles of its edges."""
        vertices = len(self.mesh.points)
        middles = (
            vertices + np.arange(len(edges))
            if self._steps
            else self.quadratic.nodes_between(*edges.T)
        )
        return np.concatenate([np.arange(vertices), middles])

    def hats(self, nodes: Array) -> SparseMatrix:
        """The values of the given mesh's linear functions at some nodes."""
        values = self.quadratic.linear_interpolation()[nodes]
        for step in reversed(self._steps):
            values = values @ step.prolongation
        return values

    def _children(self, simplices: Array) -> Array:
        for step in self._steps:
            simplices = step.split_simplices(simplices)[0]
        return simplices

    def facet_nodes(self, part: Subdomain) -> Array:
        facets = self._children(part.simplices)
        return self.quadratic.nodes_between(
            *(facets[:, end] for end in element.node_corner_pairs(part.dim).T)
        )

    def sites(self, part: Subdomain, points: Array) -> EvaluationPoints:
        """Points in the mesh's coordinates, the same number of them in each of the part's simplices."""
        extent = Footprint(self._fine.points, self._children(part.simplices)) if part.dim else None
        cells = np.repeat(part.cells, len(points) // len(part.cells))
        return EvaluationPoints(self.mesh, self._in_space(points), cells, footprint=extent)

    def quadrature(self, part: Subdomain, uniform: bool = False) -> EvaluationPoints:
        patch = self.patch(part)
        sites = self.sites(part, patch.points)
        sites.integration_matrix = (sparse.diags_array(patch.weights) @ patch.shape_values).T
        if "pressure" in part.expressions:
            outward = np.repeat(
                outward_normals(self.mesh, part), len(patch.points) // len(part.cells), axis=0
            )
            sites.normals = patch.normals * np.sign(
                (patch.normals * outward).sum(axis=1, keepdims=True)
            )
        return sites

    def cells_of(self, region: Subdomain) -> Array:
        """List the cells of the refined mesh that lie in a region."""
        return np.asarray((region.cells[:, None] * self.brood + np.arange(self.brood)).ravel())

    def load_basis(self, part: Subdomain) -> Any:
        """Give scikit-fem's basis on a region's cells or on a boundary's simplices."""
        if part.dim < self.mesh.dimension:
            return self.quadratic.load_basis(self._children(part.simplices))
        cells = self.cells_of(part)
        return self.quadratic.load_basis(self._fine.cells[cells], cells)

    def dirichlet_nodes(self, part: Subdomain) -> tuple[Array, EvaluationPoints]:
        nodes = self.quadratic.fixed_nodes(self._children(part.simplices))
        return nodes, EvaluationPoints(self.mesh, self.points[nodes], self.cell_of_node[nodes])
