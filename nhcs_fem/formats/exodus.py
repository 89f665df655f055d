"""Reading Exodus II files, as Cubit, MOOSE and libMesh write them.

An Exodus file is a netCDF file with these variables, in which all numbers count from 1:

    coord, or coordx, coordy and coordz     the coordinates of the nodes
    connect1, connect2, ...                 the nodes of each *element block*, which has one type
    elem_ss1 and side_ss1, ...              each *side set*, as pairs of an element and a side of it
    node_ns1, ...                           each *node set*
    eb_prop1, ss_prop1, ns_prop1            the numbers that the user gave to the blocks and sets
    eb_names, ss_names, ns_names            their names

Elements are numbered through all the blocks. Each block and set becomes a group, under the user's
number. Results in the file are ignored.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nhcs_fem.mesh.cell_shapes import CELL_SHAPES, extract_sides
from nhcs_fem.mesh.midside import reorder_to_vtk
from nhcs_fem.mesh.raw_mesh import ElementBlock, NamedSet, RawMesh
from nhcs_fem.mesh.simplices import EdgeValues
from nhcs_fem.utils.arrays import BoolArray, IndexArray
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import decode_text

_Variables = Mapping[str, Any]  # the netCDF variables of a file, by name

# The first three letters of an element type give its shape.
_SHAPE_BY_TYPE_PREFIX = {
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), "line"),
    "TRI": "triangle",
    "QUA": "quad",
    "SHE": "quad",
    "TET": "tetra",
    "PYR": "pyramid",
    "WED": "wedge",
    "HEX": "hexahedron",
}
# The corners of each shape's sides, in the order in which Exodus numbers them.
_SIDE_CORNERS: dict[str, tuple[tuple[int, ...], ...]] = {
    "triangle": ((0, 1), (1, 2), (2, 0)),
    "quad": ((0, 1), (1, 2), (2, 3), (3, 0)),
    "tetra": ((0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)),
    "pyramid": ((0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4), (0, 3, 2, 1)),
    "wedge": ((0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5)),
    "hexahedron": (
        (0, 1, 5, 4),
        (1, 2, 6, 5),
        (2, 3, 7, 6),
        (0, 4, 7, 3),
        (0, 3, 2, 1),
        (4, 5, 6, 7),
    ),
}
# A shell's first two sides are its faces, and its edges follow.
_SHELL_FACE_COUNT = 2
# The column in which Exodus lists the mid-side node of each of VTK's edges, where the two differ.
_MIDSIDE_COLUMNS: dict[str, tuple[int, ...]] = {
    "wedge": (6, 7, 8, 12, 13, 14, 9, 10, 11),
    "hexahedron": (8, 9, 10, 11, 16, 17, 18, 19, 12, 13, 14, 15),
}


class _Identity(NamedTuple):
    """What identifies a block or a set. Its variables' names end in its `position`, from 1."""

    position: int
    tag: int
    name: str | None

    def make_set(self, elements: IndexArray) -> NamedSet:
        """Make the set of the given elements, under this name and tag.

        A set with the tag 0 can also be selected by its position, unless that is another set's tag.
        """
        alias = self.position if self.tag == 0 else None
        return NamedSet(self.name, elements, self.tag, alias=alias)


class _ExodusBlock(NamedTuple):
    """An element block. `first_element` counts from zero through all the file's blocks."""

    type_name: str
    shape: str
    first_element: int
    nodes: IndexArray

    @property
    def is_shell(self) -> bool:
        return "SHELL" in self.type_name

    def select(self, elements: IndexArray) -> tuple[BoolArray, IndexArray]:
        """Tell which of some elements are in this block, and return the nodes of those."""
        rows = elements - self.first_element
        is_in_block = (rows >= 0) & (rows < len(self.nodes))
        return is_in_block, self.nodes[rows[is_in_block]]


class _SideSet(NamedTuple):
    """Pairs of an element and one of its sides, both counted from zero."""

    identity: _Identity
    elements: IndexArray
    sides: IndexArray


