"""Checking the [boundary] tables: what each selects, and what it does there."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.formulas.parameters import Parameter, QueryBatch
from nhcs_fem.case.subdomains import (
    AXIS_LABEL,
    MOVE,
    WHOLE_BOUNDARY,
    Subdomain,
    adjacent_cells,
    boundary_facets,
    group_simplices,
    group_spans,
    nearest_vertex,
)
from nhcs_fem.case.tables import KeyExpressions, Table, as_point, entries, expressions, keyed
from nhcs_fem.case.where import select_facets
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.node_sets import with_spanned_nodes
from nhcs_fem.mesh.simplices import number_distinct_rows
from nhcs_fem.physics.axisymmetry import AXIS_ROUNDING, is_on_axis
from nhcs_fem.physics.law import JUMP, PERIODIC, KeySpec, Law
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError

SELECTORS = ("where", "at")


class Boundaries:
    """It has one of its `parts` for each dimension and each region that a table reaches.

    A periodic table gives two sets of them: its own with a `jump`, and its translate's, marked by an empty `periodic`.
    """

    def __init__(
        self,
        at: str,
        mesh: Mesh,
        unrefined: Mesh,
        law: Law,
        regions: tuple[Subdomain, ...],
        region_of: Array,
        parameters: Mapping[str, Parameter],
        parse: Callable[[Table, Mapping[str, KeySpec], str], KeyExpressions],
        tables: Any,
    ) -> None:
        self._at, self._mesh, self._law, self._regions, self._region_of = (
            at,
            mesh,
            law,
            regions,
            region_of,
        )
        self._unrefined = unrefined
        self._parameters, self._parse = parameters, parse
        self.parts, self.moves, self.warnings = list[Subdomain](), list[Subdomain](), list[str]()
        keys = [*law.boundary_keys, PERIODIC, *SELECTORS, MOVE]
        given = entries(tables, f"{at}[boundary]")
        self._tables = {
            label: keyed(table, keys, self._where(label)) for label, table in given.items()
        }
        self._paired = np.empty((0, mesh.dimension), np.int64)
        self._on_axis = (
            is_on_axis(mesh)
            if law.coordinate_system.is_axisymmetric
            else np.zeros(len(mesh.points), dtype=bool)
        )
        self._on_axis &= ~self._opened_vertices()
        pairs = {
            label: self._pair(label)
            for label, table in self._tables.items()
            if table.keys() & {PERIODIC, JUMP}
        }
        for label in sorted(self._tables, key=lambda label: label.lower() != WHOLE_BOUNDARY):
            self._read(label, pairs.get(label))
        if law.coordinate_system.has_hoop_strain:
            self._hold_axis()

    def _where(self, label: str) -> str:
        return f"{self._at}[boundary.{label}]"

    def _selected(self, label: str, where: str) -> list[Array]:
        """An array of simplices for each dimension, the highest first."""
        mesh, table = self._mesh, self._tables.get(label, {})
        if "at" in table:
            if "where" in table:
                raise InputError(f"{where} has both at and where. Keep one.")
            point = as_point(table["at"], f"{where} at")
            if len(point) == 2 and mesh.dimension == 3:
                raise InputError(f"{where} at must be a point of the solid: [x, y, z].")
            return [
                np.array(
                    [[nearest_vertex(mesh, np.append(point, mesh.points[0, 2])[:3], f"{where} at")]]
                )
            ]
        if "where" in table:
            formula = Expression(table["where"], f"{where} where")
            facets, warnings = select_facets(
                mesh, self._unrefined, boundary_facets(mesh, where), formula
            )
            self.warnings += [warning for warning in warnings if warning not in self.warnings]
            return [facets]
        if label.lower() == WHOLE_BOUNDARY:
            return [self._whole_boundary(where)]
        return group_simplices(mesh, label, where)

    def _whole_boundary(self, where: str) -> Array:
        """Return the facets that bound the body, which neither a periodic face nor the axis does."""
        facets = boundary_facets(self._mesh, where)
        number = number_distinct_rows(np.vstack([facets, self._paired]))[1]
        facets = facets[~np.isin(number[: len(facets)], number[len(facets) :])]
        facets = facets[~self._on_axis[facets].all(axis=1)]
        if not len(facets):
            raise InputError(f"{where} selects nothing: the whole boundary is periodic.")
        return facets

    def _is_group(self, label: str) -> bool:
        """Tell whether a table selects a group of the mesh by its label."""
        has_selector = any(key in self._tables.get(label, {}) for key in SELECTORS)
        return not has_selector and label.lower() != WHOLE_BOUNDARY

    def _pair(self, label: str) -> Array:
        """The facets of which a table's are the translate."""
        table, where = self._tables[label], self._where(label)
        if not isinstance(other := table.get(PERIODIC), str | int) or isinstance(other, bool):
            raise InputError(
                f'{where} needs periodic = "GROUP", the name of the face that it repeats.'
            )
        if self._mesh.is_surface_in_space:
            raise InputError(
                f"{where} periodic needs a flat mesh or a solid, not the surface {self._mesh.name}."
            )
        if more := sorted(table.keys() - {PERIODIC, JUMP, MOVE, *SELECTORS}):
            raise InputError(
                f"{where} has both periodic and {more[0]}. A periodic face takes only a jump."
            )
        sides = (
            self._selected(label, where)[0],
            self._selected(str(other), f'{where} periodic = "{other}"')[0],
        )
        if not all(adjacent_cells(self._mesh, side)[1] for side in sides):
            raise InputError(f"{where} periodic needs two groups of facets on the outer boundary.")
        self._paired = np.vstack(
            [self._paired, *(np.unique(np.sort(side, axis=1), axis=0) for side in sides)]
        )
        if len(number_distinct_rows(self._paired)[0]) < len(self._paired):
            raise InputError(
                f'{where} periodic = "{other}" has a facet twice: a face has one twin, and a pair is given once.'
            )
        return sides[1]

    def _read(self, label: str, translate: Array | None) -> None:
        mesh, law, table, where = self._mesh, self._law, self._tables[label], self._where(label)
        highest, *lower = self._selected(label, where)
        if MOVE in table:
            self._move(label, where)
        given = {key: value for key, value in table.items() if key in law.boundary_keys}
        sizes = [
            len(group.simplices)
            for group in mesh.groups
            if group.name == label and group.dim < mesh.dimension
        ]
        if not self._is_group(label) and sizes and len(highest) not in sizes:
            self.warnings.append(
                f"{where} is not the group of that name; to mean the group, use its number."
            )
        if translate is not None:
            level = {JUMP: 0 if law.dofs_per_node == 1 else [0] * law.dofs_per_node}
            self._add(label, highest, self._parse(level | given, law.boundary_keys, where))
            self._add(label, translate, {PERIODIC: ()})
        elif given or MOVE not in table:  # one that only moves stays free
            values = self._parse(given, law.boundary_keys, where)
            if "force" in values and highest.shape[1] > 1 and self._on_axis[highest].all():
                raise InputError(
                    f"{where} force has no area to act on, since it lies on the axis. Use at."
                )
            # Points or curves that share the name are held too, but take no share of a load.
            held = {
                held.key: values[held.key] for held in law.dirichlet_components(values).values()
            }
            for simplices, own in [(highest, values), *((simplices, held) for simplices in lower)]:
                outer = adjacent_cells(mesh, simplices)[1]
                law.check_boundary(own, mesh.dimension + 1 - simplices.shape[1], outer, where)
                self._add(label, simplices, own)
            if held and self._is_group(label):
                for simplices in group_spans(mesh, label, where):
                    self._add(label, simplices, held, is_implied=True)

    def _add(
        self, label: str, simplices: Array, values: KeyExpressions, is_implied: bool = False
    ) -> None:
        cells = adjacent_cells(self._mesh, simplices)[0]
        for region in np.unique(self._region_of[cells]):
            here = self._region_of[cells] == region
            all_values = {**self._regions[region].expressions, **values}
            self.parts.append(
                Subdomain(
                    label,
                    simplices[here],
                    cells[here],
                    all_values,
                    self._is_group(label),
                    is_implied,
                )
            )

    def _hold_axis(self) -> None:
        mesh, held = self._mesh, {self._law.components[0]: (Expression(0, AXIS_LABEL),)}
        facets = mesh.facets[0][mesh.cells_per_facet == 1]
        facets = facets[self._on_axis[facets].all(axis=1)]
        for simplices in (facets, np.setdiff1d(np.flatnonzero(self._on_axis), facets)[:, None]):
            if len(simplices):
                self._add(AXIS_LABEL, simplices, held)

    def _move(self, label: str, where: str) -> None:
        mesh = self._mesh
        if mesh.is_surface_in_space:
            raise InputError(
                f"{where} move needs a flat mesh or a solid, and {mesh.name} is a curved surface."
            )
        for simplices in self._moved(label):
            cells = adjacent_cells(mesh, simplices)[0]
            self.moves.append(
                Subdomain(label, simplices, cells, self._move_values(label), self._is_group(label))
            )

    def _move_values(self, label: str) -> KeyExpressions:
        move = {MOVE: self._tables[label][MOVE]}
        return expressions(
            move,
            {MOVE: KeySpec(is_vector=True)},
            self._mesh.dimension,
            self._parameters,
            self._where(label),
        )

    def _moved(self, label: str) -> list[Array]:
        """List what a table moves. A node set takes along the nodes that `refine` has put between its own."""
        where = self._where(label)
        selected = self._selected(label, where)
        if (
            self._mesh is not self._unrefined
            and self._is_group(label)
            and selected[-1].shape[1] == 1
        ):
            selected[-1] = with_spanned_nodes(selected[-1], group_spans(self._mesh, label, where))
        return selected

    def _opened_vertices(self) -> Array:
        """Tell which vertices of the axis a `move` takes off it for some query. They then lie on a bore."""
        mesh = self._mesh
        is_opened = np.zeros(len(mesh.points), dtype=bool)
        for label in (
            label for label, table in self._tables.items() if MOVE in table and self._on_axis.any()
        ):
            vertices = np.unique(np.concatenate(self._moved(label), axis=None))
            vertices = vertices[self._on_axis[vertices]]
            ranges = {
                name: parameter
                for name, parameter in self._parameters.items()
                if not parameter.is_field
            }
            lowest = {name: parameter.low for name, parameter in ranges.items()}
            highest = {name: parameter.high for name, parameter in ranges.items()}
            queries = QueryBatch(self._parameters, mesh, [None, lowest, highest])
            sites = EvaluationPoints(mesh, mesh.points[vertices], vertices=vertices)
            radial_moves = np.abs(queries.evaluate(self._move_values(label)[MOVE][0], sites))
            radial_moves = np.broadcast_to(radial_moves, (len(vertices), len(queries)))
            is_opened[vertices] |= (
                radial_moves.max(axis=1) > AXIS_ROUNDING * mesh.bounding_box[1].max()
            )
        return is_opened
