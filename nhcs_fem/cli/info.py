"""`nhcs info`, which describes a mesh and lists the groups that a case file may name.

The readers are imported inside the functions, so that the other subcommands start quickly.
"""

from typing import TYPE_CHECKING, Any

from nhcs_fem.cli.options import JsonOption, MeshArgument
from nhcs_fem.cli.printing import print_json, print_warnings

if TYPE_CHECKING:
    from nhcs_fem.mesh.mesh import Mesh


def info(mesh: MeshArgument, json: JsonOption = False) -> None:
    """Describe a mesh and its groups."""
    from nhcs_fem.formats.read import read_mesh

    _report_mesh(read_mesh(mesh), as_json=json)


def _report_mesh(mesh: "Mesh", as_json: bool) -> None:
    from nhcs_fem.mesh.curved.curved_shape import get_curved_shape

    curved_shape = get_curved_shape(mesh)
    # How far each edge's mid-side node is from the edge's midpoint. Shape: (edges, axes).
    midside_offsets = curved_shape.midside_offsets.values
    curved_edge_count = int(midside_offsets.any(axis=1).sum())
    # The "measure" is the total area or volume, and the "components" are the connected bodies.
    overview = {
        "dimension": mesh.dimension,
        "vertices": len(mesh.points),
        "cells": len(mesh.cells),
        "measure": float(mesh.volumes.sum()),
        "components": int(mesh.component_of_vertex.max()) + 1,
    }
    groups = _describe_groups(mesh)
    warnings = [*mesh.warnings, *_empty_group_warnings(mesh)]
    print_warnings(warnings)
    if as_json:
        report = {
            **overview,
            "curved_edges": curved_edge_count,
            "curved_by": curved_shape.provenance,
            "groups": groups,
            "warnings": warnings,
        }
        print_json(report)
        return
    print(f"{mesh.name} is {_kind_of_mesh(mesh)}.")
    for name, value in overview.items():
        print(f"  {name:<11}{value:.10g}")
    # The provenance says how the curves were decided, such as "fitted to the vertices of ...".
    print(f"{curved_edge_count:,} edges are curved: {curved_shape.provenance}.")
    _print_group_table(groups)


def _kind_of_mesh(mesh: "Mesh") -> str:
    if mesh.dimension == 3:
        return "a solid"
    return "a curved surface" if mesh.is_surface_in_space else "a flat mesh"


def _describe_groups(mesh: "Mesh") -> list[dict[str, Any]]:
    """Give the JSON object of each group that is not empty."""
    return [
        {
            "dim": group.dim,
            "tag": group.tag,
            "name": group.name,
            "count": len(group.simplices),
            "measure": mesh.measure(group),
        }
        for group in mesh.groups
        if len(group.simplices)
    ]


def _empty_group_warnings(mesh: "Mesh") -> list[str]:
    empty_groups = [group for group in mesh.groups if len(group.simplices) == 0]
    return [f'The group "{group.label}" is named, but empty.' for group in empty_groups]


def _print_group_table(groups: list[dict[str, Any]]) -> None:
    if not groups:
        print("It has no groups.")
        return
    print("Groups:")
    print("  dim    tag     count      measure  name")
    for group in groups:
        numbers = "{dim:>3} {tag:>6} {count:>9} {measure:>12.6g}".format(**group)
        print(f"  {numbers}  {group['name'] or ''}")
