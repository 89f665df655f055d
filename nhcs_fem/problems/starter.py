"""The starter case that `nhcs init` writes for a mesh.

It is a case file that can be solved without any edit. Its comments list the keys that a user is
likely to need next, and each of the mesh's groups has a table (a section) ready to be uncommented.
"""

import json
import os
import re
from pathlib import Path

import numpy as np

from nhcs_fem.case.file import FORMAT_VERSION
from nhcs_fem.case.subdomains import MEASURE_NAMES, WHOLE_BOUNDARY
from nhcs_fem.mesh.mesh import Group, Mesh

_STEEL_WEIGHT = 77000  # in N/m³, to go with the placeholder's density
_GROUP_KINDS = {0: "point", 1: "curve", 2: "surface", 3: "volume"}
_OPTIONAL_SETTINGS = (
    "# peak_accuracy = 0.01  # refine at the highest hot spot that is not singular, "
    "until it is within 1%",
    '# peak_in = "GROUP"  # look for hot spots only there',
    "# accuracy = 0.05  # refine everywhere, until the estimated error of the whole field "
    "is below 5%",
    "",
    "# Parameters make the case a family to train on or sweep. "
    'Use them in formulas: "2 * scale * x".',
    "# [parameters]",
    "# scale = { range = [0.5, 2] }",
    "",
)
_TIME_TABLE = (
    "# Follow it in time. Loads and prescribed values may then use t.",
    "# [time]",
    "# end = 10",
    "",
)


def make_starter_case(mesh: Mesh, mesh_path: Path, case_path: Path, physics: str) -> str:
    """Return the text of a starter case, which is to be saved at `case_path`."""
    is_solid = physics == "elasticity"
    if is_solid:
        domain_table = _solid_domain_table(mesh)
        dirichlet_line = f"displacement = {[0] * mesh.dimension}"
    else:
        domain_table = _scalar_domain_table(mesh, physics)
        dirichlet_line = "value = 0"
    lines = [
        "# A starter case. Its values are placeholders: set your own, in any consistent units.",
        f"version = {FORMAT_VERSION}",
        f"mesh = {_toml_string(_relative_path(mesh_path, case_path))}",
        f'physics = "{physics}"',
        *_element_settings(mesh, is_solid),
        *_OPTIONAL_SETTINGS,
        *domain_table,
        *_region_tables(mesh, is_solid),
        *_boundary_key_list(mesh, is_solid),
        *_boundary_tables(mesh, dirichlet_line),
        *_selector_examples(mesh, dirichlet_line),
        *_TIME_TABLE,
    ]
    return "\n".join(lines)


def _relative_path(mesh_path: Path, case_path: Path) -> str:
    """Give the mesh's path as the case file names it, with forward slashes."""
    try:
        location = os.path.relpath(mesh_path.resolve(), case_path.resolve().parent)
    except ValueError:  # The two are on different Windows drives.
        location = str(mesh_path.resolve())
    return Path(location).as_posix()


def _element_settings(mesh: Mesh, is_solid: bool) -> list[str]:
    """List the lines for the keys `plane`, `order` and `law`."""
    lines = []
    is_flat = len(mesh.frame) == 2
    if is_flat and is_solid:
        lines.append('plane = "stress"  # or "strain", or "axisymmetric"')
    elif is_flat:
        lines.append('# plane = "axisymmetric"  # x is then the radius')
    lines.append("order = 2  # curved quadratic elements; 1 for linear ones")
    if is_solid:
        lines.append('# law = "neo-hookean"  # or "stvk", for large deflection')
    return lines


def _downward_vector(mesh: Mesh, length: int) -> list[int]:
    """Give a vector that points against the mesh's last axis."""
    return [0] * (mesh.dimension - 1) + [-length]


def _solid_domain_table(mesh: Mesh) -> list[str]:
    return [
        "[domain]",
        "young = 210e9",
        "poisson = 0.3",
        "density = 7850  # for modes and time",
        f"body_force = {_downward_vector(mesh, _STEEL_WEIGHT)}",
        "# expansion = 12e-6",
        '# temperature = 100  # the rise; or { case = "heat.toml", reference = 20 }',
        "",
    ]


def _scalar_domain_table(mesh: Mesh, physics: str) -> list[str]:
    lines = [
        "[domain]",
        f"conductivity = 1  # or one for each axis: {[1] * mesh.dimension}",
        "source = 1",
        "capacity = 1  # for modes and time",
    ]
    if physics == "helmholtz":
        lines.append("alpha = 1")
    return [*lines, ""]


