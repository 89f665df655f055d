"""The load vectors of a case: fᵢ = ∫ q Nᵢ over its regions and boundaries.

The law gives the load density q from the keys of a region or a boundary, and the space gives the
quadrature rule and the shape functions Nᵢ. With quadratic elements, a load that is narrower than a
cell is corrected by a finer rule (see `narrow_loads.py`).

A *case* is the checked description of a problem, and a *query* is one set of values for its
parameters. A *subdomain* is a region or a boundary, or a part of one.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.formulas.queries import QueryBatch
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.key_reader import KeyReader
from nhcs_fem.discrete.narrow_loads import NarrowLoad, can_subdivide, narrow_features
from nhcs_fem.discrete.spaces import NodalSpace
from nhcs_fem.utils.arrays import BoolArray, FloatArray

# A subdomain with its quadrature rule.
LoadedSubdomain = tuple[Subdomain, EvaluationPoints]
# `Law.body_load` or `Law.boundary_load`: the density of each component, or nothing.
LoadDensity = Callable[[KeyReader], list[FloatArray]]


class Loads:
    """Integrates the loads of a case on a space. Each result has a column for each query.

    Attributes
    ----------
    loaded_boundaries
        The boundaries that have a load or convection, each with its quadrature rule.
    """

    def __init__(self, case: Case, space: NodalSpace) -> None:
        self._law = case.law
        self._node_count = space.node_count
        self._loaded_regions = _find_loaded_regions(case, space)
        self.loaded_boundaries = _find_loaded_boundaries(case, space)
        # A total force is spread over the measure of the whole curved boundary that has its label.
        self._measures: dict[str, float] = defaultdict(float)
        for boundary, points in self.loaded_boundaries:
            self._measures[boundary.label] += float(points.integration_matrix.sum())
        self._narrow_body_loads = _find_narrow_loads(case, space, self._loaded_regions)
        self._narrow_boundary_loads = _find_narrow_loads(case, space, self.loaded_boundaries)

    def body_load(self, queries: QueryBatch) -> FloatArray:
        """Integrate the sources or body forces. Shape: (dofs, batch)."""
        density = self._law.body_load
        load = self._integrate(density, self._loaded_regions, queries)
        if self._narrow_body_loads:
            return load + self._integrate_corrections(density, self._narrow_body_loads, queries)
        return load

    def boundary_load(self, queries: QueryBatch) -> FloatArray:
        """Integrate the fluxes or tractions. Shape: (dofs, batch)."""
        density = self._law.boundary_load
        load = self._integrate(density, self.loaded_boundaries, queries)
        if self._narrow_boundary_loads:
            return load + self._integrate_corrections(density, self._narrow_boundary_loads, queries)
        return load

    @property
    def has_narrow_loads(self) -> bool:
        """Whether any load may vary abruptly within a cell, which is then subdivided for it."""
        return bool(self._narrow_body_loads or self._narrow_boundary_loads)

    def unresolved_formulas(self, query: QueryBatch) -> Iterator[tuple[Expression, FloatArray]]:
        """List the formulas that are too narrow even for subdivided cells, with their positions."""
        for load in (*self._narrow_body_loads, *self._narrow_boundary_loads):
            for feature, position in load.correction(query).unresolved:
                yield feature.formula, position

    def narrow_load_correction(self, query: QueryBatch) -> FloatArray:
        """Compute what the ordinary quadrature misses of one query's loads. Shape: (dofs,)."""
        law = self._law
        body = self._integrate_corrections(law.body_load, self._narrow_body_loads, query)
        boundary = self._integrate_corrections(
            law.boundary_load, self._narrow_boundary_loads, query
        )
        return (body + boundary)[:, 0]

    def transfer_coefficients(
        self, queries: QueryBatch
    ) -> Iterator[tuple[Subdomain, EvaluationPoints, FloatArray]]:
        """List each convecting boundary, its points, and its film coefficient (points, batch)."""
        for boundary, points in self.loaded_boundaries:
            if "transfer" in boundary.expressions:
                values = KeyReader(self._law, boundary, points, queries)("transfer")
                yield boundary, points, np.broadcast_to(values, (len(points.points), len(queries)))

    def find_fixed_boundaries(self, free_dofs: BoolArray) -> list[str]:
        """List the labels of loaded boundaries with no free node, whose load thus does nothing.

        `free_dofs` is a Boolean mask of the degrees of freedom that can move.
        """
        is_node_free = np.asarray(free_dofs.reshape(self._node_count, -1).any(axis=1))
        labels = dict.fromkeys(boundary.label for boundary, _ in self.loaded_boundaries)
        for boundary, points in self.loaded_boundaries:
            loaded_nodes, _ = points.integration_matrix.nonzero()
            if is_node_free[loaded_nodes].any():
                labels.pop(boundary.label, None)
        return list(labels)

    def _integrate(
        self, density: LoadDensity, subdomains: list[LoadedSubdomain], queries: QueryBatch
    ) -> FloatArray:
        """Integrate a load over some subdomains. Shape: (dofs, batch).

        A load that is the same for all the queries is integrated once, and returned as a
        broadcast view.
        """
        densities = []
        for subdomain, points in subdomains:
            measure = self._measures.get(subdomain.label, 0.0)
            components = density(KeyReader(self._law, subdomain, points, queries, measure))
            densities += [(points, axis, values) for axis, values in enumerate(components)]
        column_count = max((values.shape[1] for _, _, values in densities), default=1)
        load = np.zeros((self._node_count, self._law.dofs_per_node, column_count))
        for points, axis, values in densities:
            at_points = np.broadcast_to(values, (len(points.points), values.shape[1]))
            load[:, axis] += points.integration_matrix @ at_points
        by_dof = load.reshape(-1, column_count)
        if column_count == len(queries):
            return by_dof
        return np.broadcast_to(by_dof, (len(by_dof), len(queries)))

    def _integrate_corrections(
        self, density: LoadDensity, narrow_loads: list[NarrowLoad], queries: QueryBatch
    ) -> FloatArray:
        """Integrate what the ordinary quadrature misses of some loads. Shape: (dofs, batch)."""
        correction = np.zeros((self._node_count * self._law.dofs_per_node, len(queries)))
        for column in range(len(queries)):
            query = queries.single(column)
            for load in narrow_loads:
                points = load.correction(query).points
                if points is not None:
                    missed = self._integrate(density, [(load.subdomain, points)], query)
                    correction[:, column] += missed[:, 0]
        return correction


