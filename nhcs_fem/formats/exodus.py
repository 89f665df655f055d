"""Exodus II: element blocks, side sets and node sets, each a group under its own number."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nhcs_fem.mesh.cell_shapes import CELL_SHAPES, extract_sides
from nhcs_fem.mesh.midside import reorder_to_vtk
from nhcs_fem.mesh.raw_mesh import ElementBlock, NamedSet, RawMesh
from nhcs_fem.mesh.simplices import EdgeValues
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import decode_text

_SHAPES = {
    "TRI": "triangle", "QUA": "quad", "SHE": "quad", "TET": "tetra", "PYR": "pyramid", "WED": "wedge",
    "HEX": "hexahedron", "BAR": "line", "BEA": "line", "TRU": "line", "EDG": "line",
}  # fmt: skip
_SIDES = {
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
# Where Exodus lists the mid-side node of each of VTK's edges.
_MIDSIDE_COLUMNS = {
    "wedge": (6, 7, 8, 12, 13, 14, 9, 10, 11),
    "hexahedron": (8, 9, 10, 11, 16, 17, 18, 19, 12, 13, 14, 15),
}
_SHELL_FACES = 2  # A shell's first two sides are its faces, and its edges follow.


class _Entity(NamedTuple):
    """A block or a set, whose variables end in its `place` in the file."""

    place: int
    tag: int
    name: str | None

    def group(self, elements: Array) -> NamedSet:
        """Make its group. One that is numbered 0 also answers to its place, unless another has that number."""
        return NamedSet(self.name, elements, self.tag, alias=self.place if self.tag == 0 else None)


class _ElementBlock(NamedTuple):
    kind: str
    shape: str
    first: int  # the number of its first element, counted from zero through all the blocks
    nodes: Array

    def rows(self, elements: Array) -> tuple[Array, Array]:
        """Tell which of some elements are in this block, and give their nodes."""
        inside = (self.first <= elements) & (elements < self.first + len(self.nodes))
        return inside, self.nodes[elements[inside] - self.first]


class _SideSet(NamedTuple):
    entity: _Entity
    elements: Array
    sides: Array  # counted from zero


def read_exodus(path: Path) -> RawMesh:
    """Read the mesh, and none of the results."""
    import netCDF4

    try:
        with netCDF4.Dataset(path) as file:
            file.set_auto_mask(False)
            file.set_auto_chartostring(False)
            return _listing(file.variables, path.name)
    except InputError:
        raise
    except (OSError, RuntimeError, KeyError, IndexError, AttributeError, ValueError) as error:
        raise InputError(
            f"{path.name} cannot be read as an Exodus mesh: it is cut off, or lacks its nodes or elements. Export it "
            f"again. netCDF says: {error!s:.200}."
        ) from error


def _listing(data: Any, name: str) -> RawMesh:
    if "coord" in data:
        axes = data["coord"][:]
    else:
        axes = [data[key][:] for key in ("coordx", "coordy", "coordz") if key in data]
    listing = RawMesh(np.array(axes).T)
    blocks = _add_blocks(listing, data, name)
    side_sets = [
        _SideSet(
            entity,
            _indices(data[f"elem_ss{entity.place}"]),
            _indices(data[f"side_ss{entity.place}"]),
        )
        for entity in _entities(data, "ss", "elem_ss")
    ]
    triangles_are_shells = len(axes) == 3 and _counts_triangles_as_shells(
        listing, blocks, side_sets, name
    )
    for side_set in side_sets:
        pieces = []
        for block in blocks:
            table = _SIDES.get(block.shape, ())
            if "SHELL" in block.kind or (block.shape == "triangle" and triangles_are_shells):
                table = (
                    tuple(range(CELL_SHAPES[block.shape].corner_count)),
                ) * _SHELL_FACES + table
            inside, nodes = block.rows(side_set.elements)
            pieces += [
                ElementBlock(*extract_sides(nodes[side_set.sides[inside] == i], side))
                for i, side in enumerate(table)
            ]
        listing.sets.append(side_set.entity.group(listing.add_blocks(*pieces)))
    for entity in _entities(data, "ns", "node_ns"):
        listing.sets.append(
            entity.group(listing.add_nodes(_indices(data[f"node_ns{entity.place}"])))
        )
    return listing


def _indices(variable: Any) -> Array:
    """Read numbers that count from one as indices from zero."""
    return np.asarray(variable[:], np.int64) - 1


def _add_blocks(listing: RawMesh, data: Any, name: str) -> list[_ElementBlock]:
    """Add each block of elements with its group, and return those that are not left out."""
    blocks = []
    first = 0
    for entity in _entities(data, "eb", "connect"):
        nodes = _indices(data[f"connect{entity.place}"])
        kind = str(data[f"connect{entity.place}"].elem_type).upper()
        shape = "triangle" if kind == "SHELL" and nodes.shape[1] == 3 else _SHAPES.get(kind[:3])
        origin = f"{name}: the {kind[:16]} elements of block {entity.tag}"
        if shape is None or nodes.shape[1] < CELL_SHAPES[shape].corner_count:
            listing.warnings.append(f"{origin} are left out.")
        else:
            block = ElementBlock(
                shape, reorder_to_vtk(shape, nodes, _MIDSIDE_COLUMNS), description=origin
            )
            listing.sets.append(entity.group(listing.add_blocks(block)))
            blocks.append(_ElementBlock(kind, shape, first, nodes))
        first += len(nodes)
    return blocks


def _counts_triangles_as_shells(
    listing: RawMesh, blocks: list[_ElementBlock], side_sets: list[_SideSet], name: str
) -> bool:
    """Tell how a file with three coordinates numbers the edges of its triangles.

    The format makes them sides 3 to 5, as a shell's are. Some programs, such as libMesh, write 1 to 3 all the same.
    """
    corners = [np.empty((0, 3), np.int64)]
    numbers = [np.empty(0, np.int64)]
    for block in blocks:
        for side_set in (
            side_sets if block.shape == "triangle" and "SHELL" not in block.kind else ()
        ):
            inside, nodes = block.rows(side_set.elements)
            corners.append(nodes[:, :3])
            numbers.append(side_set.sides[inside])
    triangles = np.concatenate(corners)
    side_numbers = np.concatenate(numbers)
    if not len(triangles) or side_numbers.max() > 2:
        return True

    edges = np.array(_SIDES["triangle"])
    fits_plane = _are_outer_edges(
        np.take_along_axis(triangles, edges[side_numbers], axis=1), blocks
    )
    if side_numbers.min() < _SHELL_FACES:  # A flat mesh has no use for a shell's faces.
        is_flat = np.ptp(listing.points[:, 2]) == 0
        return not (is_flat or fits_plane)
    fits_shell = _are_outer_edges(triangles[:, edges[0]], blocks)
    if fits_plane == fits_shell:
        listing.warnings.append(
            f"{name}: its side sets name only side 3 of its triangles. That is read as the edge from the first node to "
            "the second, as Exodus defines it, but some programs mean the third edge. Check the sets' places."
        )
    return fits_shell or not fits_plane


def _are_outer_edges(edges: Array, blocks: list[_ElementBlock]) -> bool:
    """Tell whether each of some edges belongs to just one triangle or quadrilateral."""
    sheets = [block for block in blocks if CELL_SHAPES[block.shape].dim == 2]
    all_keys = [EdgeValues.keys_of(block.nodes[:, _SIDES[block.shape]]).ravel() for block in sheets]
    keys, uses = np.unique(np.concatenate(all_keys), return_counts=True)
    return bool(np.isin(EdgeValues.keys_of(edges), keys[uses == 1]).all())


def _entities(data: Any, prefix: str, variable: str) -> list[_Entity]:
    """List the blocks or sets that are not empty. They are numbered by their places if the file gives no numbers."""
    tags = data[f"{prefix}_prop1"][:].tolist() if f"{prefix}_prop1" in data else []
    names = data[f"{prefix}_names"][:] if f"{prefix}_names" in data else []
    labels = [decode_text(row.tobytes().partition(b"\0")[0]).strip() for row in names]
    entities = []
    for place in sorted(
        int(key[len(variable) :]) for key in data if key.removeprefix(variable).isdecimal()
    ):
        tag = tags[place - 1] if place <= len(tags) else -1
        if tag < 0 or (tag == 0 and tags.count(0) > 1):
            tag = place
        label = labels[place - 1] if place <= len(labels) else ""
        entities.append(_Entity(place, tag, label or None))
    return entities
