"""The reference's own supports and loads. They start from what the case names, and owe little to our solver's."""

from collections import defaultdict
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from nhcs_fem.analysis.reference.space import ReferenceSpace
from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.parameters import QueryBatch
from nhcs_fem.case.subdomains import Subdomain, adjacent_cells
from nhcs_fem.discrete.loads import KeyReader, Loads
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import find_rows
from nhcs_fem.utils.arrays import Array


def with_own_node_sets(case: Case) -> Case:
    """Replace the outer facets that our solver takes each fixed node set to stand for by those of the reference."""
    mesh = case.mesh
    if mesh.is_surface_in_space:
        return case
    boundaries = []
    for _, table in groupby(case.boundaries, lambda part: part.label):
        parts = list(table)
        boundaries += [
            part
            for part in parts
            if not (part.is_implied and adjacent_cells(mesh, part.simplices)[1])
        ]
        node_sets = [
            part
            for part in parts
            if part.dim == 0 and part.is_group and case.law.dirichlet_components(part.expressions)
        ]
        if node_sets and len(
            facets := _facets_between(case, np.vstack([part.simplices for part in node_sets]))
        ):
            supports = {
                key: node_sets[0].expressions[key]
                for key in case.law.constraint_keys(node_sets[0].expressions)
            }
            boundaries.append(
                Subdomain(
                    parts[0].label,
                    facets,
                    adjacent_cells(mesh, facets)[0],
                    supports,
                    is_implied=True,
                )
            )
    return replace(case, boundaries=tuple(boundaries))


def _facets_between(case: Case, nodes: Array) -> Array:
    """Find the outer facets that lie in those which a node set fixes on the mesh as it was read."""
    from reference_solvers.conditions import facets_of_node_set

    mesh = case.mesh
    first = case.unrefined_mesh or mesh
    fixed = facets_of_node_set(first.coordinates, first.cells, nodes)
    if len(first.cells) == len(mesh.cells) or not len(fixed):
        return fixed
    outer = np.flatnonzero(mesh.cells_per_facet == 1)
    facets = mesh.facets[0][outer]
    centres = mesh.coordinates[facets].mean(axis=1)
    parent_facets = _nearest_outer_sides(
        first, _unrefined_cells(case, first, mesh.cell_of_facet[outer]), centres
    )
    sorted_fixed = np.unique(np.sort(fixed, axis=1), axis=0)
    return np.asarray(facets[find_rows(sorted_fixed, parent_facets) >= 0])


def _unrefined_cells(case: Case, unrefined: Mesh, cells: Array) -> Array:
    """Trace some cells back through adaptive refinement, and then through `refine`, to the mesh as it was read."""
    uniform_mesh = case.mesh
    if case.origin:
        cells = case.origin.ancestor_cells[cells]
        uniform_mesh = case.origin.case.mesh
    children_per_cell = len(uniform_mesh.cells) // len(
        unrefined.cells
    )  # They are numbered one after another.
    return cells // children_per_cell


def _nearest_outer_sides(mesh: Mesh, cells: Array, points: Array) -> Array:
    """Give the sorted vertices of that boundary facet of each cell which is nearest to the cell's point.

    A point's barycentric coordinate for a corner measures its distance from the opposite side.
    """
    corners = mesh.cells[cells]
    corner_count = corners.shape[1]
    offsets = points - mesh.coordinates[corners[:, 0]]
    barycentric = np.einsum("nca,na->nc", mesh.barycentric_gradients[cells], offsets)
    barycentric[:, 0] += 1

    opposite_sides = np.stack(
        [np.delete(corners, corner, axis=1) for corner in range(corner_count)], axis=1
    )
    opposite_sides = np.sort(opposite_sides, axis=2)
    facet_numbers = find_rows(mesh.facets[0], opposite_sides.reshape(-1, mesh.dimension))
    is_outer = mesh.cells_per_facet[facet_numbers].reshape(barycentric.shape) == 1
    nearest = np.where(is_outer, barycentric, np.inf).argmin(axis=1)
    return np.asarray(opposite_sides[np.arange(len(cells)), nearest])


class ReferenceLoads:
    """Integrates the loads with scikit-fem's linear forms. Those that are narrower than a cell get our correction."""

    def __init__(self, case: Case, space: ReferenceSpace, ours: Loads) -> None:
        self._law = case.law
        self._nodes = space.node_count
        self._ours = ours
        regions = [part for part in case.regions if part.expressions.keys() & case.law.load_keys]
        self._regions = [(part, *self._basis_on(space, part)) for part in regions]
        self._boundaries = [
            (part, *self._basis_on(space, part)) for part, _ in ours.loaded_boundaries
        ]
        self._measures: dict[str, float] = defaultdict(float)
        for part, basis, _ in self._boundaries:
            self._measures[part.label] += basis.measure

    def _basis_on(self, space: ReferenceSpace, part: Subdomain) -> tuple[Any, EvaluationPoints]:
        basis = space.load_basis(part)
        sites = space.sites(part, basis.points)
        sites.normals = basis.normals
        return basis, sites

    def __call__(self, queries: QueryBatch) -> Array:
        """Give one query's load vector. Shape: (unknowns,)."""
        law = self._law
        load = np.zeros((self._nodes, law.dofs_per_node))
        for parts, densities in (
            (self._regions, law.body_load),
            (self._boundaries, law.boundary_load),
        ):
            for part, basis, sites in parts:
                data = KeyReader(law, part, sites, queries, self._measures[part.label])
                for component, density in enumerate(densities(data)):
                    load[:, component] += basis.integrate(density)
        return np.asarray(load.ravel() + self._ours.correction(queries))
