"""Telling when a load is too local for a model that was trained on smooth ones."""

import numpy as np
from scipy import sparse

from nhcs_fem.discrete.discretisation import Discretisation, ProblemData
from nhcs_fem.mesh.mesh import format_point
from nhcs_fem.mesh.simplices import find_edges, lump_to_vertices, measure_simplices
from nhcs_fem.utils.arrays import Array

# Around its densest vertex, a load that covers three cells keeps two thirds of that density, and a line load a third.
LEAST_AROUND = 0.55


class _Carrier:
    """The cells, or some facets, as a place where a load has a density."""

    def __init__(self, d: Discretisation, simplices: Array) -> None:
        count, ends = len(d.mesh.points), find_edges(simplices)[0].T
        radii = d.mesh.points[simplices, 0].mean(axis=1)
        shares = lump_to_vertices(
            simplices,
            d.law.coordinate_system.weighted_measures(
                measure_simplices(d.mesh.points, simplices), radii
            ),
            count,
        )
        self._width, self._inverse = d.dofs_per_node, 1 / np.where(shares > 0, shares, np.inf)
        self._neighbours = sparse.csr_array(
            (np.ones(ends.size), (ends.ravel(), ends[::-1].ravel())), (count, count)
        )

    def spike(self, load: Array) -> int | None:
        """The vertex at which a load (unknowns,) is densest, if its neighbours carry far less."""
        density = np.linalg.norm(load.reshape(-1, self._width), axis=1) * self._inverse
        vertex, graph = int(density.argmax()), self._neighbours
        around = density[graph.indices[graph.indptr[vertex] : graph.indptr[vertex + 1]]]
        return vertex if around.sum() < LEAST_AROUND * density[vertex] * len(around) else None


class LocalLoadCheck:
    def __init__(self, discretisation: Discretisation) -> None:
        mesh, case = discretisation.mesh, discretisation.case
        loaded = [
            part
            for part in case.boundaries
            if "force" in part.expressions and part.dim < mesh.dimension - 1
        ]
        self._points, self._pinned = mesh.points, [int(part.simplices[0, 0]) for part in loaded]
        inner = [part.simplices for part in case.boundaries if part.dim == mesh.dimension - 1]
        facets = np.unique(
            np.sort(np.vstack([mesh.facets[0][mesh.cells_per_facet == 1], *inner]), axis=1), axis=0
        )
        self._body, self._skin = (
            _Carrier(discretisation, mesh.cells),
            _Carrier(discretisation, facets) if len(facets) else None,
        )

    def check(self, data: ProblemData, column: int) -> list[str]:
        """The warning for one query, if it needs one."""
        on_skin = self._skin.spike(data.boundary_load[:, column]) if self._skin else None
        spikes = [
            v
            for v in (*self._pinned, on_skin, self._body.spike(data.body_load[:, column]))
            if v is not None
        ]
        return [
            f"The load at {format_point(self._points[vertex])} is too local for this model, which was trained on loads that "
            "cover several cells: the held-out error does not cover the answer near there. Spread the load, or solve "
            "without the model."
            for vertex in spikes[:1]
        ]
