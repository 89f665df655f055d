"""Converting a `meshio.Mesh` to a `RawMesh`, and reading the formats that are left to meshio.

A meshio mesh has a block of cells for each type, and its cell data and cell sets have an array for
each block. It can describe groups in several ways, depending on the format that it came from:

- an array of cell data that numbers the regions, whose names may be in `field_data`;
- `cell_sets` and `point_sets`;
- MED's *families*: each cell or point is in one family, which lists the groups that it is in;
- Medit's *references*, which give each point the number of its group.

A *cell* here is an entry of the meshio mesh, and an *element* is an entry of the `RawMesh`. They
are numbered differently, since a polygon may be cut into several elements.
"""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from nhcs_fem.formats.element_blocks import assign_tags, gather_file_positions, make_polygon_blocks
from nhcs_fem.formats.regions import find_region_tags
from nhcs_fem.mesh.cell_shapes import CELL_SHAPES
from nhcs_fem.mesh.raw_mesh import ElementBlock, NamedSet, RawMesh
from nhcs_fem.utils.arrays import Array, BoolArray, IndexArray
from nhcs_fem.utils.errors import InputError

_SHAPE_SYNONYMS = {"tetrahedron": "tetra", "quadrilateral": "quad"}

# meshio's readers of these formats would ask a cut-off file for its next line for ever.
_LOOPING_FORMAT_BY_SUFFIX = {
    ".ply": "ply",
    ".mdpa": "mdpa",
    ".off": "off",
    ".dat": "tecplot",
    ".tec": "tecplot",
}
_FORMATS_READ_AS_BYTES = ("ply", "mdpa")
# A sound reader may meet the end of a file a few times. One that does so more often is in a loop.
_MAX_READS_PAST_END = 100


class _EndOfFileGuard:
    """A mixin for a file, which raises an error if lines are read past its end too often."""

    _reads_past_end = 0

    def readline(self, *arguments: Any) -> Any:
        """Read a line, and count the call if there is none left."""
        line = super().readline(*arguments)  # type: ignore[misc]
        if not line:
            self._reads_past_end += 1
        if self._reads_past_end > _MAX_READS_PAST_END:
            raise EOFError("it is cut off")
        return line


class _GuardedBinaryFile(_EndOfFileGuard, io.BufferedReader):
    """A binary file that cannot be read for ever."""


class _GuardedTextFile(_EndOfFileGuard, io.TextIOWrapper):
    """A text file that cannot be read for ever."""


def read_with_meshio(path: Path) -> RawMesh:
    """Read a file in any format that meshio knows, and pass on meshio's warnings."""
    mesh, meshio_warnings = _read_quietly(path)
    raw_mesh = from_meshio(mesh, path.name)
    for warning in dict.fromkeys(meshio_warnings):
        raw_mesh.warnings.append(f"{path.name}: meshio says: {warning}")
    return raw_mesh


def read_meshio_file(path: Path) -> Any:
    """Read a file as a `meshio.Mesh`, with its data. Any failure becomes an `InputError`."""
    mesh, _ = _read_quietly(path)
    return mesh


def from_meshio(mesh: Any, name: str) -> RawMesh:
    """Convert a `meshio.Mesh`, with all its kinds of groups. Messages call it `name`."""
    raw_mesh = RawMesh(mesh.points, _make_blocks(mesh, name))
    _add_cell_groups(raw_mesh, mesh, name)
    _add_point_groups(raw_mesh, mesh)
    return raw_mesh


def _read_quietly(path: Path) -> tuple[Any, list[str]]:
    """Return the `meshio.Mesh` in a file, and the warnings that meshio printed.

    On a bad file, meshio may raise any error at all, or print a message and exit.
    """
    printed = io.StringIO()
    try:
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            mesh = _call_meshio(path)
    except (Exception, SystemExit) as error:
        report = printed.getvalue() if isinstance(error, SystemExit) else str(error)
        cause = " ".join(report.split())
        detail = f" meshio says: {cause[:300].rstrip('.')}." if cause else ""
        raise InputError(
            f"{path.name} cannot be read as a mesh: it is cut off, or is in no known format that "
            f"goes by its suffix. Export it again, or save it from Gmsh as .msh.{detail}"
        ) from error
    warnings = printed.getvalue().split("Warning:")[1:]
    return mesh, [" ".join(warning.split())[:200] for warning in warnings]


def _call_meshio(path: Path) -> Any:
    import meshio
    from meshio._mesh import topological_dimension

    # meshio reads these types of cell, and then fails because this table of its own lacks them.
    topological_dimension.update(wedge15=3, pyramid13=3)
    file_format = _LOOPING_FORMAT_BY_SUFFIX.get(path.suffix.lower())
    if file_format is None:
        return meshio.read(path)
    with _GuardedBinaryFile(io.FileIO(path)) as file:
        if file_format in _FORMATS_READ_AS_BYTES:
            return meshio.read(file, file_format)
        return meshio.read(_GuardedTextFile(file, errors="replace"), file_format)