def _find_loaded_regions(case: Case, space: NodalSpace) -> list[LoadedSubdomain]:
    loaded = []
    for region in case.regions:
        load_keys = region.expressions.keys() & case.law.load_keys
        if load_keys:
            varies = case.varies_in_space(region, (*load_keys, "thickness"))
            loaded.append((region, space.quadrature(region, uniform=not varies)))
    return loaded


def _find_loaded_boundaries(case: Case, space: NodalSpace) -> list[LoadedSubdomain]:
    law = case.law
    loaded = []
    for boundary in case.boundaries:
        # A boundary inherits some region keys, such as the thickness, which are not loads.
        boundary_keys = boundary.expressions.keys() - law.region_keys.keys()
        if boundary_keys - law.constraint_keys(boundary.expressions):
            loaded.append((boundary, space.quadrature(boundary)))
    return loaded


def _find_narrow_loads(
    case: Case, space: NodalSpace, subdomains: list[LoadedSubdomain]
) -> list[NarrowLoad]:
    """List the loads that may vary abruptly within a cell.

    Linear elements have none, because they keep their loads at the vertices.
    """
    is_linear = space.node_count == len(case.mesh.points)
    if is_linear:
        return []
    narrow_loads = []
    for subdomain, points in subdomains:
        features = narrow_features(case, subdomain)
        if features and can_subdivide(case, subdomain):
            narrow_loads.append(NarrowLoad(case, subdomain, features, points, space))
    return narrow_loads
