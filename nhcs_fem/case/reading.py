"""Checking a problem's tables against its mesh."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from nhcs_fem.case.boundaries import Boundaries
from nhcs_fem.case.case import Case, Probe, Resolution, make_probe
from nhcs_fem.case.formulas.expressions import TIME, UNKNOWN
from nhcs_fem.case.formulas.parameters import Parameter, read_parameters
from nhcs_fem.case.heat import CoupledTemperature, coupled_temperatures
from nhcs_fem.case.subdomains import AXIS_LABEL, MOVE, Subdomain, adjacent_cells, named_groups
from nhcs_fem.case.tables import KeyExpressions, Table, as_point, entries, expressions, keyed
from nhcs_fem.case.time_span import SPAN_KEYS, TimeSpan
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.node_sets import with_spanned_nodes
from nhcs_fem.mesh.raw_mesh import AXISYMMETRIC_ADVICE
from nhcs_fem.physics.law import ROLLER, KeySpec, Law
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError, did_you_mean, join_names


def read_case(
    at: str,
    mesh: Mesh,
    unrefined: Mesh,
    law: Law,
    resolution: Resolution,
    tables: Mapping[str, Any],
) -> Case:
    """Check the tables parameters, domain, region, boundary, probes and time, and the keys initial and peak_in."""
    parameters = read_parameters(tables["parameters"], mesh, f"{at}[parameters]")
    reader = _Reader(at, mesh, unrefined, law, parameters, timed=tables["time"] is not None)
    time, start = reader.time(tables["time"], tables["initial"])
    regions, region_of = reader.regions(tables["domain"], tables["region"])
    materials = [(f"{at}{_table_of(part)}", _counts(part.expressions)) for part in regions]
    boundaries = Boundaries(
        at, mesh, unrefined, law, regions, region_of, parameters, reader.values, tables["boundary"]
    )
    warnings = [
        text
        for text in mesh.warnings
        if not (law.coordinate_system.is_axisymmetric and text.endswith(AXISYMMETRIC_ADVICE))
    ]
    case = Case(
        at, mesh, law.for_materials(mesh, materials), parameters, regions, region_of, tuple(boundaries.parts),
        reader.probes(tables["probes"]), (*warnings, *boundaries.warnings), resolution, time=time, initial_conditions=start,
        moves=tuple(boundaries.moves), unrefined_mesh=unrefined,
        peak_subdomains=_searched_parts(at, mesh, tables["peak_in"], [*boundaries.parts, *boundaries.moves]),
    )  # fmt: skip
    if time:
        case.require_mass("steps in time")
    _check_combinations(case)
    return case


def _searched_parts(
    at: str, mesh: Mesh, label: Any, tables: list[Subdomain]
) -> tuple[Subdomain, ...]:
    """Find what `peak_in` names: a [boundary] table or, failing that, a group of any dimension."""
    if label is None:
        return ()
    if not isinstance(label, str | int) or isinstance(label, bool):
        raise InputError(
            f'{at}peak_in must name a group or a [boundary] table, as in "hole"; not {label!r:.60}.'
        )
    label = str(label)
    in_tables = tuple(part for part in tables if part.label == label)
    if in_tables:
        return in_tables
    if not any(label in (group.name, str(group.tag)) for group in mesh.groups):
        labels = [part.label for part in tables if part.label != AXIS_LABEL] + [
            group.label for group in mesh.groups
        ]
        labels = list(dict.fromkeys(labels))
        raise InputError(
            f'{at}peak_in = "{label}" names no [boundary] table, and no group in {mesh.name}.'
            f"{did_you_mean(label, labels)}\nThere are: {join_names(labels)}. To select a face by its position, add a "
            "[boundary] table that has only where."
        )
    parts = []
    for group in named_groups(mesh, label, False, f"{at}peak_in"):
        simplices = (
            with_spanned_nodes(group.simplices, group.spanned_simplices)
            if group.spanned_simplices
            else group.simplices
        )
        cells = (
            adjacent_cells(mesh, simplices)[0] if group.cell_indices is None else group.cell_indices
        )
        parts.append(Subdomain(label, simplices, cells, {}))
    return tuple(parts)


def _table_of(region: Subdomain) -> str:
    return "[domain]" if region.label == "domain" else f"[region.{region.label}]"


def _counts(values: KeyExpressions) -> dict[str, int]:
    return {key: len(formulas) for key, formulas in values.items()}


def _check_combinations(case: Case) -> None:
    for part in case.boundaries if case.law.is_hyperelastic else ():
        if ROLLER in part.expressions and len(case.curves.find_curved_simplices(part.simplices)):
            raise InputError(
                f"{case.message_prefix}[boundary.{part.label}] un is on a curved face, which cannot be combined with large "
                'deflection: the roller would not follow the curve. Set law = "linear".'
            )
    for heat in coupled_temperatures(case.regions):
        other = heat.problem.case
        moves = [[part.expression_texts([MOVE]) for part in own.moves] for own in (case, other)]
        unlike = {
            'plane = "axisymmetric"': case.law.coordinate_system.is_axisymmetric
            != other.law.coordinate_system.is_axisymmetric,
            "moves": moves[0] != moves[1],
        }
        for what in (what for what, differs in unlike.items() if differs):
            raise InputError(
                f"{heat.error_context}: {heat.name} must be of the same body, but the two differ in {what}."
            )
        if case.time and other.time:
            raise InputError(
                f"{heat.error_context}: {heat.name} has [time], which cannot be combined with [time] here. A steady case "
                "takes its last instant."
            )


class _Reader:
    def __init__(
        self,
        at: str,
        mesh: Mesh,
        unrefined: Mesh,
        law: Law,
        parameters: dict[str, Parameter],
        timed: bool,
    ) -> None:
        self._at, self._mesh, self._law, self._parameters, self._timed = (
            at,
            mesh,
            law,
            parameters,
            timed,
        )
        self._unrefined = unrefined

    def values(self, table: Table, keys: Mapping[str, KeySpec], where: str) -> KeyExpressions:
        plain, heat = dict(table), {}
        if isinstance(plain.get("temperature"), Mapping):
            given = plain.pop("temperature")
            heat["temperature"] = (
                CoupledTemperature(
                    given, self._unrefined, self._parameters, f"{where} temperature"
                ),
            )
        return {
            **expressions(
                plain, keys, self._mesh.dimension, self._parameters, where, self._variables
            ),
            **heat,
        }

    def _variables(self, key: str) -> list[str]:
        law = self._law
        timed = self._timed and key not in (*law.matrix_keys, law.mass_key)
        return [TIME] * timed + [UNKNOWN] * (
            law.dofs_per_node == 1 and not law.dirichlet_components([key])
        )

    def time(self, table: Table | None, initial: Any) -> tuple[TimeSpan | None, KeyExpressions]:
        """The span, and the state that time or Newton's method starts from."""
        keys = dict.fromkeys(
            ("initial", "velocity")[: self._law.time_order],
            KeySpec(is_vector=self._law.dofs_per_node > 1),
        )
        where = f"{self._at}[time]"
        given = keyed(table, [*SPAN_KEYS, *keys], where)
        if initial is not None and "initial" in given:
            raise InputError(f"{self._at}initial is given both at the top and in [time]. Keep one.")
        read = partial(
            expressions, keys=keys, axes=self._mesh.dimension, parameters=self._parameters
        )
        start = {**read({key: given[key] for key in keys if key in given}, where=where)}
        start |= read({} if initial is None else {"initial": initial}, where=f"{self._at}The key")
        return None if table is None else TimeSpan.checked(given, where), start

    def regions(
        self, domain: Table | None, region: Table | None
    ) -> tuple[tuple[Subdomain, ...], Array]:
        """Split the cells into parts with one value for each key. Later regions override earlier ones."""
        mesh, keys, where = self._mesh, self._law.region_keys, f"{self._at}[domain]"
        defaults = {key: spec.default for key, spec in keys.items() if spec.default is not None}
        labels, layers = (
            ["domain"],
            [self.values(defaults | keyed(domain, keys, where), keys, where)],
        )
        layer_of = np.zeros(len(mesh.cells), dtype=np.int64)
        for label, table in entries(region, f"{self._at}[region]").items():
            where = f"{self._at}[region.{label}]"
            cells = np.concatenate(
                [group.cell_indices for group in named_groups(mesh, label, True, where)]
            )
            values = self.values(keyed(table, keys, where), keys, where)
            under, position = np.unique(layer_of[cells], return_inverse=True)
            layer_of[cells] = len(layers) + position
            labels += [label] * len(under)
            for lower in (layers[number] for number in under):
                layers.append(
                    {key: lower[key] for key in self._law.inherited_keys(lower, _counts(values))}
                    | {**values}
                )
        used, parts = np.bincount(layer_of) > 0, []
        for layer in np.flatnonzero(used):
            values, cells = layers[layer], np.flatnonzero(layer_of == layer)
            if missing := [
                key for key, spec in keys.items() if spec.required and key not in values
            ]:
                raise InputError(
                    f"{self._at}{missing[0]} is missing for {len(cells)} cells. Give it in [domain]."
                )
            solid = (
                "a solid"
                if mesh.dimension == 3
                else "axisymmetric" * self._law.coordinate_system.is_axisymmetric
            )
            if solid and any(formula.text != "1.0" for formula in values.get("thickness", ())):
                raise InputError(
                    f"{self._at}thickness is for flat meshes, and {mesh.name} is {solid}. Remove it."
                )
            parts.append(
                Subdomain(
                    labels[layer],
                    mesh.cells[cells] if used.sum() > 1 else mesh.cells,
                    cells,
                    values,
                )
            )
        return tuple(parts), (np.cumsum(used) - 1)[layer_of]

    def probes(self, table: Table | None) -> dict[str, Probe]:
        places = {
            label: f"{self._at}[probes] {label}" for label in entries(table, f"{self._at}[probes]")
        }
        given = zip(places.items(), (table or {}).values(), strict=True)
        return {
            label: make_probe(self._mesh, as_point(point, where), where)
            for (label, where), point in given
        }
