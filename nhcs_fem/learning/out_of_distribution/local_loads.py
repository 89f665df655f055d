"""Telling whether a load is too concentrated for a model that was trained on smooth loads.

A load's *density* at a vertex is its nodal force divided by the vertex's share of the volume, or of
the surface. A load is too concentrated if the neighbours of its densest vertex have far less.
"""

import numpy as np
from scipy import sparse

from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.mesh.mesh import format_point
from nhcs_fem.mesh.simplices import find_edges, lump_to_vertices, measure_simplices
from nhcs_fem.utils.arrays import FloatArray, IndexArray

# The least mean density of those neighbours, relative to the densest vertex. A load that covers
# three cells gives two thirds, and a line load gives one third.
MIN_NEIGHBOUR_DENSITY = 0.55


class LocalLoadCheck:
    """Warns of point forces, line forces, and loads that cover only a cell or two."""

    def __init__(self, discretisation: Discretisation) -> None:
        mesh = discretisation.mesh
        boundaries = discretisation.case.boundaries
        facet_dimension = mesh.dimension - 1
        self._points = mesh.points
        # One vertex of each force that acts on less than a facet, which is always too concentrated.
        self._point_force_vertices = [
            int(boundary.simplices[0, 0])
            for boundary in boundaries
            if "force" in boundary.expressions and boundary.dim < facet_dimension
        ]

        # A surface load may act on the outer boundary, or on a named surface inside the body.
        outer_facets = mesh.facets.vertices[mesh.cells_per_facet == 1]
        named_facets = [side.simplices for side in boundaries if side.dim == facet_dimension]
        facets = np.unique(np.sort(np.vstack([outer_facets, *named_facets]), axis=1), axis=0)
        self._volume = _LoadDensity(discretisation, mesh.cells)
        self._surface = _LoadDensity(discretisation, facets) if len(facets) else None

    def check(self, data: ProblemData, column: int) -> list[str]:
        """Return a list with the warning for the query in this column, or an empty list."""
        vertex = self._find_concentrated_load(data, column)
        if vertex is None:
            return []
        return [
            f"The load at {format_point(self._points[vertex])} is too local for this model, which "
            "was trained on loads that cover several cells: the held-out error does not cover the "
            "answer near there. Spread the load, or solve without the model."
        ]

    def _find_concentrated_load(self, data: ProblemData, column: int) -> int | None:
        if self._point_force_vertices:
            return self._point_force_vertices[0]
        if self._surface:
            vertex = self._surface.find_spike(data.boundary_load[:, column])
            if vertex is not None:
                return vertex
        return self._volume.find_spike(data.body_load[:, column])


class _LoadDensity:
    """Measures the density of loads that are spread over some simplices: cells or facets."""

    def __init__(self, discretisation: Discretisation, simplices: IndexArray) -> None:
        points = discretisation.mesh.points
        vertex_count = len(points)
        self._dofs_per_node = discretisation.dofs_per_node

        radii = points[simplices, 0].mean(axis=1)  # used only if the problem is axisymmetric
        coordinate_system = discretisation.law.coordinate_system
        measures = coordinate_system.weighted_measures(measure_simplices(points, simplices), radii)
        vertex_measures = lump_to_vertices(simplices, measures, vertex_count)
        self._inverse_measures = 1 / np.where(vertex_measures > 0, vertex_measures, np.inf)

        edge_ends = find_edges(simplices).vertices.T
        self._adjacency = sparse.csr_array(
            (np.ones(edge_ends.size), (edge_ends.ravel(), edge_ends[::-1].ravel())),
            shape=(vertex_count, vertex_count),
        )

    def find_spike(self, load: FloatArray) -> int | None:
        """Return the vertex at which a load vector is densest, if its neighbours have far less."""
        forces = np.linalg.norm(load.reshape(-1, self._dofs_per_node), axis=1)
        density = forces * self._inverse_measures
        vertex = int(density.argmax())
        starts = self._adjacency.indptr
        neighbours = self._adjacency.indices[starts[vertex] : starts[vertex + 1]]
        if density[neighbours].sum() < MIN_NEIGHBOUR_DENSITY * density[vertex] * len(neighbours):
            return vertex
        return None