def _make_blocks(mesh: Any, name: str) -> list[ElementBlock]:
    """Convert the cells. A cell's position in the file is counted through all meshio's blocks."""
    blocks = []
    cell_count = 0
    for cells in mesh.cells:
        shape = _shape_of_cell_type(cells.type)
        if shape != "polygon" and shape not in CELL_SHAPES:
            raise InputError(
                f"{name} has {cells.type} cells, which are not supported. Triangulate it first."
            )
        nodes = np.asarray(cells.data, dtype=np.int64)
        min_node_count = CELL_SHAPES[shape].corner_count if shape in CELL_SHAPES else 0
        if nodes.size and (nodes.ndim != 2 or nodes.shape[1] < min_node_count):
            raise InputError(f"{name} is corrupt: a {shape} has too few points.")

        positions = cell_count + np.arange(len(nodes))
        cell_count += len(nodes)
        if shape in CELL_SHAPES:
            blocks.append(ElementBlock(shape, nodes, file_positions=positions))
        elif nodes.size:
            if not 0 <= nodes.min() <= nodes.max() < len(mesh.points):
                raise InputError(f"{name} is corrupt: a cell refers to a node that does not exist.")
            corner_counts = np.full(len(nodes), nodes.shape[1])
            blocks += make_polygon_blocks(
                mesh.points, nodes.ravel(), corner_counts, positions, name
            )
    return blocks


def _shape_of_cell_type(cell_type: str) -> str:
    """Reduce a type such as "tetra10" or "VTK_LAGRANGE_TETRAHEDRON" to its shape, "tetra"."""
    shape = cell_type.lower().removeprefix("vtk_lagrange_").replace("curve", "line")
    shape = re.sub(r"\d+$", "", shape)
    return _SHAPE_SYNONYMS.get(shape, shape)


def _add_cell_groups(raw_mesh: RawMesh, mesh: Any, name: str) -> None:
    """Add the cells' families, region tags and sets."""
    block_sizes = [len(cells.data) for cells in mesh.cells]
    cell_count = sum(block_sizes)
    cell_of_element = gather_file_positions(raw_mesh.blocks)
    cell_arrays = {}
    for array_name, block_arrays in mesh.cell_data.items():
        if len(block_arrays):
            cell_arrays[array_name] = np.concatenate([np.ravel(array) for array in block_arrays])

    groups_by_family = getattr(mesh, "cell_tags", None)
    if groups_by_family:
        family_of_cell = cell_arrays.pop("cell_tags", np.zeros(cell_count))
        members = _find_family_members(groups_by_family, family_of_cell[cell_of_element])
        raw_mesh.sets += [NamedSet(label, elements) for label, elements in members.items()]

    assign_tags(raw_mesh.blocks, find_region_tags(cell_arrays, cell_count))
    if "gmsh:physical" in cell_arrays or "netgen:index" in cell_arrays:
        for label, entry in mesh.field_data.items():
            if np.size(entry) == 2:
                tag, dim = np.ravel(entry)
                raw_mesh.group_names[int(dim), int(tag)] = label

    for label, rows_by_block in mesh.cell_sets.items():
        if not label.startswith("gmsh:"):  # Those hold Gmsh's geometry, not sets of cells.
            is_member = _cell_set_mask(rows_by_block, block_sizes, name)
            raw_mesh.sets.append(NamedSet(label, np.flatnonzero(is_member[cell_of_element])))


def _add_point_groups(raw_mesh: RawMesh, mesh: Any) -> None:
    """Add the points' families, sets and Medit references."""
    groups_by_family = getattr(mesh, "point_tags", None) or {}
    family_of_point = mesh.point_data.get("point_tags", np.zeros(0))
    point_sets = _find_family_members(groups_by_family, family_of_point) | mesh.point_sets
    for label, nodes in point_sets.items():
        raw_mesh.sets.append(NamedSet(label, raw_mesh.add_point_elements(nodes)))
    if "medit:ref" in mesh.point_data:
        raw_mesh.add_marked_nodes(np.ravel(mesh.point_data["medit:ref"]))


def _find_family_members(
    groups_by_family: dict[int, list[str]], family_of_member: Array
) -> dict[str, IndexArray]:
    """Return the members of each group, which are those of all the families that list it."""
    families_by_group: dict[str, list[int]] = {}
    for family, labels in groups_by_family.items():
        for label in labels:
            families_by_group.setdefault(label, []).append(family)
    return {
        label: np.flatnonzero(np.isin(family_of_member, families))
        for label, families in families_by_group.items()
    }


def _cell_set_mask(rows_by_block: list[Any], block_sizes: list[int], name: str) -> BoolArray:
    """Turn a cell set, which lists rows of each block or None, into a mask over all the cells."""
    masks = [np.zeros(size, dtype=bool) for size in block_sizes]
    try:
        for mask, rows in zip(masks, rows_by_block, strict=False):
            if rows is not None:
                mask[np.asarray(rows, dtype=np.int64)] = True
    except (IndexError, ValueError) as error:
        raise InputError(
            f"{name} is corrupt: a cell set refers to cells that do not exist."
        ) from error
    return np.concatenate([np.zeros(0, dtype=bool), *masks])
