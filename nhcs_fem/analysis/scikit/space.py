"""scikit-fem's quadratic elements on a problem's mesh, or on a refinement of it."""

from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.pixels import Extent
from nhcs_fem.case.formulas.sites import Sites
from nhcs_fem.case.parts import Part, outward_normals
from nhcs_fem.mesh.curved import element
from nhcs_fem.mesh.curved.curves import curves_of
from nhcs_fem.mesh.refine import Refinement, check_refinement
from nhcs_fem.support.arrays import Array, Sparse

MAX_CELLS = {2: 2_000_000, 3: 600_000}  # about 15 GB for elasticity


class ReferenceSpace:
    """The quadratic nodes of the refined mesh, as a place to read the problem's data."""

    def __init__(self, case: Case, refine: int) -> None:
        from reference_solvers.quadratic import Quadratic as Judge

        self.mesh = fine = case.mesh
        self._steps, curves = [], case.curves
        for _ in range(check_refinement(fine, refine, "The reference's refinement", MAX_CELLS[fine.dimension])):
            self._steps.append(Refinement(fine))
            fine = self._steps[-1].mesh(case.resolution.curved)
            curves = curves_of(fine)
        self._fine, self.brood = fine, len(fine.cells) // len(self.mesh.cells)
        self.quadratic = Judge(
            fine.coordinates, fine.cells, curves.bends.edges, curves.bends.values, case.law.revolution.ring
        )
        self.nodes = self.quadratic.nodes
        self.points = self._in_space(self.quadratic.positions)
        self.points[: len(fine.points)] = fine.points
        self.cell_of = np.empty(self.nodes, dtype=np.int64)  # a coarse cell that holds each node
        self.cell_of[self.quadratic.nodes_of(fine.cells)] = np.arange(len(fine.cells))[:, None] // self.brood
        self.patch = cache(lambda part: self.quadratic.patch(self._children(part.simplices)))

    def _in_space(self, points: Array) -> Array:
        mesh = self.mesh
        return np.asarray(points @ mesh.frame + (mesh.points[0] - mesh.coordinates[0] @ mesh.frame))

    def coarse_nodes(self, edges: Array) -> Array:
        """The nodes at the given mesh's vertices, and then at the middles of its edges."""
        vertices = len(self.mesh.points)
        middles = vertices + np.arange(len(edges)) if self._steps else self.quadratic.between(*edges.T)
        return np.concatenate([np.arange(vertices), middles])

    def hats(self, nodes: Array) -> Sparse:
        """The values of the given mesh's linear functions at some nodes."""
        values = self.quadratic.linear_interpolation()[nodes]
        for step in reversed(self._steps):
            values = values @ step.interpolation
        return values

    def _children(self, simplices: Array) -> Array:
        for step in self._steps:
            simplices = step.children(simplices)[0]
        return simplices

    def facet_nodes(self, part: Part) -> Array:
        facets = self._children(part.simplices)
        return self.quadratic.between(*(facets[:, end] for end in element.ends(part.dim).T))

    def sites(self, part: Part, points: Array) -> Sites:
        """Points in the mesh's coordinates, the same number of them in each of the part's simplices."""
        extent = Extent(self._fine.points, self._children(part.simplices)) if part.dim else None
        cells = np.repeat(part.cells, len(points) // len(part.cells))
        return Sites(self.mesh, self._in_space(points), cells, extent=extent)

    def quadrature(self, part: Part, uniform: bool = False) -> Sites:
        patch = self.patch(part)
        sites = self.sites(part, patch.points)
        sites.spread = (sparse.diags_array(patch.weights) @ patch.values).T
        if "pressure" in part.values:
            outward = np.repeat(outward_normals(self.mesh, part), len(patch.points) // len(part.cells), axis=0)
            sites.normals = patch.normals * np.sign((patch.normals * outward).sum(axis=1, keepdims=True))
        return sites

    def cells_of(self, region: Part) -> Array:
        """List the cells of the refined mesh that lie in a region."""
        return np.asarray((region.cells[:, None] * self.brood + np.arange(self.brood)).ravel())

    def load_basis(self, part: Part) -> Any:
        """Give scikit-fem's basis on a region's cells or on a boundary's simplices."""
        if part.dim < self.mesh.dimension:
            return self.quadratic.load_basis(self._children(part.simplices))
        cells = self.cells_of(part)
        return self.quadratic.load_basis(self._fine.cells[cells], cells)

    def held(self, part: Part) -> tuple[Array, Sites]:
        nodes = self.quadratic.fixed_nodes(self._children(part.simplices))
        return nodes, Sites(self.mesh, self.points[nodes], self.cell_of[nodes])