def _region_tables(mesh: Mesh, is_solid: bool) -> list[str]:
    """List a commented [region] table for each group of cells."""
    material_line = "# young = 70e9" if is_solid else "# conductivity = 10"
    lines = []
    for group in mesh.groups:
        if group.dim == mesh.dimension and len(group.simplices):
            lines += [f"# {_table_header('region', mesh, group)}", material_line, ""]
    return lines


def _boundary_key_list(mesh: Mesh, is_solid: bool) -> list[str]:
    """List the commonest keys of a [boundary] table, each with its meaning."""
    if is_solid:
        downward = _downward_vector(mesh, length=1)
        meanings = {
            f"displacement = {[0] * mesh.dimension}": "prescribed; or any of ux, uy, uz",
            "un = 0": "a roller, on a slanted or curved face too",
            f"traction = {downward}": "force for a unit of area",
            f"force = {downward}": "a total, spread evenly",
            "pressure = 1": "positive pushes in",
        }
    else:
        meanings = {
            "value = 0": "prescribed (Dirichlet)",
            "flux = 1": "k du/dn, positive inward",
            "transfer = 10": "convection, with ambient = 0",
            'periodic = "GROUP"': "the values of its translate, plus any jump",
        }
    lines = ["# A boundary that is not named is free. One that is may have:"]
    lines += [f"#   {example:26}{meaning}" for example, meaning in meanings.items()]
    return [*lines, ""]


def _boundary_tables(mesh: Mesh, dirichlet_line: str) -> list[str]:
    """List a [boundary] table for each group, all commented out except one support.

    If no group can support the body alone, the whole boundary does.
    """
    groups = [group for group in mesh.groups if group.dim < mesh.dimension and len(group.simplices)]
    groups.sort(key=lambda group: -group.dim)
    support = next((group for group in groups if _can_support_body(mesh, group)), None)
    has_boundary = (mesh.cells_per_facet == 1).any()

    lines = []
    if support is None and has_boundary:
        lines += [f"[boundary.{WHOLE_BOUNDARY}]  # the whole boundary", dirichlet_line, ""]
    for group in groups:
        comment_mark = "" if group is support else "# "
        header = _table_header("boundary", mesh, group)
        lines += [comment_mark + header, comment_mark + dirichlet_line, ""]
    return lines


def _can_support_body(mesh: Mesh, group: Group) -> bool:
    """Tell whether a group of facets touches every component of a mesh that has no hinges."""
    if group.dim != mesh.dimension - 1:
        return False
    touched_count = len(np.unique(mesh.component_of_vertex[group.simplices]))
    component_count = mesh.component_of_vertex.max() + 1
    # Pieces are joined through facets, so a hinge makes more pieces than connected components.
    piece_count = mesh.piece_of_cell.max() + 1
    return bool(touched_count == component_count == piece_count)


def _selector_examples(mesh: Mesh, dirichlet_line: str) -> list[str]:
    """List two commented tables that select by `where` and by `at`, with this mesh's numbers."""
    lowest_x = mesh.points[:, 0].min()
    highest_x = mesh.points[:, 0].max()
    limit = lowest_x + 1e-6 * (highest_x - lowest_x)
    extends_along_z = (mesh.frame[:, 2] != 0).any()
    first_vertex = mesh.points[0] if extends_along_z else mesh.points[0, :2]
    rounded_vertex = [float(f"{coordinate:.6g}") for coordinate in first_vertex]
    return [
        "# Without a group, choose facets by their position:",
        "# [boundary.my_side]",
        f'# where = "x < {limit:.12g}"',
        f"# {dirichlet_line}",
        "",
        "# Or one point:",
        "# [boundary.my_point]",
        f"# at = {rounded_vertex}",
        f"# {dirichlet_line}",
        "",
    ]


def _table_header(table: str, mesh: Mesh, group: Group) -> str:
    """Give the line that opens a group's table, with the group's kind and size as a comment."""
    if group.dim == 0:
        size = f"{len(group.simplices)} points"
    else:
        size = f"{MEASURE_NAMES[group.dim]} {mesh.measure(group):.4g}"
    return f"[{table}.{_toml_key(group)}]  # {_GROUP_KINDS[group.dim]} group {group.tag}, {size}"


def _toml_key(group: Group) -> str:
    label = group.label
    if label.lower() == WHOLE_BOUNDARY:
        # That label would mean the whole boundary, so the group goes by its number.
        label = str(group.tag)
    is_bare_key = re.fullmatch(r"[A-Za-z0-9_-]+", label)
    return label if is_bare_key else _toml_string(label)


def _toml_string(text: str) -> str:
    """Quote a text. TOML's escapes are JSON's, except that TOML also forbids a bare DEL."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
