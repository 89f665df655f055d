"""Reading the [boundary] tables: which simplices each selects, and what it does there.

A table is one section of a case file, and the *label* of [boundary.left] is "left". A table selects
in one of four ways: the vertex nearest to the point `at`, the facets that pass the formula `where`,
the whole boundary if its label is `all`, or else the mesh's group that its label names.

A table gives one subdomain for each dimension and each region that it reaches. Each subdomain
carries its region's values as well as the table's, since a load may need the thickness. A periodic
table gives two sets of subdomains: its own face, which has a `jump`, and the face that it repeats,
which is marked by the key `periodic` with no expressions.

The key `move` displaces the selected vertices before the solve, so that the body's shape can depend
on the query, which is one set of values for the problem's parameters.
"""

from typing import NamedTuple

import numpy as np

from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.formulas.queries import QueryBatch
from nhcs_fem.case.regions import Regions
from nhcs_fem.case.subdomains import (
    AXIS_LABEL,
    MOVE,
    WHOLE_BOUNDARY,
    Subdomain,
    adjacent_cells,
    find_nearest_vertex,
    find_node_set_spans,
    gather_group_simplices,
    require_boundary_facets,
    with_three_coordinates,
)
from nhcs_fem.case.table_parser import TableParser
from nhcs_fem.case.tables import KeyExpressions, Table, as_point, check_keys, check_table, is_label
from nhcs_fem.case.where import select_facets
from nhcs_fem.mesh.node_sets import with_spanned_nodes
from nhcs_fem.mesh.simplices import number_distinct_rows
from nhcs_fem.physics.axisymmetry import AXIS_ROUNDING, is_on_axis
from nhcs_fem.physics.keys import JUMP, PERIODIC, KeySpec
from nhcs_fem.utils.arrays import BoolArray, FloatArray, IndexArray
from nhcs_fem.utils.errors import InputError

SELECTOR_KEYS = ("where", "at")


class Boundaries(NamedTuple):
    """What the [boundary] tables amount to."""

    conditions: tuple[Subdomain, ...]  # where Dirichlet conditions meet, the later one applies
    moves: tuple[Subdomain, ...]
    warnings: tuple[str, ...]


def read_boundaries(parser: TableParser, regions: Regions, tables: object) -> Boundaries:
    """Check the [boundary] tables against the mesh and the law."""
    return _BoundaryReader(parser, regions, tables).read()