def read_exodus(path: Path) -> RawMesh:
    """Read the mesh of an Exodus file, with its blocks, side sets and node sets."""
    import netCDF4

    try:
        with netCDF4.Dataset(path) as file:
            file.set_auto_mask(False)
            file.set_auto_chartostring(False)
            return _read_mesh(file.variables, path.name)
    except InputError:
        raise
    except (OSError, RuntimeError, KeyError, IndexError, AttributeError, ValueError) as error:
        raise InputError(
            f"{path.name} cannot be read as an Exodus mesh: it is cut off, or lacks its nodes or "
            f"elements. Export it again. netCDF says: {error!s:.200}."
        ) from error


def _read_mesh(variables: _Variables, file_name: str) -> RawMesh:
    if "coord" in variables:
        coordinates = variables["coord"][:]
    else:
        axis_names = ("coordx", "coordy", "coordz")
        coordinates = [variables[name][:] for name in axis_names if name in variables]
    raw_mesh = RawMesh(np.array(coordinates).T)
    blocks = _add_element_blocks(raw_mesh, variables, file_name)

    side_sets = []
    for identity in _read_identities(variables, prefix="ss", variable_stem="elem_ss"):
        elements = _read_indices(variables[f"elem_ss{identity.position}"])
        sides = _read_indices(variables[f"side_ss{identity.position}"])
        side_sets.append(_SideSet(identity, elements, sides))
    triangles_are_shells = len(coordinates) == 3 and _uses_shell_side_numbers(
        raw_mesh, blocks, side_sets, file_name
    )
    for side_set in side_sets:
        side_blocks = _make_side_blocks(side_set, blocks, triangles_are_shells)
        raw_mesh.sets.append(side_set.identity.make_set(raw_mesh.add_blocks(*side_blocks)))

    for identity in _read_identities(variables, prefix="ns", variable_stem="node_ns"):
        nodes = _read_indices(variables[f"node_ns{identity.position}"])
        raw_mesh.sets.append(identity.make_set(raw_mesh.add_point_elements(nodes)))
    return raw_mesh


def _read_indices(variable: Any) -> IndexArray:
    """Read numbers that count from one as indices from zero."""
    return np.asarray(variable[:], np.int64) - 1


def _read_identities(variables: _Variables, prefix: str, variable_stem: str) -> list[_Identity]:
    """List the blocks or the sets of one kind that are not empty, and so have a variable.

    One that has no usable number of its own is tagged with its position.
    """
    tags = []
    if f"{prefix}_prop1" in variables:
        tags = variables[f"{prefix}_prop1"][:].tolist()
    names = []
    if f"{prefix}_names" in variables:
        for padded_name in variables[f"{prefix}_names"][:]:
            names.append(decode_text(padded_name.tobytes().partition(b"\0")[0]).strip())
    suffixes = [key.removeprefix(variable_stem) for key in variables]

    identities = []
    for position in sorted(int(suffix) for suffix in suffixes if suffix.isdecimal()):
        tag = tags[position - 1] if position <= len(tags) else -1
        if tag < 0 or (tag == 0 and tags.count(0) > 1):
            tag = position
        name = names[position - 1] if position <= len(names) else ""
        identities.append(_Identity(position, tag, name or None))
    return identities


def _add_element_blocks(
    raw_mesh: RawMesh, variables: _Variables, file_name: str
) -> list[_ExodusBlock]:
    """Add each block of a supported type with its set, and return those blocks."""
    blocks = []
    element_count = 0
    for identity in _read_identities(variables, prefix="eb", variable_stem="connect"):
        variable = variables[f"connect{identity.position}"]
        nodes = _read_indices(variable)
        type_name = str(variable.elem_type).upper()
        shape = _SHAPE_BY_TYPE_PREFIX.get(type_name[:3])
        if type_name == "SHELL" and nodes.shape[1] == 3:
            shape = "triangle"
        description = f"{file_name}: the {type_name[:16]} elements of block {identity.tag}"
        if shape is None or nodes.shape[1] < CELL_SHAPES[shape].corner_count:
            raw_mesh.warnings.append(f"{description} are left out.")
        else:
            ordered_nodes = reorder_to_vtk(shape, nodes, _MIDSIDE_COLUMNS)
            block = ElementBlock(shape, ordered_nodes, description=description)
            raw_mesh.sets.append(identity.make_set(raw_mesh.add_blocks(block)))
            blocks.append(_ExodusBlock(type_name, shape, element_count, nodes))
        element_count += len(nodes)
    return blocks


