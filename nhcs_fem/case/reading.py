"""Turning what the user gave into a `Case`, the checked description of a problem.

The input is the keys and tables (sections) of a case file, or the same as Python arguments. It is
checked against the mesh and the law.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from nhcs_fem.case.boundaries import read_boundaries
from nhcs_fem.case.case import Case, Probe, Resolution, make_probe
from nhcs_fem.case.formulas.parameter_table import read_parameters
from nhcs_fem.case.heat import HeatCaseOpener, check_heat_cases
from nhcs_fem.case.regions import read_regions
from nhcs_fem.case.subdomains import (
    AXIS_LABEL,
    Subdomain,
    adjacent_cells,
    find_boundary_groups,
    region_table_name,
)
from nhcs_fem.case.table_parser import TableParser
from nhcs_fem.case.tables import (
    KeyExpressions,
    Table,
    as_point,
    check_choice,
    check_keys,
    check_table,
    count_entries,
    is_label,
)
from nhcs_fem.case.time_span import SPAN_KEYS, TimeSpan
from nhcs_fem.formats.read import read_mesh
from nhcs_fem.mesh.mesh import Group, Mesh
from nhcs_fem.mesh.node_sets import with_spanned_nodes
from nhcs_fem.mesh.raw_mesh import AXISYMMETRIC_ADVICE
from nhcs_fem.mesh.refine import refine_uniformly
from nhcs_fem.physics.keys import ROLLER, KeySpec
from nhcs_fem.physics.law import Law
from nhcs_fem.physics.solid import PLANES
from nhcs_fem.utils.errors import InputError, did_you_mean, join_names

# Builds a law from the mesh, the message prefix and the key `plane`, as `Law.for_mesh` does.
LawFactory = Callable[[Mesh, str, str | None], Law]


@dataclass(frozen=True, eq=False, kw_only=True)
class CaseInput:
    """The arguments of a problem's constructor, not yet checked. `Poisson` describes them."""

    mesh: Any
    name: str
    parameters: Table | None
    domain: Table | None
    region: Mapping[Any, Table] | None
    boundary: Mapping[Any, Table] | None
    probes: Table | None
    time: Table | None
    initial: Any
    plane: str | None
    refine: int
    order: int
    curved: bool
    accuracy: float | None
    peak_accuracy: float | None
    peak_in: str | int | None


def message_prefix_for(name: str) -> str:
    """Give the text with which the messages of a problem of some name start."""
    return f"{name}: " if name else ""


def read_case(
    user_input: CaseInput, make_law: LawFactory, open_heat_case: HeatCaseOpener | None = None
) -> Case:
    """Read the mesh, and check all the user's tables and keys against it.

    Parameters
    ----------
    user_input
        What the user gave.
    make_law
        Builds the law for the mesh.
    open_heat_case
        Opens a heat case that a region names for its temperature, if the law has that key.

    Raises
    ------
    InputError
        At the first thing that is wrong.
    """
    prefix = message_prefix_for(user_input.name)
    resolution = Resolution.from_user_input(
        prefix, user_input.order, user_input.curved, user_input.accuracy, user_input.peak_accuracy
    )
    parser = _make_parser(user_input, resolution, make_law, open_heat_case)
    mesh = parser.mesh
    time, initial_conditions = _read_time(parser, user_input.time, user_input.initial)
    regions = read_regions(parser, user_input.domain, user_input.region)
    boundaries = read_boundaries(parser, regions, user_input.boundary)
    case = Case(
        message_prefix=prefix,
        mesh=mesh,
        unrefined_mesh=parser.unrefined_mesh,
        law=_fit_law_to_materials(parser, regions.subdomains),
        parameters=parser.parameters,
        regions=regions.subdomains,
        region_index=regions.region_index,
        boundaries=boundaries.conditions,
        moves=boundaries.moves,
        probes=_read_probes(parser, user_input.probes),
        warnings=(*_relevant_mesh_warnings(mesh, parser.law), *boundaries.warnings),
        resolution=resolution,
        time=time,
        initial_conditions=initial_conditions,
        peak_subdomains=_read_peak_in(
            parser, user_input.peak_in, boundaries.conditions + boundaries.moves
        ),
    )
    if time:
        case.require_mass("steps in time")
    _check_rollers(case)
    check_heat_cases(case)
    return case


def _make_parser(
    user_input: CaseInput,
    resolution: Resolution,
    make_law: LawFactory,
    open_heat_case: HeatCaseOpener | None,
) -> TableParser:
    """Read what the other tables depend on: the mesh, the law and the parameters."""
    prefix = message_prefix_for(user_input.name)
    plane = user_input.plane
    if plane is not None:
        plane = check_choice(plane, PLANES, f"{prefix}plane")
    unrefined_mesh = read_mesh(user_input.mesh)
    follows_curved_boundary = resolution.curved and resolution.order == 2
    mesh = refine_uniformly(unrefined_mesh, user_input.refine, follows_curved_boundary)
    return TableParser(
        message_prefix=prefix,
        mesh=mesh,
        unrefined_mesh=unrefined_mesh,
        law=make_law(mesh, prefix, plane),
        parameters=read_parameters(user_input.parameters, mesh, f"{prefix}[parameters]"),
        is_transient=user_input.time is not None,
        open_heat_case=open_heat_case,
    )


