"""nhcs info"""

from typing import Any

from nhcs_fem.cli.common import Json, MeshFile, print_json, warn


def info(mesh: MeshFile, json: Json = False) -> None:
    """Describe a mesh and its groups."""
    from nhcs_fem.formats.read import read_mesh
    from nhcs_fem.mesh.curved.curved_shape import get_curved_shape

    read = read_mesh(mesh)
    curves = get_curved_shape(read)
    groups: list[dict[str, Any]] = [
        {
            "dim": g.dim,
            "tag": g.tag,
            "name": g.name,
            "count": len(g.simplices),
            "measure": read.measure(g),
        }
        for g in read.groups
        if len(g.simplices)
    ]
    warnings = [
        *read.warnings,
        *(
            f'The group "{g.label}" is named, but empty.'
            for g in read.groups
            if not len(g.simplices)
        ),
    ]
    facts = {
        "dimension": read.dimension,
        "vertices": len(read.points),
        "cells": len(read.cells),
        "measure": float(read.volumes.sum()),
        "components": int(read.component_of_vertex.max()) + 1,
    }
    curved = int(curves.midside_offsets.values.any(axis=1).sum())
    warn(warnings)
    if json:
        print_json(
            facts
            | {
                "curved_edges": curved,
                "curved_by": curves.provenance,
                "groups": groups,
                "warnings": warnings,
            }
        )
        return
    kind = (
        "a solid"
        if read.dimension == 3
        else "a curved surface"
        if read.is_surface_in_space
        else "a flat mesh"
    )
    print(
        f"{read.name} is {kind}.",
        *(f"  {key:<11}{value:.10g}" for key, value in facts.items()),
        sep="\n",
    )
    print(f"{curved:,} edges are curved: {curves.provenance}.")
    print("Groups:\n  dim    tag     count      measure  name" if groups else "It has no groups.")
    for group in groups:
        print(
            "  {dim:>3} {tag:>6} {count:>9} {measure:>12.6g}".format(**group),
            "",
            group["name"] or "",
        )
