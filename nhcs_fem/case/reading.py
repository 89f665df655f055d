"""Checking a problem's tables against its mesh."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from nhcs_fem.case.case import Case, Probe, Resolution, make_probe
from nhcs_fem.case.formulas.expressions import STATE, TIME, Expression, as_number
from nhcs_fem.case.formulas.parameters import Parameter, read_parameters
from nhcs_fem.case.parts import MOVE, WHOLE_BOUNDARY, Part, boundary_simplices, named_groups, touching_cells
from nhcs_fem.case.tables import Table, Values, entries, expressions, keyed
from nhcs_fem.case.timing import SPAN_KEYS, Time
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.physics.law import Key, Law
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.errors import InputError


def read_case(at: str, mesh: Mesh, law: Law, resolution: Resolution, tables: Mapping[str, Any]) -> Case:
    """Check the tables parameters, domain, region, boundary, probes and time, and the key initial."""
    parameters = read_parameters(tables["parameters"], mesh, f"{at}[parameters]")
    reader = _Reader(at, mesh, law, parameters, timed=tables["time"] is not None)
    time, start = reader.time(tables["time"], tables["initial"])
    regions, region_of = reader.regions(tables["domain"], tables["region"])
    given = entries(tables["boundary"], f"{at}[boundary]")
    whole_first = sorted(given, key=lambda label: label.lower() != WHOLE_BOUNDARY)
    boundaries = tuple(
        part for label in whole_first for part in reader.boundary(label, given[label], regions, region_of)
    )
    probes = reader.probes(tables["probes"])
    warnings = tuple(reader.warnings)
    case = Case(
        at,
        mesh,
        law,
        parameters,
        regions,
        region_of,
        boundaries,
        probes,
        warnings,
        resolution,
        None,
        time,
        start,
        moves=tuple(reader.moves),
    )
    if time:
        case.require_mass("steps in time")
    return case


class _Reader:
    def __init__(self, at: str, mesh: Mesh, law: Law, parameters: dict[str, Parameter], timed: bool) -> None:
        self._at, self._mesh, self._law, self._parameters, self._timed = at, mesh, law, parameters, timed
        self.warnings, self.moves = list(mesh.warnings), list[Part]()

    def _values(self, table: Table, keys: Mapping[str, Key], where: str) -> Values:
        return expressions(table, keys, self._mesh.dimension, self._parameters, where, self._variables)

    def _variables(self, key: str) -> list[str]:
        law = self._law
        timed = self._timed and key not in (*law.matrix_keys, law.mass_key)
        return [TIME] * timed + [STATE] * (law.width == 1 and not law.holds([key]))

    def time(self, table: Table | None, initial: Any) -> tuple[Time | None, Values]:
        """The span, and the state that time or Newton's method starts from."""
        keys = dict.fromkeys(("initial", "velocity")[: self._law.time_order], Key(vector=self._law.width > 1))
        where = f"{self._at}[time]"
        given = keyed(table, [*SPAN_KEYS, *keys], where)
        if initial is not None and "initial" in given:
            raise InputError(f"{self._at}initial is given both at the top and in [time]. Keep one.")
        read = partial(expressions, keys=keys, axes=self._mesh.dimension, parameters=self._parameters)
        start = {**read({key: given[key] for key in keys if key in given}, where=where)}
        start |= read({} if initial is None else {"initial": initial}, where=f"{self._at}The key")
        return None if table is None else Time.checked(given, where), start

    def regions(self, domain: Table | None, region: Table | None) -> tuple[tuple[Part, ...], Array]:
        """Split the cells into parts with one value for each key. Later regions override earlier ones."""
        mesh, keys, where = self._mesh, self._law.region_keys, f"{self._at}[domain]"
        defaults = {key: spec.default for key, spec in keys.items() if spec.default is not None}
        labels, layers = ["domain"], [self._values(defaults | keyed(domain, keys, where), keys, where)]
        layer_of = np.zeros(len(mesh.cells), dtype=np.int64)
        for label, table in entries(region, f"{self._at}[region]").items():
            where = f"{self._at}[region.{label}]"
            cells = np.concatenate([group.cells for group in named_groups(mesh, label, True, where)])
            values = self._values(keyed(table, keys, where), keys, where)
            under, position = np.unique(layer_of[cells], return_inverse=True)
            layer_of[cells] = len(layers) + position
            labels += [label] * len(under)
            layers += [{**layers[layer], **values} for layer in under]
        used, parts = np.bincount(layer_of) > 0, []
        for layer in np.flatnonzero(used):
            values, cells = layers[layer], np.flatnonzero(layer_of == layer)
            if missing := [key for key, spec in keys.items() if spec.required and key not in values]:
                raise InputError(f"{self._at}{missing[0]} is missing for {len(cells)} cells. Give it in [domain].")
            if mesh.dimension == 3 and any(formula.text != "1.0" for formula in values.get("thickness", ())):
                raise InputError(f"{self._at}thickness is for flat meshes, and {mesh.name} is a solid. Remove it.")
            parts.append(Part(labels[layer], mesh.cells[cells] if used.sum() > 1 else mesh.cells, cells, values))
        return tuple(parts), (np.cumsum(used) - 1)[layer_of]

    def boundary(self, label: str, table: Any, regions: tuple[Part, ...], region_of: Array) -> list[Part]:
        """One part for each dimension and each region that the table reaches."""
        mesh, law, where = self._mesh, self._law, f"{self._at}[boundary.{label}]"
        table = keyed(table, [*law.boundary_keys, "where", MOVE], where)
        test = Expression(table.pop("where"), f"{where} where") if "where" in table else None
        highest, *lower = boundary_simplices(mesh, label, test, where)
        if moving := MOVE in table:
            self._move(label, table.pop(MOVE), [highest, *lower], where)
        values = self._values(table, law.boundary_keys, where)
        sizes = [len(group.simplices) for group in mesh.groups if group.name == label and group.dim < mesh.dimension]
        if (test or label.lower() == WHOLE_BOUNDARY) and sizes and len(highest) not in sizes:
            self.warnings.append(f"{where} is not the group of that name; to mean the group, use its number.")
        if moving and not values:  # it stays free
            return []
        # Points or curves that share the name are held too, but take no share of a load.
        held = {held.key: values[held.key] for held in law.holds(values).values()}
        parts = []
        for simplices, own in [(highest, values), *((simplices, held) for simplices in lower)]:
            cells, outer = touching_cells(mesh, simplices)
            law.check_boundary(own, mesh.dimension + 1 - simplices.shape[1], outer, where)
            for region in np.unique(region_of[cells]):
                here = region_of[cells] == region
                parts.append(Part(label, simplices[here], cells[here], {**regions[region].values, **own}))
        return parts

    def _move(self, label: str, move: Any, selected: list[Array], where: str) -> None:
        mesh = self._mesh
        if mesh.curved:
            raise InputError(f"{where} move needs a flat mesh or a solid, and {mesh.name} is a curved surface.")
        values = expressions({MOVE: move}, {MOVE: Key(vector=True)}, mesh.dimension, self._parameters, where)
        self.moves += [Part(label, own, touching_cells(mesh, own)[0], values) for own in selected]

    def probes(self, table: Table | None) -> dict[str, Probe]:
        probes = {}
        for label, point in entries(table, f"{self._at}[probes]").items():
            where = f"{self._at}[probes] {label}"
            if not isinstance(point, list | tuple | np.ndarray) or len(point) not in (2, 3):
                raise InputError(f"{where} must be a point: [x, y] or [x, y, z].")
            probes[label] = make_probe(self._mesh, np.array([as_number(value, where) for value in point]), where)
        return probes
