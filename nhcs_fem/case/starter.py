"""The commented case file that `nhcs init` writes."""

import json
import os
import re
from pathlib import Path

import numpy as np

from nhcs_fem.case.file import VERSION
from nhcs_fem.case.subdomains import WHOLE_BOUNDARY
from nhcs_fem.mesh.mesh import Group, Mesh

_KINDS = ("point", "curve", "surface", "volume")
_SCALAR = """\
[domain]
conductivity = 1  # or one for each axis: {ones}
source = 1
capacity = 1  # for modes and time
"""
_PLANES = (
    '# plane = "axisymmetric"  # x is then the radius',
    'plane = "stress"  # or "strain", or "axisymmetric"',
)
_SCALAR_KEYS = {
    "value = 0": "held",
    "flux = 1": "k du/dn, positive inward",
    "transfer = 10": "convection, with ambient = 0",
    'periodic = "GROUP"': "the values of its translate, plus any jump",
}
_ELASTIC_KEYS = {
    "displacement = {zero}": "held; or any of ux, uy, uz",
    "un = 0": "a roller, on a slanted or curved face too",
    "traction = {down}": "force for a unit of area",
    "force = {down}": "a total, spread evenly",
    "pressure = 1": "positive pushes in",
}


def starter_case(mesh: Mesh, mesh_path: Path, case_path: Path, physics: str) -> str:
    """A case that solves as it stands, with each of the mesh's groups ready to be uncommented."""
    elastic, zero = physics == "elasticity", [0] * mesh.dimension
    down = [*zero[1:], -1]
    try:
        location = os.path.relpath(mesh_path.resolve(), case_path.resolve().parent)
    except ValueError:  # on another drive
        location = str(mesh_path.resolve())
    lines = [
        "# A starter case. Its values are placeholders: set your own, in any consistent units.",
        f"version = {VERSION}",
        f"mesh = {_quoted(Path(location).as_posix())}",
        f'physics = "{physics}"',
        *[_PLANES[elastic]] * (len(mesh.frame) == 2),
        "order = 2  # curved quadratic elements; 1 for linear ones",
        *(['# law = "neo-hookean"  # or "stvk", for large deflection'] if elastic else []),
        "# peak_accuracy = 0.01  # refine at the highest hot spot that is not singular, until it is within 1%",
        '# peak_in = "GROUP"  # look for hot spots only there',
        "# accuracy = 0.05  # refine everywhere, until the estimated error of the whole field is below 5%",
        "",
        '# Parameters make the case a family to train on or sweep. Use them in formulas: "2 * scale * x".',
        "# [parameters]",
        "# scale = { range = [0.5, 2] }",
        "",
    ]
    if elastic:
        lines += [
            "[domain]",
            "young = 210e9",
            "poisson = 0.3",
            "density = 7850  # for modes and time",
            f"body_force = {[77000 * v for v in down]}",
            "# expansion = 12e-6",
            '# temperature = 100  # the rise; or { case = "heat.toml", reference = 20 }',
            "",
        ]
    else:
        lines += [
            _SCALAR.format(ones=[1] * mesh.dimension)
            + ("alpha = 1\n" if physics == "helmholtz" else "")
        ]
    groups = [group for group in mesh.groups if len(group.simplices)]
    for group in groups:
        if group.dim == mesh.dimension:
            lines += [
                f"# [region.{_key(group)}]  # {_about(mesh, group)}",
                "# young = 70e9" if elastic else "# conductivity = 10",
                "",
            ]
    lines += ["# A boundary that is not named is free. One that is may have:"]
    keys = _ELASTIC_KEYS if elastic else _SCALAR_KEYS
    lines += [
        *(f"#   {key.format(zero=zero, down=down):26}{meaning}" for key, meaning in keys.items()),
        "",
    ]
    hold = f"displacement = {zero}" if elastic else "value = 0"
    boundaries = sorted((g for g in groups if g.dim < mesh.dimension), key=lambda g: -g.dim)
    anchor = next(
        (g for g in boundaries if g.dim == mesh.dimension - 1 and _reaches_all(mesh, g)), None
    )
    if anchor is None and (mesh.cells_per_facet == 1).any():
        lines += [f"[boundary.{WHOLE_BOUNDARY}]  # the whole boundary", hold, ""]
    for group in boundaries:
        mark = "" if group is anchor else "# "
        lines += [f"{mark}[boundary.{_key(group)}]  # {_about(mesh, group)}", mark + hold, ""]
    low, high = mesh.points[:, 0].min(), mesh.points[:, 0].max()
    lines += [
        "# Without a group, choose facets by their position:",
        "# [boundary.my_side]",
        f'# where = "x < {low + 1e-6 * (high - low):.12g}"',
        f"# {hold}",
        "",
        "# Or one point:",
        "# [boundary.my_point]",
        f"# at = {[float(f'{value:.6g}') for value in mesh.points[0, : 2 + (mesh.frame[:, 2] != 0).any()]]}",
        f"# {hold}",
        "",
        "# Follow it in time. Loads and held values may then use t.",
        "# [time]",
        "# end = 10",
        "",
    ]
    return "\n".join(lines)


def _reaches_all(mesh: Mesh, group: Group) -> bool:
    return (
        len(np.unique(mesh.component_of_vertex[group.simplices]))
        == mesh.component_of_vertex.max() + 1
        == mesh.piece_of_cell.max() + 1
    )


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(group: Group) -> str:
    label = str(group.tag) if group.label.lower() == WHOLE_BOUNDARY else group.label
    return label if re.fullmatch(r"[A-Za-z0-9_-]+", label) else _quoted(label)


def _about(mesh: Mesh, group: Group) -> str:
    extent = (
        f"{len(group.simplices)} points"
        if group.dim == 0
        else f"{('length', 'area', 'volume')[group.dim - 1]} {mesh.measure(group):.4g}"
    )
    return f"{_KINDS[group.dim]} group {group.tag}, {extent}"