def _read_time(
    parser: TableParser, time_table: Table | None, initial: object
) -> tuple[TimeSpan | None, KeyExpressions]:
    """Read the time span, and the initial state for time stepping or for Newton's method."""
    prefix = parser.message_prefix
    error_context = f"{prefix}[time]"
    # An equation of second order in time needs an initial velocity too.
    state_keys = ("initial", "velocity")[: parser.law.time_order]
    specs = dict.fromkeys(state_keys, KeySpec(is_vector=parser.law.is_solid))
    table = check_keys(time_table, [*SPAN_KEYS, *state_keys], error_context)
    if initial is not None and "initial" in table:
        raise InputError(f"{prefix}initial is given both at the top and in [time]. Keep one.")

    state = {key: table[key] for key in state_keys if key in table}
    initial_conditions = dict(parser.parse_constant(state, specs, error_context))
    if initial is not None:
        initial_conditions |= parser.parse_constant({"initial": initial}, specs, f"{prefix}The key")
    if time_table is None:
        return None, initial_conditions
    return TimeSpan.from_table(table, error_context), initial_conditions


def _fit_law_to_materials(parser: TableParser, regions: Sequence[Subdomain]) -> Law:
    """Choose the form of the law, isotropic or not, that can hold every region's material."""
    materials = [
        (parser.message_prefix + region_table_name(region), count_entries(region.expressions))
        for region in regions
    ]
    return parser.law.for_materials(parser.mesh, materials)


def _read_probes(parser: TableParser, table: Table | None) -> dict[str, Probe]:
    probes = {}
    for label, value in check_table(table, f"{parser.message_prefix}[probes]").items():
        error_context = f"{parser.message_prefix}[probes] {label}"
        probes[label] = make_probe(parser.mesh, as_point(value, error_context), error_context)
    return probes


def _relevant_mesh_warnings(mesh: Mesh, law: Law) -> list[str]:
    """List the mesh's warnings, without the advice to make it axisymmetric if it is already."""
    if not law.coordinate_system.is_axisymmetric:
        return list(mesh.warnings)
    return [warning for warning in mesh.warnings if not warning.endswith(AXISYMMETRIC_ADVICE)]


def _read_peak_in(
    parser: TableParser, peak_in: object, boundaries: Sequence[Subdomain]
) -> tuple[Subdomain, ...]:
    """Find what `peak_in` names: a [boundary] table or, failing that, a group of any dimension."""
    if peak_in is None:
        return ()
    mesh = parser.mesh
    error_context = f"{parser.message_prefix}peak_in"
    if not is_label(peak_in):
        raise InputError(
            f'{error_context} must name a group or a [boundary] table, as in "hole"; '
            f"not {peak_in!r:.60}."
        )
    label = str(peak_in)
    table_subdomains = tuple(subdomain for subdomain in boundaries if subdomain.label == label)
    if table_subdomains:
        return table_subdomains
    if any(label in (group.name, str(group.tag)) for group in mesh.groups):
        groups = find_boundary_groups(mesh, label, error_context)
        return tuple(_group_as_subdomain(mesh, group, label) for group in groups)

    table_labels = [subdomain.label for subdomain in boundaries if subdomain.label != AXIS_LABEL]
    group_labels = [group.label for group in mesh.groups]
    labels = list(dict.fromkeys(table_labels + group_labels))
    raise InputError(
        f'{error_context} = "{label}" names no [boundary] table, and no group in {mesh.name}.'
        f"{did_you_mean(label, labels)}\nThere are: {join_names(labels)}. "
        "To select a face by its position, add a [boundary] table that has only where."
    )


def _group_as_subdomain(mesh: Mesh, group: Group, label: str) -> Subdomain:
    """Make a subdomain without values. A node set gains the nodes that `refine` put within it."""
    simplices = group.simplices
    if group.spanned_simplices:
        simplices = with_spanned_nodes(simplices, group.spanned_simplices)
    cells = group.cell_indices
    if cells is None:
        cells, _ = adjacent_cells(mesh, simplices)
    return Subdomain(label, simplices, cells, expressions={})


def _check_rollers(case: Case) -> None:
    """Refuse a roller on a curved face under large deflection."""
    if not case.law.is_hyperelastic:
        return
    for subdomain in case.boundaries:
        if ROLLER not in subdomain.expressions:
            continue
        if len(case.curves.find_curved_simplices(subdomain.simplices)):
            raise InputError(
                f"{case.message_prefix}[boundary.{subdomain.label}] un is on a curved face, which "
                "cannot be combined with large deflection: the roller would not follow the curve. "
                'Set law = "linear".'
            )
