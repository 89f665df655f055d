"""Checking the [boundary] tables: what each selects, and what it does there."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.parts import (
    AXIS,
    MOVE,
    WHOLE_BOUNDARY,
    Part,
    boundary_facets,
    group_simplices,
    nearest_vertex,
    touching_cells,
)
from nhcs_fem.case.tables import Table, Values, as_point, entries, expressions, keyed
from nhcs_fem.case.where import select_facets
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import distinct
from nhcs_fem.physics.law import JUMP, PERIODIC, Key, Law
from nhcs_fem.physics.revolution import on_axis
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import InputError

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
        regions: tuple[Part, ...],
        region_of: Array,
        parameters: Collection[str],
        parse: Callable[[Table, Mapping[str, Key], str], Values],
        tables: Any,
    ) -> None:
        self._at, self._mesh, self._law, self._regions, self._region_of = at, mesh, law, regions, region_of
        self._unrefined = unrefined
        self._parameters, self._parse = parameters, parse
        self.parts, self.moves, self.warnings = list[Part](), list[Part](), list[str]()
        keys = [*law.boundary_keys, PERIODIC, *SELECTORS, MOVE]
        given = entries(tables, f"{at}[boundary]")
        self._tables = {label: keyed(table, keys, self._where(label)) for label, table in given.items()}
        self._paired = np.empty((0, mesh.dimension), np.int64)
        pairs = {label: self._pair(label) for label, table in self._tables.items() if table.keys() & {PERIODIC, JUMP}}
        for label in sorted(self._tables, key=lambda label: label.lower() != WHOLE_BOUNDARY):
            self._read(label, pairs.get(label))
        if law.revolution.hoop:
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
            return [np.array([[nearest_vertex(mesh, np.append(point, mesh.points[0, 2])[:3], f"{where} at")]])]
        if "where" in table:
            formula = Expression(table["where"], f"{where} where")
            facets, warnings = select_facets(mesh, self._unrefined, boundary_facets(mesh, where), formula)
            self.warnings += [warning for warning in warnings if warning not in self.warnings]
            return [facets]
        if label.lower() == WHOLE_BOUNDARY:
            return [self._whole_boundary(where)]
        return group_simplices(mesh, label, where)

    def _whole_boundary(self, where: str) -> Array:
        """Return the facets that bound the body, which neither a periodic face nor the axis does."""
        facets = boundary_facets(self._mesh, where)
        number = distinct(np.vstack([facets, self._paired]))[1]
        facets = facets[~np.isin(number[: len(facets)], number[len(facets) :])]
        if self._law.revolution.ring:
            facets = facets[~on_axis(self._mesh)[facets].all(axis=1)]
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
            raise InputError(f'{where} needs periodic = "GROUP", the name of the face that it repeats.')
        if self._mesh.curved:
            raise InputError(f"{where} periodic needs a flat mesh or a solid, not the surface {self._mesh.name}.")
        if more := sorted(table.keys() - {PERIODIC, JUMP, MOVE, *SELECTORS}):
            raise InputError(f"{where} has both periodic and {more[0]}. A periodic face takes only a jump.")
        sides = self._selected(label, where)[0], self._selected(str(other), f'{where} periodic = "{other}"')[0]
        if not all(touching_cells(self._mesh, side)[1] for side in sides):
            raise InputError(f"{where} periodic needs two groups of facets on the outer boundary.")
        self._paired = np.vstack([self._paired, *(np.unique(np.sort(side, axis=1), axis=0) for side in sides)])
        if len(distinct(self._paired)[0]) < len(self._paired):
            raise InputError(
                f'{where} periodic = "{other}" has a facet twice: a face has one twin, and a pair is given once.'
            )
        return sides[1]

    def _read(self, label: str, translate: Array | None) -> None:
        mesh, law, table, where = self._mesh, self._law, self._tables[label], self._where(label)
        highest, *lower = self._selected(label, where)
        if MOVE in table:
            self._move(label, table[MOVE], [highest, *lower], where)
        given = {key: value for key, value in table.items() if key in law.boundary_keys}
        sizes = [len(group.simplices) for group in mesh.groups if group.name == label and group.dim < mesh.dimension]
        if not self._is_group(label) and sizes and len(highest) not in sizes:
            self.warnings.append(f"{where} is not the group of that name; to mean the group, use its number.")
        if translate is not None:
            level = {JUMP: 0 if law.width == 1 else [0] * law.width}
            self._add(label, highest, self._parse(level | given, law.boundary_keys, where))
            self._add(label, translate, {PERIODIC: ()})
        elif given or MOVE not in table:  # one that only moves stays free
            values = self._parse(given, law.boundary_keys, where)
            if "force" in values and law.revolution.ring and highest.shape[1] > 1 and on_axis(mesh)[highest].all():
                raise InputError(f"{where} force has no area to act on, since it lies on the axis. Use at.")
            # Points or curves that share the name are held too, but take no share of a load.
            held = {held.key: values[held.key] for held in law.holds(values).values()}
            for simplices, own in [(highest, values), *((simplices, held) for simplices in lower)]:
                outer = touching_cells(mesh, simplices)[1]
                law.check_boundary(own, mesh.dimension + 1 - simplices.shape[1], outer, where)
                self._add(label, simplices, own)

    def _add(self, label: str, simplices: Array, values: Values) -> None:
        cells = touching_cells(self._mesh, simplices)[0]
        for region in np.unique(self._region_of[cells]):
            here = self._region_of[cells] == region
            all_values = {**self._regions[region].values, **values}
            self.parts.append(Part(label, simplices[here], cells[here], all_values, self._is_group(label)))

    def _hold_axis(self) -> None:
        mesh, held = self._mesh, {self._law.components[0]: (Expression(0, AXIS),)}
        facets = mesh.facets[0][mesh.facet_valence == 1]
        facets = facets[on_axis(mesh)[facets].all(axis=1)]
        for simplices in (facets, np.setdiff1d(np.flatnonzero(on_axis(mesh)), facets)[:, None]):
            if len(simplices):
                self._add(AXIS, simplices, held)

    def _move(self, label: str, move: Any, selected: list[Array], where: str) -> None:
        mesh = self._mesh
        if mesh.curved:
            raise InputError(f"{where} move needs a flat mesh or a solid, and {mesh.name} is a curved surface.")
        values = expressions({MOVE: move}, {MOVE: Key(vector=True)}, mesh.dimension, self._parameters, where)
        for simplices in selected:
            cells = touching_cells(mesh, simplices)[0]
            self.moves.append(Part(label, simplices, cells, values, self._is_group(label)))
