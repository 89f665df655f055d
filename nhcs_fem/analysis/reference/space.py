"""scikit-fem's quadratic elements on a case's mesh, or on a uniform refinement of it.

They serve the *reference solver*, which is scikit-fem's independent solve. The *fine* mesh is the
one that the elements are on. Subdomains and evaluation points still refer to the cells of the
case's own mesh.
"""

from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.pixels import Footprint
from nhcs_fem.case.subdomains import Subdomain, outward_normals
from nhcs_fem.mesh.curved import element
from nhcs_fem.mesh.curved.curved_shape import get_curved_shape
from nhcs_fem.mesh.refine import UniformRefinement, check_refinement
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix

if TYPE_CHECKING:
    from reference_solvers.conditions import LoadBasis
    from reference_solvers.quadratic import SimplexQuadrature

# The limit on the fine mesh's cells, for each dimension. Elasticity takes about 15 GB at the limit.
MAX_REFERENCE_CELLS = {2: 2_000_000, 3: 600_000}


class ReferenceSpace:
    """The nodes and the Gauss points of the fine mesh, as places to evaluate a case's data.

    This is a `NodalSpace`, so `Loads` and `Constraints` can be built on it.

    Attributes
    ----------
    mesh
        The case's own mesh.
    skfem_space
        The elements themselves. The first of their nodes are the fine mesh's vertices.
    points : (nodes, 3)
        The positions of the nodes.
    cell_of_node : (nodes,)
        A cell of the case's own mesh that holds each node.
    skfem_quadrature
        Gives scikit-fem's quadrature rule on a subdomain, and keeps it. The method `quadrature`
        wraps the same points as `EvaluationPoints`, at which formulas can be evaluated.
    """

    def __init__(self, case: Case, refine: int) -> None:
        from reference_solvers.quadratic import ScikitQuadraticSpace

        self.mesh = case.mesh
        max_cells = MAX_REFERENCE_CELLS[case.mesh.dimension]
        level_count = check_refinement(case.mesh, refine, "The reference's refinement", max_cells)
        self._refinements: list[UniformRefinement] = []
        fine_mesh = case.mesh
        curves = case.curves
        for _ in range(level_count):
            refinement = UniformRefinement(fine_mesh)
            self._refinements.append(refinement)
            fine_mesh = refinement.build_fine_mesh(case.resolution.curved)
            curves = get_curved_shape(fine_mesh)
        self._fine_mesh = fine_mesh
        # Uniform refinement numbers the children of a cell one after another.
        self._children_per_cell = len(fine_mesh.cells) // len(case.mesh.cells)

        self.skfem_space = ScikitQuadraticSpace(
            fine_mesh.coordinates,
            fine_mesh.cells,
            curves.midside_offsets.edges,
            curves.midside_offsets.values,
            case.law.coordinate_system.is_axisymmetric,
        )
        self.node_count = self.skfem_space.node_count
        self.points = self._to_3d(self.skfem_space.node_positions)
        self.points[: len(fine_mesh.points)] = fine_mesh.points  # These have no round-off.
        parent_cells = np.arange(len(fine_mesh.cells)) // self._children_per_cell
        self.cell_of_node = np.empty(self.node_count, dtype=np.int64)
        self.cell_of_node[self.skfem_space.nodes_of(fine_mesh.cells)] = parent_cells[:, None]
        self.skfem_quadrature = cache(self._build_skfem_quadrature)

    def unrefined_nodes(self, edges: IndexArray) -> IndexArray:
        """List the nodes at the vertices of the case's mesh, and then at its edges' middles."""
        vertex_count = len(self.mesh.points)
        middles: IndexArray
        if self._refinements:
            # The first refinement made a vertex of each, numbered in the order of the edges.
            middles = vertex_count + np.arange(len(edges))
        else:
            middles = self.skfem_space.nodes_between(*edges.T)
        return np.concatenate([np.arange(vertex_count), middles])

    def linear_prolongation_rows(self, nodes: IndexArray) -> SparseMatrix:
        """Evaluate the linear shape functions of the case's mesh at some nodes.

        Shape: (those nodes, vertices of the case's mesh).
        """
        rows = self.skfem_space.linear_interpolation()[nodes]
        for refinement in reversed(self._refinements):
            rows = rows @ refinement.prolongation
        return rows

    def fine_cells_of(self, region: Subdomain) -> IndexArray:
        """List the cells of the fine mesh that lie in a region."""
        first_children = region.cells * self._children_per_cell
        return np.asarray((first_children[:, None] + np.arange(self._children_per_cell)).ravel())

    def facet_nodes(self, subdomain: Subdomain) -> IndexArray:
        """List the nodes of each fine facet of a boundary. Shape: (facets, nodes of one)."""
        facets = self._fine_simplices(subdomain)
        first_corners, second_corners = element.node_corner_pairs(subdomain.dim).T
        return self.skfem_space.nodes_between(facets[:, first_corners], facets[:, second_corners])

    def dirichlet_nodes(self, subdomain: Subdomain) -> tuple[IndexArray, EvaluationPoints]:
        """Give the nodes that a Dirichlet condition on a subdomain fixes, and their points."""
        nodes = self.skfem_space.fixed_nodes(self._fine_simplices(subdomain))
        return nodes, EvaluationPoints(self.mesh, self.points[nodes], self.cell_of_node[nodes])

    def evaluation_points(self, subdomain: Subdomain, coordinates: FloatArray) -> EvaluationPoints:
        """Wrap points that are given in the mesh's coordinates.

        Each of the subdomain's simplices in turn must have the same number of them.
        """
        footprint = None  # The simplices that the points sample, over which an image is averaged.
        if subdomain.dim > 0:
            footprint = Footprint(self._fine_mesh.points, self._fine_simplices(subdomain))
        cells = np.repeat(subdomain.cells, len(coordinates) // len(subdomain.cells))
        return EvaluationPoints(self.mesh, self._to_3d(coordinates), cells, footprint=footprint)

    def quadrature(self, subdomain: Subdomain, uniform: bool = False) -> EvaluationPoints:
        """Give a subdomain's Gauss points, with the matrix that integrates a density at them.

        The rule is the same whether or not the density is `uniform`.
        """
        rule = self.skfem_quadrature(subdomain)
        points = self.evaluation_points(subdomain, rule.points)
        points.integration_matrix = (sparse.diags_array(rule.weights) @ rule.shape_values).T
        if "pressure" in subdomain.expressions:
            # The rule's normals follow the curved surface, but may point either way.
            points_per_facet = len(rule.points) // len(subdomain.cells)
            outward = np.repeat(outward_normals(self.mesh, subdomain), points_per_facet, axis=0)
            signs = np.sign((rule.normals * outward).sum(axis=1, keepdims=True))
            points.normals = rule.normals * signs
        return points

    def load_basis(self, subdomain: Subdomain) -> "LoadBasis | SimplexQuadrature":
        """Give scikit-fem's basis on a region's cells, or on a boundary's simplices."""
        if subdomain.dim < self.mesh.dimension:
            return self.skfem_space.load_basis(self._fine_simplices(subdomain))
        cells = self.fine_cells_of(subdomain)
        return self.skfem_space.load_basis(self._fine_mesh.cells[cells], cells)

    def _build_skfem_quadrature(self, subdomain: Subdomain) -> "SimplexQuadrature":
        return self.skfem_space.quadrature(self._fine_simplices(subdomain))

    def _fine_simplices(self, subdomain: Subdomain) -> IndexArray:
        """List the simplices of the fine mesh into which a subdomain's are split."""
        simplices = subdomain.simplices
        for refinement in self._refinements:
            simplices, _ = refinement.split_simplices(simplices)
        return simplices

    def _to_3d(self, coordinates: FloatArray) -> FloatArray:
        """Turn coordinates along the mesh's own axes into points in space. Shape: (points, 3)."""
        mesh = self.mesh
        origin = mesh.points[0] - mesh.coordinates[0] @ mesh.frame
        return np.asarray(coordinates @ mesh.frame + origin)