def _make_side_blocks(
    side_set: _SideSet, blocks: list[_ExodusBlock], triangles_are_shells: bool
) -> list[ElementBlock]:
    """Make elements of the sides in a side set, with a block for each block and side number."""
    side_blocks = []
    for block in blocks:
        side_corners = _SIDE_CORNERS.get(block.shape, ())
        if block.is_shell or (block.shape == "triangle" and triangles_are_shells):
            whole_element = tuple(range(CELL_SHAPES[block.shape].corner_count))
            side_corners = (whole_element,) * _SHELL_FACE_COUNT + side_corners
        is_in_block, nodes = block.select(side_set.elements)
        sides = side_set.sides[is_in_block]
        for side, corners in enumerate(side_corners):
            shape, side_nodes = extract_sides(nodes[sides == side], corners)
            side_blocks.append(ElementBlock(shape, side_nodes))
    return side_blocks


def _uses_shell_side_numbers(
    raw_mesh: RawMesh, blocks: list[_ExodusBlock], side_sets: list[_SideSet], file_name: str
) -> bool:
    """Tell how a file with three coordinates numbers the edges of its triangles.

    The format makes them sides 3 to 5, as a shell's are. Some programs, such as libMesh, number
    them 1 to 3 instead. The side numbers in use usually tell which is meant. Otherwise, the reading
    that gives edges on the boundary is chosen. If that does not decide, the format's numbering is
    used, and `raw_mesh` gets a warning.
    """
    triangles, sides = _gather_triangle_sides(blocks, side_sets)
    if not len(triangles) or sides.max() > 2:  # `sides` count from 0, so this is side 4 or 5.
        return True

    edge_corners = np.array(_SIDE_CORNERS["triangle"])
    edges_if_plane = np.take_along_axis(triangles, edge_corners[sides], axis=1)
    fits_plane = _are_boundary_edges(edges_if_plane, blocks)
    if sides.min() < _SHELL_FACE_COUNT:
        is_flat = np.ptp(raw_mesh.points[:, 2]) == 0  # A flat mesh has no use for a shell's faces.
        return not (is_flat or fits_plane)

    # Only side 3 is in use. It is a shell's first edge, or a plane triangle's last.
    fits_shell = _are_boundary_edges(triangles[:, edge_corners[0]], blocks)
    if fits_plane == fits_shell:
        raw_mesh.warnings.append(
            f"{file_name}: its side sets name only side 3 of its triangles. That is read as the "
            "edge from the first node to the second, as Exodus defines it, but some programs mean "
            "the third edge. Check the sets' places."
        )
    return fits_shell or not fits_plane


def _gather_triangle_sides(
    blocks: list[_ExodusBlock], side_sets: list[_SideSet]
) -> tuple[IndexArray, IndexArray]:
    """Return the corners and the side of each triangle in a side set, except declared shells."""
    corner_arrays: list[IndexArray] = [np.empty((0, 3), np.int64)]
    side_arrays: list[IndexArray] = [np.empty(0, np.int64)]
    for block in blocks:
        if block.shape != "triangle" or block.is_shell:
            continue
        for side_set in side_sets:
            is_in_block, nodes = block.select(side_set.elements)
            corner_arrays.append(nodes[:, :3])
            side_arrays.append(side_set.sides[is_in_block])
    return np.concatenate(corner_arrays), np.concatenate(side_arrays)


def _are_boundary_edges(edges: IndexArray, blocks: list[_ExodusBlock]) -> bool:
    """Tell whether each of the edges belongs to just one triangle or quadrilateral."""
    key_arrays = [
        EdgeValues.keys_of(block.nodes[:, _SIDE_CORNERS[block.shape]]).ravel()
        for block in blocks
        if CELL_SHAPES[block.shape].dim == 2
    ]
    keys, use_counts = np.unique(np.concatenate(key_arrays), return_counts=True)
    return bool(np.isin(EdgeValues.keys_of(edges), keys[use_counts == 1]).all())
