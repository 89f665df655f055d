"""The supports and loads of the reference solver, which is scikit-fem's independent solve.

They start from the groups and formulas that the user gave, and so share little code with those of
"our" solver, that of nhcs_fem.

A constrained node set stands for the facets between its nodes, so that the mid-side nodes of
quadratic elements are constrained too. A case lists those facets as *implied* boundaries. The
reference solver finds those on the outside of the body for itself.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nhcs_fem.analysis.reference.space import ReferenceSpace
from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.queries import QueryBatch
from nhcs_fem.case.subdomains import Subdomain, adjacent_cells
from nhcs_fem.discrete.key_reader import KeyReader
from nhcs_fem.discrete.loads import Loads
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import find_rows
from nhcs_fem.utils.arrays import FloatArray, IndexArray

if TYPE_CHECKING:
    from reference_solvers.conditions import LoadBasis
    from reference_solvers.quadratic import SimplexQuadrature


def with_reference_node_sets(case: Case) -> Case:
    """Return the case with its outer implied boundaries found anew, by the reference solver."""
    mesh = case.mesh
    if mesh.is_surface_in_space:
        return case
    boundaries = []
    for _, same_label in groupby(case.boundaries, key=lambda boundary: boundary.label):
        subdomains = list(same_label)
        for subdomain in subdomains:
            if not _is_implied_on_outside(mesh, subdomain):
                boundaries.append(subdomain)
        implied = _implied_boundary(case, subdomains)
        if implied is not None:
            boundaries.append(implied)
    return replace(case, boundaries=tuple(boundaries))


def _is_implied_on_outside(mesh: Mesh, subdomain: Subdomain) -> bool:
    if not subdomain.is_implied:
        return False
    _, is_outer = adjacent_cells(mesh, subdomain.simplices)
    return bool(is_outer)


def _implied_boundary(case: Case, subdomains: list[Subdomain]) -> Subdomain | None:
    """Make the boundary that the constrained node sets of one [boundary] section stand for."""
    node_sets = []
    for subdomain in subdomains:
        is_node_set = subdomain.dim == 0 and subdomain.is_group
        if is_node_set and case.law.dirichlet_components(subdomain.expressions):
            node_sets.append(subdomain)
    if not node_sets:
        return None
    facets = _outer_facets_between(case, np.vstack([nodes.simplices for nodes in node_sets]))
    if len(facets) == 0:
        return None
    expressions = node_sets[0].expressions
    constraints = {key: expressions[key] for key in case.law.constraint_keys(expressions)}
    cells, _ = adjacent_cells(case.mesh, facets)
    return Subdomain(subdomains[0].label, facets, cells, constraints, is_implied=True)


def _outer_facets_between(case: Case, nodes: IndexArray) -> IndexArray:
    """Find the outer facets that a node set fixes.

    The set refers to the mesh as it was read. On a refined mesh, the facets are therefore the
    children of those that it fixes there.
    """
    from reference_solvers.conditions import facets_of_node_set

    mesh = case.mesh
    unrefined = case.unrefined_mesh or mesh
    fixed_facets = facets_of_node_set(unrefined.coordinates, unrefined.cells, nodes)
    if len(unrefined.cells) == len(mesh.cells) or len(fixed_facets) == 0:
        return fixed_facets

    outer = np.flatnonzero(mesh.cells_per_facet == 1)
    facets = mesh.facets.vertices[outer]
    centres = mesh.coordinates[facets].mean(axis=1)
    ancestors = _unrefined_cells(case, unrefined, mesh.cell_of_facet[outer])
    parent_facets = _nearest_outer_facets(unrefined, ancestors, centres)
    sorted_fixed_facets = np.unique(np.sort(fixed_facets, axis=1), axis=0)
    return np.asarray(facets[find_rows(sorted_fixed_facets, parent_facets) >= 0])


def _unrefined_cells(case: Case, unrefined: Mesh, cells: IndexArray) -> IndexArray:
    """Trace cells back through adaptive and then uniform refinement, to the mesh as read."""
    uniform_mesh = case.mesh
    if case.origin:
        cells = case.origin.ancestor_cells[cells]
        uniform_mesh = case.origin.case.mesh
    # Uniform refinement numbers the children of a cell one after another.
    children_per_cell = len(uniform_mesh.cells) // len(unrefined.cells)
    return cells // children_per_cell


def _nearest_outer_facets(mesh: Mesh, cells: IndexArray, points: FloatArray) -> IndexArray:
    """Give the sorted vertices of the outer facet of each cell that is nearest to its point.

    A point's barycentric coordinate for a corner measures its distance from the opposite facet.
    """
    corners = mesh.cells[cells]
    corner_count = corners.shape[1]
    offsets = points - mesh.coordinates[corners[:, 0]]
    barycentric = np.einsum("nca,na->nc", mesh.barycentric_gradients[cells], offsets)
    barycentric[:, 0] += 1  # The offsets are from corner 0, where its own coordinate is 1.

    opposite_facets = np.stack(
        [np.delete(corners, corner, axis=1) for corner in range(corner_count)], axis=1
    )
    opposite_facets = np.sort(opposite_facets, axis=2)
    facet_indices = find_rows(mesh.facets.vertices, opposite_facets.reshape(-1, mesh.dimension))
    is_outer = mesh.cells_per_facet[facet_indices].reshape(barycentric.shape) == 1
    nearest = np.where(is_outer, barycentric, np.inf).argmin(axis=1)
    return np.asarray(opposite_facets[np.arange(len(cells)), nearest])


class _LoadedSubdomain(NamedTuple):
    """A region or a boundary with a load, and what integrates that load."""

    subdomain: Subdomain
    basis: "LoadBasis | SimplexQuadrature"
    points: EvaluationPoints
    densities: Callable[[KeyReader], Iterable[FloatArray]]  # gives one for each component


class ReferenceLoads:
    """Integrates a case's loads with scikit-fem's linear forms.

    Loads that are narrower than a cell get our own correction, from `our_loads`.
    """

    def __init__(self, case: Case, space: ReferenceSpace, our_loads: Loads) -> None:
        law = case.law
        self._law = law
        self._node_count = space.node_count
        self._our_loads = our_loads
        self._loaded_subdomains: list[_LoadedSubdomain] = []
        for region in case.regions:
            if region.expressions.keys() & law.load_keys:
                basis, points = _basis_and_points(space, region)
                loaded = _LoadedSubdomain(region, basis, points, law.body_load)
                self._loaded_subdomains.append(loaded)

        # The area or length of each [boundary] section, by its name. A total force is spread on it.
        self._measures: dict[str, float] = defaultdict(float)
        for boundary, _ in our_loads.loaded_boundaries:
            basis, points = _basis_and_points(space, boundary)
            loaded = _LoadedSubdomain(boundary, basis, points, law.boundary_load)
            self._loaded_subdomains.append(loaded)
            self._measures[boundary.label] += basis.measure

    def assemble(self, queries: QueryBatch) -> FloatArray:
        """Assemble the load vector for a batch of one set of parameter values. Shape: (dofs,)."""
        load = np.zeros((self._node_count, self._law.dofs_per_node))
        for subdomain, basis, points, densities in self._loaded_subdomains:
            read = KeyReader(self._law, subdomain, points, queries, self._measures[subdomain.label])
            for component, density in enumerate(densities(read)):
                load[:, component] += basis.integrate(density)
        return np.asarray(load.ravel() + self._our_loads.narrow_load_correction(queries))


def _basis_and_points(
    space: ReferenceSpace, subdomain: Subdomain
) -> tuple["LoadBasis | SimplexQuadrature", EvaluationPoints]:
    basis = space.load_basis(subdomain)
    points = space.evaluation_points(subdomain, basis.points)
    points.normals = basis.normals
    return basis, points