class _BoundaryReader:
    """One pass over the [boundary] tables, which collects their subdomains."""

    def __init__(self, parser: TableParser, regions: Regions, tables: object) -> None:
        self._parser = parser
        self._mesh = parser.mesh
        self._law = parser.law
        self._regions = regions
        allowed_keys = [*self._law.boundary_keys, PERIODIC, *SELECTOR_KEYS, MOVE]
        self._tables = {
            label: check_keys(table, allowed_keys, self._error_context(label))
            for label, table in check_table(tables, f"{parser.message_prefix}[boundary]").items()
        }
        self._conditions: list[Subdomain] = []
        self._moves: list[Subdomain] = []
        self._warnings: list[str] = []
        # [boundary.all] leaves out periodic faces and the axis, which do not bound the body.
        self._periodic_facets: IndexArray = np.empty((0, self._mesh.dimension), np.int64)
        self._is_on_axis: BoolArray = np.zeros(len(self._mesh.points), dtype=bool)

    def read(self) -> Boundaries:
        """Read all the tables."""
        if self._law.coordinate_system.is_axisymmetric:
            self._is_on_axis = is_on_axis(self._mesh)
            self._is_on_axis &= ~self._find_vertices_leaving_axis()
        repeated_facets = {}
        for label, table in self._tables.items():
            if PERIODIC in table or JUMP in table:
                repeated_facets[label] = self._pair_periodic_faces(label)
        # [boundary.all] comes first, so that every other table overrides it.
        for label in sorted(self._tables, key=lambda label: label.lower() != WHOLE_BOUNDARY):
            self._read_table(label, repeated_facets.get(label))
        if self._law.coordinate_system.has_hoop_strain:
            self._fix_axis_radially()
        return Boundaries(tuple(self._conditions), tuple(self._moves), tuple(self._warnings))

    def _error_context(self, label: str) -> str:
        return f"{self._parser.message_prefix}[boundary.{label}]"

    # What a table selects

    def _is_group(self, label: str) -> bool:
        """Tell whether a table selects a group of the mesh by its label."""
        has_selector = any(key in self._tables.get(label, {}) for key in SELECTOR_KEYS)
        return not has_selector and label.lower() != WHOLE_BOUNDARY

    def _select(self, label: str, error_context: str) -> list[IndexArray]:
        """List the simplices of a table or a group: an array for each dimension, highest first."""
        table = self._tables.get(label, {})
        if "at" in table and "where" in table:
            raise InputError(f"{error_context} has both at and where. Keep one.")
        if "at" in table:
            return [self._select_vertex(table["at"], f"{error_context} at")]
        if "where" in table:
            return [self._select_by_formula(table["where"], error_context)]
        if label.lower() == WHOLE_BOUNDARY:
            return [self._select_whole_boundary(error_context)]
        return gather_group_simplices(self._mesh, label, error_context)

    def _select_vertex(self, position: object, error_context: str) -> IndexArray:
        mesh = self._mesh
        point = as_point(position, error_context)
        if len(point) == 2 and mesh.dimension == 3:
            raise InputError(f"{error_context} must be a point of the solid: [x, y, z].")
        vertex = find_nearest_vertex(mesh, with_three_coordinates(mesh, point), error_context)
        return np.array([[vertex]])

    def _select_by_formula(self, text: object, error_context: str) -> IndexArray:
        formula = Expression(text, f"{error_context} where")
        candidates = require_boundary_facets(self._mesh, error_context)
        facets, warnings = select_facets(
            self._mesh, self._parser.unrefined_mesh, candidates, formula
        )
        # A table that is periodic, or moves, is selected more than once.
        self._warnings += [warning for warning in warnings if warning not in self._warnings]
        return facets

    def _select_whole_boundary(self, error_context: str) -> IndexArray:
        """Select the facets that bound the body, which periodic faces and the axis do not."""
        facets = require_boundary_facets(self._mesh, error_context)
        _, facet_numbers = number_distinct_rows(np.vstack([facets, self._periodic_facets]))
        is_periodic = np.isin(facet_numbers[: len(facets)], facet_numbers[len(facets) :])
        is_axis_facet = self._is_on_axis[facets].all(axis=1)
        facets = facets[~is_periodic & ~is_axis_facet]
        if len(facets) == 0:
            raise InputError(f"{error_context} selects nothing: the whole boundary is periodic.")
        return facets

    def _warn_if_group_is_shadowed(self, label: str, selected_count: int) -> None:
        """Warn if a table has the name of a group, but selects something else."""
        group_sizes = [
            len(group.simplices)
            for group in self._mesh.groups
            if group.name == label and group.dim < self._mesh.dimension
        ]
        if not self._is_group(label) and group_sizes and selected_count not in group_sizes:
            self._warnings.append(
                f"{self._error_context(label)} is not the group of that name; "
                "to mean the group, use its number."
            )

    # Supports and loads

    def _read_table(self, label: str, repeated_facets: IndexArray | None) -> None:
        """Read one table. If it is periodic, `repeated_facets` are those of its other face."""
        table = self._tables[label]
        selection = self._select(label, self._error_context(label))
        if MOVE in table:
            self._add_moves(label)
        main_simplices = selection[0]  # those of the highest dimension
        self._warn_if_group_is_shadowed(label, len(main_simplices))

        values = {key: value for key, value in table.items() if key in self._law.boundary_keys}
        only_moves = MOVE in table and not values
        if repeated_facets is not None:
            self._add_periodic_pair(label, values, main_simplices, repeated_facets)
        elif not only_moves:
            self._add_supports_and_loads(label, values, selection)

    def _add_supports_and_loads(
        self, label: str, values: Table, selection: list[IndexArray]
    ) -> None:
        """Apply a table's values to the simplices of the highest dimension that it selects.

        Points or curves that share the name, and whatever lies between the nodes of a node set,
        get the Dirichlet conditions too, but no part of a load.
        """
        error_context = self._error_context(label)
        expressions = self._parser.parse(values, self._law.boundary_keys, error_context)
        main_simplices, *lower_simplices = selection
        is_point_set = main_simplices.shape[1] == 1
        if "force" in expressions and not is_point_set and self._is_on_axis[main_simplices].all():
            raise InputError(
                f"{error_context} force has no area to act on, since it lies on the axis. Use at."
            )
        self._check_and_add(label, main_simplices, expressions)

        components = self._law.dirichlet_components(expressions).values()
        dirichlet = {component.key: expressions[component.key] for component in components}
        for simplices in lower_simplices:
            self._check_and_add(label, simplices, dirichlet)
        if dirichlet and self._is_group(label):
            for simplices in find_node_set_spans(self._mesh, label, error_context):
                self._add(label, simplices, dirichlet, is_implied=True)

    def _check_and_add(
        self, label: str, simplices: IndexArray, expressions: KeyExpressions
    ) -> None:
        """Add a condition, unless the law refuses its keys on simplices of this kind."""
        _, is_outer = adjacent_cells(self._mesh, simplices)
        codimension = self._mesh.dimension + 1 - simplices.shape[1]
        self._law.check_boundary(expressions, codimension, is_outer, self._error_context(label))
        self._add(label, simplices, expressions)

    def _add(
        self,
        label: str,
        simplices: IndexArray,
        expressions: KeyExpressions,
        is_implied: bool = False,
    ) -> None:
        """Add one subdomain for each region that the simplices touch."""
        cells, _ = adjacent_cells(self._mesh, simplices)
        region_of_simplex = self._regions.region_index[cells]
        for region_index in np.unique(region_of_simplex):
            region = self._regions.subdomains[region_index]
            is_in_region = region_of_simplex == region_index
            subdomain = Subdomain(
                label=label,
                simplices=simplices[is_in_region],
                cells=cells[is_in_region],
                expressions={**region.expressions, **expressions},
                is_group=self._is_group(label),
                is_implied=is_implied,
            )
            self._conditions.append(subdomain)

    # Periodic faces

    def _pair_periodic_faces(self, label: str) -> IndexArray:
        """Check a periodic table, note both its faces, and return the facets that it repeats."""
        error_context = self._error_context(label)
        self._check_periodic_keys(label)
        repeated_label = str(self._tables[label][PERIODIC])
        pair_context = f'{error_context} periodic = "{repeated_label}"'
        table_facets, *_ = self._select(label, error_context)
        repeated_facets, *_ = self._select(repeated_label, pair_context)
        for facets in (table_facets, repeated_facets):
            _, is_outer = adjacent_cells(self._mesh, facets)
            if not is_outer:
                raise InputError(
                    f"{error_context} periodic needs two groups of facets on the outer boundary."
                )
            distinct_facets = np.unique(np.sort(facets, axis=1), axis=0)
            self._periodic_facets = np.vstack([self._periodic_facets, distinct_facets])
        representatives, _ = number_distinct_rows(self._periodic_facets)
        if len(representatives) < len(self._periodic_facets):
            raise InputError(
                f"{pair_context} has a facet twice: a face has one twin, and a pair is given once."
            )
        return repeated_facets

    def _check_periodic_keys(self, label: str) -> None:
        table = self._tables[label]
        error_context = self._error_context(label)
        if not is_label(table.get(PERIODIC)):
            raise InputError(
                f'{error_context} needs periodic = "GROUP", the name of the face that it repeats.'
            )
        if self._mesh.is_surface_in_space:
            raise InputError(
                f"{error_context} periodic needs a flat mesh or a solid, "
                f"not the surface {self._mesh.name}."
            )
        extra_keys = sorted(table.keys() - {PERIODIC, JUMP, MOVE, *SELECTOR_KEYS})
        if extra_keys:
            raise InputError(
                f"{error_context} has both periodic and {extra_keys[0]}. "
                "A periodic face takes only a jump."
            )

    def _add_periodic_pair(
        self, label: str, values: Table, facets: IndexArray, repeated_facets: IndexArray
    ) -> None:
        zero_jump = [0] * self._law.dofs_per_node if self._law.is_solid else 0
        expressions = self._parser.parse(
            {JUMP: zero_jump, **values}, self._law.boundary_keys, self._error_context(label)
        )
        self._add(label, facets, expressions)
        self._add(label, repeated_facets, {PERIODIC: ()})

    # Moves

    def _add_moves(self, label: str) -> None:
        mesh = self._mesh
        if mesh.is_surface_in_space:
            raise InputError(
                f"{self._error_context(label)} move needs a flat mesh or a solid, and "
                f"{mesh.name} is a curved surface."
            )
        for simplices in self._select_moved(label):
            cells, _ = adjacent_cells(mesh, simplices)
            expressions = self._parse_move(label)
            self._moves.append(
                Subdomain(label, simplices, cells, expressions, is_group=self._is_group(label))
            )

    def _parse_move(self, label: str) -> KeyExpressions:
        table = {MOVE: self._tables[label][MOVE]}
        specs = {MOVE: KeySpec(is_vector=True)}
        return self._parser.parse_constant(table, specs, self._error_context(label))

    def _select_moved(self, label: str) -> list[IndexArray]:
        """List what a table moves. A node set takes along the nodes that `refine` put within it."""
        error_context = self._error_context(label)
        selection = self._select(label, error_context)
        is_refined = self._mesh is not self._parser.unrefined_mesh
        lowest_simplices = selection[-1]  # those of the lowest dimension
        has_node_set = self._is_group(label) and lowest_simplices.shape[1] == 1
        if is_refined and has_node_set:
            spans = find_node_set_spans(self._mesh, label, error_context)
            selection[-1] = with_spanned_nodes(lowest_simplices, spans)
        return selection

    # The axis of an axisymmetric body

    def _find_vertices_leaving_axis(self) -> BoolArray:
        """Tell which vertices a `move` takes off the axis for some query, to lie on a bore."""
        mesh = self._mesh
        leaves_axis = np.zeros(len(mesh.points), dtype=bool)
        if not self._is_on_axis.any():
            return leaves_axis
        _, box_sides = mesh.bounding_box
        for label, table in self._tables.items():
            if MOVE in table:
                vertices = np.unique(np.concatenate(self._select_moved(label), axis=None))
                vertices = vertices[self._is_on_axis[vertices]]
                radial_moves = self._largest_radial_moves(label, vertices)
                leaves_axis[vertices] |= radial_moves > AXIS_ROUNDING * box_sides.max()
        return leaves_axis

    def _largest_radial_moves(self, label: str, vertices: IndexArray) -> FloatArray:
        """Find how far a table moves vertices radially, at the defaults or the ranges' ends."""
        mesh = self._mesh
        parameters = self._parser.parameters
        names = [name for name, parameter in parameters.items() if not parameter.is_field]
        default_query = None
        lowest_query = {name: parameters[name].low for name in names}
        highest_query = {name: parameters[name].high for name in names}
        queries = QueryBatch(parameters, mesh, [default_query, lowest_query, highest_query])
        points = EvaluationPoints(mesh, mesh.points[vertices], vertices=vertices)
        radial_move, *_ = self._parse_move(label)[MOVE]
        distances = np.abs(queries.evaluate(radial_move, points))
        return np.broadcast_to(distances, (len(vertices), len(queries))).max(axis=1)

    def _fix_axis_radially(self) -> None:
        """Set the radial displacement to zero on the axis, where the hoop strain is u / r."""
        mesh = self._mesh
        radial_key = self._law.components[0]
        expressions = {radial_key: (Expression(0, AXIS_LABEL),)}
        facets = mesh.facets.vertices[mesh.cells_per_facet == 1]
        axis_facets = facets[self._is_on_axis[facets].all(axis=1)]
        lone_vertices = np.setdiff1d(np.flatnonzero(self._is_on_axis), axis_facets)
        for simplices in (axis_facets, lone_vertices[:, None]):
            if len(simplices):
                self._add(AXIS_LABEL, simplices, expressions)
